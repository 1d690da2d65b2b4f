"""Optimal control with delays."""

import math

import numpy as np
import pytest
from helpers import MODELS, REGULATOR, compilations, model_file

import ecojax as ej
from ecojax.optimization.transcription.choose import transcribed
from ecojax.optimization.transcription.grid import first_grid
from ecojax.optimization.transcription.timeline import StepCapacity

import jax  # isort: skip  (importing ecojax must come first)
import jax.numpy as jnp  # isort: skip

slow = pytest.mark.slow


class Product(ej.Model):
    states = ("x",)
    controls = ("u",)
    r: float = 1.0
    s: float = 2.0

    def rates(self, t, x, u):
        return dict(x=x(t - self.r).x * u(t - self.s).u)


# Goellmann, Kern and Maurer (2009). While t - r < 0 this is the regulator x' = u, begun at s.
PRODUCT = ej.Problem(
    Product(), initial=dict(x=1), horizon=3, bounds=dict(u=(-3, 3)), running_cost=lambda t, x, u, p: x.x**2 + u.u**2
)


def load(folder, text):
    return ej.load(model_file(folder, text))


@slow
def test_the_closed_form_of_goellmann_kern_and_maurer():
    best = ej.solve(PRODUCT)
    assert best.status == "converged"
    assert best.cost == pytest.approx(2 + math.tanh(1), rel=1e-6)
    t = best.time
    assert best.controls.u[:-1] == pytest.approx(np.minimum(np.sinh(t[:-1] - 1), 0) / math.cosh(1), abs=1e-3)
    assert best.costates.x[t >= 2] == pytest.approx(2 * np.sinh(3 - t[t >= 2]) / math.cosh(1), abs=1e-3)
    assert ej.cost(PRODUCT, best.controls) == pytest.approx(best.cost, rel=1e-7)
    # The cost is s + tanh(T - s), and a state's lag of 1 reads only the constant start.
    slopes = ej.sensitivity(best).derivatives
    assert [slopes.s, slopes.r] == pytest.approx([math.tanh(1) ** 2, 0], abs=2e-3)


@slow
@pytest.mark.parametrize("s", [0, 0.004, 0.7137, 2.9, 5])
def test_any_lag_of_a_control_needs_no_new_code(s):
    problem = PRODUCT.replace(r=10)
    ej.solve(problem)
    with compilations() as seen:
        best = ej.solve(problem.replace(s=s))
    assert best.status == "converged"
    assert best.cost == pytest.approx(min(s, 3) + math.tanh(max(3 - s, 0)), rel=1e-5)
    assert not seen


@slow
def test_a_lag_of_zero_is_the_ode():
    delayed = ej.solve(REGULATOR.replace(running_cost=lambda t, x, u, p: x(t - 0).x ** 2 + u(t - 0).u ** 2))
    assert delayed.cost == pytest.approx(math.tanh(2), rel=1e-6)


@slow
def test_the_fixed_steps_have_order_four_and_exact_gradients():
    def cost(problem, z, step):
        stages = transcribed(
            problem, False, jax.tree.map(jnp.asarray, grid), jnp.ones(1), step, StepCapacity.of(problem, 1, 8)
        )
        rollout = stages.roll(z)
        return rollout.cost, stages.gradient(rollout, 1.0, rollout.path, rollout.final)[0]

    grid, cost = first_grid(PRODUCT, 1), jax.jit(cost)
    # The start is the only jump, and these lags' echoes of it are all landed on or smooth enough.
    problem = PRODUCT.replace(r=1.1, s=0.0, history=dict(x=lambda t: jnp.cos(3 * t)))
    errors = [
        cost(problem, np.full((1, 1), 0.6), 1 / n)[0] - ej.cost(problem, dict(u=0.6), rtol=1e-12) for n in (30, 120)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 4**3.5

    grid, z = first_grid(PRODUCT, 7), np.random.default_rng(0).uniform(0.3, 0.7, (7, 1))
    for lags in (dict(r=0.6, s=0.5), dict(r=0.01, s=0.02)):
        varied = problem.replace(**lags)
        moves = 1e-6 * np.eye(7)[..., None]
        differences = [(cost(varied, z + move, 0.02)[0] - cost(varied, z - move, 0.02)[0]) / 2e-6 for move in moves]
        assert cost(varied, z, 0.02)[1].ravel() == pytest.approx(np.array(differences), rel=1e-6, abs=1e-7)


@slow
def test_a_mixed_constraint_against_betts():
    mixed = ej.Constraint("always", lambda t, x, u, p: x.x + u.u, at_least=0.3)
    best = ej.solve(PRODUCT.replace(horizon=6, constraints=[mixed]), starts=1)
    assert best.status == "converged"
    assert best.cost == pytest.approx(3.10812211, rel=1e-5)  # Betts (2010), example 10.50.


LATE = """
[states]
x = 1
[controls]
u = [-1, 1]
[parameters]
tau = 0.37
floor = -1
[equations]
x = "u(t - tau)"
[problem]
horizon = 3
running = "x^2"
[constraints]
always = ["x >= floor"]
"""


@slow
@pytest.mark.parametrize("floor", [-1, 0.5])
def test_a_singular_arc_and_a_limit_on_the_state_that_a_late_control_must_meet(tmp_path, floor):
    best = ej.solve(load(tmp_path, LATE).replace(floor=floor), starts=1, optimizer="newton")
    level = max(floor, 0)
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.37 + (1 - level**3) / 3 + level**2 * (3 - 0.37 - (1 - level)), rel=1e-4)
    assert best.controls(np.array([0.2, 1.5])).u == pytest.approx([-1, 0], abs=1e-2)
    assert best.multipliers["always x >= floor"] == pytest.approx(2 * level * (3 - 0.37 - (1 - level)), abs=1e-2)


@slow
def test_a_constraint_on_a_control_and_its_own_past(tmp_path):
    text = LATE.replace("x >= floor", "u + u(t - tau) <= 1 + floor").replace('"x^2"', '"(u - 1)^2"')
    best = ej.solve(load(tmp_path, text).replace(tau=0.7, floor=-0.2, horizon=2), starts=1, optimizer="lbfgs")
    # Times a lag apart form chains: of three, with 0.6, 0.2 and 0.6; or of two, with 0.4 each.
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.6 * (2 * 0.4**2 + 0.8**2) + 0.1 * 2 * 0.6**2, rel=1e-4)
    assert best.controls(np.array([0.3, 0.65, 1, 1.35, 1.7])).u == pytest.approx([0.6, 0.4, 0.2, 0.4, 0.6], abs=1e-3)


@slow
def test_a_limit_on_the_rise_from_one_period_to_the_next(tmp_path):
    text = LATE.replace("x >= floor", "u - u(t - tau) <= floor").replace('"x^2"', '"(u - 1)^2"')
    best = ej.solve(load(tmp_path, text).replace(tau=7, floor=0.2, horizon=35, periods=7), starts=1, optimizer="lbfgs")
    assert best.status == "converged"
    assert best.controls(np.arange(3, 35, 7)).u == pytest.approx([0.2, 0.4, 0.6, 0.8, 1], abs=1e-3)


@slow
def test_a_start_that_empties_the_stock_is_not_stiffness_and_the_best_catch_does_not_ripple():
    problem = ej.load(MODELS / "delayed_fishery.toml")
    best = ej.solve(problem, starts=1)
    assert best.status == "converged" and not best._stiff
    fine = ej.solve(problem, intervals=800, guess=best.controls)
    middles = (fine.time[1:] + fine.time[:-1]) / 2
    assert best.controls(middles).catch == pytest.approx(fine.controls.catch[:-1], abs=1e-3 * best.controls.catch.max())


@slow
def test_pulses_and_a_chosen_constant(tmp_path):
    text = """
    [states]
    x = 0
    y = 0
    [controls]
    a = [0, 5]
    [parameters]
    k = 1
    [equations]
    y = "x(t - 1.5) + k"
    [[pulses]]
    every = 1
    change = { x = "x + a" }
    cost = "a^2"
    [choose]
    k = [0, 9]
    [problem]
    horizon = 4
    terminal = "k^2 - y(t - 0.25)"
    """
    best = ej.solve(load(tmp_path, text), starts=1)
    worth = np.maximum(3.75 - 1.5 - np.arange(4), 0)
    assert best.status == "converged"
    assert best.pulses.amounts.a == pytest.approx(worth / 2, abs=1e-3)
    assert best.cost == pytest.approx(-(worth @ worth + 3.75**2) / 4, rel=1e-6)


@slow
def test_robust_control_over_the_lag():
    problem = PRODUCT.replace(r=10)
    found = ej.solve_robust(problem, dict(s=[0.5, 1.5]))
    members = [problem.replace(s=s) for s in (0.5, 1.5)]

    def risk(controls):
        return np.mean([ej.cost(member, controls) for member in members])

    assert found.status == "converged"
    assert found.risk == pytest.approx(risk(found.controls), rel=1e-5)
    # Each member is the regulator, cut short at its own time: 2.5 or 1.5.
    gain = math.tanh(math.sqrt(0.5)) * math.sqrt(0.5)
    assert found.risk == pytest.approx(1 + math.tanh(1.5 + math.atanh(gain)), rel=1e-4)


TOO_LATE = """
[states]
x = 1
[controls]
u = [0, 2]
[parameters]
tau = 1.2
sigma = 0.8
[equations]
x = "-u(t - sigma)"
[history]
u = 0.3
[problem]
horizon = 4
running = "u^2"
"""


@slow
def test_a_control_stops_two_lags_before_the_end_and_its_derivatives_follow_that(tmp_path):
    problem = load(tmp_path, TOO_LATE + 'terminal = "x(t - tau)"')
    for tau, sigma in [(1.2, 0.8), (1, 1), (0.713, 0.9)]:
        found = ej.sensitivity(problem.replace(tau=tau, sigma=sigma))
        assert found.value == pytest.approx(1 - 0.3 * sigma - (4 - tau - sigma) / 4, abs=1e-6)
        assert [found.derivatives.tau, found.derivatives.sigma] == pytest.approx([0.25, -0.05], abs=1e-4)
    assert np.isnan(jax.grad(lambda sigma: ej.solve(problem.replace(sigma=sigma)).cost)(0.0))


@slow
def test_a_target_that_reads_the_past(tmp_path):
    best = ej.solve(load(tmp_path, TOO_LATE + '[constraints]\nfinal = ["x(t - tau) <= 0"]'), starts=1)
    assert best.status == "converged"
    assert best.cost == pytest.approx(0.76**2 / 2, rel=1e-5)


@pytest.mark.parametrize(
    "change", [dict(horizon=(1, 3)), dict(on_off=["u"]), dict(choose=dict(s=(0, 1)))], ids=["horizon", "on_off", "lag"]
)
def test_times_cannot_be_chosen(change):
    with pytest.raises(ej.InputError, match="delays"):
        ej.solve(PRODUCT.replace(**change))
