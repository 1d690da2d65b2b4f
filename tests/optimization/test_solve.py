import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import MODELS, REGULATOR, compilations, model_file

import ecojax as ej
from ecojax.optimization.solvers.spg import spectral_projected_gradient
from ecojax.optimization.transcription.grid import first_grid
from ecojax.optimization.transcription.shooting import Transcription


@pytest.fixture(scope="module")
def best():
    return ej.solve(REGULATOR)


def test_the_regulator_matches_its_closed_form(best):
    t = best.time
    assert best.status == "converged"
    assert abs(best.cost / np.tanh(2) - 1) <= best.error <= 1e-4
    assert best.baseline_cost == pytest.approx(2)
    np.testing.assert_allclose(best.states.x, np.cosh(2 - t) / np.cosh(2), atol=1e-5)
    np.testing.assert_allclose(best.costates.x, 2 * np.sinh(2 - t) / np.cosh(2), atol=2e-5)
    middles = (t[1:] + t[:-1]) / 2
    np.testing.assert_allclose(best.controls(middles).u, -np.sinh(2 - middles) / np.cosh(2), atol=2e-5)
    np.testing.assert_allclose(best.hamiltonian, np.cosh(2) ** -2, atol=1e-4)
    assert best.history.residual[-1] == best.residual <= 1e-6
    assert best.history.cost.size == best.iterations


def test_a_tight_tolerance_is_met():
    tight = ej.solve(REGULATOR, tolerance=1e-6)
    assert tight.status == "converged"
    assert abs(tight.cost / np.tanh(2) - 1) <= tight.error <= 1e-6


@pytest.mark.slow
def test_a_given_grid_is_kept_and_its_error_is_estimated():
    coarse = ej.solve(REGULATOR, intervals=20, starts=1)
    assert coarse.time.size == 21
    assert coarse.error == pytest.approx(coarse.cost / np.tanh(2) - 1, rel=0.2)
    assert "above the tolerance" in str(coarse)


@pytest.mark.parametrize("optimizer", ["newton", optax.adam(0.01)])
def test_other_optimisers_find_the_same_optimum(optimizer):
    other = ej.solve(REGULATOR, intervals=20, starts=1, optimizer=optimizer)
    assert other.status == "converged"
    assert other.cost == pytest.approx(ej.solve(REGULATOR, intervals=20, starts=1).cost, rel=1e-8)


def test_spg_is_an_optax_transformation_on_any_tree():
    target, params = dict(a=jnp.array([2.0, 0.3]), b=jnp.array(-1.0)), dict(a=jnp.zeros(2), b=jnp.array(0.5))
    optimizer = optax.chain(spectral_projected_gradient(dict(a=0.0, b=0.0), dict(a=1.0, b=1.0)))
    loss = jax.value_and_grad(lambda p: optax.tree.norm(optax.tree.sub(p, target), squared=True))

    def step(_, carry):
        value, gradient = loss(carry[0])
        updates, state = optimizer.update(gradient, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    params, _ = jax.lax.fori_loop(0, 10, step, (params, optimizer.init(params)))
    np.testing.assert_allclose([*params["a"], params["b"]], [1, 0.3, 0], atol=1e-10)


@pytest.mark.parametrize("name", ["angiogenesis", "vaccine_supply", "weekly_spraying", "stiff_drug"])
def test_the_gradient_matches_finite_differences(name):
    problem, random = ej.load(MODELS / f"{name}.toml"), np.random.default_rng(0)
    grid = jax.tree.map(jnp.asarray, first_grid(problem, 32))

    @jax.jit
    def slopes(numbers):
        stages = Transcription(problem, name == "stiff_drug", grid, 1.0, 0.011)
        z, way = (numbers[i, : grid.spans.size, : stages.space.width] for i in (0, 1))
        path, final = (
            numbers[2, : grid.spans.size, : len(stages.rows.path)],
            numbers[3, 0, : len(stages.rows.final)],
        )
        rollouts = jax.lax.map(lambda h: stages.roll(z + h * way), jnp.array([0, 1e-6, -1e-6]))
        values = rollouts.cost + jnp.sum(path * rollouts.path, axis=(1, 2)) + rollouts.final @ final
        gradient, _ = stages.gradient(jax.tree.map(lambda leaf: leaf[0], rollouts), 1.0, path, final)
        return jnp.sum(gradient * way), (values[1] - values[2]) / 2e-6

    exact, differenced = map(float, slopes(random.uniform(0.1, 0.3, (4, 40, 8))))
    assert exact == pytest.approx(differenced, rel=1e-6)


def test_new_values_do_not_recompile(best):
    values = (-1, -40.0, np.float32(0.5), jnp.array(0.25))
    with compilations() as compiled:
        statuses = [ej.solve(REGULATOR.replace(a=a, w=2, x=3, horizon=1, u=(-2, 1))).status for a in values]
    assert not compiled
    assert statuses == ["converged"] * 4


@pytest.mark.slow
def test_jit_and_vmap_match_a_loop():
    weights = jnp.array([0.1, 1.0, 5.0])
    batch = jax.jit(jax.vmap(lambda w: ej.solve(REGULATOR.replace(w=w))))(weights)
    assert batch.status.ok.all()
    np.testing.assert_allclose(batch.cost, [ej.solve(REGULATOR.replace(w=w)).cost for w in weights], rtol=1e-10)
    np.testing.assert_allclose(batch.cost, np.sqrt(weights) * np.tanh(2 / np.sqrt(weights)), rtol=1e-4)


def test_running_out_of_iterations_is_not_called_converged():
    capped = ej.solve(REGULATOR, max_iterations=2)
    assert capped.status == "max_iterations"
    assert "Raise max_iterations" in str(capped)


def test_a_blow_up_is_named(tmp_path):
    text = '[states]\nx=1\n[controls]\nu=[0,0.1]\n[equations]\nx="x^2-u"\n[problem]\nhorizon=2\nrunning="u^2"'
    status = ej.solve(ej.load(model_file(tmp_path, text))).status
    assert status == "blow_up"
    assert "'x'" in status.message
    assert status.time == pytest.approx(1, abs=0.05)


def test_exports_hold_the_curves_and_overwrite_nothing(best, tmp_path):
    path = tmp_path / "best.csv"
    best.to_csv(path)
    table = pd.read_csv(path)
    assert list(table) == ["time", "x", "u", "costate_x", "slope_u"]
    np.testing.assert_allclose(table.u, best.to_xarray().u)
    with pytest.raises(ej.InputError, match="already exists"):
        best.to_csv(path)
    assert [axes.get_ylabel() for axes in best.plot().axes] == ["$x$", "control $u$"]


def test_unstable_dynamics_do_not_slacken_the_tolerance():
    unstable = ej.solve(REGULATOR.replace(a=1, horizon=12))
    assert unstable.status == "converged"
    assert unstable.cost == pytest.approx(1 + np.sqrt(2), rel=1e-4)


def test_a_start_that_leaves_the_domain_is_made_milder(tmp_path):
    # Eating a cake: the mid-range start eats more than there is. The best rate is constant.
    text = '[states]\nx=1\n[controls]\nu=[0,9]\n[equations]\nx="-u"\n[problem]\nhorizon=1\nsense="max"\n'
    cake = ej.solve(ej.load(model_file(tmp_path, text + 'running="log(u)"\nterminal="log(x)"')))
    assert cake.status == "converged"
    assert cake.cost == pytest.approx(2 * np.log(0.5), rel=1e-6)


@pytest.mark.parametrize("optimizer", [None, "newton"])
def test_with_every_control_held_the_optimum_is_the_simulation(optimizer):
    best = ej.solve(REGULATOR.replace(u=-0.5), optimizer=optimizer)
    assert (best.status, best.cost) == ("converged", pytest.approx(2 / 3 + 1 / 2))


@pytest.mark.slow
def test_one_interval_claims_no_accuracy():
    assert ej.solve(REGULATOR, intervals=1, starts=1).error == np.inf


@pytest.mark.slow
def test_two_optima_close_together_are_told_apart():
    def wells(t, x, u, p):
        return 1 + 1e8 * ((u.u - 0.79) * (u.u - 0.81)) ** 2 - 30 * (u.u - 0.8)

    problem = REGULATOR.replace(u=(0, 1), horizon=1, running_cost=wells)
    best = ej.solve(problem, starts=4, guess=dict(u=0.789))
    assert not best.starts_agree
    assert best.cost < 1
