"""The best schedule and the best rule under noise, against closed forms and each other."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import from_text
from scipy import integrate, stats

import ecojax as ej

REGULATOR = """
states = { x = 1 }
controls = { u = [-5, 5] }
parameters = { sigma = 0.5 }
noise = { W = "white" }
equations = { x = "u + sigma*W" }
problem = { horizon = 4, running = "x^2 + u^2" }
"""
BEST_RULE = math.tanh(4) + math.log(math.cosh(4)) / 4
# Reed (1979).
REED = """
states = { x = 8 }
controls = { share = [0, 1] }
noise = { Z = "uniform(0.7, 1.3)" }
definitions = { left = "(1 - share)*x" }
pulses = [{ every = 1, change = { x = "Z*3*left/(1 + left/5)" }, cost = "0.9^t*share*x" }]
problem = { horizon = 20, sense = "maximize" }
"""
ESCAPEMENT = 5 * (2.7**0.5 - 1)


def agrees(found, exact, share=2e-3):
    return found.status == "converged" and abs(found.cost - exact) < 4 * found.standard_error + share * abs(exact)


@pytest.mark.slow
def test_the_best_schedule_of_a_regulator_ignores_the_noise():
    problem = from_text(REGULATOR)
    best = ej.solve(problem, paths=40_000)
    assert agrees(best, math.tanh(4) + 2) and best.baseline_cost == pytest.approx(6, rel=0.02)
    middles = np.linspace(0.02, 3.98, 100)
    np.testing.assert_allclose(best.controls(middles).u, -np.sinh(4 - middles) / math.cosh(4), atol=0.025)
    assert ej.simulate(problem, best.controls, paths=40_000).cost == pytest.approx(best.cost, rel=1e-9)
    assert agrees(ej.solve(problem.replace(sigma=0)), math.tanh(4), 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "accuracy"), [("grid", 0.01), ("network", 0.1)])
def test_both_methods_find_the_rule_of_a_regulator(method, accuracy, tmp_path):
    problem = from_text(REGULATOR)
    rule, x = ej.policy(problem, method=method, paths=20_000), np.linspace(-0.5, 0.5, 5)
    assert agrees(rule, BEST_RULE) and rule.gain == pytest.approx(math.tanh(4) + 2 - BEST_RULE, abs=4 * rule.gain_error)
    assert rule.initial_controls.u == pytest.approx(-math.tanh(4), rel=accuracy)
    np.testing.assert_allclose(rule(2, dict(x=x)).u, -math.tanh(2) * x, atol=accuracy)
    exact = ej.simulate(problem, lambda t, x: dict(u=-jnp.tanh(4 - t) * x.x), paths=20_000)
    assert ej.simulate(problem, rule, paths=20_000).cost == pytest.approx(exact.cost, rel=5e-3)
    table = rule.to_pandas().query("abs(x) < 0.5 and time == 2")
    np.testing.assert_allclose(table.u, -math.tanh(2) * table.x, atol=accuracy)
    rule.plot().savefig(tmp_path / "rule.png")
    with pytest.raises(ej.InputError, match="holds from t = 0 to 4"):
        ej.simulate(problem.replace(horizon=5), rule)


@pytest.mark.slow
def test_other_units_and_idle_bounds_give_the_same_rule():
    text = (
        REGULATOR.replace("x = 1", "x = 1e6")
        .replace("[-5, 5]", "[-inf, 1e9]")
        .replace("u + sigma", "1e3*u + 1e6*sigma")
    )
    rule = ej.policy(from_text(text.replace("x^2 + u^2", "(x/1e6)^2 + (u/1e3)^2")), paths=20_000)
    assert agrees(rule, BEST_RULE) and rule.initial_controls.u == pytest.approx(-1e3, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_network_finds_the_size_of_a_control_that_no_schedule_uses(unit):
    problem = from_text(REGULATOR.replace('"x^2 + u^2"', '"(x^2 + u^2)/sigma^2"'))
    rule = ej.policy(problem.replace(x=0, sigma=unit, u=(-math.inf, math.inf)), method="network")
    assert agrees(rule, math.log(math.cosh(4)))


@pytest.mark.slow
def test_a_rule_holds_a_state_that_no_schedule_can():
    text = REGULATOR.replace("u + sigma", "2*x + u + (t > 2)*sigma")
    rule, gain = ej.policy(from_text(text).replace(horizon=10, x=0, u=(-math.inf, math.inf))), 2 + 5**0.5
    riccati = integrate.solve_ivp(lambda t, y: [1 + 4 * y[0] - y[0] ** 2, y[0] / 4], (2, 10), [0, 0], rtol=1e-9)
    assert agrees(rule, riccati.y[1, -1]) and rule.schedule_cost > 1e10
    x = np.linspace(-0.5, 0.5, 21)
    np.testing.assert_allclose(rule(5, dict(x=x)).u, -gain * x, rtol=0.02, atol=1e-3)


@pytest.mark.slow
def test_a_rule_decides_once_in_each_period():
    rule, value, offset = ej.policy(from_text(REGULATOR).replace(periods=1), paths=40_000), 0.0, 0.0
    for _ in range(4):
        gain, offset = (0.5 + value) / (4 / 3 + value), offset + 0.25 * (0.5 + value)
        value = 1 + value - gain * (0.5 + value)
    assert agrees(rule, value + offset) and rule.initial_controls.u == pytest.approx(-gain, rel=0.02)
    assert np.ptp(rule.samples.u[:, 25:50], axis=1).max() == 0 < rule.samples.u[:, 25].std()


@pytest.mark.slow
def test_the_best_harvest_leaves_a_constant_escapement():
    rule, stocks = ej.policy(from_text(REED)), np.linspace(4.2, 7.5, 9)
    assert rule.status == "converged" and rule.gain > 4 * rule.gain_error
    np.testing.assert_allclose(stocks * (1 - rule(5, dict(x=stocks)).share), ESCAPEMENT, rtol=5e-3)


@pytest.mark.slow
def test_a_rule_that_is_written_as_a_definition_is_tuned():
    text = REED.replace("controls = { share = [0, 1] }", "parameters = { level = 1 }\nchoose = { level = [0, 10] }")
    text = text.replace('"(1 - share)*x"', '"min(x, level)"').replace("share*x", "(x - left)")
    best = ej.solve(from_text(text.replace("horizon = 20", 'horizon = 20, terminal = "0.9^t*x"')))
    assert best.status == "converged" and best.chosen.level == pytest.approx(ESCAPEMENT, rel=0.01)


@pytest.mark.slow
def test_a_cvar_calls_for_caution():
    problem = from_text("""
states = { x = 0 }
controls = { stake = [0, 5] }
noise = { Z = "normal(2, 0.5)" }
pulses = [{ at = 0, change = { x = "stake*Z - stake^2" } }]
problem = { horizon = 1, terminal = "x", sense = "maximize" }""")
    worst = 2 - 0.5 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    best = ej.solve(problem, cvar=0.9)
    assert best.controls(0).stake == pytest.approx(worst / 2, rel=0.04)
    assert best.risk == pytest.approx(worst**2 / 4, rel=0.04)
    assert ej.solve(problem).controls(0).stake == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_without_noise_a_rule_confirms_the_global_optimum():
    problem = from_text("""
states = { x = 6 }
controls = { h = [0, 1] }
definitions = { s = "(1 - h)*x" }
pulses = [{ every = 1, change = { x = "s^2/(1 + s^2/10)" }, cost = "0.9^t*h*x" }]
problem = { horizon = 30, sense = "maximize" }""")
    rule = ej.policy(problem)
    assert agrees(rule, 20.7127, 1e-3) and rule.paths == 1 and "global" in repr(rule)


def chain(states):
    """A linear regulator on a chain, with the exact cost of its best rule from Riccati's equation."""
    problem = from_text(f"""
indices = {{ i = {states} }}
states = {{ "x[i]" = 1 }}
controls = {{ u = [-8, 8] }}
noise = {{ "W[i]" = "white" }}
equations = {{ "x[i]" = "0.5*x[i-1] - 0.5*x[i] + u/i + 0.4*W[i]" }}
problem = {{ horizon = 2, running = "sum(i, x[i]^2) + u^2" }}""")
    a, b = 0.5 * np.eye(states, k=-1) - 0.5 * np.eye(states), 1 / np.arange(1.0, states + 1)

    def back(t, y):
        p = y[1:].reshape(a.shape)
        return np.append(0.16 * np.trace(p), a.T @ p + p @ a - np.outer(p @ b, p @ b) + np.eye(states))

    return problem, integrate.solve_ivp(back, (0, 2), np.zeros(1 + a.size), rtol=1e-9, atol=1e-12).y[:, -1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(("states", "method"), [(2, "grid"), (3, "grid"), (8, "network")])
def test_several_states(states, method):
    problem, exact = chain(states)
    rule = ej.policy(problem, paths=20_000)
    assert rule.method == method and agrees(rule, exact, 4e-3) and rule.gain > 10 * rule.gain_error


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('constraints = { always = ["x <= 2"] }', "constraints"),
        ('pulses = [{ when = "x > 2", change = { x = "0" } }]', "triggered pulses"),
        ('pulses = [{ at = 1, change = { x = "if(x > 1, 0, x)" } }]', "thresholds"),
    ],
)
@pytest.mark.parametrize("verb", [ej.solve, ej.policy])
def test_what_no_path_can_be_optimised_through_is_refused(verb, more, words):
    with pytest.raises(ej.InputError, match=words):
        verb(from_text(f"{REGULATOR}\n{more}"))


@pytest.mark.slow
def test_a_report_has_the_schedule_the_rule_and_the_noise(tmp_path):
    page = ej.report(from_text(REED), tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Left out" not in page
    assert all(words in page for words in ("best fixed schedule", "gain of the rule", "Z is drawn afresh"))


@pytest.mark.slow
def test_a_control_that_multiplies_the_noise_does_not_learn_the_luck_of_its_paths():
    """Merton (1969): the best share is the excess return over the variance."""
    problem = from_text("""
states = { x = 1 }
controls = { u = [0, 3] }
noise = { W = "white" }
equations = { x = "u*x*(0.08 + 0.3*W)" }
problem = { horizon = 10, sense = "maximize", terminal = "log(x)" }""")
    best = ej.solve(problem)
    assert best.status == "converged"
    np.testing.assert_allclose(best.controls(np.linspace(0, 10, 50)).u, 0.08 / 0.09, rtol=0.1)


@pytest.mark.slow
def test_the_escapement_falls_with_the_chance_of_a_catastrophe():
    text = REED.replace("uniform(0.7, 1.3)", "uniform(0, 1)").replace("Z*3", "if(Z < chance, 0, 3)")
    problem = from_text(text + "parameters = { chance = 0.01 }")
    for chance in 0.01, 0.03, 0.2:
        rule = ej.policy(problem.replace(chance=chance))
        left = 6 * (1 - rule(5, dict(x=6)).share)
        assert (rule.status, left) == ("converged", pytest.approx(5 * ((2.7 * (1 - chance)) ** 0.5 - 1), rel=5e-3))


@pytest.mark.slow
def test_a_cost_with_a_corner_in_a_draw_gives_the_newsvendors_fractile():
    problem = from_text("""
states = { x = 0 }
controls = { q = [0, 1000] }
noise = { D = "lognormal(4, 1)" }
pulses = [{ at = 0, cost = "q - 3*min(q, D)", change = { x = "q" } }]
problem = { horizon = 1 }""")
    rule = ej.policy(problem)
    assert rule.status == "converged"
    assert rule.initial_controls.q == pytest.approx(stats.lognorm.ppf(2 / 3, 1, scale=math.exp(4)), rel=0.03)


@pytest.mark.slow
def test_a_plain_optimum_that_is_wild_with_noise_does_not_set_the_steps():
    """Merton's investor with a logarithmic utility holds m / s^2 in shares. Without noise the bound would be best."""
    problem = from_text("""
        states = { w = 1e6 }
        controls = { p = [-20, 20] }
        noise = { W = "white" }
        equations = { w = "w*(0.02 + 0.08*p + 0.2*p*W)" }
        problem = { horizon = 10, sense = "maximize", terminal = "log(w)" }
    """)
    best = ej.solve(problem)
    assert best.cost == pytest.approx(math.log(1e6) + 10 * (0.02 + 0.08), abs=4 * best.standard_error)
    assert best._sample.run.timeline.steps.max() <= 2
