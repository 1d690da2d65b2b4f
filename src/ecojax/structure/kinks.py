"""Rounding abs, min and max, for an optimiser whose optimum may lie on the kink."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Operation, Program

_KINKS = ("abs", "min", "max")


def _gap(operands: Sequence[Array]) -> Array:
    return operands[0] - operands[1] if len(operands) == 2 else operands[0]


def _hypot(gap: Array, width: Array) -> Array:
    return jnp.sqrt(gap**2 + width**2)


@jax.custom_jvp
def _sign(gap: Array, widths: Array) -> Array:
    return gap / _hypot(gap, widths[0])


@_sign.defjvp
def _sign_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Differentiate the rounded sign, exactly if the widths are equal. A wider second one gives the curvature of a
    primal-dual method, whose Newton steps do not overshoot a newly sharpened kink (Chan, Golub and Mulet 1999)."""
    gap, widths = primals
    sign = _sign(gap, widths)
    return sign, (1 - sign * gap / _hypot(gap, widths[1])) / _hypot(gap, widths[0]) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rounded(name: str, widths: Array, *operands: Array) -> Array:
    gap = jnp.abs(_gap(operands))
    # Written as what rounding adds, it stays accurate when one side is far the larger.
    excess = widths[0] ** 2 / (_hypot(gap, widths[0]) + gap)
    if name == "abs":
        return gap + excess
    return jnp.maximum(*operands) + excess / 2 if name == "max" else jnp.minimum(*operands) - excess / 2


@_rounded.defjvp
def _rounded_slope(name: str, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    widths, *operands = primals
    # A clip with one side open compares with infinity.
    largest = float(jnp.finfo(widths.dtype).max) ** 0.25
    sign = _sign(jnp.clip(_gap(operands), -largest, largest), widths)
    if name == "abs":
        return _rounded(name, *primals), sign * tangents[1]
    share = (1 + sign) / 2 if name == "max" else (1 - sign) / 2
    return _rounded(name, *primals), share * tangents[1] + (1 - share) * tangents[2]


def _on_later_inputs(program: Program) -> list[Operation]:
    """List the kinks that read an input other than the first, which is the time."""
    varying = program.reading(range(1, program.inputs))
    return [
        o for o in program.operations if o.name in _KINKS and o.outputs[0] in varying and program.is_float(o.outputs[0])
    ]


def rounded_kinks(
    function: Callable[..., Array], rounding: Array, typical: Sequence[Sequence[ArrayLike]]
) -> Callable[..., Array]:
    """Round each kink of a function over the share `rounding` of its argument's size at the `typical` points.

    If `rounding` holds a second, larger share, that makes the second derivatives cautious.
    """

    def rounded(*given: ArrayLike) -> Array:
        arguments = [jnp.asarray(argument, dtype=float) for argument in given]
        program = Program(trace_of(lambda *at: jnp.asarray(function(*at), dtype=float), *arguments))
        points = [[jnp.asarray(value, dtype=float) for value in point[: len(arguments)]] for point in typical]
        rules = {}
        for kink in _on_later_inputs(program):
            gaps = [jnp.abs(_gap(program.run(point, kink.inputs))) for point in points]
            size = jax.lax.stop_gradient(functools.reduce(jnp.fmax, gaps))
            size = jnp.where((size > 0) & jnp.isfinite(size), size, 1)
            widths = jnp.stack([share * size for share in jnp.broadcast_to(rounding, 2)])
            rules[kink.outputs[0]] = functools.partial(_rounded, kink.name, widths)
        return program.run(arguments, program.outputs, rules)[0]

    return rounded
