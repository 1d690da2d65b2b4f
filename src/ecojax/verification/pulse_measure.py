"""Claims about one pulse and the truth, at a point where that pulse could act."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.claims import Claims
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import resolve, states_of
from ecojax.core.roster import flat
from ecojax.verification.calculus import PulseCalculus, Values
from ecojax.verification.measure import Measurer, Reading
from ecojax.verification.points import Points
from ecojax.verification.stages import Stages, gap_of, names_of_multipliers

_NEWTON_STEPS, _ON_THRESHOLD = 30, 1e-13
Gap = Callable[[Array, Values], Array]


class Placed(NamedTuple):
    """Where the claims were read, and at a threshold their readings if the time of the pulse were `unmoved`."""

    t: Array
    x: Values
    unmoved: dict[str, Reading]


def _own_time(problem: Problem, pulse: Pulse, t: Array) -> Array:
    """One of its times, picked by `t`. A claim need hold at no others."""
    if pulse.at is not None:
        times = flat(resolve(problem, time) for time in pulse.at)
        return times[(jnp.mod(1e4 * t, 1) * times.size).astype(int)]
    if pulse.every is None:
        return t
    first = problem.start if pulse.start is None else resolve(problem, pulse.start)
    period = resolve(problem, pulse.every)
    return first + period * jnp.floor((t - problem.start) / period)


def inner(one: Values, other: Values) -> Array:
    return jnp.asarray(sum(jnp.sum(one[name] * other[name]) for name in one))


def on_threshold(gap: Gap, t: Array, given: Values) -> Values:
    """By Newton's method, with each state moving in proportion to its size. They are NaN if that fails."""

    def step(_: int, x: Values) -> Values:
        value, normal = jax.value_and_grad(gap, 1)(t, x)
        way = {name: given[name] ** 2 * normal[name] for name in x}
        slope = inner(normal, way)
        return {name: x[name] - jnp.where(slope == 0, 0, value / slope) * way[name] for name in x}

    x = jax.lax.fori_loop(0, _NEWTON_STEPS, step, given)
    value, normal = jax.value_and_grad(gap, 1)(t, x)
    size = inner(jax.tree.map(jnp.abs, normal), {name: jnp.abs(x[name]) + jnp.abs(given[name]) for name in x})
    return {name: jnp.where((size == 0) | (jnp.abs(value) <= _ON_THRESHOLD * size), x[name], jnp.nan) for name in x}


class PulseMeasurer(Measurer):
    """Its `adjoint` reads the costates just before the pulse, and its `controls` the amounts."""

    def __init__(self, problem: Problem, claims: Claims, point: Points, pulse: int) -> None:
        varied, states = problem.replace(**point.parameters), states_of(problem)
        t, x = _own_time(varied, varied.pulses[pulse], point.t), point.x
        self.lag = t - point.t
        self.gap: Gap | None = None
        if Stages(problem).triggers[pulse] == "threshold":
            of_vector = gap_of(varied, pulse)
            self.gap = lambda t, x: of_vector(t, states.vector(x[name] for name in states.names))
            x = on_threshold(self.gap, t, x)
        super().__init__(problem, claims, point._replace(t=t, x=x))
        self.between, self.calculus = self.calculus, PulseCalculus(self.problem, self.calculus.multipliers, pulse)
        self.multiplier = point.arbitrary.get(names_of_multipliers(problem, claims).pulses.get(pulse, ""))

    def _from_continuity(self, gap: Gap, q: Values) -> tuple[Array, Array]:
        """The multiplier's paired and costed parts, and the size of the terms that they are made of.

        H just before is H just after, less the derivative in time of the pulse's Hamiltonian.
        """
        own, between, (t, x, u) = self.calculus, self.between, self.point[:3]
        motion, new = (jnp.ones_like(t), jax.tree.map(jnp.asarray, between.rates(t, x, u))), own.rates(t, x, u)
        gained = jax.jvp(lambda t, x: jnp.stack([own.pairing(t, x, u, q), own.running(t, x, u)]), (t, x), motion)[1]
        after = jnp.stack([between.pairing(t, new, u, q), between.running(t, new, u)])
        terms = jnp.stack([after, -jnp.stack([0.0, between.running(t, x, u)]), -gained])
        speed = jax.jvp(gap, (t, x), motion)[1]
        # A threshold that the rates do not approach is crossed by another pulse, whose time it then keeps.
        terms = jnp.where(speed == 0, 0, terms / speed)
        return terms.sum(axis=0), jnp.abs(terms).sum()

    def _truths(self, q: Values) -> dict[str, Reading]:
        plain = {state: Reading(0.0, -truth.paired, -truth.costed) for state, truth in super()._truths(q).items()}
        if self.gap is None:
            return plain
        normal = jax.grad(self.gap, 1)(self.point.t, self.point.x)
        # A multiplier that the claims name is added as it is, whatever the scale of their costates.
        given = self.multiplier
        (paired, costed), size = self._from_continuity(self.gap, q) if given is None else ((given, 0.0), given)
        return {
            state: Reading(
                0.0,
                truth.paired + paired * normal[state],
                truth.costed + costed * normal[state],
                size * jnp.abs(normal[state]),
            )
            for state, truth in plain.items()
        }

    def readings(self) -> dict[str, dict[str, Reading]]:
        unmoved = copy.copy(self)
        unmoved.gap = None
        found = dict(adjoint=self.adjoint(), control=self.controls(), unmoved=unmoved.adjoint() if self.gap else {})
        return {
            part: {
                name: reading._replace(lag=jnp.full_like(reading.claimed, self.lag)) for name, reading in own.items()
            }
            for part, own in found.items()
        }
