"""Generated problems, each solved again in other units, with wider idle bounds, a constant, and more seasons."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REGULATOR, model_file

import ecojax as ej


class Epidemic(ej.Model):
    """The states are counted in `people`, the control in `doses`, and the time in `days`."""

    states, controls = ("S", "I"), ("u",)
    beta: float = 0.4
    swing: float = 0.2
    people: float = 1.0
    doses: float = 1.0
    days: float = 1.0

    def rates(self, t, x, u):
        season = 1 + self.swing * jnp.sin(2 * np.pi * t / (40 * self.days))
        cases = self.beta * season * x.S * x.I / self.people
        susceptible = 0.02 * (self.people - x.S) - cases - u.u / self.doses * x.S
        return dict(S=susceptible / self.days, I=(cases - 0.15 * x.I) / self.days)


LIMIT = ej.Constraint("total", lambda t, x, u, p: u.u / (p.doses * p.days), at_most=lambda p: p.budget)


def running_cost(t, x, u, p):
    return p.money * (x.I / p.people + p.price * (u.u / p.doses) ** 2) / p.days


def terminal_cost(t, x, p):
    return p.constant


def epidemic(budget=None, people=1.0, doses=1.0, days=1.0, widest=0.5, **values):
    problem = ej.Problem(
        Epidemic(people=people, doses=doses, days=days),
        initial=dict(S=0.99 * people, I=0.01 * people),
        horizon=80 * days,
        bounds=dict(u=(0, widest * doses)),
        weights=dict(price=20, money=1, constant=0, budget=budget or 0),
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        constraints=[LIMIT] if budget else [],
    )
    return problem.replace(**values)


CHANGES = [
    dict(people=1e7, doses=1e-6, days=1e3, money=1e9),
    dict(people=1e-4, doses=1e8, days=1e-3, money=1e-9),
    dict(widest=1e3),
    dict(widest=1e9, doses=1e-5),
    dict(widest=1e20),
    dict(constant=1e9),
    dict(constant=-1e6, widest=1e6),
]


@pytest.mark.parametrize("has_budget", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_no_unit_bound_or_constant_changes_an_optimum(has_budget):
    random = np.random.default_rng(0)
    for beta, swing, price, budget in random.uniform([0.25, 0, 5, 0.1], [0.6, 0.5, 50, 0.4], (3, 4)):
        values = dict(beta=beta, swing=swing, price=price, budget=budget * has_budget)
        plain = ej.solve(epidemic(**values))
        for change in CHANGES:
            best, money = ej.solve(epidemic(**values, **change)), change.get("money", 1)
            assert best.status == "converged", change
            assert (best.cost - change.get("constant", 0)) / money == pytest.approx(plain.cost, rel=1e-4), change
            assert best.controls.u.max() / change.get("doses", 1) == pytest.approx(plain.controls.u.max(), rel=3e-3)
            worth = [value / money for value in best.multipliers.values()]
            assert worth == pytest.approx(list(plain.multipliers.values()), rel=1e-3), change


@pytest.mark.slow
def test_each_further_season_costs_the_same():
    # Far from both ends the best state is sin(t)/2, and a season costs pi/2.
    problem = REGULATOR.replace(u=(-1e9, 1e9), running_cost=lambda t, x, u, p: (x.x - jnp.sin(t)) ** 2 + u.u**2)
    few, many = (ej.solve(problem.replace(horizon=2 * np.pi * seasons)) for seasons in (10, 100))
    assert few.status == many.status == "converged"
    assert many.cost - few.cost == pytest.approx(90 * np.pi / 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("bound", [2, np.inf])
def test_a_cost_that_falls_to_zero_converges(bound):
    def tracking(t, x, u, p):
        return (u.u - p.swing * jnp.sin(t) - p.level) ** 2

    problem = REGULATOR.replace(u=(-bound, bound), running_cost=tracking, weights=dict(swing=0, level=0), horizon=10)
    for swing, level in (1, 0), (0, 0.3), (0, 0):
        best = ej.solve(problem.replace(swing=swing, level=level))
        assert (best.status, best.cost) == ("converged", pytest.approx(0, abs=1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_error_of_a_coarse_grid_is_honest(is_mixed):
    limits = [ej.Constraint("always", lambda t, x, u, p: u.u + x.x, at_most=50)] * is_mixed
    problem = REGULATOR.replace(
        horizon=3, u=(-2, 2), constraints=limits, running_cost=lambda t, x, u, p: (u.u - jnp.sin(6 * t)) ** 2 + 0.01
    )
    for intervals in 10, 40:
        best = ej.solve(problem, intervals=intervals, starts=1)
        assert 1 / 3 < best.error / (1 - 0.03 / best.cost) < 3


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "intervals"), [(20, 10), (100, 20), (200, 10)])
def test_the_error_of_a_coarse_grid_is_honest_on_a_singular_arc(horizon, intervals, tmp_path):
    text = f"""
        states = {{ x = 0.3 }}
        controls = {{ u = [0, 1] }}
        equations = {{ x = "x*(1 - x) - u*x" }}
        problem = {{ horizon = {horizon}, sense = "maximize", running = "exp(-0.1*t)*(x - 0.2)*u" }}
    """
    problem = ej.load(model_file(tmp_path, text))
    coarse = ej.solve(problem, intervals=intervals)
    assert coarse.error / 20 < 1 - coarse.cost / ej.solve(problem).cost < coarse.error
