"""The controls themselves, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, REGULATOR, answer, command, model_file
from scipy.optimize import brentq

import ecojax as ej

TO_A_TARGET = REGULATOR.replace(
    u=(-1, 1),
    running_cost=lambda t, x, u, p: x.x**2,
    weights=dict(target=0.5),
    constraints=[ej.Constraint("final", lambda t, x, p: x.x - p.target, equal_to=0)],
)


def gaps(best, name="u"):
    u = best.controls[name]
    return u[:-1] + best.slopes[name][:-1] * np.diff(best.time) - u[1:]


def dense(best):
    return np.union1d(best.time, np.linspace(best.time[0], best.time[-1], 4001))


@pytest.mark.parametrize(("horizon", "w"), [(2, 1), (5, 1), (40, 0.5), (3, 1e-3)])
def test_a_regulator_is_continuous_and_right_to_both_ends(horizon, w):
    best, rate = ej.solve(REGULATOR.replace(horizon=horizon, w=w, u=(-50, 50))), w**-0.5
    t = dense(best)
    exact = -rate * np.sinh(rate * (horizon - t)) / np.cosh(rate * horizon)
    error = np.abs(best.controls(t).u - exact).max() / np.abs(exact).max()
    assert best.status == "converged"
    assert error <= min(1e-3, 3 * best.control_error)
    np.testing.assert_allclose(gaps(best), 0, atol=1e-13)
    assert best.switching_times.u.size == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_control_leaves_its_bound_at_the_right_time(seed):
    horizon, bound = np.random.default_rng(seed).uniform([2, 0.3], [8, 0.8])
    best = ej.solve(REGULATOR.replace(horizon=horizon, u=(-bound, 3)))
    leaves = brentq(lambda t: (1 - bound * t) * np.tanh(horizon - t) - bound, 0, horizon)
    t = dense(best)
    exact = -np.minimum(bound, bound * np.sinh(horizon - t) / np.sinh(horizon - leaves))
    np.testing.assert_allclose(best.controls(t).u, exact, atol=1e-3 * bound)
    assert best.switching_times.u == pytest.approx([leaves], abs=1e-4 * horizon)
    assert best.pontryagin().holds


def test_a_departure_shorter_than_an_interval_is_found():
    # The costate is 2 - t, so u = max(-1, (t - 2)/(2 w)).
    best = ej.solve(REGULATOR.replace(w=1e-3, u=(-1, 1), running_cost=lambda t, x, u, p: x.x + p.w * u.u**2))
    t = dense(best)
    np.testing.assert_allclose(best.controls(t).u, np.maximum(-1, (t - 2) / 2e-3), atol=1e-3)
    assert best.switching_times.u == pytest.approx([1.998], abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_ends_of_a_singular_arc(seed):
    x, target, horizon = np.random.default_rng(seed).uniform([0.3, 0.2, 2.2], [1, 0.9, 4])
    best = ej.solve(TO_A_TARGET.replace(x=x, target=target, horizon=horizon))
    assert best.switching_times.u == pytest.approx([x, horizon - target], abs=1e-4 * horizon)
    assert best.cost == pytest.approx((x**3 + target**3) / 3, rel=1e-5)
    assert np.count_nonzero(np.abs(gaps(best)) > 1e-12) == 2
    np.testing.assert_allclose(best.controls(np.linspace(x + 0.01, horizon - target - 0.01, 500)).u, 0, atol=1e-3)
    assert best.pontryagin().holds
    assert not best.pontryagin(lambda t: dict(u=best.controls(t).u + 0.05 * jnp.sin(5 * t))).holds


@pytest.mark.parametrize("horizon", [5.03, 1.0037, 3.3])
def test_a_bang_bang_control_takes_no_other_value(horizon):
    best = ej.solve(ej.load(MODELS / "timber.toml").replace(horizon=horizon))
    assert best.switching_times.replanted == pytest.approx([horizon - 1], abs=2e-5 * horizon)
    assert set(best.controls.replanted) == {0, 1}


@pytest.mark.slow
def test_a_given_grid_and_periods_keep_their_steps():
    for best in (ej.solve(REGULATOR, intervals=20, starts=1), ej.solve(REGULATOR.replace(periods=0.5))):
        assert not best.slopes.u.any()
        assert np.isnan(best.control_error)
        assert "slope_u" not in best.to_pandas()


def test_a_schedule_with_slopes():
    schedule = ej.Schedule([0, 1, 2], dict(u=[0, 3]), slopes=dict(u=[2, -1]))
    np.testing.assert_allclose(schedule([0.5, 1, 1.5, 2, 9]).u, [1, 3, 2.5, 2, 2])
    with pytest.raises(ej.InputError, match="'v'"):
        ej.Schedule([0, 1], dict(u=[0]), slopes=dict(v=[1]))


@pytest.mark.slow
def test_the_table_of_an_optimum_replays_to_its_cost(tmp_path):
    model, table = MODELS / "chemotherapy.toml", tmp_path / "best.csv"
    best = answer("solve", model, "--out", table)
    assert answer("simulate", model, "--controls", table)["cost"] == pytest.approx(best["cost"], rel=1e-7)
    assert ej.cost(ej.load(model), pd.read_csv(table)) == pytest.approx(best["cost"], rel=1e-7)


@pytest.mark.slow
def test_without_slopes_each_value_holds(tmp_path):
    (tmp_path / "u.csv").write_text("day;u\n0;-0,5\n1;0\n")
    assert ej.simulate(REGULATOR, tmp_path / "u.csv").states.x[-1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,dos\n0,1\n", "no column 'dose'"),
        ("time,dose\n0,1\n2,\n", "row 3.*is empty"),
        ("time,dose\n0,1\n2,1\n2,0\n", "row 4.*not later"),
        ("time,dose\n1,1\n", "after the start"),
        ("dose\n1\n", "no column of times"),
    ],
)
def test_a_bad_table_of_controls_is_refused_with_the_place(tmp_path, text, cause):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(ej.InputError, match=cause):
        ej.simulate(ej.load(MODELS / "chemotherapy.toml"), tmp_path / "u.csv")
    assert command("simulate", MODELS / "chemotherapy.toml", "--controls", tmp_path / "u.csv").exit_code == 2


@pytest.mark.slow
def test_the_derivative_of_the_first_control_is_exact_too():
    slope = jax.grad(lambda w: ej.solve(REGULATOR.replace(w=w)).controls.u[0])(1.0)
    assert slope == pytest.approx(np.tanh(2) / 2 + np.cosh(2) ** -2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fishing", "flatten_the_curve", "lockdown_budget", "tuberculosis", "angiogenesis"])
def test_a_converged_optimum_passes_its_own_check(name):
    best = ej.solve(ej.load(MODELS / f"{name}.toml"))
    assert best.control_error <= 1e-3
    assert best.pontryagin().holds


@pytest.mark.slow
def test_a_limit_that_the_control_reaches_indirectly_does_not_make_it_oscillate(tmp_path):
    text = """
        states = { s = 0.99999, e = 1e-5, i = 0 }
        controls = { u = [0, 0.8] }
        equations = { s = "-(1 - u)*0.727*s*i", e = "(1 - u)*0.727*s*i - 0.3*e", i = "0.3*e - 0.303*i" }
        problem = { horizon = 200, running = "u" }
        constraints = { always = ["i <= 0.02"] }
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert best.status == "converged"
    assert best.peaks.i <= 0.02 * (1 + 1e-4)
    # While i rests on its limit, each case infects one other.
    t = np.linspace(60, 110, 300)
    np.testing.assert_allclose((1 - best.controls(t).u) * 0.727 * best.states(t).s, 0.303, rtol=2e-3)


@pytest.mark.slow
def test_a_corner_where_a_state_meets_its_limit(tmp_path):
    # Bryson and Denham's problem. With the limit l, the control is linear until 3 l, and 0 from there to 1 - 3 l.
    text = """
        states = { x = 0, v = 1 }
        controls = { u = [-inf, inf] }
        equations = { x = "v", v = "u" }
        problem = { horizon = 1, running = "u^2/2" }
        constraints = { always = ["x <= 0.1"], final = ["x == 0", "v == -1"] }
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    t, size = dense(best), 2 / 0.3
    exact = -size * np.maximum(0, 1 - np.minimum(t, 1 - t) / 0.3)
    np.testing.assert_allclose(best.controls(t).u, exact, atol=1e-3 * size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "running"), [("min(u, 1) - x/2", "max(0, 1.5 - x) + u/10"), ("u - 2*x", "u - 5*x^1.5")]
)
def test_an_optimum_on_a_kink_or_from_a_root_passes_its_own_check(rate, running, tmp_path):
    text = f"""
        states = {{ x = 0 }}
        controls = {{ u = [0, 3] }}
        equations = {{ x = "{rate}" }}
        problem = {{ horizon = 10, running = "{running}" }}
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert best.pontryagin().holds
    assert not best.pontryagin(dict(u=0.5)).holds
