"""Each class of problem against a closed form or a published optimum. The sources are in the model files."""

import numpy as np
import pytest
from helpers import MODELS, REGULATOR, answer, model_file

import ecojax as ej


def solved(name, cost=None, **changes):
    best = ej.solve(ej.load(MODELS / f"{name}.toml").replace(**changes))
    assert best.status == "converged"
    assert best.violation <= 1e-4
    if cost is not None:
        assert best.cost == pytest.approx(cost, rel=1e-4)
    return best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cost"), [("stiff_drug", 20.573327), ("tuberculosis", 5152.0731), ("angiogenesis", 7571.66986)]
)
def test_published_optima(name, cost):
    solved(name, cost)


def test_bang_bang_switches_where_the_switching_function_changes_sign():
    best = solved("timber", 100 * np.exp(4.03), horizon=5.03)
    assert best.switching_times.replanted == pytest.approx([4.03], abs=1e-3)
    assert best.switching_function(4.0).replanted > 0 > best.switching_function(4.06).replanted
    assert best.costates.stock[0] == pytest.approx(np.exp(4.03), rel=1e-4)


@pytest.mark.slow
def test_on_a_singular_arc_the_switching_function_vanishes():
    best = solved("fishing", 1.344081629)
    singular = (best.controls.effort > 0.05) & (best.controls.effort < 0.95)
    assert singular.sum() > 20
    assert np.abs(best.switching_function.effort[singular]).max() < 1e-4


def test_a_state_constraint_and_its_multiplier():
    best = solved("bryson_denham", 4)
    assert best.multipliers["always position <= wall"] == pytest.approx(-4 / 9 * 81, rel=2e-3)


@pytest.mark.slow
def test_a_path_constraint_holds_between_grid_times():
    best = solved("flatten_the_curve", 2.338063106)
    assert ej.simulate(best.problem, best.controls, times=np.linspace(0, 100, 20001)).states.I.max() <= 0.1 * (1 + 1e-4)


@pytest.mark.slow
def test_the_multiplier_is_what_more_budget_is_worth():
    best = solved("lockdown_budget", 0.5949025192)
    more, less = (solved("lockdown_budget", budget=budget).cost for budget in (10.25, 9.75))
    assert best.multipliers["total distancing <= budget"] == pytest.approx((more - less) / 0.5, rel=0.02)


@pytest.mark.slow
def test_a_free_horizon():
    horizon = np.arctanh(3**-0.5)
    assert solved("restocking", horizon + 0.5 / np.tanh(horizon)).horizon == pytest.approx(horizon, rel=1e-4)


def test_an_unreachable_target_is_infeasible_and_named():
    status = ej.solve(ej.load(MODELS / "restocking.toml").replace(release=(-0.1, 0.1))).status
    assert status == "infeasible"
    assert "final stock == 1" in status.message


@pytest.mark.slow
def test_mixed_constraints_and_an_equality_between_controls():
    best = solved("vaccine_supply")
    assert best.control_error < 1e-2, "noise in the multipliers is no error in the controls"
    x, u = best.states, best.controls
    np.testing.assert_allclose(u.share1 + u.share2, 1, atol=1e-6)
    assert (u.rate * (u.share1 * x.S1 + u.share2 * x.S2)).max() == pytest.approx(0.012, rel=1e-4)


@pytest.mark.slow
def test_periods_give_the_best_constant_for_each():
    # With one decision u for all time, x = 1 + u t and the cost is 2 + 4u + 14u^2/3.
    whole = ej.solve(REGULATOR.replace(periods=2, start=2020))
    np.testing.assert_allclose(whole.controls.u, -3 / 7, atol=1e-5)
    assert whole.cost == pytest.approx(8 / 7)
    weekly = solved("weekly_spraying")
    changes = weekly.time[1:][np.diff(weekly.controls.spray) != 0]
    np.testing.assert_allclose((changes - 120) / 7, np.arange(1, 16))


class Epidemic(ej.Model):
    states = ("S", "I")
    controls = ("vaccination",)
    beta: float
    gamma: float

    def rates(self, t, x, u):
        infection = self.beta * x.S * x.I
        return dict(S=-infection - u.vaccination * x.S, I=infection - self.gamma * x.I)


def epidemic_cost(t, x, u, p):
    return p.illness * x.I + p.effort * u.vaccination**2


def infected(t, x, u, p):
    return x.I


@pytest.mark.slow
def test_units_do_not_change_the_answer():
    def solve_in(people, days, money):
        problem = ej.Problem(
            Epidemic(beta=0.5 * days / people, gamma=0.2 * days),
            initial=dict(S=0.99 * people, I=0.01 * people),
            horizon=60 / days,
            bounds=dict(vaccination=(0, np.inf)),
            running_cost=epidemic_cost,
            weights=dict(illness=money * days / people, effort=100 * money / days),
            constraints=[ej.Constraint("always", infected, at_most=0.05 * people, name="cap")],
        )
        best = ej.solve(problem)
        assert best.status == "converged"
        return best.cost / money, best.multipliers.cap * people / money

    cost, worth = solve_in(1, 1, 1)
    assert worth < 0
    for units in 10 ** np.random.default_rng(1).uniform([-3, -3, -8], [9, 3, 8], (6, 3)):
        other_cost, other_worth = solve_in(*units)
        assert other_cost == pytest.approx(cost, rel=1e-4)
        assert other_worth == pytest.approx(worth, rel=1e-2)


@pytest.mark.slow
def test_a_budget_of_nothing_can_be_met():
    nothing = ej.Constraint("total", lambda t, x, u, p: -u.u, at_most=0)
    best = ej.solve(REGULATOR.replace(u=(-3, 0), constraints=[nothing]))
    assert best.status == "converged"
    assert best.cost == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
def test_the_worth_of_a_budget_that_leaves_no_room_is_that_of_its_first_unit(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = ["least", 3] }
    parameters = { budget = 0, least = 0, aim = 1 }
    equations = { x = "-u" }
    problem = { horizon = 1, running = "(u - aim)^2" }
    constraints = { total = ["u <= budget"] }
    """
    path = model_file(tmp_path, text)
    problem = ej.load(path)
    assert answer("solve", path)["multipliers"] == pytest.approx({"total u <= budget": -2}, rel=1e-3)
    for cramped, worth in (dict(budget=0), -2), (dict(budget=1e-9), -2), (dict(budget=0.1, u=(0.1, 2)), -1.8):
        assert ej.sensitivity(problem.replace(**cramped)).derivatives.budget == pytest.approx(worth, rel=1e-3)
    for roomy, worth in (dict(budget=1e-3), -1.998), (dict(budget=2), 0), (dict(budget=2, aim=-1), 0):
        best = ej.solve(problem.replace(**roomy))
        assert ej.sensitivity(best).derivatives.budget == pytest.approx(worth, rel=1e-4, abs=1e-8)


@pytest.mark.slow
def test_a_state_that_tallies_a_budget_of_nothing_can_stay_at_zero():
    nothing = ej.Constraint("final", lambda t, x, p: x.x, at_most=0)
    wish = REGULATOR.replace(x=0, u=(0, 3), running_cost=lambda t, x, u, p: (u.u - 1) ** 2, constraints=[nothing])
    best = ej.solve(wish)
    assert best.status == "converged"
    assert best.cost == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
def test_a_tally_is_judged_by_its_limit_however_wide_the_bounds():
    tenth = ej.Constraint("final", lambda t, x, p: x.x, at_most=0.1)
    wish = REGULATOR.replace(x=0, u=(0, 1e12), running_cost=lambda t, x, u, p: (u.u - 1) ** 2, constraints=[tenth])
    best = ej.solve(wish.replace(horizon=1))
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.81, rel=1e-6)
