import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecojax as ej
from ecojax.optimization.transcription.grid import first_grid
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.papers import yi2025
from ecojax.systems.choose import system_of

# From two schemes written apart from this library (characteristics and upwind), each extrapolated.
RODENTS = ej.load("yi2025/rodents")
WITHOUT, WITH_ONE = (22561.49, 1778.393), (854.045, 383.179)


@pytest.mark.parametrize(("u", "reference"), [(0, WITHOUT), (1, WITH_ONE)])
def test_constant_sterilant_reaches_its_reference(u, reference):
    run = ej.simulate(RODENTS, dict(u=u))
    assert (run.cost, run.states.population[-1]) == pytest.approx(reference, rel=1e-5)


def test_without_births_each_cohort_decays_in_closed_form():
    horizon = 0.7373
    run = ej.simulate(RODENTS.replace(beta0=0, horizon=horizon))
    a, model = run.ages, RODENTS.model
    survival = np.exp(-0.5 * horizon) * ((2 - a) / (2 - a + horizon)) ** 2
    exact = np.where(a > horizon, yi2025.initial_profile(model, a - horizon) * survival, 0)
    smooth = np.abs(a - horizon) > 0.02
    np.testing.assert_allclose(run.density[-1][smooth], exact[smooth], rtol=2e-4, atol=2e-3)


def test_the_long_run_growth_is_euler_lotkas():
    assert ej.reproduction_number(RODENTS) == pytest.approx(1.892488, rel=1e-6)
    assert ej.growth_rate(RODENTS) == pytest.approx(1.001309, rel=1e-6)
    steady = RODENTS.replace(c0=0.4, k2=0, h2=0, horizon=16)
    population = ej.simulate(steady).states.population
    assert np.log(population[-1] / population[-26]) / 2 == pytest.approx(ej.growth_rate(steady), abs=1e-5)


def stages_of(problem, intervals):
    return Transcription(problem, False, jax.tree.map(jnp.asarray, first_grid(problem, intervals)), np.inf, 1.0)


def test_the_scheme_is_of_second_order():
    def error(cells):
        return (
            jax.jit(lambda z: stages_of(RODENTS.replace(cells=cells), 1).roll(z).cost)(np.full((1, 1), 0.25))
            - WITH_ONE[0]
        )

    assert np.log2(error(50) / error(100)) == pytest.approx(2, abs=0.1)


def test_the_gradient_matches_finite_differences_on_a_grid_that_fits_no_age_step():
    z, way = np.random.default_rng(0).uniform(size=(2, 17, 1))

    @jax.jit
    def slopes(z):
        stages = stages_of(RODENTS.replace(cells=40, horizon=2.93), 17)
        rollouts = jax.lax.map(lambda h: stages.roll(z + h * way), jnp.array([0, 1e-6, -1e-6]))
        here = jax.tree.map(lambda leaf: leaf[0], rollouts)
        return jnp.sum(way * stages.gradient(here, 1.0, here.path, here.final)[0]), (
            rollouts.cost[1] - rollouts.cost[2]
        ) / 2e-6

    exact, differenced = map(float, slopes(z))
    assert exact == pytest.approx(differenced, rel=1e-6)


@pytest.mark.slow
def test_the_cost_is_differentiable_in_a_rate_and_in_the_maximum_age():
    def cost(mu1, max_age):
        return ej.cost(RODENTS.replace(mu1=mu1, max_age=max_age))

    by_rate, by_age = jax.grad(cost, (0, 1))(2.0, 2.0)
    assert by_rate == pytest.approx((cost(2 + 1e-5, 2) - cost(2 - 1e-5, 2)) / 2e-5, rel=1e-6)
    assert by_age == pytest.approx((cost(2, 2.01) - cost(2, 1.99)) / 0.02, rel=5e-3)


@pytest.mark.slow
def test_the_bounds_of_theorem_2_1_hold():
    times = np.linspace(0, 3, 12)
    for effort in (np.full(12, 4.0), np.random.default_rng(0).uniform(0, 4, 12)):
        run = ej.simulate(RODENTS, ej.Schedule(times, dict(u=effort)))
        assert 0 <= run.states.ce.min() <= run.states.ce.max() <= 4 / 1
        assert 0 <= run.states.c0.min() <= run.states.c0.max() <= 2 * 4 / (1 * 3)
        assert run.density.min() >= 0
        fastest = yi2025.beta(RODENTS.model, run.ages).max()
        assert (run.states.population <= run.states.population[0] * np.exp(fastest * run.time)).all()


@pytest.mark.slow
def test_the_optimum_reaches_its_reference_from_too_few_cells():
    best = ej.solve(RODENTS.replace(cells=64), starts=1)
    assert best.status == "converged"
    assert best.ages.size > 64
    assert (best.cost, best.baseline_cost) == pytest.approx((1.837501, WITHOUT[0]), rel=1e-4)
    assert best.states.population[-1] == pytest.approx(24.7698, rel=1e-3)
    assert best.switching_times.u[0] == pytest.approx(0.6, abs=0.1)
    miss = best.density[-1] - yi2025.target(RODENTS.model, best.ages)
    np.testing.assert_allclose(best.density_costate[-1], 0.01 * miss, atol=2e-4)
    assert [axes.get_ylabel() for axes in best.plot().axes][:3] == ["age", "final density", "population"]
    with pytest.raises(ej.InputError, match="no model with age structure"):
        _ = best.hamiltonian


def test_a_negative_fertility_is_named():
    assert ej.simulate(RODENTS.replace(beta0=-1)).status == "negative_density"


class Renewal(ej.AgeModel):
    controls = ("cull",)
    max_age: float = 1
    births: float = 1.5

    def mortality(self, a, t, x, u):
        return 1 + u.cull

    def fertility(self, a, t, x, u):
        return self.births

    def initial_density(self, a):
        return 1.0


@pytest.mark.slow
def test_fitting_comparing_and_robust_control_apply(few_fresh_members):
    problem = ej.Problem(
        Renewal(cells=50), horizon=1, bounds=dict(cull=(0, 1)), running_cost=lambda t, x, u, p: x.population + u.cull**2
    )
    run = ej.simulate(problem.replace(births=2), times=np.linspace(0.1, 1, 10))
    found = ej.fit(problem, run.to_pandas(), time="time", observe=dict(population="population"), estimate=["births"])
    assert found.estimates.births == pytest.approx(2, rel=1e-5)
    table = ej.compare(problem, trade_off=0).to_pandas()
    assert table.cost["cull"] < table.cost["best constant"] < table.cost["no control"]
    robust = ej.solve_robust(problem, dict(births=(1, 4)), samples=8)
    assert robust.status == "converged"
    assert robust.fresh_risk < robust.nominal_risk


def test_a_threshold_on_the_population_is_refused():
    class Crowded(ej.AgeModel):
        max_age: float = 10.0

        def mortality(self, a, t, x, u):
            return jnp.where(x.population > 5, 1.0, 0.1)

        def fertility(self, a, t, x, u):
            return 0.3

        def initial_density(self, a):
            return 1.0

    with pytest.raises(ej.InputError, match="age structure and thresholds"):
        ej.simulate(ej.Problem(Crowded(), horizon=1))


class Maturing(ej.AgeModel):
    """Until the first newborn mature, all that follows has a closed form."""

    max_age: float = 2.0
    mature: float = 0.437
    hardy: float = 1.0
    oldest: float = 1.777

    def mortality(self, a, t, x, u):
        return 0.5

    def fertility(self, a, t, x, u):
        return jnp.where(a > self.mature, 2.0, 0)

    def initial_density(self, a):
        return 100


def last_population(model, horizon=0.4):
    return ej.Problem(model, horizon=horizon, terminal_cost=lambda t, x, p: x.population)


@pytest.mark.slow
def test_the_age_of_maturity_has_its_derivative():
    problem, ages = last_population(Maturing()), np.array([0.4324, 0.437, 0.441, 1.0])
    exact, slope = np.exp(-0.2) * (160 + 80 * (2 - ages)), -80 * np.exp(-0.2)
    found = jax.vmap(jax.value_and_grad(lambda age: ej.cost(problem.replace(mature=age))))(ages)
    runs = ej.sweep(problem, dict(mature=list(ages)), gradient=True)
    for costs, slopes in (found, (runs.cost, runs.dcost_dmature)):
        np.testing.assert_allclose(costs, exact, rtol=1e-8)
        np.testing.assert_allclose(slopes, slope, rtol=1e-7)


@pytest.mark.slow
def test_jumps_in_mortality_in_the_initial_density_and_in_a_cost_have_their_derivatives():
    class Barren(Maturing):
        def mortality(self, a, t, x, u):
            return jnp.where(a < self.hardy, 1.5, 0)

        def fertility(self, a, t, x, u):
            return 0

        def initial_density(self, a):
            return jnp.where(a < self.oldest, 100, 0)

    def adults(t, x, p):
        return x.integral(x.density * (x.ages > p.mature))

    def exact(z):
        mature, hardy, oldest = z
        return 100 * ((hardy - mature) * jnp.exp(-0.3) + (1 - jnp.exp(-0.3)) / 1.5 + oldest - hardy)

    problem, z = ej.Problem(Barren(), horizon=0.2, terminal_cost=adults), jnp.array([0.437, 1.0033, 1.5551])
    cost, slopes = jax.value_and_grad(lambda z: ej.cost(problem.replace(mature=z[0], hardy=z[1], oldest=z[2])))(z)
    assert float(cost) == pytest.approx(float(exact(z)), rel=1e-6)
    np.testing.assert_allclose(slopes, jax.grad(exact)(z), rtol=1e-3)
    runs = ej.sweep(problem.replace(hardy=1.0033, oldest=1.5551), dict(mature=[0.437]))
    assert abs(runs.cost.item() / exact(z) - 1) <= runs.error.item()


@pytest.mark.slow
def test_two_jumps_at_one_age_each_have_their_derivative_of_R0():
    class Hardening(Maturing):
        def mortality(self, a, t, x, u):
            return ej.Table([0, 1], [1.5, 0.5], steps=True)(a / self.hardy)

    def number(z):
        return ej.reproduction_number(last_population(Hardening()).replace(mature=z[0], hardy=z[1]))

    # On either side of the coincidence, the slope in the age of maturity is the same.
    slopes = jax.grad(number)(jnp.ones(2))
    assert float(number(jnp.ones(2))) == pytest.approx(4 * np.exp(-1.5) * (1 - np.exp(-0.5)), rel=1e-7)
    np.testing.assert_allclose(slopes, [-2 * np.exp(-1.5), -4 * np.exp(-1.5) * (1 - np.exp(-0.5))], rtol=1e-3)


def test_a_table_that_is_joined_by_lines_cuts_no_cell():
    class Tabled(Maturing):
        def fertility(self, a, t, x, u):
            return ej.Table([0, 1, 2], [0, 2, 1])(a)

    assert not system_of(last_population(Tabled())).jumps
    assert system_of(last_population(Maturing())).jumps


@pytest.mark.slow
@pytest.mark.parametrize("verb", [ej.cost, ej.reproduction_number, ej.growth_rate])
def test_second_derivatives_are_refused_beside_a_jump_in_age(verb):
    with pytest.raises(ej.InputError, match="jumps at some age has first derivatives only"):
        jax.hessian(lambda age: verb(last_population(Maturing()).replace(mature=age)))(0.437)


@pytest.mark.slow
def test_the_growth_rate_and_an_optimum_follow_the_age_of_maturity():
    class Culled(Maturing):
        controls = ("u",)

        def mortality(self, a, t, x, u):
            return 0.5 + u.u

    problem = ej.Problem(
        Culled(),
        horizon=0.4,
        bounds=dict(u=(0, 9)),
        running_cost=lambda t, x, u, p: 50 * u.u**2,
        terminal_cost=lambda t, x, p: x.population,
    )
    # Euler and Lotka's equation, differentiated.
    rate, slope = jax.value_and_grad(lambda age: ej.growth_rate(problem.replace(mature=age)))(0.437)
    by_rate, by_age = jax.grad(lambda k, age: (jnp.exp(-k * age) - jnp.exp(-2 * k)) / k, (0, 1))(rate + 0.5, 0.437)
    assert float(slope) == pytest.approx(float(-by_age / by_rate), rel=1e-3)
    # The best cull is constant, with 100 u equal to the last population.
    cull = float(ej.solve(problem).controls(0.2).u)
    assert 100 * cull == pytest.approx(np.exp(-0.2 - 0.4 * cull) * (160 + 80 * (2 - 0.437)), rel=1e-3)
    slope = jax.grad(lambda age: ej.solve(problem.replace(mature=age)).cost)(0.437)
    assert float(slope) == pytest.approx(-80 * np.exp(-0.2 - 0.4 * cull), rel=1e-3)
