"""Pulses and discrete time, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, Linear, Logistic, answer, command, logistic, model_file
from scipy.optimize import linprog

import ecojax as ej


class Stock(ej.Model):
    states = ("x",)
    controls = ("u",)
    r: float = 2.0


def culled(**timing):
    pulse = ej.Pulse(lambda t, x, u, p: dict(n=p.left * x.n), cost=lambda t, x, u, p: t * x.n, **timing)
    return ej.Problem(
        Logistic(),
        initial=dict(n=1),
        horizon=6,
        weights=dict(left=0.5, day=2, level=6),
        running_cost=lambda t, x, u, p: x.n,
        pulses=[pulse],
    )


ON_A_DAY = culled(at=[0, lambda p: p.day, 6])
AT_A_LEVEL = culled(when=lambda t, x, p: x.n >= p.level)


def load(folder, text):
    return ej.load(model_file(folder, text))


def test_pulses_at_the_start_on_the_way_and_at_the_end():
    run = ej.simulate(ON_A_DAY)
    second = logistic(2, n=0.5)
    before = np.array([1, second, logistic(4, n=second / 2)])
    assert run.pulses.time == pytest.approx([0, 2, 6])
    assert run.pulses.before.n == pytest.approx(before, rel=1e-7)
    assert run.pulses.after.n == pytest.approx(before / 2, rel=1e-7)
    assert run.pulses.cost == pytest.approx([0, 2, 6] * before, rel=1e-7)
    assert run.states.n[run.time == 2] == pytest.approx([second, second / 2], rel=1e-7)
    assert run.states.n[-1] == pytest.approx(before[-1] / 2, rel=1e-7)
    assert run.peaks.n == pytest.approx(before[-1], rel=1e-7)


def test_a_time_is_from_before_its_pulse_unless_it_is_repeated_or_the_last():
    pulses = ej.simulate(ON_A_DAY).pulses
    expected = [1, pulses.before.n[1], pulses.after.n[1], pulses.after.n[2]]
    assert ej.simulate(ON_A_DAY, times=[0, 2, 2, 6]).states.n == pytest.approx(expected, rel=1e-7)


def test_a_condition_sets_a_pulse_off_each_time_that_it_turns_true():
    first, pause = np.log(6 / 4 * 9), np.log(6 / 4 * 7 / 3)
    run = ej.simulate(AT_A_LEVEL)
    assert run.pulses.time == pytest.approx(first + pause * np.arange(3), rel=1e-7)
    with pytest.warns(UserWarning, match="holds at the start"):
        assert not len(ej.simulate(AT_A_LEVEL.replace(n=7)).pulses)
    with pytest.warns(UserWarning, match="leaves its condition true"):
        assert len(ej.simulate(AT_A_LEVEL.replace(left=1.1)).pulses) == 1


@pytest.mark.parametrize(
    ("problem", "names"),
    [(AT_A_LEVEL, ("level", "left", "r")), pytest.param(ON_A_DAY, ("day", "left"), marks=pytest.mark.slow)],
)
def test_gradients_match_finite_differences(problem, names):
    def cost(values):
        return ej.cost(problem.replace(**dict(zip(names, values, strict=True))), rtol=1e-11)

    point = np.array([float(problem.values[name]) for name in names])
    differences = [(cost(point + step) - cost(point - step)) / 2e-4 for step in 1e-4 * np.eye(point.size)]
    assert jax.grad(cost)(point) == pytest.approx(np.array(differences), rel=1e-5)


def test_a_pulse_is_the_limit_of_a_narrowing_window(tmp_path):
    common = 'states = { n = 1 }\nparameters = { w = 1 }\nproblem = { horizon = 4, terminal = "n + 0*w" }\n'
    window = load(tmp_path, common + 'equations = { n = "n*(1 - n/10) - if(t > 2 and t < 2 + w, log(2)/w, 0)*n" }')
    gaps = [ej.cost(window.replace(w=w)) - logistic(2, n=logistic(2) / 2) for w in (1e-2, 1e-3)]
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.02)
    pulse = 'equations = { n = "n*(1 - n/10)" }\n[[pulses]]\nat = [2]\nchange = { n = "n/2" }'
    assert abs(ej.cost(load(tmp_path, common + pulse)) - ej.cost(window.replace(w=1e-6))) < 1e-5


def test_a_pulse_that_triggers_itself_without_end_is_stopped_and_named(tmp_path):
    ball = """
    states = { height = 1, speed = 0 }
    equations = { height = "speed", speed = "-2" }
    problem = { horizon = 5 }
    pulses = [{ name = "bounce", when = "height <= 0", change = { speed = "-speed/2" } }]
    """
    status = ej.simulate(load(tmp_path, ball)).status
    assert status == "endless_pulses"
    assert "'bounce'" in status.message
    assert status.time == pytest.approx(3, abs=1e-4)


def test_discrete_time_is_exact_however_many_steps():
    step = ej.Pulse(lambda t, x, u, p: dict(x=p.r * x.x / (1 + x.x)), every=1)
    run = ej.simulate(ej.Problem(Stock(r=1.05), initial=dict(x=1), bounds=dict(u=(0, 1)), horizon=100, pulses=[step]))
    years = np.arange(101)
    assert run.time == pytest.approx(years)
    assert run.states.x == pytest.approx(0.05 / (1 - 0.95 * 1.05**-years), rel=1e-13)


def test_the_best_harvest_in_discrete_time_is_a_constant_escapement():
    best = ej.solve(ej.load(MODELS / "yearly_harvest.toml"))
    spawners = 1.9**0.5 - 1
    stock = 2 * spawners / (1 + spawners)
    catches = np.array([1 - spawners, *[stock - spawners] * 28, stock])
    assert best.status == "converged"
    assert best.cost == pytest.approx(catches @ 0.95 ** np.arange(30), rel=1e-9)
    assert best.time == pytest.approx(np.arange(31))
    assert best.pulses.amounts.share * best.pulses.before.stock == pytest.approx(catches, abs=2e-5)
    assert best.costates.stock[:-1] == pytest.approx(0.95 ** np.arange(30), rel=1e-4)


@pytest.mark.slow
def test_a_total_sums_over_pulses_and_a_control_in_the_running_cost_is_held(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = [-5, 5], v = [-5, 5] }
    problem = { horizon = 3, running = "u^2", terminal = "x^2" }
    constraints = { total = ["v >= -0.1"] }
    pulses = [{ every = 1, change = { x = "x + u" } }, { at = [3], change = { x = "x + v" }, cost = "v^2" }]
    """
    best = ej.solve(load(tmp_path, text))
    assert best.cost == pytest.approx(0.01 + 0.9**2 / 4, rel=1e-6)
    assert best.pulses.amounts.u[:3] == pytest.approx(-0.9 / 4, rel=1e-5)
    assert best.pulses.amounts.v[3] == pytest.approx(-0.1, rel=1e-5)
    assert best.multipliers["total v >= -0.1"] == pytest.approx(0.9 / 2 - 0.2, rel=1e-4)


@pytest.mark.slow
def test_a_leslie_harvest_is_the_linear_programme(tmp_path):
    text = """
    indices = { i = 3, j = "i" }
    states = { "N[i]" = [10, 5, 2] }
    controls = { "h[i]" = [0, 0.9] }
    parameters = { "f[i]" = [0, 1.5, 2], "w[i]" = [0.1, 1, 2] }
    problem = { horizon = 15, sense = "maximize" }
    constraints = { final = ["N[i] >= N[i](0)"], always = ["sum(j, h[j]*N[j]) <= 12"] }
    [[pulses]]
    every = 1
    change = { "N[i]" = "(1 - h[i])*N[i]" }
    cost = "sum(j, w[j]*h[j]*N[j])"
    [[pulses]]
    every = 1
    change = { "N[i]" = "0.6*N[i-1]", "N[1]" = "sum(j, f[j]*N[j])" }
    """
    leslie, first = np.array([[0, 1.5, 2], [0.6, 0, 0], [0, 0.6, 0]]), np.array([10, 5, 2])
    by_catch, uncaught, rows, limits = np.zeros((3, 45)), first, [], []
    for catch in np.split(np.eye(45), 15):
        rows += [catch - 0.9 * by_catch, catch.sum(axis=0)]
        limits += [*0.9 * uncaught, 12]
        by_catch, uncaught = leslie @ (by_catch - catch), leslie @ uncaught
    exact = linprog(-np.tile([0.1, 1, 2], 15), np.vstack([*rows, -by_catch]), [*limits, *(uncaught - first)])
    best = ej.solve(load(tmp_path, text))
    assert best.status == "converged"
    assert best.cost == pytest.approx(-exact.fun, rel=1e-7)


@pytest.mark.slow
def test_weekly_releases_and_their_replay_from_a_table(tmp_path):
    """The peer in benchmarks/decisions.py comes within 3e-6 of this optimum."""
    model, table = MODELS / "sterile_males.toml", tmp_path / "best.csv"
    found = answer("solve", model, "--out", table, "--out", tmp_path / "best.png")
    assert found["cost"] == pytest.approx(272953.67, rel=1e-6)
    assert sum(found["pulses"]["amounts"]["release"]) == pytest.approx(600000, rel=1e-6)
    assert answer("simulate", model, "--controls", table)["cost"] == pytest.approx(found["cost"], rel=1e-7)


@pytest.mark.slow
def test_a_constraint_holds_just_after_a_pulse(tmp_path):
    text = """
    states = { drug = 0 }
    controls = { dose = [0, inf] }
    equations = { drug = "-drug" }
    problem = { horizon = 3, running = "drug", sense = "maximize" }
    constraints = { always = ["drug <= 2"] }
    pulses = [{ every = 1, change = { drug = "drug + dose" } }]
    """
    best, lost = ej.solve(load(tmp_path, text)), 2 * (1 - np.exp(-1))
    assert best.cost == pytest.approx(3 * lost, rel=1e-5)
    assert best.pulses.amounts.dose == pytest.approx([2, lost, lost], rel=1e-4)


@pytest.mark.slow
def test_the_optimal_cost_follows_the_day_of_a_pulse(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = [-5, 5] }
    parameters = { day = 0.4 }
    equations = { x = "u" }
    problem = { horizon = 1, running = "u^2", terminal = "x^2" }
    pulses = [{ at = ["day"], change = { x = "2*x" } }]
    """
    # The cost is 4/(2 + 3*day).
    found = ej.sensitivity(load(tmp_path, text))
    assert (found.value, found.derivatives.day) == pytest.approx((4 / 3.2, -12 / 3.2**2), rel=1e-5)
    # With u held at 1 the cost is 1 + (3 + day)^2, from the very start.
    held = ej.sensitivity(load(tmp_path, text).replace(day=0, u=1))
    assert held.derivatives.day == pytest.approx(6, rel=1e-5)


@pytest.mark.slow
def test_sweep_and_fit_follow_the_pulses():
    members = ej.sweep(AT_A_LEVEL, dict(level=[4, 6, 8]))
    assert members.cost.values == pytest.approx([ej.cost(AT_A_LEVEL.replace(level=v)) for v in (4, 6, 8)], rel=1e-6)
    data = ej.simulate(ON_A_DAY.replace(left=0.3), times=[1, 2, 3, 4, 5]).to_pandas().reset_index()
    found = ej.fit(ON_A_DAY, data, time="time", observe=dict(n="n"), estimate=["left", "r"], starts=1)
    assert dict(found.estimates) == pytest.approx(dict(left=0.3, r=1), rel=1e-6)


@pytest.mark.slow
def test_compare_counts_the_price_of_pulses_as_spending(tmp_path):
    text = """
    states = { x = 1 }
    controls = { u = [-1, 0] }
    problem = { horizon = 3, terminal = "x^2" }
    pulses = [{ every = 1, change = { x = "x + u" }, cost = "u^2" }]
    """
    problem = load(tmp_path, text)
    row = ej.compare(problem, trade_off=0).to_pandas().loc["u"]
    assert (row.burden, row.spending) == pytest.approx((1 / 16, 3 / 16), rel=1e-4)
    own = ej.compare(problem, spending=lambda t, x, u, p: -10 * u.u, trade_off=0).to_pandas().loc["u"]
    assert own.spending == pytest.approx(7.5, rel=1e-4)


class Drift(ej.Model):
    states = ("x", "clock")
    controls = ("u",)
    wave: float = 0.0

    def rates(self, t, x, u):
        return dict(x=jnp.cos(self.wave * t) - u.u, clock=1.0)


def fined(when):
    """To have x = level at a time s costs (x - level)^2 / s, with x as it would be without control."""
    fine = ej.Pulse(
        lambda t, x, u, p: dict(x=x.x - 9), when=when, cost=lambda t, x, u, p: p.fine + p.late * t - p.reward * x.x
    )
    return ej.Problem(
        Drift(),
        initial=dict(x=0, clock=0),
        horizon=3,
        bounds=dict(u=(0, 1.5)),
        weights=dict(level=1, opens=-1, closes=2, fine=5, late=0, reward=0),
        running_cost=lambda t, x, u, p: u.u**2,
        pulses=[fine],
    )


IN_SEASON = fined(lambda t, x, p: (x.x >= p.level) & (t >= p.opens) & (t <= p.closes))


def assert_just_avoided(best, exact):
    assert best.status == "converged"
    assert exact < best.cost < exact * (1 + best.error + 1e-4)
    assert best.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        (dict(), 0.5),
        (dict(opens=1.5, closes=1.51), 0.51**2 / 1.51),
        (dict(wave=1, level=0.8, closes=1.2), (np.sin(1.2) - 0.8) ** 2 / 1.2),
        (dict(wave=1, level=0.8, opens=1.8, closes=4), (np.sin(1.8) - 0.8) ** 2 / 1.8),
    ],
)
def test_a_pulse_is_just_avoided_at_the_edge_of_its_season(changes, exact):
    assert_just_avoided(ej.solve(IN_SEASON.replace(**changes)), exact)


@pytest.mark.slow
def test_an_event_moves_onto_the_opening_of_its_season_and_off_it():
    problem = IN_SEASON.replace(u=(-2, 0.6), opens=0.8, closes=4, fine=0)
    onto = ej.solve(problem.replace(late=3, reward=1), guess=dict(u=0))
    off = ej.solve(problem.replace(late=0.21), guess=dict(u=-1))
    assert onto.status == off.status == "converged"
    assert (onto.cost, *onto.pulses.time) == pytest.approx((1.4, 0.8), rel=1e-4)
    assert (off.cost, *off.pulses.time) == pytest.approx((0.2, 1 / 1.1), rel=1e-4)


@pytest.mark.slow
def test_a_pulse_is_just_avoided_at_a_corner_between_two_nodes():
    problem = fined(lambda t, x, p: (jnp.minimum(x.x - p.level, p.closes - t) >= 0) & (x.clock >= p.opens))
    assert_just_avoided(ej.solve(problem), 0.5)
    late = problem.replace(wave=1, level=0.8, opens=1.81, closes=4)
    assert_just_avoided(ej.solve(late), (np.sin(1.81) - 0.8) ** 2 / 1.81)


@pytest.mark.slow
def test_an_answer_that_a_start_beats_has_not_converged():
    """The optimiser cannot follow a corner that is buried in a sum, and converges only where the fine is paid."""
    problem = fined(lambda t, x, p: jnp.minimum(x.x, 3 - t) - 1 >= 0)
    best = ej.solve(problem, starts=2)
    assert best.status == "stalled"
    assert best.start_costs[1] == pytest.approx(5)
    assert best.cost == pytest.approx(3 * 0.75**2)
    assert best.controls.u == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        ('change = { x = "0" }', "exactly one of at"),
        ('at = [1], every = 1, change = { x = "0" }', "exactly one of at"),
        ("at = [1]", "a change, a cost or both"),
        ('at = [1, 1], cost = "1"', "have 1 twice"),
        ('at = ["x"], cost = "1"', "cannot depend on 'x'"),
        ('every = 0, cost = "1"', "period of 'pulse 1' must be positive"),
        ('every = 1, change = { y = "0" }', "Unknown state 'y'"),
        ('evry = 1, cost = "1"', "Did you mean 'every'"),
        ('when = "x == 2", cost = "1"', "must compare a state or the time"),
        ('when = "not x < 2", cost = "1"', "write x >= 2"),
        ('when = "x", cost = "1"', "must compare a state or the time"),
    ],
)
def test_a_mistake_in_a_pulse_is_named(tmp_path, pulse, message):
    path = model_file(tmp_path, f"states = {{ x = 1 }}\nproblem = {{ horizon = 2 }}\npulses = [{{ {pulse} }}]")
    result = command("simulate", path)
    assert result.exit_code == 2
    assert message in result.stderr


def test_robust_control_refuses_pulses_by_name():
    with pytest.raises(ej.InputError, match="takes no model with pulses"):
        ej.solve_robust(ej.load(MODELS / "yearly_harvest.toml"), dict(R=(1.5, 2.5)))


@pytest.mark.slow
def test_a_rival_start_that_wins_unfinished_is_taken_to_its_optimum(tmp_path):
    # Shulgin, Stone and Agur (1998). Between pulses I falls to 1e-24. The optimum is SciPy's SLSQP's, on log I.
    text = """
    states = { S = 0.06, I = 0.0001, R = 0.9399 }
    controls = { p = [0, 0.9] }
    equations = { S = "0.02 - (1800*I + 0.02)*S", I = "1800*I*S - 100.02*I", R = "100*I - 0.02*R" }
    pulses = [{ every = 2, change = { S = "(1 - p)*S", R = "R + p*S" }, cost = "0.05*p^2" }]
    problem = { horizon = 10, running = "1800*S*I" }
    """
    best = ej.solve(ej.load(model_file(tmp_path, text)))
    assert best.status == "converged" and not best.starts_agree
    assert best.cost == pytest.approx(0.0572240, rel=1e-5)


def test_the_summary_says_when_a_pulse_takes_more_than_there_is():
    problem = culled(every=6)
    assert "below zero" not in str(ej.simulate(problem))
    assert "takes n from 1 to -0.002 at t = 0" in str(ej.simulate(problem.replace(left=-0.002)))


@pytest.mark.slow
def test_an_undefined_terminal_cost_is_not_blamed_on_a_pulse():
    thinning = ej.Pulse(lambda t, x, u, p: dict(x=0.9 * x.x), every=1, name="thinning")
    costs = dict(running_cost=lambda t, x, u, p: u.u**2, terminal_cost=lambda t, x, p: jnp.log(-x.x))
    problem = ej.Problem(Linear(), initial=dict(x=1), horizon=3, bounds=dict(u=(0, 1)), pulses=[thinning], **costs)
    status = ej.solve(problem, starts=1).status
    assert status == "not_a_number" and "the terminal cost" in status.message
