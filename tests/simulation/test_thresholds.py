"""Jumps that depend on a state, extinction, roots at zero, and peaks."""

import jax
import numpy as np
import pytest
from helpers import REGULATOR, answer, model_file

import ecojax as ej


def load(folder, rate, running="0", start=1, horizon=2, more=""):
    text = f'[states]\nx = {start}\n[parameters]\nc = 2\n[controls]\nu = [0, 1]\n[equations]\nx = "{rate}"\n'
    return ej.load(model_file(folder, text + f'[problem]\nhorizon = {horizon}\nrunning = "{running}"\n{more}'))


pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")


def test_a_threshold_is_crossed_exactly_and_its_time_has_a_derivative(tmp_path):
    # x grows at the rate 1 up to c, which it reaches at log c, and at the rate 3 from there.
    problem = load(tmp_path, "if(x < c, 1, 3)*x", running="if(x > c, 1, 0)")
    run = ej.simulate(problem)
    assert (run.cost, run.states.x[-1]) == pytest.approx((2 - np.log(2), np.exp(6) / 4), rel=1e-7)
    found = ej.sweep(problem, dict(c=[1.5, 3]), gradient=True, outputs=["cost"])
    np.testing.assert_allclose(found.dcost_dc, -1 / found.c, rtol=1e-6)


@pytest.mark.slow
def test_reverse_mode_and_the_stiff_method_see_a_threshold(tmp_path):
    problem = load(tmp_path, "if(x < c, 1, 3)*x")
    slope = jax.grad(lambda c: ej.simulate(problem.replace(c=c)).states.x[-1])(2.0)
    assert slope == pytest.approx(-np.exp(6) / 4, rel=1e-6)
    assert ej.simulate(problem, stiff=True).states.x[-1] == pytest.approx(np.exp(6) / 4, rel=1e-6)


def test_a_brief_visit_above_a_threshold_that_only_the_cost_holds(tmp_path):
    problem = load(tmp_path, "cos(t)", running="if(x > c, 1, 0)", start=0, horizon=40).replace(c=0.9999)
    assert ej.cost(problem) == pytest.approx(14 * np.arccos(0.9999), rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "area"),
    [("-sqrt(x)", 2 / 3), pytest.param("x - if(x > 0, 2, 0)", 2 * np.log(2) - 1, marks=pytest.mark.slow)],
)
def test_a_population_that_dies_out_in_finite_time_stays_at_zero(rate, area, tmp_path):
    run = ej.simulate(load(tmp_path, rate, running="x", horizon=50))
    assert (run.status, run.states.x[-1], run.cost) == ("completed", 0, pytest.approx(area, rel=1e-6))


@pytest.mark.slow
def test_sliding_is_refused_by_name_and_the_remedy_works(tmp_path):
    status = ej.simulate(load(tmp_path, "1 - if(x > c, 3, 0)")).status
    assert (status, status.time) == ("sliding", pytest.approx(1))
    smooth = load(tmp_path, "1 - 3*(1 + tanh((x - c)/0.001))/2")
    assert ej.simulate(smooth).states.x[-1] == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("running", "terminal", "status"),
    [
        ("u^2/9", "if(x > c, 1, 0)", "threshold"),
        ("x + if(u > 0, 1, 0)", "0", "threshold"),
        ("if(x > c, (x - c)^2, 0) + u^2", "0", "converged"),
        ("if(x > 99, 1, 0) + x + u^2", "if(x > 0, log(x), -9)", "converged"),
    ],
)
def test_solve_is_never_converged_where_its_gradients_miss_a_jump(running, terminal, status, tmp_path):
    problem = load(tmp_path, "(1 - u)*x", running, more=f'terminal = "{terminal}"')
    assert ej.solve(problem).status == status


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_fractional_power_of_a_state_that_starts_at_zero(power, tmp_path):
    # The cost is the integral of u^2 - 9 x^n / 2, and for n = 1.5 or less the best push is the strongest at first.
    problem = load(tmp_path, "u", f"u^2 - 4.5*x^{power}", start=0, horizon=1)
    best, nearby = ej.solve(problem), ej.solve(problem.replace(x=1e-12))
    assert (best.status, best.controls.u[0]) == ("converged", pytest.approx(1))
    assert best.cost == pytest.approx(nearby.cost, rel=1e-4)
    assert best.cost < 1 - 4.5 / (power + 1)


def test_peaks_are_true_maxima(tmp_path):
    # x = t exp(-t/c) is largest at t = c, long before the second of the reported times.
    text = '[states]\nx = 0\ny = 1\n[equations]\nx = "y - x/2"\ny = "-y/2"\n[problem]\nhorizon = 2000'
    assert answer("simulate", model_file(tmp_path, text))["peaks"] == pytest.approx(dict(x=2 / np.e, y=1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_the_peaks_of_an_optimum(stiff):
    best = ej.solve(REGULATOR.replace(a=lambda t: 3 * jax.numpy.cos(9 * t), w=50), intervals=10, starts=1, stiff=stiff)
    dense = ej.simulate(best.problem, best.controls, times=np.linspace(0, 2, 200_001)).states.x.max()
    assert best.peaks.x == pytest.approx(dense, rel=2e-6)
    assert best.states.x.max() < dense * (1 - 1e-3)


@pytest.mark.parametrize(
    ("condition", "duration"),
    [
        ("sin(2*pi*x/7) > 0.9", 52 * 7 * np.arccos(0.9) / np.pi),
        pytest.param("abs(x - 200) < 0.01", 0.02, marks=pytest.mark.slow),
        pytest.param("exp(-((x - 200.3)/0.05)^2) > 0.5", 0.1 * np.log(2) ** 0.5, marks=pytest.mark.slow),
        pytest.param("exp(-((t - 200.3)/0.05)^2) > 0.5", 0.1 * np.log(2) ** 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_condition_that_changes_faster_than_the_states(condition, duration, tmp_path):
    problem = load(tmp_path, "1", running=f"if({condition}, 1, 0)", start=0, horizon=364)
    assert ej.cost(problem, times=[0, 364]) == pytest.approx(duration, rel=1e-5)


@pytest.mark.slow
def test_a_narrow_smooth_pulse_is_not_stepped_over(tmp_path):
    problem = load(tmp_path, "exp(-((t - 200.3)/0.05)^2)", start=1, horizon=3650)
    assert ej.simulate(problem).states.x[-1] == pytest.approx(1 + 0.05 * np.pi**0.5, rel=1e-6)
    assert ej.sweep(problem, dict(x=[1]), outputs=["final"]).final_x == pytest.approx(1 + 0.05 * np.pi**0.5, rel=1e-5)


@pytest.mark.slow
def test_a_start_that_gains_by_a_jump_is_not_traded_for_a_worse_optimum(tmp_path):
    # Full effort for one unit of time, and then the reward for four.
    best = ej.solve(load(tmp_path, "u", "u^2 - if(x > c, 10, 0)", horizon=5))
    assert (best.status, best.cost) == ("converged", pytest.approx(-39, rel=1e-6))


@pytest.mark.slow
def test_an_optimum_may_just_reach_a_threshold(tmp_path):
    # A constant effort holds x below 2 until the end.
    best = ej.solve(load(tmp_path, "(1 - u)*x", "if(x > c, 1, 0) + u^2/9", horizon=2))
    assert (best.status, best.cost) == ("converged", pytest.approx((2 - np.log(2)) ** 2 / 18, rel=1e-5))


@pytest.mark.slow
def test_a_root_has_no_derivative_in_a_state_that_starts_and_stays_at_zero(tmp_path):
    with pytest.warns(UserWarning, match="no derivative in 'x'"):
        found = ej.sensitivity(load(tmp_path, "u*(t > 1) - x", "c*u^2 - x^0.5", start=0))
    assert np.isnan(found.derivatives.x)
    assert found.derivatives.c > 0


@pytest.mark.slow
def test_a_state_that_grows_far_beyond_its_threshold(tmp_path):
    text = """
        states = { x = 0.05 }
        controls = { u = [0, 2] }
        equations = { x = "(0.5 - u)*x" }
        problem = { horizon = 20, running = "u^2 + if(x > 0.1, 0.2, 0)" }
    """
    problem, effort = ej.load(model_file(tmp_path, text)), 0.5 - 0.05**0.5
    crossing = np.log(2) / (0.5 - effort)
    for horizon in 20, 50:
        best, exact = ej.solve(problem.replace(horizon=horizon)), 0.2 * horizon + (effort**2 - 0.2) * crossing
        assert (best.status, best.cost) == ("converged", pytest.approx(exact, rel=1e-5))
