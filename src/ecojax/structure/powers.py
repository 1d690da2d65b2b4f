"""Roots and powers of a state that may be zero, such as the Hill term of a drug before the first dose."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

ROOTS: dict[str, Callable[..., Array]] = dict(pow=jnp.power, sqrt=jnp.sqrt, cbrt=jnp.cbrt)


def flat_at_zero(name: str, base: Array, *exponent: Array) -> Array:
    """Return one of the `ROOTS`, with a slope of 0 at 0. A whole power is smooth there, and keeps its derivatives."""
    root, at_zero = ROOTS[name], (base == 0) & (exponent[0] != jnp.round(exponent[0]) if exponent else True)
    return jnp.where(
        at_zero, jax.lax.stop_gradient(root(base, *exponent)), root(jnp.where(at_zero, 1, base), *exponent)
    )


def with_guarded_roots(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function with its roots' infinite slope at exactly 0 replaced by 0, which avoids 0 * inf."""

    def guarded(*arguments: Array) -> Array:
        program = Program(trace_of(function, *arguments))
        rules = {o.outputs[0]: functools.partial(flat_at_zero, o.name) for o in program.operations if o.name in ROOTS}
        return program.run(arguments, program.outputs, rules)[0]

    return guarded
