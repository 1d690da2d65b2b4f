"""Reverse mode through every kind of model, and controls that read the states."""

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
    for verb in (lambda p: ej.solve(p, guess=rule), lambda p: ej.sweep(p, dict(beta=[0.3, 0.4]), controls=rule)):
        with pytest.raises(ej.InputError, match="Only simulate and cost take controls that read the states"):
            verb(ej.Problem(Epidemic(), **EPIDEMIC))
