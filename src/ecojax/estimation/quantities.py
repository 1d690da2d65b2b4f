"""Expressions that a user types for a problem, as functions of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ecojax.core.errors import InputError, located
from ecojax.core.groups import Index
from ecojax.core.observation import Quantity
from ecojax.core.problem import Problem
from ecojax.core.values import Written
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import parse
from ecojax.expressions.tree import AT, Call, free_indices, name_of, nodes_in, whole_over
from ecojax.structure.vocabulary import definitions_of, vocabulary_of

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class OneGroup(Written):
    """One entry of a formula over groups."""

    formula: Formula
    place: tuple[int, ...]

    @property
    def _looks_back(self) -> bool:
        return self.formula._looks_back

    def __call__(self, *arguments: object) -> Any:
        return self.formula(*arguments)[self.place]


def over_groups(problem: Problem, place: str, quantity: Quantity) -> tuple[Function, tuple[Index, ...]]:
    """Return a function `(t, x, u, p)`, and the indices that it is an array over."""
    if callable(quantity):
        return quantity, ()
    definitions = definitions_of(problem)
    with located(f"{place} {quantity}"):
        tree = parse(str(quantity), vocabulary_of(problem), list(problem._groups.indices.values()))
        for node in nodes_in(tree):
            if isinstance(node, Call) and node.function == AT and (name := name_of(node.arguments[0])) in definitions:
                raise InputError(f"here only states and controls take a delay. Add a definition for {name}(t - lag).")
    free = tuple(free_indices(tree))
    return Formula(whole_over(free, tree), definitions), free


def function_of(problem: Problem, place: str, quantity: Quantity) -> Function:
    """Return a function `(t, x, u, p)` that gives one number."""
    function, free = over_groups(problem, place, quantity)
    if free:
        raise InputError(f"{place} {quantity} has a value for each group. Write sum({free[0].name}, {quantity}).")
    return function
