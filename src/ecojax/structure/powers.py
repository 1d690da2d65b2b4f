"""Roots and powers of a state that may be zero, such as the Hill term of a drug before the first dose."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

_ROOTS: dict[str, Callable[..., Array]] = dict(pow=jnp.power, sqrt=jnp.sqrt, cbrt=jnp.cbrt)


def _flat_at_zero(root: Callable[..., Array]) -> Callable[..., Array]:
    def guarded(base: Array, *exponent: Array) -> Array:
        # A whole power is smooth at zero, and keeps its derivatives.
        at_zero = (base == 0) & (exponent[0] != jnp.round(exponent[0]) if exponent else True)
        return jnp.where(
            at_zero, jax.lax.stop_gradient(root(base, *exponent)), root(jnp.where(at_zero, 1, base), *exponent)
        )

    return guarded


def with_guarded_roots(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function with its roots' infinite slope at exactly 0 replaced by 0, which avoids 0 * inf."""

    def guarded(*arguments: Array) -> Array:
        program = Program(trace_of(function, *arguments))
        rules = {o.outputs[0]: _flat_at_zero(_ROOTS[o.name]) for o in program.operations if o.name in _ROOTS}
        return program.run(arguments, program.outputs, rules)[0]

    return guarded
