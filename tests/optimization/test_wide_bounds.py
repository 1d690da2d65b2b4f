"""People write 1e9 for no bound. No answer or check may be the worse for it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, REGULATOR, model_file

import ecojax as ej
from ecojax.optimization.request import prepare
from ecojax.optimization.search import facts_of

# Doing nothing costs exactly 0. The best control is (1 - t)/2, at a cost of -1/12.
INVESTMENT = REGULATOR.replace(x=0, horizon=1, running_cost=lambda t, x, u, p: u.u**2 - x.x)


@pytest.mark.parametrize("bound", [1e4, 1e9])
def test_pontryagins_check_still_rejects_a_wrong_control(bound):
    best = ej.solve(REGULATOR.replace(u=(-bound, bound)))
    assert best.pontryagin().holds
    assert best.pontryagin(dict(u=-0.2)).hamiltonian_gap > 0.05


def test_the_control_is_as_exact_and_its_error_as_honest():
    best, t = ej.solve(REGULATOR.replace(horizon=20, u=(-1e9, 1e9))), np.linspace(0, 20, 4001)
    assert best.status == "converged"
    assert np.abs(best.controls(t).u + np.sinh(20 - t) / np.cosh(20)).max() <= best.control_error <= 1e-3


def test_verify_still_finds_a_small_slip(tmp_path):
    text = """
        states = { x = 1 }
        controls = { u = [0, 1e12] }
        equations = { x = "-0.1*x - u*x" }
        problem = { horizon = 5, running = "x^2 + u^2" }
        claims = { costates = { x = "q" }, adjoint = { q = "-2*x + q*(DECAY + u)" } }
    """
    for decay, is_right in (("0.1", True), ("0.101", False)):
        problem = ej.load(model_file(tmp_path, text.replace("DECAY", decay)))
        assert ej.verify(problem, consequence=False).holds == is_right


@pytest.mark.slow
def test_a_chemotherapy_is_not_slackened():
    wide = ej.solve(ej.load(MODELS / "chemotherapy.toml").replace(dose=(0, 1e5)))
    assert wide.status == "converged"
    assert wide.cost == pytest.approx(20.573327, rel=3e-5)


@pytest.mark.slow
def test_corners_are_still_refined():
    tracking = REGULATOR.replace(horizon=10, u=(0, 1e12), running_cost=lambda t, x, u, p: 1 + (u.u - jnp.sin(t)) ** 2)
    best, t = ej.solve(tracking), np.linspace(0, 10, 4001)
    assert best.status == "converged"
    assert np.abs(best.controls(t).u - np.maximum(np.sin(t), 0)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("limits", [[], [ej.Constraint("always", lambda t, x, u, p: x.x, at_least=-5, at_most=5)]])
def test_a_start_that_costs_nothing_is_not_taken_for_the_optimum(limits):
    for bound in 1e9, 1e20:
        best = ej.solve(INVESTMENT.replace(u=(-bound, bound), constraints=limits), starts=1)
        assert (best.status, best.cost) == ("converged", pytest.approx(-1 / 12, rel=1e-4))


@pytest.mark.slow
def test_doing_nothing_is_kept_where_it_is_best():
    best = ej.solve(INVESTMENT.replace(u=(-1e12, 0)))
    assert best.status == "converged"
    assert best.cost == 0


@pytest.mark.slow
def test_pontryagins_check_rejects_no_control_where_there_is_no_bound():
    assert not ej.solve(REGULATOR.replace(u=(-np.inf, np.inf))).pontryagin(dict(u=0.0)).holds


@pytest.mark.slow
@pytest.mark.parametrize("bound", [1e9, 1e12])
def test_a_control_is_not_left_idle_for_being_small_in_its_range(bound):
    """The cost is linear in all but the least of the range. The best control is s/sqrt(1 - s^2), with s = (1 - t)/2."""
    gentle = INVESTMENT.replace(u=(0, bound), running_cost=lambda t, x, u, p: jnp.sqrt(1 + u.u**2) - 1 - x.x / 2)
    best = ej.solve(gentle, optimizer="newton", starts=1, intervals=50)
    assert (best.status, best.cost) == ("converged", pytest.approx(np.sqrt(3) / 4 + np.pi / 6 - 1, rel=1e-3))


@pytest.mark.slow
def test_a_benefit_that_saturates_in_the_least_of_the_range_is_still_taken():
    saturating = INVESTMENT.replace(running_cost=lambda t, x, u, p: u.u + 4 / (1 + u.u))
    for bound in (1e9, 1e12):
        best = ej.solve(saturating.replace(u=(0, bound)), optimizer="newton", starts=1, intervals=50)
        assert (best.status, best.cost) == ("converged", pytest.approx(3, rel=1e-9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bound", "limits"), [(np.inf, []), (1, [ej.Constraint("always", lambda t, x, u, p: x.x, at_most=5)])]
)
def test_newton_finds_that_doing_nothing_costs_nothing(bound, limits):
    waste = REGULATOR.replace(u=(0, bound), running_cost=lambda t, x, u, p: u.u * x.x + u.u**2, constraints=limits)
    best = ej.solve(waste)
    assert (best.status, best.cost) == ("converged", 0)


@pytest.mark.slow
def test_no_bound_leaves_a_corner_in_its_place(tmp_path):
    text = """
        states = { x = 0 }
        controls = { u = [0, inf] }
        equations = { x = "u/(1 + u) - 0.5*x" }
        problem = { horizon = 5, sense = "maximize", running = "x - 0.2*u" }
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    # The costate is 2 - 2 exp((t - 5)/2), and the control stops where that is 0.2.
    assert best.switching_times.u == pytest.approx([5 + 2 * np.log(0.9)], abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["1e6", "inf"])
def test_the_error_of_a_control_that_barely_affects_the_cost_is_honest(tmp_path, bound):
    text = """
        states = { x = 1, y = 1 }
        controls = { u = [-5, 5], v = [0, BOUND] }
        equations = { x = "-u", y = "-v" }
        problem = { horizon = 2, running = "x^2 + u^2 + 1e-6*(y^2 + v^2)" }
    """
    best, t = ej.solve(ej.load(model_file(tmp_path, text.replace("BOUND", bound)))), np.linspace(0, 2, 1001)
    assert best.status == "converged"
    assert np.abs(best.controls(t).v - np.sinh(2 - t) / np.cosh(2)).max() <= 2 * best.control_error


def test_a_state_that_starts_empty_does_not_make_a_control_tiny(tmp_path):
    text = """
        states = { S = 1, I = 1e-9, R = 0 }
        controls = { v = [0, 0.05] }
        equations = { S = "-S*I - v*S", I = "S*I - I/5", R = "I/5 + v*S" }
        problem = { horizon = 100, running = "1 + I + v^2" }
    """
    sizes = facts_of(prepare(ej.load(model_file(tmp_path, text)))).sizes
    assert sizes[0] == pytest.approx(1 / 100, rel=0.1)
