"""Paths of models with noise, against closed forms."""

import math
import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import from_text
from scipy import integrate, stats

import ecojax as ej
from ecojax.simulation.noisy import sampling
from ecojax.stepping.stochastic import NoiseTerm, Splitting

# With `sigma` it is geometric Brownian motion, with `births` Feller's diffusion, and with `shocks` a Wiener process.
GROWTH = """
states = { x = 1 }
parameters = { r = 0.1, inflow = 0, sigma = 0.3, births = 0, shocks = 0 }
noise = { W = "white" }
equations = { x = "r*x + inflow + (sigma*x + births*sqrt(x) + shocks)*W" }
problem = { horizon = 5, terminal = "x" }
"""
# Gray et al. (2011).
SIS = """
states = { S = 90, I = 10 }
parameters = { beta = 0.005, sigma = 0.003, gamma = 0.3 }
noise = { W = "white" }
definitions = { new = "(beta + sigma*W)*S*I" }
equations = { S = "gamma*I - new", I = "new - gamma*I" }
infections = { I = "new" }
problem = { horizon = 40, terminal = "S + I" }
"""


@pytest.fixture(scope="module")
def growth():
    return from_text(GROWTH)


def test_geometric_brownian_motion_is_lognormal(growth):
    run = ej.simulate(growth, paths=50_000)
    exact = stats.lognorm(0.3 * 5**0.5, scale=math.exp((0.1 - 0.045) * 5))
    assert run.status == "completed" and run.paths == 50_000 and "Ito" in repr(run)
    assert run.cost == pytest.approx(exact.mean(), abs=4 * run.standard_error)
    assert run.standard_error == pytest.approx(exact.std() / 50_000**0.5, rel=0.03)
    np.testing.assert_allclose(run.states.x, np.exp(0.1 * run.time), rtol=0.015)
    for share in (0.05, 0.5, 0.95):
        assert run.quantile(share).x[-1] == pytest.approx(exact.ppf(share), rel=0.04)
    assert stats.kstest(run.samples.x[:, -1], exact.cdf).pvalue > 0.01


def test_a_seed_gives_the_same_paths_however_the_work_is_divided(growth, monkeypatch):
    many = ej.simulate(growth, paths=3000, seed=7)
    np.testing.assert_array_equal(ej.simulate(growth, paths=130, seed=7).samples.x, many.samples.x[:130])
    assert not np.isin(ej.simulate(growth, paths=130, seed=8).costs, many.costs).any()
    assert many.sd.x[-1] == pytest.approx(many.costs.std(ddof=1), rel=1e-12)
    monkeypatch.setattr(sampling, "_BLOCKS", (3, 3))
    np.testing.assert_allclose(ej.simulate(growth, paths=3000, seed=7).samples.x, many.samples.x, rtol=1e-13)


def test_memory_does_not_grow_with_the_paths(growth):
    def peak(paths):
        tracemalloc.start()
        ej.simulate(growth, paths=paths)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(100_000)[0] < 1.1 * peak(20_000)[0]


def test_a_mean_is_of_second_order_in_the_step():
    def error(steps):
        """The expectation is exact, by quadrature over each step of a linear equation."""
        points, weights = np.polynomial.hermite_e.hermegauss(9)
        h = 1 / steps
        noise = NoiseTerm(lambda t, y, dw: jnp.array([[0, 0.8], [0.3, 0]]) @ y * dw, h**0.5 * points[None])
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.array([[-1, 0.5], [0, 0.2]]) @ y), noise)
        step = jax.jit(
            jax.vmap(lambda y: Splitting().step(terms, 0.0, h, jnp.tile(y[:, None], 9), None, None, False)[0])
        )
        maps = np.asarray(step(np.eye(2))).transpose(2, 1, 0)
        second = sum(weight * np.kron(one, one) for weight, one in zip(weights / weights.sum(), maps, strict=True))
        return np.abs(np.linalg.matrix_power(second, steps) - exact).max()

    a, b = np.array([[-1, 0.5], [0, 0.2]]), np.array([[0, 0.8], [0.3, 0]])
    exact = jax.scipy.linalg.expm(np.kron(a, np.eye(2)) + np.kron(np.eye(2), a) + np.kron(b, b))
    assert error(8) / error(16) == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_a_path_is_of_first_order_in_the_step_in_diffrax_too():
    def errors(key):
        brownian = diffrax.VirtualBrownianTree(0, 1, 2**-9, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -y), diffrax.ControlTerm(lambda t, y, _: 0.5 * y, brownian)
        )
        ends = [diffrax.diffeqsolve(terms, Splitting(), 0, 1, h, jnp.array(1.0)).ys[0] for h in (2**-4, 2**-7)]
        return jnp.abs(jnp.array(ends) - jnp.exp(-1.125 + 0.5 * brownian.evaluate(0, 1)))

    coarse, fine = jax.vmap(errors)(jax.random.split(jax.random.key(0), 200)).mean(axis=0)
    assert coarse / fine == pytest.approx(8, rel=0.25)


def test_the_steps_shorten_for_a_fast_process(growth):
    run = ej.simulate(growth.replace(r=-200, sigma=0, shocks=2, horizon=1), paths=4000)
    assert run.status == "completed"
    assert run.sd.x[20:].mean() == pytest.approx(2 / 400**0.5, rel=0.01)


def test_a_population_dies_out_as_fellers_diffusion_does(growth):
    run = ej.simulate(growth.replace(sigma=0, births=1, r=0.2), below=dict(x=0), paths=40_000)
    exact = np.exp(-2 * 0.2 / -np.expm1(-0.2 * run.time[1:]))
    assert run.samples.x.min() == 0 and run.status == "completed"
    np.testing.assert_allclose(run.below.x.by_time[1:], exact, atol=0.01)
    assert run.cost == pytest.approx(math.e, abs=4 * run.standard_error)


def test_a_fall_between_the_steps_is_counted(growth):
    fall = ej.simulate(growth.replace(r=0, inflow=0.1, sigma=0, shocks=0.5), below=dict(x=0.6), paths=40_000).below.x

    def density(t):
        return 0.4 / (0.5 * (2 * np.pi * t**3) ** 0.5) * np.exp(-((0.4 + 0.1 * t) ** 2) / (0.5 * t))

    chance = integrate.quad(density, 0, 5)[0]
    assert fall.chance == pytest.approx(chance, abs=4 * fall.standard_error)
    assert fall.mean_time == pytest.approx(integrate.quad(lambda t: t * density(t), 0, 5)[0] / chance, rel=0.03)


def test_no_noise_is_the_plain_model(growth):
    run = ej.simulate(growth.replace(sigma=0, inflow=-0.5))
    assert run.cost == pytest.approx(5 - 4 * math.exp(0.5), rel=1e-9) and run.cost < 0
    assert run.standard_error < 1e-12
    assert isinstance(ej.simulate(growth.replace(W=0)), ej.Trajectory)


@pytest.mark.slow
def test_an_epidemic_dies_out_above_the_threshold_of_gray_et_al():
    sis = from_text(SIS).replace(horizon=400)
    with pytest.warns(UserWarning, match="without its noise"):
        assert ej.reproduction_number(sis) == pytest.approx(0.5 / 0.3)
    for sigma, persists in ((0.004, True), (0.007, False)):
        run, growth_rate = ej.simulate(sis.replace(sigma=sigma), paths=1024), 0.2 - (100 * sigma) ** 2 / 2
        assert run.status == "completed" and run.samples.I.min() >= 0 and (growth_rate > 0) == persists
        np.testing.assert_allclose(run.costs, 100, rtol=1e-10)
        assert (run.quantile(0.5).I[-1] > 1) == persists
    assert np.log(run.samples.I[:, -1] / run.samples.I[:, 50]).mean() / 200 == pytest.approx(growth_rate, abs=0.008)


@pytest.mark.slow
def test_demographic_noise_keeps_the_total_through_extinction():
    run = ej.simulate(
        from_text("""
states = { S = 97, I = 3, R = 0 }
noise = { A = "white", B = "white" }
definitions = { new = "0.02*S*I + sqrt(0.02*S*I)*A", healed = "I + sqrt(I)*B" }
equations = { S = "-new", I = "new - healed", R = "healed" }
problem = { horizon = 15, terminal = "S + I + R" }"""),
        paths=2000,
    )
    assert run.status == "completed" and run.samples.I.min() == 0 and (run.samples.I[:, -1] == 0).mean() > 0.9
    np.testing.assert_allclose(run.costs, 100, rtol=1e-5)


@pytest.mark.slow
def test_groups_seasons_jumps_and_draws_together():
    problem = from_text("""
indices = { i = ["a", "b"] }
states = { "n[i]" = [1, 2] }
parameters = { "m[i]" = [0.5, 2] }
noise = { "W[i]" = "white", V = "white", "Z[i]" = "gamma(4*m[i], 4)" }
equations = { "n[i]" = "n[i]*(if(t < 1.234, 0.3, -0.2) + sin(2*pi*t) + 0.2*W[i] + 0.1*V)" }
problem = { horizon = 3 }
pulses = [{ at = [1, 2], change = { "n[i]" = "Z[i]*n[i]" } }]""")
    run, m = ej.simulate(problem, paths=40_000), np.array([0.5, 2])
    mean = np.array([1, 2]) * np.exp(0.3 * 1.234 - 0.2 * 1.766) * m**2
    np.testing.assert_allclose(run.states.n[-1], mean, rtol=0.03)
    assert (run.time == 1).sum() == 2
    logs = np.log(run.samples.n[:, np.flatnonzero(run.time == 1)[0]])
    np.testing.assert_allclose(np.cov(logs.T), [[0.05, 0.01], [0.01, 0.05]], atol=0.003)
    assert run.to_xarray().n.dims == ("path", "time", "i")
    np.testing.assert_allclose(ej.simulate(problem.replace(W=0, V=0, Z=m)).states.n[-1], mean, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(1, 2)", stats.norm(1, 2)),
        ("lognormal(-s^2/2, s)", stats.lognorm(0.5, scale=math.exp(-0.125))),
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("gamma(2, 3)", stats.gamma(2, scale=1 / 3)),
        ("beta(2, 5)", stats.beta(2, 5)),
    ],
)
def test_each_pulse_draws_afresh(text, law):
    class Counts(ej.Model):
        states = ("x", "y")
        s: float = 0.5

    pulses = [ej.Pulse(lambda t, x, u, p, k=k: {k: p.Z}, every=1) for k in "xy"]
    problem = ej.Problem(Counts(), initial=dict(x=0, y=0), horizon=2, pulses=pulses, noise=dict(Z=text))
    samples = ej.simulate(problem).samples
    draws = np.vstack([samples.x[:, 1:].T, samples.y[:, 1:].T])
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(4), atol=0.04)


@pytest.mark.slow
def test_equilibria_take_each_draw_at_a_mean_that_follows_the_parameters():
    problem = from_text("""
states = { n = 1 }
parameters = { mu = 0.5 }
noise = { Z = "lognormal(mu, 0.4)" }
pulses = [{ every = 1, change = { n = "Z*n/(1 + n)" } }]""")
    with pytest.warns(UserWarning, match="without its noise"):
        found, diagram = ej.equilibria(problem), ej.bifurcations(problem, dict(mu=(-0.5, 0.5)))
    assert [e.state.n for e in found if e.stable] == pytest.approx([math.exp(0.58) - 1])
    assert diagram.points[0].parameter == pytest.approx(-0.08, rel=1e-4)


def test_a_sweep_gives_each_member_the_same_paths(growth, tmp_path):
    vary = dict(r=[0.0, 0.1, 0.2])
    runs = ej.sweep(growth, vary, out=tmp_path / "runs", outputs=["cost", "final"])
    np.testing.assert_allclose(runs.cost, runs.cost[0].item() * np.exp(5 * runs.r), rtol=1e-6)
    assert abs(runs.cost[0] - 1) < 4 * runs.standard_error[0] and runs.ok.all()
    with pytest.raises(ej.InputError, match="noise, paths or rule"):
        ej.sweep(growth, vary, out=tmp_path / "runs", outputs=["cost", "final"], paths=99)


def test_a_path_that_explodes_is_reported(growth):
    run = ej.simulate(growth.replace(r=200), paths=100)
    assert run.status == "blow_up" and "'x'" in run.status.message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (")*W", ")*W^2", "linearly.*the rate of 'x'"),
        (")*W", ")*exp(W)", "linearly.*the rate of 'x'"),
        (")*W", ")*x/(1 + W)", "linearly"),
        (")*W", ")*max(x*W, 0)", "linearly"),
        ('terminal = "x"', 'terminal = "x*W"', "Only a rate may read the white noise 'W', and the terminal cost"),
        ("x = 1", 'x = "1 + W"', "an initial value"),
        ('"white"', '"normal(0, 1)"', "Only a pulse may read the draw 'W', and the rate of 'x'"),
        ('"white"', '"pink"', r"\[noise\] W.*white"),
        ('"white"', '"normal(x, 1)"', "cannot depend on 'x'"),
        ('"white"', "3", "in quotes"),
    ],
)
def test_a_misused_noise_is_refused_with_its_place(old, new, words):
    with pytest.raises(ej.InputError, match=words):
        from_text(GROWTH.replace(old, new))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: ej.simulate(p, paths=10**9), "paths must be"),
        (lambda p: ej.simulate(p, stiff=True), "takes no stiff"),
        (lambda p: ej.simulate(p, below=dict(y=1)), "Unknown state 'y'"),
        (lambda p: ej.simulate(p.replace(W=0), paths=10), "has none"),
        (lambda p: ej.simulate(p.replace(horizon=(1, 2))), "a free horizon"),
        (lambda p: jax.grad(lambda r: ej.cost(p.replace(r=r)))(0.1), "jit, vmap or grad"),
        (lambda p: ej.sweep(p, dict(r=(0, 1)), gradient=True), "gradient"),
        (lambda p: ej.sweep(p, dict(r=(0, 1)), optimize=True), "optimised sweep takes no model with noise"),
        (ej.sensitivity, "sensitivity takes no model with noise"),
    ],
)
def test_what_paths_cannot_do_is_refused_by_name(growth, call, words):
    with pytest.raises(ej.InputError, match=words):
        call(growth)


@pytest.mark.slow
def test_a_burst_of_noise_moves_a_state_that_starts_at_zero():
    run = ej.simulate(
        from_text("""
states = { x = 0 }
noise = { W = "white" }
equations = { x = "exp(-(t - 123.4)^2)*W" }
problem = { horizon = 365, terminal = "x^2" }""")
    )
    assert run.status == "completed" and run.cost == pytest.approx((np.pi / 2) ** 0.5, abs=4 * run.standard_error)


@pytest.mark.slow
def test_a_mean_that_rests_on_rare_paths_is_not_called_complete():
    run = ej.simulate(
        from_text("""
states = { x = 1 }
noise = { W = "white" }
equations = { x = "2*x*W" }
problem = { horizon = 10 }"""),
        tolerance=0.1,
    )
    assert run.status == "few_paths" and "'x'" in run.status.message
