"""Parsed expressions as the functions that a `Problem` takes."""

import functools
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.values import Written
from ecojax.expressions.evaluation import evaluate
from ecojax.expressions.tree import AT, Call, Tree, names_in, nodes_in


def in_order(definitions: Mapping[str, Tree]) -> dict[str, Tree]:
    """The definitions, each after those that it uses."""
    try:
        order = graphlib.TopologicalSorter({name: names_in(tree) for name, tree in definitions.items()})
        return {name: definitions[name] for name in order.static_order() if name in definitions}
    except graphlib.CycleError as error:
        circle = " uses ".join(reversed(error.args[1]))
        raise InputError(f"the definitions are circular: {circle}. Write one of them out in full.") from None


def _recalled(arguments: Sequence[Any], name: str, time: Any) -> Any:
    """From the first argument that holds the name. A parameter that varies in time comes with the states."""
    holders = [argument for argument in arguments if isinstance(argument, Named) and callable(argument)]
    if not holders:
        raise InputError(f"'{name}' cannot be read at another time here.")
    return next((holder for holder in holders if name in holder), holders[0])(time)[name]


class Formula(Written):
    """A function of `(t, x, u, p)`, or of any other such arguments, given by one tree or a dict of them.

    Formulas with the same content are equal, so reloading a file does not recompile it.

    Args:
        definitions: trees that may be used by name, each after those that it uses.
    """

    def __init__(self, trees: Tree | dict[str, Tree], definitions: Mapping[str, Tree]) -> None:
        self.trees = trees
        needed = {name for tree in (trees.values() if isinstance(trees, dict) else [trees]) for name in names_in(tree)}
        for name in reversed(list(definitions)):
            if name in needed:
                needed.update(names_in(definitions[name]))
        self.definitions = {name: tree for name, tree in definitions.items() if name in needed}
        self.inputs = needed - set(self.definitions)
        every = [*(trees.values() if isinstance(trees, dict) else [trees]), *self.definitions.values()]
        self._has_a_lag = any(isinstance(n, Call) and n.function == AT for tree in every for n in nodes_in(tree))
        self._key = repr((self.trees, self.definitions))

    @property
    def _looks_back(self) -> bool:
        return self._has_a_lag

    def __call__(self, *arguments: Any) -> Any:
        values: dict[str, Any] = {}
        # `p` comes last and holds initial values under the states' names, so `x` must override it.
        for argument in reversed(arguments):
            values.update(vars(argument) if isinstance(argument, Named) else {"t": argument})
        values[AT] = functools.partial(_recalled, arguments)
        for name, tree in self.definitions.items():
            values[name] = evaluate(tree, values)
        if isinstance(self.trees, dict):
            return {name: evaluate(tree, values) for name, tree in self.trees.items()}
        return evaluate(self.trees, values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"function of {', '.join(sorted(self.inputs))}"
