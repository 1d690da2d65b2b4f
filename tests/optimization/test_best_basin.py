"""With default options `solve` finds the best of several optima, and says which others there are."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REGULATOR, answer, model_file

import ecojax as ej
from ecojax.core import progress

ALLEE = """
    states = { x = 6 }
    controls = { h = [0, 1] }
    parameters = { r = 1, K = 10, discount = 0.9 }
    definitions = { s = "(1 - h)*x" }
    pulses = [{ every = 1, change = { x = "r*s^2/(1 + s^2/K)" }, cost = "discount^t*h*x" }]
    problem = { horizon = 30, sense = "maximize" }
"""
STIRRED_TANK = """
    states = { heat = 0.09, conc = 0.09 }
    controls = { u = [BOUNDS] }
    definitions = { reaction = "(conc + 0.5)*exp(25*heat/(heat + 2))" }
    equations = { heat = "reaction - (2 + u)*(heat + 0.25)", conc = "0.5 - conc - reaction" }
    problem = { horizon = 0.78, running = "heat^2 + conc^2 + 0.1*u^2" }
"""


def by_dynamic_programming(x, r, K, discount):
    stocks = np.linspace(0, max(x, r * K), 20_001)
    value, grown = 0 * stocks, r * stocks**2 / (1 + stocks**2 / K)
    for _ in range(30):
        value = stocks + np.maximum.accumulate(discount * np.interp(grown, stocks, value) - stocks)
    return np.interp(x, stocks, value)


def test_harvests_with_an_allee_effect_match_dynamic_programming(tmp_path):
    problem, random = ej.load(model_file(tmp_path, ALLEE)), np.random.default_rng(0)
    best = ej.solve(problem)
    # To take the whole stock early on is a local optimum.
    assert best.optima[0] == pytest.approx(20.7127, rel=1e-5) and best.optima[-1] < 10 and not best.starts_agree
    for _ in range(12):
        low, high = np.array([[0.8, 0.7, 6, 0.6], [12, 2, 30, 0.97]])
        values = dict(zip(("x", "r", "K", "discount"), random.uniform(low, high), strict=True))
        best = ej.solve(problem.replace(**values))
        assert (best.status, best.cost) == ("converged", pytest.approx(by_dynamic_programming(**values), rel=1e-4))


@pytest.mark.slow
def test_a_revenue_that_is_convex_in_the_catch_has_the_best_choice_of_years(tmp_path):
    """There is an optimum for each choice, and simple schedules lead to one that earns a fifth less."""
    text = ALLEE.replace("discount^t*h*x", "discount^t*h*x*(1 + F*h*x)").replace("K = 10", "K = 10, F = 0")
    problem, random = ej.load(model_file(tmp_path, text)), np.random.default_rng(0)
    for x, r, F, discount in [(2, 3, 4, 0.9), *random.uniform([1, 2.5, 0.5, 0.85], [3, 4, 6, 0.98], (8, 4))]:
        stocks = np.linspace(0, max(x, r), 1501)
        catches, value = stocks[:, None] - stocks, 0 * stocks
        revenues = np.where(catches >= 0, catches * (1 + F * catches), -np.inf)
        for _ in range(30):
            value = (revenues + discount * np.interp(r * stocks**2 / (1 + stocks**2), stocks, value)).max(axis=1)
        best = ej.solve(problem.replace(x=x, r=r, K=1, F=F, discount=discount))
        assert (best.status, best.cost) == ("converged", pytest.approx(np.interp(x, stocks, value), rel=2e-4))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", ["-inf, inf", "0, 5", "0, 1e8"])
def test_a_stirred_tank_with_two_optima(tmp_path, bounds):
    """The optima are those of Luus, Iterative Dynamic Programming (2000), section 7.4.1."""
    found = answer("solve", model_file(tmp_path, STIRRED_TANK.replace("BOUNDS", bounds)))
    assert found["cost"] == found["optima"][0] == pytest.approx(0.133094, rel=1e-3)
    if bounds.startswith("-inf"):
        assert found["optima"] == pytest.approx([0.133094, 0.244425], rel=1e-4)


@pytest.mark.slow
def test_no_idle_bound_changes_the_basin_of_the_stirred_tank(tmp_path):
    problem = ej.load(model_file(tmp_path, STIRRED_TANK.replace("BOUNDS", "-5, 5")))
    for bound in np.geomspace(5, 5000, 10):
        assert ej.solve(problem.replace(u=(-bound, bound))).cost == pytest.approx(0.133094, rel=1e-3), bound


@pytest.mark.slow
def test_an_aircraft_in_least_time(tmp_path):
    """The F-8 problem of the mintOC collection, whose best known time is 3.78086. Most starts lead to 5.73."""
    text = """
        states = { a = 0.4655, p = 0, r = 0 }
        controls = { w = [-1, 1] }
        parameters = { xi = 0.05236 }
        problem = { horizon = [1, 8], running = "1" }
        constraints = { final = ["a == 0", "p == 0", "r == 0"] }
        [definitions]
        lift = "0.47*a*xi^2 + w*xi*(0.28*a^2 - 0.215 + 0.63*xi^2)"
        torque = "46*a*xi^2 + w*xi*(6.265*a^2 - 20.967 + 61.4*xi^2)"
        [equations]
        a = "r - 0.877*a - 0.088*a*r + 0.47*a^2 - 0.019*p^2 - a^2*r + 3.846*a^3 + lift"
        p = "r"
        r = "-4.208*a - 0.396*r - 0.47*a^2 - 3.564*a^3 + torque"
    """
    assert ej.solve(ej.load(model_file(tmp_path, text))).cost == pytest.approx(3.78086, rel=1e-4)


@pytest.mark.slow
def test_a_fed_batch_whose_sugar_all_but_runs_out(tmp_path):
    """Luus (2000, section 11.3.2) has 87.9964 on 20 stages. Each saturating rate has a pole just below no sugar."""
    text = """
        states = { cells = 1.5, product = 0, sugar = 0, volume = 7 }
        controls = { feed = [0, 50] }
        problem = { horizon = 132, terminal = "product*volume", sense = "maximize" }
        constraints = { always = ["0 <= cells <= 40", "0 <= sugar <= 25"], final = ["volume == 10"] }
        [definitions]
        growth = "0.11*sugar/(0.006*cells + sugar)"
        making = "0.0055*sugar/(0.0001 + sugar*(1 + 10*sugar))"
        dilution = "feed/(500*volume)"
        [equations]
        cells = "(growth - dilution)*cells"
        product = "making*cells - (0.01 + dilution)*product"
        sugar = "dilution*(500 - sugar) - cells*(growth/0.47 + making/1.2 + 0.029*sugar/(0.0001 + sugar))"
        volume = "feed/500"
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)), starts=1, stiff=True)
    assert best.status == "converged" and 87.9964 < best.cost < 88.1


def test_no_constant_control_beats_the_answer():
    def wells(t, x, u, p):
        return 2 + jnp.cos(p.waves * u.u) + (u.u - p.aim) ** 2 / 10

    problem = REGULATOR.replace(u=(-3, 3), running_cost=wells, weights=dict(waves=1, aim=0))
    levels, random = np.linspace(-3, 3, 60_001), np.random.default_rng(1)
    for waves, aim in random.uniform([2, -3], [7, 3], (8, 2)):
        least = 2 * (2 + np.cos(waves * levels) + (levels - aim) ** 2 / 10).min()
        assert ej.solve(problem.replace(waves=waves, aim=aim)).cost == pytest.approx(least, rel=1e-4)


def pressing_ctrl_c(at):
    def listener(line):
        if line.startswith(at):
            raise KeyboardInterrupt

    return progress.reported_to(listener)


def test_ctrl_c_returns_the_best_so_far():
    for stage in "start 2", "refining":
        with pressing_ctrl_c(stage):
            best = ej.solve(REGULATOR)
        assert best.status == "interrupted" and not best.status.ok and "interrupted" in str(best)
        assert best.cost == pytest.approx(np.tanh(2), rel=1e-3)
        assert best.cost == pytest.approx(ej.cost(REGULATOR, best.controls), rel=1e-7)


def test_ctrl_c_stops_a_search_with_nothing_to_show_and_any_longer_task():
    with pressing_ctrl_c("start 1"), pytest.raises(KeyboardInterrupt):
        ej.solve(REGULATOR)
    with pressing_ctrl_c("start 2"), pytest.raises(KeyboardInterrupt):
        ej.sensitivity(REGULATOR)
