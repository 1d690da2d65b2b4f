"""Rounding abs, min and max, for an optimiser whose optimum may lie on the kink."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.tracing import trace_of
from ecojax.simulation.program import Operation, Program

_KINKS = ("abs", "min", "max")


def _gap(operands: Sequence[Array]) -> Array:
    return operands[0] - operands[1] if len(operands) == 2 else operands[0]


def _rounded(name: str, width: Array, *operands: Array) -> Array:
    distance = jnp.sqrt(_gap(operands) ** 2 + width**2)
    if name == "abs":
        return distance
    # Written as the exact value plus what rounding adds, it stays accurate when one side is far the larger.
    first_wins = _gap(operands) > 0 if name == "max" else _gap(operands) < 0
    excess = width**2 / (2 * (distance + jnp.where(_gap(operands) > 0, _gap(operands), -_gap(operands))))
    return jnp.where(first_wins, *operands) + (excess if name == "max" else -excess)


def _on_later_inputs(program: Program) -> list[Operation]:
    """The kinks that read an input other than the first, which is the time."""
    varying = set(range(1, program.inputs))
    for operation in program.operations:
        if not varying.isdisjoint(operation.inputs):
            varying.update(operation.outputs)
    return [
        o for o in program.operations if o.name in _KINKS and o.outputs[0] in varying and program.is_float(o.outputs[0])
    ]


def rounded_kinks(
    function: Callable[..., Array], rounding: Array, typical: Sequence[Sequence[ArrayLike]]
) -> Callable[..., Array]:
    """Each kink is rounded over that share of the size which its argument has at the `typical` arguments."""

    def rounded(*given: ArrayLike) -> Array:
        arguments = [jnp.asarray(argument, dtype=float) for argument in given]
        program = Program(trace_of(lambda *at: jnp.asarray(function(*at), dtype=float), *arguments))
        points = [[jnp.asarray(value, dtype=float) for value in point[: len(arguments)]] for point in typical]
        rules = {}
        for kink in _on_later_inputs(program):
            gaps = [jnp.abs(_gap(program.run(point, kink.inputs))) for point in points]
            size = jax.lax.stop_gradient(functools.reduce(jnp.fmax, gaps))
            width = rounding * jnp.where((size > 0) & jnp.isfinite(size), size, 1)
            rules[kink.outputs[0]] = functools.partial(_unless_infinite, kink, width)
        return program.run(arguments, program.outputs, rules)[0]

    return rounded


def _unless_infinite(kink: Operation, width: Array, *operands: Array) -> Array:
    """A clip with one side open compares with infinity."""
    finite = jnp.isfinite(_gap(operands))
    value = _rounded(kink.name, width, *(jnp.where(finite, operand, 0) for operand in operands))
    return jnp.where(finite, value, kink.equation.primitive.bind(*operands))
