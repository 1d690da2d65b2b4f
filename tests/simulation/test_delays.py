"""Runs with delays, against the method of steps and closed forms."""

import math
from fractions import Fraction

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, compilations, model_file
from scipy.special import lambertw

import ecojax as ej

import jax.numpy as jnp  # isort: skip


class Feedback(ej.Model):
    states = ("x",)
    a: float = -1.0
    tau: float = 1.0

    def rates(self, t, x, u):
        return dict(x=self.a * x(t - self.tau).x)


FEEDBACK = ej.Problem(Feedback(), initial=dict(x=1), horizon=6, terminal_cost=lambda t, x, p: x.x)


def by_steps(t, a=-1, tau=1):
    """x' = a x(t - tau) from a history of 1, in the arithmetic of its arguments."""
    terms = range(min(math.floor(t / tau) + 2, 150))
    return sum((a * (t - (k - 1) * tau)) ** k / math.factorial(k) for k in terms)


def load(folder, text):
    return ej.load(model_file(folder, text))


def test_the_method_of_steps_in_exact_fractions():
    run = ej.simulate(FEEDBACK)
    exact = [float(by_steps(Fraction(3 * k, 100))) for k in range(201)]
    assert run.states.x == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 0.02, 0.3137, 5.999, 6, 40])
def test_any_lag_needs_no_new_code(tau):
    ej.simulate(FEEDBACK)
    with compilations() as seen:
        cost = ej.cost(FEEDBACK.replace(tau=tau))
    assert not seen
    assert cost == pytest.approx(float(by_steps(6, -1, Fraction(tau))), rel=2e-7)


def test_a_lag_of_zero_is_the_ode():
    assert ej.cost(FEEDBACK.replace(tau=0)) == pytest.approx(math.exp(-6), rel=1e-7)


def test_a_small_population_keeps_its_relative_accuracy():
    rate = lambertw(-0.25).real / 0.25
    late, later = (ej.cost(FEEDBACK.replace(tau=0.25, horizon=horizon)) for horizon in (30, 40))
    assert later < 1e-24
    assert later / late == pytest.approx(math.exp(10 * rate), rel=1e-6)


def test_a_negative_lag_is_refused_by_name():
    with pytest.raises(ej.InputError, match=r"lag in 'tau' is -0\.5"):
        ej.simulate(FEEDBACK.replace(tau=-0.5))


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("x(t - x)", "depends on a state"),
        ("x(t/2)", "changes with time"),
        ("x(t - 1 - sin(t))", "changes with time"),
        ("x(1 - x)", r"product write x\*"),
        ("x(2)", "fixed time"),
        ("x(t, 1)", "one argument"),
    ],
)
def test_what_is_no_constant_lag_is_refused(tmp_path, rate, words):
    with pytest.raises(ej.InputError, match=words):
        load(tmp_path, f'[states]\nx = 1\n[equations]\nx = "{rate}"\n[problem]\nhorizon = 1')


@pytest.mark.slow
def test_a_stored_file_with_histories_keeps_its_meaning():
    run = ej.simulate(ej.load(ROOT / "tests" / "formats" / "model-4.toml"), dict(u=1))
    assert run.states.x[-1] == pytest.approx((-0.5 + 2) + (2 * 5 + 2) + (0.5 * 0.25 + 2.5), rel=1e-9)


@pytest.mark.slow
def test_the_error_falls_with_the_tolerance_at_fifth_order():
    # With this history the solution is one smooth wave, so the steps are as long as the tolerance lets them be.
    problem = FEEDBACK.replace(tau=math.pi / 2, horizon=400, history=dict(x=jnp.cos))
    errors = [abs(ej.simulate(problem, times=[400], rtol=rtol).cost - math.cos(400)) for rtol in (1e-6, 1e-9)]
    assert errors[0] < 1e-4
    assert errors[1] < errors[0] / 300


@pytest.mark.slow
@pytest.mark.parametrize("options", [dict(stiff=True), dict(solver=diffrax.Dopri8())])
@pytest.mark.parametrize("tau", [0.01, 1.3])
def test_other_solvers(options, tau):
    assert ej.cost(FEEDBACK.replace(tau=tau), **options) == pytest.approx(by_steps(6, -1, Fraction(tau)), rel=2e-6)


@pytest.mark.slow
def test_values_between_the_grid_and_peaks():
    run = ej.simulate(FEEDBACK)
    assert run.states(np.array([0.123, 4.567])).x == pytest.approx([by_steps(0.123), by_steps(4.567)], abs=1e-8)
    # x falls to its least at t = 2, a lag after it crosses 0.
    assert ej.simulate(FEEDBACK.replace(x=-1)).peaks.x == pytest.approx(0.5, rel=1e-7)


@pytest.mark.slow
def test_under_vmap_a_negative_lag_is_a_status():
    runs = jax.vmap(lambda tau: ej.simulate(FEEDBACK.replace(tau=tau)))(jnp.array([1.0, -1.0]))
    assert runs.status.name.tolist() == ["completed", "negative_lag"]


EVERYTHING = """
[indices]
i = 2
[states]
"x[i]" = [1, 0.5]
y = 0.2
[controls]
u = [0, 1]
[parameters]
"tau[i]" = [1, 1]
d = 1
day = 1.5
h = 0.7
season = { times = [-2, 1, 9], values = [0.5, 1, 0.2] }
[definitions]
food = "season*sum(i, x[i])*y"
[equations]
"x[i]" = "x[i]*(1 - x[i](t - tau[i])/2 - y) - u(t - d)*x[i]"
y = "0.3*food(t - d) - 0.4*y + if(x[1](t - d) > 1.1, 0.05, 0)"
[history]
"x[i]" = "h*exp(t/i)"
[[pulses]]
at = ["day"]
change = { y = "y + x[2](t - d)/2" }
[problem]
horizon = 5
running = "y(t - d)"
terminal = "x[1](t - 0.5)"
"""


def everything_by_euler(n):
    """With a step that divides each lag."""
    h, x, y, cost = 1 / n, np.zeros((6 * n + 1, 2)), np.full(6 * n + 1, 0.2), 0.0
    x[:n], x[n] = 0.7 * np.exp(np.outer(np.arange(-n, 0) * h, [1, 0.5])), [1, 0.5]
    for k in range(n, 6 * n):
        t = (k - n) * h
        y[k] += x[k - n, 1] / 2 * (2 * (k - n) == 3 * n)
        x[k + 1] = x[k] + h * x[k] * (1 - x[k - n] / 2 - y[k] - 0.3 * (2 * n <= k < 4 * n))
        food = np.interp(t - 1, [-2, 1, 9], [0.5, 1, 0.2]) * x[k - n].sum() * y[k - n]
        y[k + 1] = y[k] + h * (0.3 * food - 0.4 * y[k] + 0.05 * (x[k - n, 0] > 1.1))
        cost += h * y[k - n]
    return cost + x[-1 - n // 2, 0]


@pytest.mark.slow
def test_groups_pulses_tables_and_a_threshold_together_with_their_gradients(tmp_path):
    problem, controls = load(tmp_path, EVERYTHING), ej.Schedule([0, 2], dict(u=[0.3, 0]))
    extrapolated = 2 * everything_by_euler(40_000) - everything_by_euler(20_000)
    assert ej.cost(problem, controls) == pytest.approx(extrapolated, rel=3e-6)

    def cost(values):
        return ej.cost(problem.replace(tau=values[:2], d=values[2], day=values[3], h=values[4]), controls, rtol=1e-11)

    point = np.array([1, 1, 1, 1.5, 0.7])
    differences = [(cost(point + step) - cost(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert jax.grad(cost)(point) == pytest.approx(differences, rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_a_map_reads_the_generation_before(tmp_path):
    text = """
    [states]
    n = 1
    [history]
    n = 2
    [[pulses]]
    every = 0.1
    change = { n = "n + n(t - 0.1)" }
    [problem]
    horizon = 1
    """
    assert ej.simulate(load(tmp_path, text)).states.n.tolist() == [1, 3, 4, 7, 11, 18, 29, 47, 76, 123, 199]


@pytest.mark.slow
def test_a_pulse_that_an_earlier_count_sets_off():
    spray = ej.Pulse(lambda t, x, u, p: dict(x=x.x / 10), when=lambda t, x, p: x(t - 0.5).x >= 2)
    run = ej.simulate(FEEDBACK.replace(a=1, tau=9, horizon=5, pulses=[spray]))
    assert run.pulses.time == pytest.approx([1.5, 1.5 + 1.75 + 0.5], rel=1e-8)


@pytest.mark.slow
def test_a_sweep_and_a_fit_of_the_lag():
    lags = [0.05, 0.7, 1.4]
    found = ej.sweep(FEEDBACK, dict(tau=lags), gradient=True, outputs=["cost"])
    assert found.cost.values == pytest.approx([float(by_steps(6, -1, Fraction(tau))) for tau in lags], rel=1e-5)
    slopes = [float(by_steps(6, -1, Fraction(tau + 1e-9)) - by_steps(6, -1, Fraction(tau))) / 1e-9 for tau in lags]
    assert found.dcost_dtau.values == pytest.approx(slopes, rel=1e-4)

    times = np.linspace(0.5, 6, 12)
    data = pd.DataFrame(dict(time=times, seen=[by_steps(t - 0.25, -0.8, 1.23) for t in times]))
    fitted = ej.fit(FEEDBACK, data, time="time", observe={"x(t - 0.25)": "seen"}, estimate=["a", "tau"], starts=1)
    assert [fitted.estimates.a, fitted.estimates.tau] == pytest.approx([-0.8, 1.23], rel=1e-5)


@pytest.mark.slow
def test_a_pulse_that_reads_the_very_start_does_so_under_grad_too(tmp_path):
    """It takes h times the initial value, 2, and not the history, 1."""
    text = """states = { x = 2 }
    parameters = { tau = 1, h = 0.3 }
    equations = { x = "0*x(t - tau)" }
    history = { x = 1 }
    pulses = [{ at = 1, change = { x = "x - h*x(t - tau)" } }]
    problem = { horizon = 3, terminal = "x" }"""
    problem = ej.load(model_file(tmp_path, text))
    cost, slopes = jax.value_and_grad(lambda z: ej.cost(problem.replace(h=z[0], tau=z[1])))(np.array([0.3, 1.0]))
    assert (cost, slopes[0]) == pytest.approx((1.4, -2))
