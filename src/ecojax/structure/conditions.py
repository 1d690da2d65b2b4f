"""A pulse's condition as a number that passes through 0 where it turns true, which an optimiser can follow."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecojax.core.errors import InputError
from ecojax.core.roster import flat
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

COMPARISONS = dict(gt=1, ge=1, lt=-1, le=-1)
"""The sign by which the difference of each comparison's two sides is positive where it holds."""
# Whether each takes the least of its terms, or the greatest.
_JOINS = dict.fromkeys(("and", "mul", "min", "reduce_and", "reduce_min"), -1)
_JOINS |= dict.fromkeys(("or", "max", "reduce_or", "reduce_max"), 1)
_Join = Callable[[Array], Array]


class Comparisons(NamedTuple):
    """A condition in parts: the `margins` by which its comparisons hold, and its `excess` as a function of them."""

    margins: Float[Array, " comparisons"]
    excess: _Join


def comparisons_of(name: str, condition: Callable[..., object], *arguments: Array) -> Comparisons:
    """Split a condition into its comparisons of the states. One of the time alone, argument 0, counts as infinite."""
    program = Program(trace_of(condition, *arguments))
    makers = {slot: operation for operation in program.operations for slot in operation.outputs}
    varying, of_states = (program.reading(range(first, program.inputs)) for first in (0, 1))
    is_compound = sum(operation.name in COMPARISONS for operation in program.operations) > 1
    found: list[Array] = []

    def value(slot: int) -> Array:
        return program.run(arguments, [slot])[0]

    def join(name: str, sign: int, *parts: _Join) -> _Join:
        of_all, of_two = (jnp.min, jnp.minimum) if _JOINS[name] * sign < 0 else (jnp.max, jnp.maximum)
        extreme: Callable[..., Array] = of_two if len(parts) > 1 else of_all  # type: ignore[assignment]
        return lambda margins: extreme(*(part(margins) for part in parts))

    def difference(one: int, other: int, sign: int, size: Array | float) -> _Join:
        """Record the margin of `one` over `other`. A comparison of a min or a max is split into one for each term."""
        for side, rest, way in ((one, other, sign), (other, one, -sign)):
            operation = makers.get(program.original(side))
            if operation is None or side not in of_states:
                continue
            is_whole = program.size_of(side) == program.size_of(rest) == 1
            if operation.name in ("min", "max") or (operation.name in ("reduce_min", "reduce_max") and is_whole):
                return join(operation.name, way, *(difference(term, rest, way, size) for term in operation.inputs))
        begin, margin = sum(earlier.size for earlier in found), sign * jnp.subtract(value(one), value(other)) / size
        found.append(margin)
        return lambda margins: margins[begin : begin + margin.size].reshape(margin.shape)

    def excess(slot: int, sign: int) -> _Join:
        operation = makers.get(slot)
        if operation is None or slot not in of_states:
            return lambda _: sign * jnp.where(value(slot) != 0, jnp.inf, -jnp.inf)
        if operation.name in COMPARISONS:
            # Against its threshold, so that no comparison hides another by its units.
            fixed = [source for source in operation.inputs if source not in varying]
            size = jnp.abs(value(fixed[0])) if fixed and is_compound else 1.0
            one, other = operation.inputs
            return difference(one, other, sign * COMPARISONS[operation.name], jnp.where(size > 0, size, 1))
        if operation.name in ("and", "mul", "or", "reduce_and", "reduce_or"):
            return join(operation.name, sign, *(excess(source, sign) for source in operation.inputs))
        if operation.name in ("not", "ne", "convert_element_type"):
            return excess(operation.inputs[0], -sign if operation.name == "not" else sign)
        raise InputError(f"For solve, the condition of '{name}' must be comparisons that are joined by and and or.")

    whole = excess(program.outputs[0], 1)
    return Comparisons(flat(found), whole)
