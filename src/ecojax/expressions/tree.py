"""Expressions as trees, and their evaluation. No text is ever run as code."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Call(NamedTuple):
    """An operation on subtrees. A leaf is a float, or a string for a name."""

    function: str
    arguments: tuple["Tree", ...]


Tree = float | str | Call


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


def _power(base: Any, exponent: Any) -> Any:
    # A whole power is defined for a negative base, and so are its derivatives.
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
    return jnp.asarray(base, dtype=float) ** (int(exponent) if whole else exponent)


def _truth(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: jnp.asarray(function(*values), dtype=float)


_UNARY = "exp log log10 log2 sqrt sin cos tan asin acos atan sinh cosh tanh abs sign floor ceil".split()  # noqa: SIM905
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}

FUNCTIONS = dict.fromkeys(_UNARY, (1, 1)) | {
    "min": (2, math.inf),
    "max": (2, math.inf),
    "mod": (2, 2),
    "if": (3, 3),
}
"""What an expression may call, with the least and the most arguments."""

SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "where": "if", "ifelse": "if"}

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _UNARY},
    **{name: _truth(compare) for name, compare in COMPARISONS.items()},
    "+": _fold(operator.add),
    "*": _fold(operator.mul),
    "/": jnp.divide,
    "negate": operator.neg,
    "^": _power,
    "min": _fold(jnp.minimum),
    "max": _fold(jnp.maximum),
    "mod": jnp.mod,
    "and": _truth(_fold(jnp.logical_and)),
    "or": _truth(_fold(jnp.logical_or)),
}


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Call):
        return values[tree] if isinstance(tree, str) else tree
    if tree.function != "if":
        return _OPERATIONS[tree.function](*(evaluate(argument, values) for argument in tree.arguments))
    holds = evaluate(tree.arguments[0], values) != 0

    def branch(tree: Tree, taken: Any) -> Any:
        # The branch not taken may be undefined, and its NaN must not reach a derivative.
        shielded = {
            name: jnp.where(taken, values[name], jax.lax.stop_gradient(values[name])) for name in names_in(tree)
        }
        return evaluate(tree, shielded)

    return jnp.where(holds, branch(tree.arguments[1], holds), branch(tree.arguments[2], jnp.logical_not(holds)))


_ON_FLOATS: dict[str, Callable[..., Any]] = {
    **_OPERATIONS,
    **{name: getattr(math, name) for name in _UNARY if hasattr(math, name)},
    **COMPARISONS,
    "/": operator.truediv,
    "^": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
    "mod": operator.mod,
    "if": lambda holds, first, second: first if holds else second,
}


def constant(function: str, arguments: tuple[float, ...]) -> float:
    """An operation on plain numbers. The result is NaN where it is undefined or too large."""
    try:
        value = float(_ON_FLOATS[function](*arguments))
    except (ArithmeticError, ValueError):
        return math.nan
    return value if math.isfinite(value) else math.nan


def names_in(tree: Tree) -> list[str]:
    """The names that a tree reads, each once, in order."""
    if not isinstance(tree, Call):
        return [tree] if isinstance(tree, str) else []
    return list(dict.fromkeys(name for argument in tree.arguments for name in names_in(argument)))
