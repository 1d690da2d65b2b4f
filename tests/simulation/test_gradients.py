"""Reverse mode through every kind of model, and controls that read the states."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Linear

import ecojax as ej
from ecojax.core.named import Named


class Epidemic(ej.Model):
    states = ("S", "I")
    controls = ("u",)
    beta: float = 0.4
    level: float = 0.1
    lag: float = 2.0

    def new(self, t, x, u):
        return self.beta * x.S * x.I * (1 - u.u)

    def rates(self, t, x, u):
        return dict(S=-self.beta * x.S * x.I * (1 - u.u), I=self.new(t, x, u) - 0.15 * x.I)


class Switching(Epidemic):
    def new(self, t, x, u):
        return jnp.where(self.level < x.I, 0.75, 1) * super().new(t, x, u)


class Incubating(Epidemic):
    def new(self, t, x, u):
        return super().new(t, x(t - self.lag), u)


class Late(Epidemic):
    def new(self, t, x, u):
        return super().new(t, x, u(t - self.lag))


class Aged(ej.AgeModel):
    controls = ("u",)
    max_age: float = 20.0
    beta: float = 0.2

    def mortality(self, a, t, x, u):
        return 0.1 + x.population / 1000 + u.u

    def fertility(self, a, t, x, u):
        return self.beta * a * jnp.exp(-a / 3)

    def initial_density(self, a):
        return 10 * (1 - a / 20)


COMMON = dict(horizon=40, bounds=dict(u=(0, 1)))
EPIDEMIC = dict(initial=dict(S=0.99, I=0.01), running_cost=lambda t, x, u, p: x.I + u.u**2, **COMMON)
WEEKLY = [ej.Pulse(lambda t, x, u, p: dict(S=(1 - u.u) * x.S), every=lambda p: 3.3 * p.lag)]
TRIGGERED = [ej.Pulse(lambda t, x, u, p: dict(I=0.5 * x.I), when=lambda t, x, p: p.level / 2 <= x.I)]
KINDS = dict(
    threshold=lambda: ej.Problem(Switching(), **EPIDEMIC),
    pulses=lambda: ej.Problem(Epidemic(), pulses=WEEKLY, **EPIDEMIC),
    delay=lambda: ej.Problem(Incubating(), **EPIDEMIC),
    short_lag=lambda: ej.Problem(Incubating(lag=0.05), **EPIDEMIC),
    late_control=lambda: ej.Problem(Late(lag=1.7), **EPIDEMIC),
    delay_and_trigger=lambda: ej.Problem(Incubating(lag=1.3), pulses=TRIGGERED, **EPIDEMIC),
    age=lambda: ej.Problem(Aged(), running_cost=lambda t, x, u, p: x.population / 100 + u.u**2, **COMMON),
)
TIMES, VALUES = np.array([0, 9.1, 21.4]), jnp.array([0.1, 0.2, 0.05])


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize(
    "kind", ["threshold", *slow("pulses", "delay", "short_lag", "late_control", "delay_and_trigger", "age")]
)
def test_a_gradient_agrees_with_differences(kind):
    problem = KINDS[kind]()
    names = [name for name in ("beta", "level", "lag") if name in problem.values]

    def outcome(z):
        varied = problem.replace(**dict(zip(names, z[3:], strict=True)))
        run = ej.simulate(varied, ej.Schedule(TIMES, dict(u=z[:3])), times=[13.7, 40], rtol=1e-11)
        return run.cost + run.states._values[0].sum()

    z = np.array([*VALUES, *(problem.values[name] for name in names)])
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    differences = [sum(w * outcome(z + k * h) for k, w in stencil.items()) / h.sum() for h in np.diag(2e-4 * z)]
    np.testing.assert_allclose(jax.grad(outcome)(z), differences, rtol=2e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [dict(), dict(stiff=True)])
def test_both_modes_agree_and_compose(options):
    problem = KINDS["pulses"]()

    def cost(beta):
        return ej.cost(problem.replace(beta=beta), dict(u=0.1), **options)

    betas, h = jnp.array([0.3, 0.5]), 1e-4
    slopes = jax.jit(jax.vmap(jax.grad(cost)))(betas)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacfwd(cost))(betas), rtol=1e-9)
    np.testing.assert_allclose(slopes, jax.grad(lambda betas: jax.vmap(cost)(betas).sum())(betas), rtol=1e-9)
    if not options:
        assert float(jax.hessian(cost)(0.3)) == pytest.approx(
            (cost(0.3 + h) - 2 * cost(0.3) + cost(0.3 - h)) / h**2, rel=1e-3
        )


REGULATOR = ej.Problem(
    Linear(a=0.5), initial=dict(x=1), horizon=2, bounds=dict(u=(-9, 9)), running_cost=lambda t, x, u, p: x.x**2 + u.u**2
)


def regulated(gain):
    return (1 + gain**2) * jnp.expm1(4 * (0.5 - gain)) / (2 * (0.5 - gain))


def test_a_rule_reads_the_states():
    run = ej.simulate(REGULATOR, lambda t, x: dict(u=-2 * x.x))
    assert run.cost == pytest.approx(float(regulated(2.0)), rel=1e-7)
    np.testing.assert_allclose(run.controls.u, -2 * np.exp(-1.5 * run.time), rtol=1e-6)
    assert run.controls(0.123).u == pytest.approx(-2 * np.exp(-1.5 * 0.123), rel=1e-6)


class Network(eqx.Module):
    layer: eqx.Module

    def __call__(self, t, x):
        return dict(u=self.layer(x.x[None])[0])


@pytest.mark.slow
@pytest.mark.parametrize("pulses", [[], [ej.Pulse(lambda t, x, u, p: dict(x=x.x), every=0.7)]], ids=["plain", "pulses"])
def test_gradients_reach_the_weights_of_a_rule(pulses):
    problem, exact = REGULATOR.replace(pulses=pulses), float(jax.grad(regulated)(2.0))
    layer = eqx.nn.MLP(1, 1, 1, 0, use_final_bias=False, key=jax.random.key(0))
    network = Network(eqx.tree_at(lambda mlp: mlp.layers[0].weight, layer, jnp.array([[-2.0]])))
    slopes = eqx.filter_grad(lambda network: ej.cost(problem, network))(network)
    assert float(slopes.layer.layers[0].weight[0, 0]) == pytest.approx(-exact, rel=1e-6)

    def closed_over(gain):
        return ej.cost(problem, dict(u=lambda t, x: -gain * x.x))

    assert float(jax.grad(closed_over)(2.0)) == pytest.approx(exact, rel=1e-6)
    assert float(jax.jit(jax.grad(closed_over))(2.0)) == pytest.approx(exact, rel=1e-6)
    np.testing.assert_allclose(jax.vmap(closed_over)(jnp.array([2.0, 3])), regulated(jnp.array([2.0, 3])), rtol=1e-6)


@pytest.mark.slow
def test_a_rule_may_switch_at_a_level():
    # The state doubles, and is then held back to grow at the rate 0.25.
    def end(level):
        return ej.simulate(REGULATOR, lambda t, x: dict(u=jnp.where(x.x > level, -0.25 * x.x, 0))).states.x[-1]

    def exact(level):
        return level * jnp.exp(0.25 * (2 - 2 * jnp.log(level)))

    np.testing.assert_allclose(jax.value_and_grad(end)(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pulses", "delay", "age"])
def test_a_rule_equals_the_model_that_has_it_written_in(kind):
    problem = KINDS[kind]().replace(running_cost=None, terminal_cost=lambda t, x, p: x[next(iter(x))])
    model = type(problem.model)

    def rule(x):
        return x.population / 900 if kind == "age" else x.I

    class Closed(model):
        def rates(self, t, x, u):
            return model.rates(self, t, x, Named(dict(u=rule(x))))

        def mortality(self, a, t, x, u):
            return model.mortality(self, a, t, x, u) + rule(x)

    pulses = [ej.Pulse(lambda t, x, u, p: dict(S=(1 - x.I) * x.S), every=6.6)] * bool(problem.pulses)
    run = ej.simulate(problem, dict(u=lambda t, x: rule(x)))
    assert run.cost == pytest.approx(ej.cost(problem.replace(model=Closed(), pulses=pulses)), rel=1e-7)
    if pulses:
        np.testing.assert_allclose(run.pulses.amounts.u, run.pulses.before.I)


def test_a_rule_is_refused_where_it_cannot_act():
    rule = dict(u=lambda t, x: x.I)
    with pytest.raises(ej.InputError, match="'u' is read with a delay"):
        ej.simulate(KINDS["late_control"](), rule)
    with pytest.raises(ej.InputError, match=r"takes \(t\), or \(t, x\)"):
        ej.simulate(REGULATOR, lambda t, x, p: dict(u=x.x))
    with pytest.raises(ej.InputError, match="'u' is read with a delay"):
        ej.sweep(KINDS["late_control"](), dict(beta=[0.3, 0.4]), controls=rule)
    with pytest.raises(ej.InputError, match="Only simulate, cost and sweep take controls that read the states"):
        ej.solve(ej.Problem(Epidemic(), **EPIDEMIC), guess=rule)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t, x: 0.3 if x.x > 1 else 0, "cannot use Python's if"),
        (lambda t: 0.3 if t > 1 else 0, "cannot use Python's if"),
        (lambda t, x: x(t - 1).x, "present states only"),
        (lambda x: x.x, "one argument is given the time"),
    ],
)
def test_a_slip_in_a_rule_is_named(rule, message):
    with pytest.raises(ej.InputError, match=message):
        ej.cost(REGULATOR, dict(u=rule))


@pytest.mark.slow
def test_a_sweep_takes_a_rule(tmp_path):
    rates = np.array([0.2, 0.5])
    runs = ej.sweep(REGULATOR, dict(a=list(rates)), controls=lambda t, x: dict(u=-2 * x.x), out=tmp_path / "runs")
    np.testing.assert_allclose(runs.cost, 5 * np.expm1(4 * (rates - 2)) / (2 * (rates - 2)), rtol=1e-5)
    switching = dict(u=lambda t, x: jnp.where(x.x > 2, -0.25 * x.x, 0))
    runs = ej.sweep(REGULATOR, dict(a=[0.5]), controls=switching)
    np.testing.assert_allclose(runs.final_x, 2 * np.exp(0.25 * (2 - 2 * np.log(2))), rtol=1e-5)


def growing(rate, horizon=3.0, start=0.1, **options):
    """The problem n' = rate(t, n, q), whose cost is the last n."""

    class Growing(ej.Model):
        states = ("n",)
        q: float = 0.5

        def rates(self, t, x, u):
            return dict(n=rate(t, x.n, self.q))

    return ej.Problem(Growing(), initial=dict(n=start), horizon=horizon, terminal_cost=lambda t, x, p: x.n, **options)


IDLE = dict(pulses=[ej.Pulse(lambda t, x, u, p: dict(n=x.n), at=[0.1])])
RESET = dict(pulses=[ej.Pulse(lambda t, x, u, p: dict(n=0.1 + 0 * x.n), when=lambda t, x, p: x.n >= p.q)])
CAPPED = dict(
    minimum=lambda t, n, q: jnp.minimum(n, q),
    abs=lambda t, n, q: (n + q - jnp.abs(n - q)) / 2,
    clip=lambda t, n, q: jnp.clip(n, 0, q),
    relu=lambda t, n, q: n - jax.nn.relu(n - q),
    beside_a_jump=lambda t, n, q: jnp.minimum(n, q) + jnp.where(t > 1.3, 0, 1e-30),
)
LEVELS = np.linspace(0.2, 1.5, 40)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kink", "events", "stiff"),
    [*((kink, {}, False) for kink in CAPPED), ("minimum", IDLE, False), ("minimum", {}, True)],
)
def test_a_gradient_is_right_across_a_kink(kink, events, stiff):
    problem = growing(CAPPED[kink], **events)
    slopes = jax.vmap(jax.grad(lambda q: ej.cost(problem.replace(q=q), stiff=stiff)))(LEVELS)
    np.testing.assert_allclose(slopes, 3 - np.log(10 * LEVELS), rtol=1e-6)


@pytest.mark.slow
def test_a_sweeps_gradient_is_right_across_a_kink():
    runs = ej.sweep(growing(CAPPED["minimum"]), dict(q=list(LEVELS)), gradient=True)
    np.testing.assert_allclose(runs.dcost_dq, 3 - np.log(10 * LEVELS), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("events", [{}, IDLE], ids=["plain", "pulses"])
def test_a_path_may_rest_on_a_kink_or_settle_on_one(events):
    assert ej.cost(growing(lambda t, n, q: -jnp.maximum(n, 0), start=0, **events)) == 0
    settling = growing(lambda t, n, q: 50 * (q - n) - jnp.abs(n - q), horizon=200, **events)
    np.testing.assert_allclose(jax.value_and_grad(lambda q: ej.cost(settling.replace(q=q)))(0.5), [0.5, 1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("events", [{}, IDLE], ids=["plain", "pulses"])
def test_a_path_may_cross_a_kink_very_often(events):
    class Swinging(ej.Model):
        states = ("a", "b")
        level: float = 0.5

        def rates(self, t, x, u):
            return dict(a=x.b, b=-x.a)

    def running_cost(t, x, u, p):
        return jnp.maximum(x.a - p.level, 0)

    pulses = [ej.Pulse(lambda t, x, u, p: dict(a=x.a), at=[0.1])] * bool(events)
    problem = ej.Problem(
        Swinging(), initial=dict(a=0, b=1), horizon=400 * np.pi, running_cost=running_cost, pulses=pulses
    )
    slope = jax.grad(lambda level: ej.cost(problem.replace(level=level)))(0.5)
    assert float(slope) == pytest.approx(-400 * np.pi / 3, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: growing(lambda t, n, q: n, **RESET),
        lambda: growing(lambda t, n, q: jnp.where(n > q, 1, n)),
        lambda: growing(CAPPED["minimum"]),
    ],
    ids=["triggered pulse", "threshold", "kink"],
)
def test_second_derivatives_are_refused_where_a_state_sets_the_time_of_a_change(problem):
    problem = problem()
    for twice in (jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jit(jax.jacfwd(jax.grad(jax.jit(f))))):
        with pytest.raises(ej.InputError, match="threshold, abs, min or max of a state, has first derivatives only"):
            twice(lambda q: ej.cost(problem.replace(q=q)))(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("has_begun", "time"), [(lambda t, q: t * q > 1, lambda q: 1 / q), (lambda t, q: t**2 > q, jnp.sqrt)]
)
def test_second_derivatives_in_the_time_of_a_jump_are_right(has_begun, time):
    problem = growing(lambda t, n, q: jnp.where(has_begun(t, q), n, 0), **IDLE)
    curvature = jax.jacfwd(jax.jacfwd(lambda q: ej.cost(problem.replace(q=q))))(0.6)
    assert float(curvature) == pytest.approx(float(jax.hessian(lambda q: 0.1 * jnp.exp(3 - time(q)))(0.6)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_failed_run_has_no_gradient(mode):
    problem = growing(lambda t, n, q: q * n**2, start=1, **IDLE)

    def results(q):
        run = ej.simulate(problem.replace(q=q))
        return run.cost, run.running_cost, run.states.n[-1], run.peaks.n

    assert np.isnan((jax.jacrev if mode is jax.grad else mode)(results)(1.0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_peak_of_an_epidemic_has_its_gradient(mode):
    problem = ej.Problem(Epidemic(), **EPIDEMIC)
    adjoint = diffrax.ForwardMode() if mode is jax.jacfwd else None
    exact = jax.grad(lambda beta: 1 - 0.15 / beta * (1 + jnp.log(0.99 * beta / 0.15)))(0.4)
    slope = mode(lambda beta: ej.simulate(problem.replace(beta=beta), adjoint=adjoint).peaks.I)(0.4)
    assert float(slope) == pytest.approx(float(exact), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (lambda: growing(lambda t, n, q: n, **RESET), 1),
        (lambda: growing(lambda t, n, q: jnp.where(t > 2 * q, -n, n)), 0.2 * np.e),
        (lambda: growing(lambda t, n, q: jnp.where(n > q * (2 - t), -0.1, 0.4), horizon=1.9), 0.4 * 0.9 / 0.81),
    ],
    ids=["triggered pulse", "breakpoint", "threshold"],
)
def test_a_peak_at_an_event_moves_with_it(problem, exact):
    problem = problem()
    assert float(jax.grad(lambda q: ej.simulate(problem.replace(q=q)).peaks.n)(0.5)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_second_derivatives_name_the_adjoint_that_they_need():
    problem = growing(lambda t, n, q: q * n)
    with pytest.raises(ej.InputError, match="DirectAdjoint"):
        jax.hessian(lambda q: ej.cost(problem.replace(q=q)))(0.5)
