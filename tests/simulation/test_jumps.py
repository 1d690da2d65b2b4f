"""Models that change at given times, against piecewise closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import REGULATOR, compilations, model_file

import ecojax as ej


class Culled(ej.Model):
    """Whatever its width, the cull leaves exp(-1) of the herd."""

    states = ("n",)
    controls = ("u",)
    r: float = 0.01
    day: float = 40.0
    width: float = 1.0

    def rates(self, t, x, u):
        cull = jnp.where((t >= self.day) & (t < self.day + self.width), 1 / self.width, 0)
        return dict(n=(self.r - cull - u.u) * x.n)


HERD = ej.Problem(
    Culled(),
    initial=dict(n=1),
    horizon=100,
    bounds=dict(u=(0, 0.02)),
    running_cost=lambda t, x, u, p: x.n + 2e4 * u.u**2,
)


def herd_days(day, width, r=0.01, xp=np):
    during = xp.exp(r * day) * xp.expm1(r * width - 1) / (r - 1 / width)
    return xp.expm1(r * day) / r + during + (xp.exp(100 * r - 1) - xp.exp(r * (day + width) - 1)) / r


def windows(count):
    random = np.random.default_rng(0)
    width = 99.9 * np.r_[1, 1e-5, 10 ** random.uniform(-5, 0, count - 2)]
    return pd.DataFrame(dict(day=random.uniform(0, 100 - width), width=width))


def test_no_window_is_stepped_over_and_no_new_window_recompiles():
    members = windows(40)
    ej.cost(HERD)
    with compilations() as compiled:
        costs = [ej.cost(HERD.replace(day=day, width=width)) for day, width in members.values]
    assert not compiled
    np.testing.assert_allclose(costs, herd_days(members.day, members.width), rtol=1e-7)


@pytest.mark.slow
def test_each_member_of_a_sweep_has_its_own_window_and_its_derivative():
    members = windows(40)
    found = ej.sweep(HERD, members, gradient=True, outputs=["cost"])
    np.testing.assert_allclose(found.cost, herd_days(members.day, members.width), rtol=1e-6)
    exact = jax.vmap(jax.grad(lambda day, width: herd_days(day, width, xp=jnp)))(*members.values.T)
    np.testing.assert_allclose(found.dcost_dday, exact, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, dict(stiff=True), dict(solver=diffrax.Dopri8())], ids=["default", "stiff", "own"]
)
def test_jit_vmap_and_grad_see_the_windows(options):
    members = windows(6).values.T
    both = jax.value_and_grad(lambda day, width: ej.cost(HERD.replace(day=day, width=width), **options))
    exact = jax.vmap(jax.value_and_grad(lambda day, width: herd_days(day, width, xp=jnp)))(*members)
    np.testing.assert_allclose(jax.jit(jax.vmap(both))(*members), exact, rtol=1e-5)


@pytest.mark.slow
def test_two_jumps_at_one_time_keep_their_own_derivatives():
    # On day 40 the growth rate jumps too, from 0.01 to 0.03. Moving the cull must not move that.
    problem = HERD.replace(r=ej.Table(np.arange(100), np.where(np.arange(100) < 40, 0.01, 0.03), steps=True))
    slope = jax.grad(lambda day: ej.cost(problem.replace(day=day)))(40.0)
    assert slope == pytest.approx((ej.cost(problem.replace(day=40.001)) - ej.cost(problem)) / 1e-3, rel=1e-3)


FORMS = {
    "if(mod(t, 1/24) < 1/2400, 1, 0)": 0.3,
    "floor(t)": 435,
    "sign(sin(2*pi*t) - 0.999999) + 1": 60 * np.arccos(0.999999) / np.pi,
    "max(0, 1 - 1e4*abs(t - 7.3))": 1e-4,
    "if(t^2 > 50 and t^2 < 50.001, 1, 0)": 50.001**0.5 - 50**0.5,
    "if(x > -1, if(t > 3 and t < 3.001, 1, 0), 0)": 0.001,
}


@pytest.mark.parametrize("form", [pytest.param(f, marks=[pytest.mark.slow] * (i > 0)) for i, f in enumerate(FORMS)])
def test_each_way_to_write_a_jump(form, tmp_path):
    problem = ej.load(model_file(tmp_path, f'[states]\nx = 0\n[equations]\nx = "{form}"\n[problem]\nhorizon = 30'))
    assert ej.simulate(problem).states.x[-1] == pytest.approx(FORMS[form], rel=1e-6)
    assert ej.sweep(problem, dict(x=[0]), outputs=["final"]).final_x.item() == pytest.approx(FORMS[form], rel=1e-5)


@pytest.mark.slow
def test_too_many_jumps_are_refused():
    assert ej.simulate(REGULATOR, dict(u=lambda t: jnp.mod(t, 1e-6))).status == "too_many_jumps"


def doses(t, days):
    """Each lasts a millionth of a day, and adds 1."""

    def dose(total, day):
        return total + jnp.where((t > day) & (t < day + 1e-6), 1e6, 0), total

    return jax.lax.scan(dose, 0.0, days)[0]


def test_a_jump_inside_a_scan_is_located():
    run = ej.simulate(REGULATOR, dict(u=lambda t: doses(t, jnp.array([0.3, 0.7, 1.1]))))
    assert run.states.x[-1] == pytest.approx(4)


@pytest.mark.parametrize(
    "control",
    [
        lambda t: doses(t, jnp.linspace(0, 1, 1000)),
        lambda t: jax.lax.while_loop(lambda k: k < t, lambda k: k + 1, 0.0),
        lambda t: jax.pure_callback(np.floor, jax.ShapeDtypeStruct((), float), t, vmap_method="sequential"),
        lambda t: jax.lax.fori_loop(0, 300, lambda k, total: total + jnp.exp(-(((t - k) / 0.001) ** 2)), 0.0),
        lambda t: 1.0 * jnp.argmin((t - jnp.arange(3)) ** 2),
    ],
    ids=["long scan", "while_loop", "callback", "bell in a loop", "argmin"],
)
def test_a_jump_that_cannot_be_located_is_refused(control):
    with pytest.raises(ej.InputError, match=r"jump|sudden change"):
        ej.simulate(REGULATOR, dict(u=control))


@pytest.mark.slow
def test_a_schedule_stays_where_it_is_as_the_horizon_varies():
    cull = ej.Schedule([0, 61, 61.5], dict(u=[0, 0.01, 0]))
    problem = HERD.replace(running_cost=lambda t, x, u, p: u.u)
    found = ej.sweep(problem, dict(horizon=[50, 61.25, 300]), controls=cull, outputs=["cost"])
    np.testing.assert_allclose(found.cost, [0, 0.0025, 0.005], rtol=1e-6)


@pytest.mark.slow
def test_periods_keep_their_length_as_the_horizon_varies(few_or_many):
    problem = REGULATOR.replace(periods=1)
    found = ej.sweep(problem, dict(horizon=[1, 2.5]), optimize=True, outputs=["cost"])
    np.testing.assert_allclose(found.cost, [13 / 16, ej.solve(problem.replace(horizon=2.5)).cost], rtol=1e-5)


@pytest.mark.slow
def test_all_verbs_agree_on_the_cost_of_the_same_controls(few_or_many):
    problem = HERD.replace(day=33.37, width=0.01)
    best = ej.solve(problem)
    assert best.status == "converged"
    assert best.pontryagin().holds
    assert np.isclose(best.time, 33.37, rtol=1e-12).any()
    costs = [
        ej.cost(problem, best.controls),
        ej.sweep(problem, dict(r=[0.01]), controls=best.controls).cost.item(),
        ej.sweep(problem, dict(day=[33.37, 50]), controls=best.controls).cost.values[0],
        ej.sweep(problem, dict(day=[33.37, 50, 70]), optimize=True).cost.values[0],
        jax.jit(lambda day: ej.solve(problem.replace(day=day), intervals=400, starts=1).cost)(33.37),
        ej.forward_backward(problem).cost,
    ]
    assert costs == pytest.approx([best.cost] * 6, rel=2e-5)
    run = ej.simulate(problem, best.controls, times=np.arange(0, 101, 10.0))
    data = pd.DataFrame(dict(t=run.time, n=run.states.n))
    found = ej.fit(problem.replace(r=0.02), data, time="t", observe=dict(n="n"), estimate="r", controls=best.controls)
    assert found.estimates.r == pytest.approx(0.01, rel=1e-6)
    later, earlier = (ej.solve(problem.replace(day=33.37 + shift)).cost for shift in (0.5, -0.5))
    assert ej.sensitivity(best).derivatives.day == pytest.approx(later - earlier, rel=1e-3)


@pytest.mark.slow
def test_the_day_of_a_jump_is_fitted():
    times = np.arange(2, 100, 2.0)
    data = pd.DataFrame(dict(t=times, n=np.exp(0.01 * times - np.clip((times - 44) / 20, 0, 1))))
    found = ej.fit(HERD.replace(width=20), data, time="t", observe=dict(n="n"), estimate="day", starts=1)
    assert (found.status, found.estimates.day) == ("converged", pytest.approx(44, rel=1e-6))


def push(t, x, u, p):
    return u.u**2


@pytest.mark.slow
def test_a_constraint_that_holds_at_one_time():
    # The cheapest way from 1 to 2 by that time is a constant push.
    target = ej.Constraint("always", lambda t, x, u, p: x.x - jnp.where(t == p.w, 2, 0), at_least=0)
    best = ej.solve(REGULATOR.replace(running_cost=push, constraints=[target], w=0.737))
    assert (best.status, best.cost) == ("converged", pytest.approx(1 / 0.737, rel=1e-4))
    assert ej.sensitivity(best).derivatives.w == pytest.approx(-1 / 0.737**2, rel=1e-3)


@pytest.mark.slow
def test_a_control_that_acts_only_in_short_windows():
    # With T the time in all windows, the cost is (1 + u T)^2 + u^2 T, which is least at 1/(1 + T).
    def open_(t):
        return jnp.mod(t, 0.3) < 1e-3

    problem = REGULATOR.replace(
        b=open_, running_cost=lambda t, x, u, p: open_(t) * u.u**2, terminal_cost=lambda t, x, p: x.x**2
    )
    best = ej.solve(problem)
    assert (best.status, best.cost) == ("converged", pytest.approx(1 / 1.007, rel=1e-7))


@pytest.mark.slow
def test_a_free_horizon_and_a_robust_schedule_across_a_jump():
    # Time costs 1 until t = 0.5 and 4 after it, so that the total, 4 T - 1.5 + 4/T, is least at T = 1.
    target = ej.Constraint("final", lambda t, x, p: x.x, equal_to=3)
    hurry = REGULATOR.replace(
        running_cost=lambda t, x, u, p: jnp.where(t < 0.5, 1, 4) + u.u**2, horizon=(0.2, 3), constraints=[target]
    )
    best = ej.solve(hurry)
    assert (best.status, best.horizon, best.cost) == (
        "converged",
        pytest.approx(1, rel=1e-3),
        pytest.approx(6.5, rel=1e-4),
    )
    robust = ej.solve_robust(HERD.replace(width=0.01), dict(day=[20.2, 70.7]))
    alone = [ej.cost(HERD.replace(width=0.01, day=day), robust.controls) for day in (20.2, 70.7)]
    assert (robust.status, robust.risk) == ("converged", pytest.approx(np.mean(alone), rel=1e-5))


@pytest.mark.slow
def test_an_age_structured_model_meets_a_window_shorter_than_its_cells():
    problem = ej.load("yi2025")
    culled = problem.replace(mu0=lambda t: 0.5 + jnp.where(jnp.abs(t - 1.2345) < 5e-5, 1e4, 0))
    with_cull, without = (ej.simulate(p).states.population[-1] for p in (culled, problem))
    assert with_cull / without == pytest.approx(np.exp(-1), rel=1e-3)


def _from_text(folder, rate, problem, constraints=""):
    text = f'states = {{ x = 0 }}\ncontrols = {{ u = [-100, 100] }}\nequations = {{ x = "{rate}" }}\n'
    return ej.load(model_file(folder, text + f"problem = {{ {problem} }}\nconstraints = {{ {constraints} }}"))


@pytest.mark.slow
def test_a_monthly_target_holds_in_every_month(tmp_path):
    target = 'always = ["x >= if(mod(t, 1/12) == 0 and t > 0, 1, -9)"]'
    best = ej.solve(_from_text(tmp_path, "u - 3*x", 'horizon = 2, running = "u^2"', target))
    decay = np.exp(-1 / 4)
    assert best.cost == pytest.approx(6 * (1 + 23 * (1 - decay) ** 2) / (1 - decay**2), rel=1e-4)
    np.testing.assert_allclose(best.states(np.arange(1, 25) / 12).x, 1, rtol=1e-4)
    assert best.pontryagin().holds


@pytest.mark.slow
@pytest.mark.parametrize("costs", ['"u^2 + 1", terminal = "if(t > 3, 5, 0)"', '"u^2 + if(t > 3, 10, 1)"'])
def test_a_free_horizon_that_cannot_follow_a_jump_says_so_and_the_remedy_works(costs, tmp_path):
    problem = _from_text(tmp_path, "u", f"horizon = [1, 20], running = {costs}", 'final = ["x == 5"]')
    assert ej.solve(problem).status == "fix_the_horizon"
    runs = ej.sweep(problem.replace(horizon=3), dict(horizon=[2.5, 3, 5]), optimize=True)
    assert runs.cost.min() == pytest.approx(25 / 3 + 3, rel=1e-4)


@pytest.mark.slow
def test_states_a_rounding_error_from_a_jump(tmp_path):
    run = ej.simulate(_from_text(tmp_path, "u + if(t < 0.3, 1, 0)", "horizon = 1"))
    offsets = np.spacing(0.3) * 2.0 ** np.arange(12)
    np.testing.assert_allclose(run.states(np.r_[0.3 - offsets, 0.3 + offsets]).x, 0.3, rtol=1e-10)
