"""Chosen constants, conditions at given times, and controls that are on or off."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import MODELS, ROOT, Linear, answer, command, model_file
from scipy.optimize import brentq

import ecojax as ej

# The best relaxed control is u = 1/2. On or off with n switches, x is a sawtooth of n + 1 straight pieces.
SAWTOOTH = """
states = { x = 0 }
controls = { u = [0, 1] }
equations = { x = "2*u - 1" }
[problem]
horizon = 1
running = "1 + 300*x^2"
on_off = ["u"]
"""


def solved(folder, text):
    best = ej.solve(ej.load(model_file(folder, text)))
    assert best.status == "converged"
    assert ej.cost(best.problem, best.controls) == pytest.approx(best.cost, rel=1e-6)
    return best


def test_constants_alone_give_the_best_yearly_catch(tmp_path):
    text = """
    states = { x = 0.5 }
    parameters = { share = 0.2 }
    choose = { x = [0.05, 1], share = [0, 1] }
    equations = { x = "x*(1 - x)" }
    problem = { horizon = 1, sense = "maximize" }
    constraints = { final = ["x == x(0)"] }
    pulses = [{ at = [0], change = { x = "(1 - share)*x" }, cost = "share*x" }]
    """
    found = answer("solve", model_file(tmp_path, text))
    assert found["cost"] == pytest.approx(np.tanh(1 / 4), rel=1e-6)
    assert found["chosen"] == pytest.approx(dict(x=1 / (1 + np.exp(-0.5)), share=1 - np.exp(-0.5)), rel=1e-5)


@pytest.mark.slow
def test_an_interim_target_and_a_return():
    problem = ej.Problem(
        Linear(),
        initial=dict(x=0),
        horizon=3,
        bounds=dict(u=(-5, 5)),
        running_cost=lambda t, x, u, p: u.u**2,
        constraints=[
            ej.Constraint("final", lambda t, x, p: x(1).x, at_least=2, name="target"),
            ej.Constraint("final", lambda t, x, p: x.x - x(0).x, equal_to=0),
        ],
    )
    best = ej.solve(problem)
    assert best.cost == pytest.approx(4 + 2, rel=1e-6)
    assert "breaks the constraints" in dict(best._rows())["without control"]
    assert best.multipliers.target == pytest.approx(6, rel=1e-4)
    assert best.controls(np.array([0.99, 1.01])).u == pytest.approx([2, -1], rel=1e-4)
    assert best.costates(np.array([0.99, 1.01])).x == pytest.approx([-4, 2], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("lowest_peak", 0.070423), ("repeatable_harvest", 0.4035195)])
def test_constants_with_controls(name, cost):
    """The peers in benchmarks/decisions.py come within 4e-5 of these optima."""
    best = ej.solve(ej.load(MODELS / f"{name}.toml"))
    assert best.status == "converged"
    assert best.cost == pytest.approx(cost, rel=2e-5)
    assert name != "lowest_peak" or best.pontryagin().holds


@pytest.mark.slow
def test_the_day_of_a_pulse_is_chosen_with_a_control_that_jumps_there(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = [-5, 5] }
    parameters = { day = 0.9, price = 2 }
    choose = { day = [0, 1] }
    equations = { x = "u" }
    problem = { horizon = 1, running = "u^2", terminal = "x^2" }
    pulses = [{ at = ["day"], change = { x = "2*x" }, cost = "price*day" }]
    """
    # The cost is 4/(2 + 3*day) + price*day.
    best, day = solved(tmp_path, text), (6**0.5 - 2) / 3
    assert best.chosen.day == pytest.approx(day, abs=1e-5)
    assert best.cost == pytest.approx(4 / 6**0.5 + 2 * day, rel=1e-7)
    assert ej.sensitivity(best).derivatives.price == pytest.approx(day, abs=1e-5)


@pytest.mark.slow
def test_a_chosen_window_moves_past_fixed_jumps(tmp_path):
    text = """
    states = { x = 0 }
    parameters = { day = 0.5 }
    choose = { day = [0, 9] }
    equations = { x = "if(t > day and t < day + 1, (t - 6.3)^2 + floor(t/2)/100, 0)" }
    problem = { horizon = 10, terminal = "x" }
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)), starts=1)
    assert best.status == "converged"
    assert best.chosen.day == pytest.approx(5.8 - 0.005, abs=1e-4)


@pytest.mark.slow
def test_the_best_threshold_just_avoids_one_more_spray():
    def logit(pest):
        return np.log(pest / (100 - pest))

    def schedule(level):
        return (logit(level) - logit(1)) / 0.3, (logit(level) - logit(level / 5)) / 0.3

    def cost(sprays):
        level = brentq(lambda level: np.dot(schedule(level), [1, sprays]) - 60, 1.01, 99)
        area = np.log(99 / (100 - level)) + sprays * np.log((100 - level / 5) / (100 - level))
        return 100 * area / 0.3 + 100 * sprays, level

    least, level = min(map(cost, range(6, 11)))
    best = ej.solve(ej.load(MODELS / "action_threshold.toml"))
    assert best.status == "converged"
    assert (best.cost, best.chosen.threshold) == pytest.approx((least, level), rel=2e-5)
    assert len(best.pulses) == 10
    rough = ej.solve(best.problem, tolerance=1e-2)
    assert rough.error == pytest.approx(rough.cost / least - 1, rel=0.2)


@pytest.mark.slow
def test_the_doses_of_triggered_pulses_and_their_number(tmp_path):
    text = """
    states = { x = 0 }
    controls = { cut = [0.5, 6] }
    equations = { x = "1" }
    problem = { horizon = 13 }
    pulses = [{ when = "x >= 1", change = { x = "x - cut" }, cost = "9 + cut^2" }]
    """
    # n cuts must add up to 12, and cost 9 n + 144/n.
    best = solved(tmp_path, text)
    assert best.cost == pytest.approx(72, rel=1e-4)
    assert best.pulses.amounts.cut == pytest.approx([3] * 4, rel=1e-3)


@pytest.mark.slow
def test_switching_times_and_the_price_of_the_restriction(tmp_path):
    best = solved(tmp_path, SAWTOOTH + "switches = 3")
    assert best.relaxed_cost == pytest.approx(1, rel=1e-6)
    assert best.switching_times.u == pytest.approx(np.array([1, 3, 5]) / 7, abs=1e-5)
    assert best.cost == pytest.approx(1 + 100 / 7**2, rel=1e-6)
    assert set(best.controls.u) == {0, 1}


@pytest.mark.slow
def test_with_no_limit_the_switches_grow_until_they_gain_nothing(tmp_path):
    cheap = solved(tmp_path, SAWTOOTH.replace("300", "0.3"))
    assert cheap.cost == pytest.approx(1, rel=1e-4)
    assert ej.solve(ej.load(model_file(tmp_path, SAWTOOTH))).status == "chattering"


@pytest.mark.slow
def test_a_switch_passes_a_chosen_day_to_meet_an_interim_target(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = [0, 0.1], k = [0, 0.9] }
    parameters = { day = 2 }
    choose = { day = [1.2, 4.5] }
    equations = { x = "0.3*x - u" }
    problem = { horizon = 8, running = "x + 14*u", on_off = ["u"], switches = 1 }
    constraints = { final = ["x(3) <= 0.24"] }
    pulses = [
        { at = [1], change = { x = "x + 1" } },
        { at = ["day"], change = { x = "(1 - k)*x" }, cost = "30*k^2*exp(-0.4*t)" },
    ]
    """

    def grown(x, time):
        return (x - 1 / 3) * np.exp(0.3 * time) + 1 / 3

    day = brentq(lambda day: grown(0.1 * grown(grown(1, 1) + 1, day - 1), 3 - day) - 0.24, 1.2, 3)
    best = solved(tmp_path, text)
    assert (best.chosen.day, *best.switching_times.u) == pytest.approx((day, 3), rel=1e-4)
    assert best.cost == pytest.approx(22.386021, rel=1e-6)
    assert "did not converge" not in str(best)
    one_failed = eqx.tree_at(lambda s: s._found.start_costs, best, np.array([np.nan, *best.start_costs[1:]]))
    assert "1 of 4 did not converge" in str(one_failed)


@pytest.mark.slow
def test_the_fishing_problem_with_two_switches():
    found = answer("solve", MODELS / "open_season.toml")
    assert (found["cost"], found["relaxed_cost"]) == pytest.approx((1.38276, 1.344082), rel=1e-5)
    assert found["switching_times"]["open"] == pytest.approx([2.612133, 4.340888], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [12, 16])
def test_whole_periods_against_every_pattern(periods):
    problem = ej.load(MODELS / "open_season.toml").replace(periods=12 / periods, switches=4)
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=periods)))
    patterns = patterns[np.abs(np.diff(patterns)).sum(axis=1) <= 4]
    times = np.arange(periods) * 12 / periods
    costs = jax.vmap(lambda pattern: ej.cost(problem, ej.Schedule(times, dict(open=pattern))))(patterns)
    best = ej.solve(problem)
    assert best.status == "converged"
    assert best.cost == pytest.approx(float(costs.min()), rel=1e-6)


@pytest.mark.slow
def test_an_optimised_sweep_gives_each_member_its_constants(few_or_many):
    problem = ej.load(MODELS / "action_threshold.toml")
    members = ej.sweep(problem, dict(price=[100, 2000]), optimize=True)
    assert members.chosen_threshold.values == pytest.approx(
        [ej.solve(problem.replace(price=price)).chosen.threshold for price in (100, 2000)], rel=1e-6
    )
    with pytest.raises(ej.InputError, match="'threshold' is chosen"):
        ej.sweep(problem, dict(threshold=[5, 6]), optimize=True)


@pytest.mark.slow
def test_a_chosen_constant_under_jit_vmap_and_grad():
    problem = ej.Problem(
        Linear(),
        initial=dict(x=1),
        horizon=1,
        bounds=dict(u=(-5, 5)),
        weights=dict(goal=1),
        running_cost=lambda t, x, u, p: u.u**2,
        terminal_cost=lambda t, x, p: (x.x - p.goal) ** 2 + p.x**2,
        choose=dict(x=(-5, 5)),
    )

    def chosen(goal):
        return ej.solve(problem.replace(goal=goal), intervals=4, starts=1).chosen.x

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chosen)))(np.array([1.0, 3.0]))
    assert (*values, *slopes) == pytest.approx((1 / 3, 1, 1 / 3, 1 / 3), rel=1e-5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("choose = { b = [0, 1] }", "Unknown name 'b'"),
        ("choose = { u = [0, 1] }", "It is a control already"),
        ("choose = { twice = [0, 1] }", "Choose what it is written in"),
        ("choose = { a = [2, 1] }", "The range of 'a' is reversed"),
        ("choose = { a = 1 }", "expected [lower, upper]"),
        ("choose = { top = [1, 2] }", "A bound or the horizon is written in a chosen constant"),
        ('problem.on_off = ["v"]', "both its bounds must be finite"),
        ('problem.on_off = ["w"]', "Unknown control in on_off: 'w'"),
        ("problem.switches = 2", "Name them in on_off"),
        ('constraints = { always = ["x(1) <= 1"] }', "Only a final constraint"),
        ('constraints = { final = ["x(x) <= 1"] }', "a time that depends on a state"),
        ('constraints = { final = ["x(3) <= 1"] }', "reads the time 3, which is outside the horizon"),
    ],
)
def test_a_mistake_in_a_choice_is_named(tmp_path, lines, message):
    text = """
    states = { x = 1 }
    controls = { u = [0, "top"], v = [0, inf] }
    parameters = { a = 1, top = 1, twice = "2*a" }
    equations = { x = "twice*u - v" }
    problem.horizon = 2
    problem.running = "x^2"
    """
    result = command("solve", model_file(tmp_path, text + lines))
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.slow
def test_an_optimum_on_an_edge_is_printed_so_that_it_can_be_typed_back(tmp_path):
    text = """
    states = { x = 0 }
    parameters = { T = 3 }
    choose = { T = [2.2, 4] }
    equations = { x = "1" }
    problem = { horizon = 10, sense = "maximize", terminal = "T/10" }
    pulses = [{ every = "T", change = { x = "0" }, cost = "x" }]
    """
    best = solved(tmp_path, text)
    printed, _, note = dict(best._rows())["best T"].partition(" ")
    assert "not to be rounded" in note
    assert ej.cost(best.problem.replace(T=float(printed))) == pytest.approx(10 + 1 / 3, rel=1e-7)


@pytest.mark.slow
def test_in_discrete_time_a_step_sets_off_a_pulse(tmp_path):
    """The optimum is the best of SciPy's SLSQP over each choice of the steps at which it acts."""
    text = """
    states = { x = 0.1 }
    controls = { h = [0, 0.5] }
    problem = { horizon = 12, running = "x" }
    pulses = [
        { when = "x > 1", change = { x = "0.1*x" }, cost = "0.5" },
        { every = 1, change = { x = "1.6*x*(1 - h)" }, cost = "3*h^2" },
    ]
    """
    best = solved(tmp_path, text)
    assert best.cost == pytest.approx(4.433307, rel=1e-4)
    assert best.pulses.time[best.pulses.acted["pulse 1"]] == pytest.approx([4, 9])
    with pytest.raises(ej.InputError, match="whole number of steps"):
        ej.solve(best.problem.replace(horizon=(5, 12)))


@pytest.mark.slow
def test_spare_switches_open_an_arc_that_the_rounding_left_out(tmp_path):
    """The optimum is that of SciPy over the four times."""
    text = """
    states = { x = 0.5, y = 0.7 }
    controls = { a = [0, 1], b = [0, 1] }
    equations = { x = "x*(1 - y - 0.4*a)", y = "y*(x - 1 - 0.2*b)" }
    problem = { horizon = 12, running = "(x - 1)^2 + (y - 1)^2", on_off = ["a", "b"], switches = 2 }
    """
    best = solved(tmp_path, text)
    assert best.cost == pytest.approx(1.1016426, rel=1e-6)
    assert best.switching_times.b == pytest.approx([6.859, 7.198], abs=2e-3)


@pytest.mark.slow
def test_a_lockdown_threshold_stays_just_above_the_last_wave(tmp_path):
    text = """
    states = { S = 999000, I = 1000, L = 0 }
    parameters = { high = 5.7e4 }
    choose = { high = [5e4, 6e4] }
    definitions = { infection = "0.4*(1 - 0.7*L)*S*I/1e6" }
    equations = { S = "-infection", I = "infection - 0.2*I" }
    problem = { horizon = 300, running = "L" }
    pulses = [
        { when = "I >= high and L < 0.5", change = { L = "1" }, cost = "5" },
        { when = "I <= 19000 and L > 0.5", change = { L = "0" } },
    ]
    """
    best = solved(tmp_path, text)
    edge = brentq(lambda high: len(ej.simulate(best.problem.replace(high=high)).pulses) - 5, 5e4, 6e4, xtol=1e-3)
    assert best.cost == pytest.approx(ej.cost(best.problem.replace(high=edge + 0.01)), rel=1e-4)


@pytest.mark.slow
def test_a_stored_file_with_every_kind_of_decision_keeps_its_meaning():
    # A unit costs 1 by w and 2 share by the pulse, so each supplies half; the periodic pulse acts once.
    best = ej.solve(ej.load(ROOT / "tests" / "formats" / "model-3.toml"))
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.25 + 0.5 + 1, rel=1e-4)
    assert best.chosen.share == pytest.approx(0.5, abs=1e-2)
