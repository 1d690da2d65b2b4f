"""Functions of age as a model file has them. They are traced on a few ages, as if those were groups."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ecojax.core.errors import InputError
from ecojax.core.groups import Index
from ecojax.expressions.terms import joined
from ecojax.expressions.tree import (
    AGES,
    INTEGRAL,
    Call,
    Entry,
    Reduction,
    Subscript,
    Tree,
    Whole,
    branches,
    with_branches,
)

OVER_AGE = (Index("#age", "#age", tuple("abcdefg")),)
_WIDTHS = "#widths"
AGE_INPUTS = {AGES: OVER_AGE, "density": OVER_AGE, _WIDTHS: OVER_AGE, "population": ()}


def _integral(widths: Array, values: Array) -> Array:
    return jnp.sum(widths * values)


def age_view(given: dict[str, Any]) -> dict[str, object]:
    """Return what `x` holds beside the named states, from the values of the `AGE_INPUTS`."""
    own = {name: given[name] for name in AGE_INPUTS if name != _WIDTHS}
    return own | dict(integral=functools.partial(_integral, given[_WIDTHS]))


def in_age(tree: Tree, age: str, running: Index | None = None) -> Tree:
    """Return a traced tree with the name `age` and integrals over it, in place of entries and sums."""
    match tree:
        case Whole(_, (part,)):
            return in_age(part.body, age, part.subscripts[0].running)
        case Entry(name, _, (subscript,)) if subscript == Subscript(running) and running:
            return age if name == AGES else name
        case Reduction("sum", own, Call("*", (Entry(name), *factors))) if name == _WIDTHS:
            return Call(INTEGRAL, (age, in_age(joined("*", factors), age, own)))
        case Entry() | Reduction():
            raise InputError("The equations mix ages other than by x.integral, so they cannot be written out.")
    return with_branches(tree, [in_age(branch, age, running) for branch in branches(tree)])
