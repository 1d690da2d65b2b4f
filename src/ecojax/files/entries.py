"""The entries of a model file: their names, their expressions, and errors that say where."""

import math
from collections.abc import Collection
from typing import Any

from ecojax.core.errors import InputError, located, require_known
from ecojax.expressions.formula import Formula, in_order
from ecojax.expressions.parser import NAME, normal, parse
from ecojax.expressions.tree import Tree

_NAMING_TABLES = ("states", "controls", "parameters", "definitions")


def table(
    parent: dict[str, Any], path: str, keys: Collection[str] | None = None, kind: str = "entry"
) -> dict[str, Any]:
    """A table, which may be absent, with its keys spelt as in `keys`."""
    found = parent.get(path.split(".")[-1], {})
    if not isinstance(found, dict):
        raise InputError(f"{path} must be a table: a line [{path}], then lines of name = value.")
    if keys is None:
        return found
    spelling = {normal(key): key for key in keys}
    found = {spelling.get(normal(key), key): value for key, value in found.items()}
    with located(f"[{path}]"):
        require_known(kind, found, keys)
    return found


class Entries:
    """The names that a file declares, and expressions in them."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.homes: dict[str, str] = {}
        self.used: set[str] = set()
        for home in _NAMING_TABLES:
            for name in table(document, home):
                self.declare(name, home)
        self.states, self.controls = (tuple(table(document, home)) for home in ("states", "controls"))
        self.varying = {name for name, home in self.homes.items() if home != "parameters"}

        stated = {
            name: self.tree(f"[{home}] {name}", value)
            for home in ("parameters", "definitions")
            for name, value in table(document, home).items()
        }
        # A parameter written in terms of others follows them, as a definition does.
        self.parameters = {k: v for k, v in stated.items() if self.homes[k] == "parameters" and isinstance(v, float)}
        self.definitions = in_order({k: v for k, v in stated.items() if k not in self.parameters})

    def declare(self, name: str, home: str) -> None:
        if not NAME.fullmatch(name):
            raise InputError(f"[{home}] '{name}' is not a name. Use letters, digits and _, starting with a letter.")
        if name == "t":
            raise InputError(f"[{home}] 't' is the time. Choose another name.")
        for other, first in self.homes.items() if not name.isascii() or name in self.homes else ():
            if normal(other) == normal(name):
                raise InputError(f"'{name}' is used twice, in [{first}] and in [{home}]. Rename one.")
        self.homes[name] = home

    @property
    def names(self) -> list[str]:
        return [*self.homes, "t"]

    def tree(self, place: str, value: Any) -> Tree:
        with located(place):
            if isinstance(value, str):
                return parse(value, self.names, self.varying)
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"expected a number or an expression in quotes, not {value!r}.")
            if not abs(value) < 1e308:
                raise InputError("expected a finite number.")
            return float(value)

    def formula(self, place: str, trees: Tree | dict[str, Tree], without: Collection[str] = ()) -> Formula:
        """`without` lists the tables whose names, or "t", have no meaning in this place."""
        formula = Formula(trees, self.definitions)
        for name in sorted(formula.inputs):
            if (home := self.homes.get(name, name)) in without:
                raise InputError(f"{place} cannot depend on '{name}'{f', which is in [{home}]' * (name != 't')}.")
        self.used |= formula.inputs
        return formula

    def function(self, place: str, value: Any, without: Collection[str] = ()) -> Formula:
        return self.formula(place, self.tree(place, value), without)

    def functions(self, path: str, values: dict[str, Any]) -> Formula:
        return self.formula(f"[{path}]", {k: self.tree(f"[{path}] {k}", v) for k, v in values.items()})

    def setting(self, place: str, value: Any) -> Any:
        """A number, or a function of the parameters."""
        spelt = value.strip().lower().replace("∞", "inf") if isinstance(value, str) else value
        if spelt in ("inf", "+inf", "-inf", math.inf, -math.inf):
            return float(spelt)
        return self.constant(place, self.tree(place, value))

    def constant(self, place: str, tree: Tree) -> Any:
        return tree if isinstance(tree, float) else self.formula(place, tree, ("states", "controls", "t"))

    def pair(self, place: str, value: Any) -> tuple[Any, Any]:
        if not isinstance(value, list) or len(value) != 2:
            hint = " Decimals take a point, not a comma." * (isinstance(value, list) and len(value) > 2)
            raise InputError(f"{place}: expected [lower, upper], not {value!r}.{hint}")
        return self.setting(place, value[0]), self.setting(place, value[1])
