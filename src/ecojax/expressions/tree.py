"""Expressions as trees. No text is ever run as code."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from ecojax.core.groups import Index


class Call(NamedTuple):
    """An operation on subtrees. A leaf is a float, a string for a name, an `Entry`, or an `Index` for its position."""

    function: str
    arguments: tuple["Tree", ...]


class Subscript(NamedTuple):
    """An index plus `offset`; or, with no index, the group at that offset from the first."""

    running: Index | None
    offset: int = 0


class Entry(NamedTuple):
    """Of the array that is declared over `over`. One beyond either end is 0."""

    name: str
    over: tuple[Index, ...]
    subscripts: tuple[Subscript, ...]


class Reduction(NamedTuple):
    """A "sum" or a "prod"."""

    function: str
    running: Index
    body: "Tree"


class Part(NamedTuple):
    subscripts: tuple[Subscript, ...]
    body: "Tree"


class Whole(NamedTuple):
    """An array. Each part gives the entries that its subscripts reach, and overrides those before it."""

    over: tuple[Index, ...]
    parts: tuple[Part, ...]


Tree: TypeAlias = float | str | Call | Index | Entry | Reduction | Whole

UNARY = "exp log log10 log2 sqrt sin cos tan asin acos atan sinh cosh tanh abs sign floor ceil".split()  # noqa: SIM905
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}

FUNCTIONS = dict.fromkeys(UNARY, (1, 1)) | {
    "min": (2, math.inf),
    "max": (2, math.inf),
    "mod": (2, 2),
    "if": (3, 3),
}
"""What an expression may call, with the least and the most arguments."""

AT = "at the time"
"""The operation that reads a name at another time, and the key of the function `(name, time)` that does so."""

INTEGRAL, AGES = "integral over", "ages"
"""The operation on the age's name and an integrand; and the name under which `x` holds the ages."""

REDUCTIONS = ("sum", "prod")
SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "where": "if", "ifelse": "if"}

_ON_FLOATS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in UNARY if hasattr(math, name)},
    **COMPARISONS,
    "+": lambda first, *rest: sum(rest, first),
    "*": lambda *values: math.prod(values),
    "/": operator.truediv,
    "negate": operator.neg,
    "^": math.pow,
    "abs": abs,
    "sign": lambda value: (value > 0) - (value < 0),
    "min": min,
    "max": max,
    "mod": operator.mod,
    "and": lambda *values: all(values),
    "or": lambda *values: any(values),
    "if": lambda holds, first, second: first if holds else second,
}


def constant(function: str, arguments: tuple[float, ...]) -> float:
    """An operation on plain numbers. The result is NaN where it is undefined or too large."""
    try:
        value = float(_ON_FLOATS[function](*arguments))
    except (ArithmeticError, ValueError):
        return math.nan
    return value if math.isfinite(value) else math.nan


def whole_over(indices: tuple[Index, ...], body: Tree) -> Tree:
    """The array that an expression in these indices stands for."""
    return Whole(indices, (Part(tuple(map(Subscript, indices)), body),)) if indices else body


def branches(tree: Tree) -> tuple[Tree, ...]:
    if isinstance(tree, Call):
        return tree.arguments
    if isinstance(tree, Whole):
        return tuple(part.body for part in tree.parts)
    return (tree.body,) if isinstance(tree, Reduction) else ()


def with_branches(tree: Tree, new: Sequence[Tree]) -> Tree:
    if isinstance(tree, Call):
        return tree._replace(arguments=tuple(new))
    if isinstance(tree, Whole):
        return tree._replace(parts=tuple(part._replace(body=body) for part, body in zip(tree.parts, new, strict=True)))
    return tree._replace(body=new[0]) if isinstance(tree, Reduction) else tree


def entry_of(name: str, indices: Sequence[Index]) -> Tree:
    return Entry(name, tuple(indices), tuple(map(Subscript, indices))) if indices else name


def name_of(tree: Tree) -> str | None:
    """Of a name or an entry."""
    return tree if isinstance(tree, str) else tree.name if isinstance(tree, Entry) else None


def nodes_in(tree: Tree) -> Iterator[Tree]:
    yield tree
    for branch in branches(tree):
        yield from nodes_in(branch)


def names_in(tree: Tree) -> list[str]:
    """The names that a tree reads, each once, in order."""
    return list(dict.fromkeys(filter(None, map(name_of, nodes_in(tree)))))


def free_indices(tree: Tree) -> list[Index]:
    """Those that no sum or product within the tree runs over, each once, in order."""
    if isinstance(tree, Index | Whole):
        return [tree] if isinstance(tree, Index) else []
    if isinstance(tree, Entry):
        return list(dict.fromkeys(part.running for part in tree.subscripts if part.running))
    found = dict.fromkeys(index for branch in branches(tree) for index in free_indices(branch))
    return [index for index in found if not (isinstance(tree, Reduction) and index == tree.running)]
