"""How traced rates depend on their white noises, which are the first inputs."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ecojax.structure.powers import ROOTS, flat_at_zero
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

# These add their floating operands, or move their entries about.
_ADDITIVE = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "copy_p", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice", "gather", "split"),
    *("dynamic_update_slice", "concatenate", "stack", "unstack", "pad", "scatter", "scatter-add", "stop_gradient"),
}
_PRODUCTS = ("mul", "dot_general")


def degrees_in(program: Program, noises: Iterable[int]) -> list[int]:
    """Return for each slot 0 if it reads none of these inputs, 1 if it is linear in them, and otherwise more."""
    degrees = [0] * len(program.types)
    for slot in noises:
        degrees[slot] = 1
    for name, _, inputs, outputs in program.operations:
        own = [degrees[slot] for slot in inputs]
        if name in _PRODUCTS:
            degree = sum(own)
        elif name == "div":
            degree = own[0] + 2 * own[1]
        else:
            degree = max(own, default=0) * (1 if name in _ADDITIVE and program.is_float(outputs[0]) else 2)
        for slot in outputs:
            degrees[slot] = min(degree, 2)
    return degrees


def coefficients_of(program: Program, noises: Iterable[int]) -> set[int]:
    """Return the slots that multiply or divide these inputs, and all that those are computed from."""
    noisy = program.reading(noises)
    factors = (o.inputs for o in program.operations if o.name in (*_PRODUCTS, "div", "select_n"))
    return program.needed_for(slot for own in factors if not noisy.isdisjoint(own) for slot in own if slot not in noisy)


def _vanishing(program: Program, noises: Iterable[int]) -> set[int]:
    """Return the slots that are 0 wherever all these inputs are."""
    zeros = set(noises)
    for name, _, inputs, outputs in program.operations:
        are_zero = [slot in zeros for slot in inputs if program.is_float(slot)]
        if any(are_zero) and (
            name in _PRODUCTS or (are_zero[0] if name == "div" else name in _ADDITIVE and all(are_zero))
        ):
            zeros.update(outputs)
    return zeros


def with_safe_roots(rates: Callable[..., list[Array]], is_silent: bool = False) -> Callable[..., list[Array]]:
    """Return `rates(noises, ...)` with each root that multiplies a noise taken as 0 where its argument is negative.

    A step may pass a little beyond the edge at which such a noise vanishes. Every root also gets a slope of 0 at 0.
    If it `is_silent` the noises must be 0, and what multiplies them is not computed.
    """

    def truncated(name: str, base: Array, *exponent: Array) -> Array:
        is_whole = exponent[0] == jnp.round(exponent[0]) if exponent else name == "cbrt"
        return flat_at_zero(name, jnp.where((base < 0) & jnp.logical_not(is_whole), 0, base), *exponent)

    def safe(noises: Sequence[Array] | Array, *arguments: object) -> list[Array]:
        program = Program(trace_of(rates, noises, *arguments))
        multiply_noise = coefficients_of(program, slots := range(len(jax.tree.leaves(noises))))
        rules = {
            o.outputs[0]: functools.partial(truncated if o.outputs[0] in multiply_noise else flat_at_zero, o.name)
            for o in program.operations
            if o.name in ROOTS
        }
        zeros = _vanishing(program, slots) if is_silent else set()
        for slot in (o.outputs[0] for o in program.operations if o.name in _PRODUCTS and o.outputs[0] in zeros):
            rules[slot] = functools.partial(lambda kind, *_: jnp.zeros(kind.shape, kind.dtype), program.types[slot])
        return program.run(jax.tree.leaves((noises, arguments)), program.outputs, rules)

    return safe
