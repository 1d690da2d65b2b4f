import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import GROWTH, MODELS, REGULATOR, compilations, logistic, model_file

import ecojax as ej
from ecojax.stepping.solvers import RK4, TSIT5, Radau


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_logistic_growth_matches_its_closed_form(solver):
    run = ej.simulate(GROWTH, solver=solver)
    assert run.status == "completed"
    np.testing.assert_allclose(run.states.n, logistic(run.time), rtol=1e-7)


@pytest.mark.slow
def test_states_are_exact_between_the_grid_times_and_undefined_outside():
    values = ej.simulate(GROWTH, times=[0, 5]).states(np.array([1.234, 5.0, 6.0])).n
    np.testing.assert_allclose(values, [logistic(1.234), logistic(5), np.nan], rtol=1e-7)


@pytest.mark.parametrize(("solver", "order"), [(RK4, 4), (TSIT5, 5), (Radau(), 5)])
def test_each_solver_has_its_order(solver, order):
    term = diffrax.ODETerm(lambda t, y, _: jnp.cos(t) * y)

    @jax.jit
    def error(steps):
        def step(k, y):
            return solver.step(term, 2 * k / steps, 2 * (k + 1) / steps, y, None, None, False)[0]

        return jnp.abs(jax.lax.fori_loop(0, steps, step, jnp.ones(1))[0] - jnp.exp(jnp.sin(2.0)))

    assert np.log2(error(20) / error(40)) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize(
    ("controls", "jumps", "integral"),
    [
        (dict(u=0.5), None, 1.0),
        (ej.Schedule([0, 0.7, 0.7001], dict(u=[0, 1e4, 0])), None, 1.0),
        (lambda t: dict(u=jnp.where((t > 0.7) & (t < 0.7001), 1e4, 0)), [0.7, 0.7001], 1.0),
        (dict(u=jnp.sin), None, 1 - np.cos(2)),
    ],
)
def test_every_form_of_control(controls, jumps, integral):
    assert ej.simulate(REGULATOR, controls, jumps=jumps).states.x[-1] == pytest.approx(1 + integral, rel=1e-7)


def test_a_population_that_nearly_dies_out_comes_back_accurately():
    run = ej.simulate(REGULATOR.replace(a=lambda t: 120 * (t - 1), b=0), times=[1, 2])
    np.testing.assert_allclose(run.states.x, [np.exp(-60), 1], rtol=1e-5)
    assert ej.simulate(ej.load("qiu2024/2")).states.X[-1] == pytest.approx(2.140295e-08, rel=1e-6)


def test_gradients_match_the_closed_form_in_both_modes():
    slope = (logistic(5, r=1 + 1e-6) - logistic(5, r=1 - 1e-6)) / 2e-6
    assert jax.grad(lambda r: ej.cost(GROWTH.replace(r=r)))(1.0) == pytest.approx(slope, rel=1e-6)
    forward = jax.jacfwd(lambda r: ej.cost(GROWTH.replace(r=r), adjoint=diffrax.ForwardMode()))
    assert forward(1.0) == pytest.approx(slope, rel=1e-6)


def test_vmap_matches_a_loop_and_one_failure_stays_alone():
    starts = jnp.array([0.5, -1.0, 2.0])
    batch = jax.vmap(lambda n: ej.simulate(GROWTH.replace(n=n)))(starts)
    assert list(batch.status.name) == ["completed", "blow_up", "completed"]
    np.testing.assert_allclose(batch.cost, [ej.cost(GROWTH.replace(n=n)) for n in starts], rtol=1e-12)


def test_a_blow_up_is_placed_in_time_and_state():
    status = ej.simulate(GROWTH.replace(n=-1)).status
    assert status == "blow_up"
    assert "'n'" in status.message
    assert status.time == pytest.approx(np.log(11), rel=1e-5)


def test_an_undefined_rate_is_placed_in_time_and_state(tmp_path):
    text = '[states]\nx = 1\ny = 0\n[equations]\nx = "-1"\ny = "sqrt(x)"\n[problem]\nhorizon = 2'
    run = ej.simulate(ej.load(model_file(tmp_path, text)))
    assert run.status == "not_a_number"
    assert "'y'" in run.status.message
    assert run.status.time == pytest.approx(1, abs=1e-5)
    assert np.isnan(run.cost)


def test_stiffness_is_noticed():
    stiff, slow = (ej.simulate(ej.load(MODELS / f), dict(dose=1)) for f in ("stiff_drug.toml", "chemotherapy.toml"))
    assert stiff.cost == pytest.approx(slow.cost, rel=1e-6)


def test_new_values_do_not_recompile():
    ej.simulate(GROWTH)
    values = (2, 2.5, np.float32(3), np.array(4), jnp.array(1.5))
    with compilations() as compiled:
        costs = [ej.cost(GROWTH.replace(r=r, horizon=r)) for r in values]
    assert not compiled
    np.testing.assert_allclose(costs, [logistic(float(r), r=float(r)) for r in values], rtol=1e-7)
