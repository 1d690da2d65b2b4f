"""How long a step may be if it is not to pass over a smooth feature in time, such as a season or a rounded window.

A solver judges a step by the points that it samples, and beside a sharp feature they all look flat. But such a feature
is a known function, like `tanh`, of an argument that is not flat anywhere. So a step is limited by how far that
argument moves, which its first two derivatives in time foretell.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from ecojax.runtime.precision import epsilon
from ecojax.tracing.program import Operation, Program

Reach = Callable[[Scalar], Scalar]
"""A function that gives how far on either side of a time nothing new can happen. It has no derivative."""
MOST_EVEN_STEPS = 2**16
_WAVES = ("sin", "cos", "tan")
SIGMOIDS = ("tanh", "logistic", "erf", "erfc", "atan", "sinh", "cosh", "exp", "exp2", "expm1")
_POWERS = ("pow", "integer_pow")
# In radians. The peak of a wave's n-th power is narrower by the root of n, which matters above this power.
_OF_A_WAVE, _BROADEST_POWER = 0.5, 16
# The argument of a sigmoid or an exponential may move by this much, and by half its distance from 0.
_OF_A_SIGMOID = 2.0
# Beyond this the exponential overflows, and has no peak to resolve.
_OVERFLOW = 700.0
# Steps stay short of a denominator's nearest root in the complex plane, but may start from a simple one.
_OF_A_DENOMINATOR = 0.6


class Feature(NamedTuple):
    """A function of the time alone that can be sharp.

    Attributes:
        kind: "wave", "sigmoid", "denominator", or "exponential" for a power whose exponent varies.
        argument: the slot of its argument, or of the base of a power.
        power: the operation that raises it to a power, if there is one.
    """

    kind: str
    argument: int
    power: Operation | None = None


def features_in(program: Program, operations: Sequence[Operation], is_timed: Callable[[int], bool]) -> list[Feature]:
    """List the features among these operations. `is_timed` says whether a slot moves with the time and nothing else."""

    def of(operation: Operation) -> Iterator[Feature]:
        name, equation, inputs, _ = operation
        if name in (*_WAVES, *SIGMOIDS) and is_timed(inputs[0]):
            yield Feature("wave" if name in _WAVES else "sigmoid", inputs[0])
        elif name in ("div", "rsqrt") and is_timed(inputs[-1]):
            yield Feature("denominator", inputs[-1])
        elif name == "pow" and is_timed(inputs[1]) and is_timed(operation.outputs[0]):
            yield Feature("exponential", inputs[0], operation)
        elif name in _POWERS and is_timed(operation.outputs[0]):
            if equation.params.get("y", -1) < 0:
                yield Feature("denominator", inputs[0], operation)
            if equation.params.get("y", jnp.inf) > _BROADEST_POWER:
                base = program.needed_for(inputs[:1])
                waves = (o.inputs[0] for o in operations if o.name in _WAVES and o.outputs[0] in base)
                yield from (Feature("wave", slot, operation) for slot in waves if is_timed(slot))

    return [feature for operation in operations for feature in of(operation)]


def _exponent(program: Program, inputs: Sequence[object], power: Operation) -> Array:
    exponent = program.run(inputs, power.inputs[1:])[0] if power.name == "pow" else power.equation.params["y"]
    return jnp.asarray(exponent, dtype=float)


def _reach_of(feature: Feature, program: Program, numbers: Sequence[object], t: Array) -> Array:
    kind, slot, power = feature

    def argument(t: Array) -> Array:
        (value,) = program.run([*numbers, t], [slot])
        if kind == "exponential" and power is not None:
            return _exponent(program, [*numbers, t], power) * jnp.log(jnp.abs(value))
        return jnp.log(jnp.abs(value)) if kind == "denominator" else value

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(argument, (t,), (jnp.ones_like(t),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
    # How far the slope alone, and the curvature alone, may move the argument.
    by_slope: ArrayLike
    by_bend: ArrayLike
    if kind == "wave":
        exponent = 1 if power is None else _exponent(program, [*numbers, t], power).max()
        by_slope = by_bend = _OF_A_WAVE / jnp.sqrt(jnp.maximum(exponent / _BROADEST_POWER, 1))
    elif kind == "denominator":
        divides = power is None or (_exponent(program, [*numbers, t], power) < 0).any()
        by_slope, by_bend = jnp.inf, jnp.where(divides, _OF_A_DENOMINATOR, jnp.inf)
    else:
        by_slope = _OF_A_SIGMOID + jnp.abs(value) / 2
        by_bend = _OF_A_SIGMOID + jnp.maximum(jnp.maximum(-value, value - _OVERFLOW), 0) / 2
    speed, acceleration = jnp.abs(slope) / by_slope, jnp.abs(bend) / by_bend
    reach = 2 / (speed + jnp.sqrt(speed**2 + 2 * acceleration))
    return jnp.min(jnp.where(reach > 0, reach, jnp.inf))


def reach_of(features: Sequence[Feature], program: Program, numbers: Sequence[object]) -> Reach | None:
    """Return the reach for a program whose inputs are these numbers and then the time, or None if it has no limit."""

    def reach(t: Array) -> Array:
        frozen, t = jax.lax.stop_gradient((list(numbers), jnp.asarray(t, dtype=float)))
        nearest = jnp.stack([_reach_of(feature, program, frozen, t) for feature in features]).min()
        # What is shorter than this is a jump, as far as the time can tell.
        return jnp.maximum(nearest, 64 * epsilon() * jnp.abs(t))

    return reach if features else None


def coarseness(reach: Reach, begin: ArrayLike, end: ArrayLike) -> Array:
    """Return how many times too long a step is. At 1 or less it resolves every feature."""
    return jax.lax.stop_gradient(jnp.subtract(end, begin)) / (2 * reach(jnp.add(begin, end) / 2))


def even_coarseness(reach: Reach, start: ArrayLike, horizon: ArrayLike, steps: ArrayLike) -> Array:
    """Return the greatest coarseness among so many equal steps."""

    def worst(k: Array, so_far: Array) -> Array:
        return jnp.maximum(so_far, coarseness(reach, start + horizon * k / steps, start + horizon * (k + 1) / steps))

    return jax.lax.fori_loop(0, steps, worst, jnp.zeros(()))


def even_steps(reach: Reach, start: ArrayLike, horizon: ArrayLike, fewest: ArrayLike) -> Array:
    """Return a multiple of `fewest` equal steps that resolves every feature, or else one over `MOST_EVEN_STEPS`."""

    def more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        steps = carry[0] * jnp.ceil(jnp.minimum(carry[1], 4)).astype(int)
        return steps, even_coarseness(reach, start, horizon, steps)

    first = jnp.asarray(fewest, dtype=int), even_coarseness(reach, start, horizon, fewest)
    return jax.lax.while_loop(lambda carry: (carry[1] > 1) & (carry[0] <= MOST_EVEN_STEPS), more, first)[0]
