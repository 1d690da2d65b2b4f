"""The additive terms of a function, read from its traced computation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from ecojax.tracing.jaxprs import name_of

# Linear in all their operands at once.
_SUMS = (
    *("add", "add_any", "sub", "neg", "reduce_sum", "concatenate", "stack"),
    *("broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy", "transpose", "slice", "pad"),
)


class _Value(NamedTuple):
    """A value, and those of its terms that depend on the argument."""

    whole: Array
    terms: Sequence[Array] = ()


def additive_terms(function: Callable[[Any], Array], argument: Any) -> list[Array]:
    """The terms of `function(argument)` that depend on the argument, a pytree.

    A factor that is free of the argument multiplies each term, and is not itself expanded. So in `u`,
    `a*(b + (1 - u)*(c - d) + u**2)` has the terms `-a*u*(c - d)` and `a*u**2`.
    """
    inputs = [_Value(leaf, [leaf]) for leaf in jax.tree.leaves(argument)]
    return list(_evaluate(jax.make_jaxpr(function)(argument), inputs)[0].terms)


def _evaluate(closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Value, closed.consts), *inputs], strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if name_of(equation) == "jit":
            results = _evaluate(equation.params["jaxpr"], operands)
        else:
            wholes = _apply(jaxpr, equation, operands)
            results = [_Value(whole, _terms(equation, operands, whole)) for whole in wholes]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[_Value]) -> list[Array]:
    """Evaluate one equation. JAX's own interpreter does it, which keeps custom derivatives."""
    given = {atom: value.whole for atom, value in zip(equation.invars, operands, strict=True) if isinstance(atom, Var)}
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation])
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())


def _linear_in(name: str, dependent: list[int], count: int) -> range | list[int]:
    """The operands in which an operation is jointly linear while the others stay fixed."""
    if name in _SUMS:
        return range(count)
    if name == "select_n":
        return range(1, count)
    if name in ("mul", "dot_general"):
        return dependent[:1]
    return [0] if name == "div" else []


def _terms(equation: JaxprEqn, operands: Sequence[_Value], whole: Array) -> list[Array]:
    dependent = [i for i, operand in enumerate(operands) if operand.terms]
    if not dependent:
        return []
    linear = _linear_in(equation.primitive.name, dependent, len(operands))
    if not (set(dependent) <= set(linear) and jnp.issubdtype(jnp.result_type(whole), jnp.floating)):
        return [whole]
    rest = [jnp.zeros_like(operand.whole) if i in linear else operand.whole for i, operand in enumerate(operands)]
    return [
        equation.primitive.bind(*rest[:i], term, *rest[i + 1 :], **equation.params)
        for i in dependent
        for term in operands[i].terms
    ]
