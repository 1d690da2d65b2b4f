"""The entries of a model file: their names, their expressions, and errors that say where."""

import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecojax.core.errors import InputError, located, require_known
from ecojax.core.groups import MOST_STATES, Groups, Index, entries_over, require_size, shape_of, split_entry
from ecojax.core.values import Table
from ecojax.expressions.delays import Shifter
from ecojax.expressions.evaluation import evaluate, reached_by
from ecojax.expressions.formula import Formula, in_order
from ecojax.expressions.parser import NAME, Vocabulary, normal, parse, parse_condition
from ecojax.expressions.terms import is_call
from ecojax.expressions.tree import AGES, INTEGRAL, Part, Subscript, Tree, Whole, branches, entry_of, names_in, nodes_in
from ecojax.files.data import array_from, table_from, varies_in_time

_NAMING_TABLES = ("states", "controls", "parameters", "definitions", "noise")
# What `x` holds in a model with age structure.
_OF_THE_DENSITY = ("population", "density", AGES, "integral")
Lines = dict[str, Any]
"""Those of one table that give one name, such as `"S[i]"` and `"S[old]"`, with their values."""


def table(
    parent: dict[str, Any], path: str, keys: Collection[str] | None = None, kind: str = "entry"
) -> dict[str, Any]:
    """A table, which may be absent, with its keys spelt as in `keys`."""
    found = parent.get(path.rsplit(".", 1)[-1], {})
    if not isinstance(found, dict):
        raise InputError(f"{path} must be a table: a line [{path}], then lines of name = value.")
    if keys is None:
        return found
    spelling = {normal(key): key for key in keys}
    found = {spelling.get(normal(key), key): value for key, value in found.items()}
    with located(f"[{path}]"):
        require_known(kind, found, keys)
    return found


def by_name(lines: Lines, path: str, names: Collection[str] | None = None, kind: str = "entry") -> dict[str, Lines]:
    spelling = {normal(name): name for name in names or ()}
    found: dict[str, Lines] = {}
    for key, value in lines.items():
        name = split_entry(key)[0]
        found.setdefault(spelling.get(normal(name), name), {})[key] = value
    if names is not None:
        with located(f"[{path}]"):
            require_known(kind, found, names)
    return found


class Entries:
    """The names that a file declares, and expressions in them."""

    def __init__(self, document: dict[str, Any], folder: Path) -> None:
        self.folder = folder
        self.homes: dict[str, str] = {}
        self.used: set[str] = set()
        with located("[indices]"):
            self.groups = Groups.declared(table(document, "indices"))
        for name in self.groups.indices:
            self.declare(name, "indices")
        self.age = str(table(document, "age").get("name", "a")) if "age" in document else ""
        self.by_age = {self.age, "density"} if self.age else set()
        for name in (self.age, *_OF_THE_DENSITY) if self.age else ():
            self.declare(name, "age")
        self.lines = {home: by_name(table(document, home), home) for home in _NAMING_TABLES}
        for home, names in self.lines.items():
            for name, lines in names.items():
                self.declare(name, home, self._indices_in(home, name, lines))
        self.states, self.controls = (tuple(self.lines[home]) for home in ("states", "controls"))
        require_size("[states]", sum(math.prod(self.groups.shape(name)) for name in self.states), MOST_STATES)
        self.varying = {name for name, home in self.homes.items() if home not in ("parameters", "indices", "noise")}

        stated = {
            name: (home, lines) for home in ("parameters", "definitions") for name, lines in self.lines[home].items()
        }
        self.timed = {name for name, (_, lines) in stated.items() if any(map(varies_in_time, lines.values()))}
        self.varying |= self.timed
        self.parameters: dict[str, Any] = {}
        self._shifter: Shifter | None = None
        definitions: dict[str, Tree] = {self.age: AGES} if self.age else {}
        for name, (home, lines) in stated.items():
            value = self._over_time(home, name, lines) if name in self.timed else self.value(home, name, lines)
            # A parameter written in terms of others follows them, as a definition does.
            if isinstance(value, Table | np.ndarray) or (home == "parameters" and not names_in(value)):
                self.parameters[name] = value if isinstance(value, Table) else self.numbers(f"[{home}] {name}", value)
            else:
                definitions[name] = value
        self.parameters |= {name: np.zeros(self.groups.shape(name)) for name in self.lines["noise"]}
        self.definitions = in_order(definitions)
        self.history = self._read_history(document)

    def _read_history(self, document: dict[str, Any]) -> dict[str, Any]:
        """That of the states and controls. A definition's is written into each expression that delays it."""
        lines = table(document, "history")
        trees = self.trees("history", lines, [*self.states, *self.controls, *self.definitions], "name")
        formulas = {k: self.formula(f"[history] {k}", tree, ("states", "controls")) for k, tree in trees.items()}
        for name in (name for name, formula in formulas.items() if formula._looks_back):
            raise InputError(f"[history] {name} is written in t and the parameters, and cannot have a delay itself.")
        start = self.tree("[problem] start", table(document, "problem").get("start", 0))
        histories = {name: tree for name, tree in trees.items() if name in self.definitions}
        self._shifter = Shifter(self.definitions, self.varying, histories, start)
        self.definitions = in_order({k: self.with_delays_spelt_out(tree) for k, tree in self.definitions.items()})
        return {k: tree if isinstance(tree, float) else formulas[k] for k, tree in trees.items() if k not in histories}

    def with_delays_spelt_out(self, tree: Tree) -> Tree:
        return tree if self._shifter is None else self._shifter.spelt_out(tree)

    def declare(self, name: str, home: str, indices: Sequence[str] = ()) -> None:
        if not NAME.fullmatch(name):
            raise InputError(f"[{home}] '{name}' is not a name. Use letters, digits and _, starting with a letter.")
        if name == "t":
            raise InputError(f"[{home}] 't' is the time. Choose another name.")
        for other, first in self.homes.items() if not name.isascii() or name in self.homes else ():
            if normal(other) == normal(name):
                raise InputError(f"'{name}' is used twice, in [{first}] and in [{home}]. Rename one.")
        self.homes[name] = home
        with located(f"[{home}] {name}"):
            self.groups = self.groups.with_arrays({name: indices}) if indices else self.groups

    def _indices_in(self, home: str, name: str, lines: Lines) -> list[str]:
        """Those of the line that declares a name. Other lines may give some of its entries."""
        known = self.groups.indices
        subscripts = sorted((split_entry(key)[1] for key in lines), key=lambda parts: -len(set(parts) & set(known)))
        if unknown := [part for part in subscripts[0] if part not in known]:
            with located(f"[{home}] {next(iter(lines))}"):
                if not known:
                    raise InputError(
                        f'there is no index. Add [indices], with a line such as {unknown[0]} = ["a", "b"].'
                    )
                raise InputError(
                    f"'{unknown[0]}' is not an index. Declare '{name}' with a line in {', '.join(known)}; further "
                    "lines may then give single groups."
                )
        return subscripts[0]

    @property
    def vocabulary(self) -> Vocabulary:
        hidden = {*self.groups.indices, *(AGES, "integral") * bool(self.age)}
        names = [*(k for k in self.homes if k not in hidden), "t"]
        return Vocabulary(names, self.varying - {self.age}, self.groups, recalls=True, age=self.age)

    def tree(self, place: str, value: Any, running: Sequence[Index] = (), infinite: bool = False) -> Tree:
        spelt = value.strip().lower().replace("∞", "inf") if isinstance(value, str) else value
        if infinite and spelt in ("inf", "+inf", "-inf", math.inf, -math.inf):
            return float(spelt)
        with located(place):
            if isinstance(value, str):
                return self.with_delays_spelt_out(parse(value, self.vocabulary, running))
            if isinstance(value, bool) or not isinstance(value, int | float):
                hint = ' An array needs an index in its key, as in "x[i]".' * isinstance(value, list | dict)
                raise InputError(f"expected a number or an expression in quotes, not {value!r}.{hint}")
            if not abs(value) < 1e308:
                raise InputError("expected a finite number.")
            return float(value)

    def condition(self, place: str, text: object) -> Tree:
        with located(place):
            if not isinstance(text, str):
                raise InputError(f'expected a comparison in quotes, such as "pest >= 20", not {text!r}.')
            return self.with_delays_spelt_out(parse_condition(text, self.vocabulary))

    def left_side(self, place: str, texts: Sequence[str], over: Sequence[Index]) -> tuple[Subscript, ...]:
        with located(place):
            if len(texts) != len(over):
                declared = f"is declared over {', '.join(index.name for index in over)}" if over else "is one number"
                raise InputError(f"it {declared}, so the key needs {len(over) or 'no'} subscripts.")
            found = [self.groups.indices.get(text) for text in texts]
            for index, declared_index in zip(found, over, strict=True):
                if index and index.root != declared_index.root:
                    raise InputError(f"'{index.name}' runs over other groups than '{declared_index.name}'.")
            triples = zip(found, over, texts, strict=True)
            return tuple(Subscript(index, 0 if index else own.position(text)) for index, own, text in triples)

    def parts(self, place: str, left: tuple[Subscript, ...], value: Any, infinite: bool = False) -> Iterator[Part]:
        """A list runs over the first index that is left, and the lists within it over the next."""
        running = [part.running for part in left if part.running]
        if isinstance(value, dict):
            with located(place):
                value = array_from(self.folder, value, list(dict.fromkeys(running))).tolist()
        if not (isinstance(value, list) and running):
            yield Part(left, self.tree(place, value, running, infinite))
            return
        index = running[0]
        if len(value) != index.size:
            raise InputError(f"{place}: expected {index.size} values, one for each '{index.name}', not {len(value)}.")
        for k, item in enumerate(value):
            if len(set(running)) > 1 and not isinstance(item, list):
                raise InputError(f"{place}: expected a list for each '{index.name}', not {item!r}.")
            fixed = tuple(Subscript(None, k) if part.running == index else part for part in left)
            yield from self.parts(f"{place}, {index.name} = {index.labels[k]}", fixed, item, infinite)

    def whole(
        self, place: str, name: str, over: tuple[Index, ...], parts: Sequence[Sequence[Part]], partial: bool = False
    ) -> Whole:
        """From the parts of each line. One that gives fewer entries overrides one that gives more."""
        reaches = []
        for line in parts:
            reaches.append(reach := np.zeros(shape_of(over), dtype=bool))
            for part in line:
                reach[reached_by(part.subscripts)] = True
        order = sorted(range(len(parts)), key=lambda k: -reaches[k].sum())
        given = np.zeros(shape_of(over), dtype=int)
        for reach in (reaches[k] for k in order):
            for twice in np.flatnonzero(reach & (given == reach.sum())):
                raise InputError(f"{place}: two lines give {entries_over(name, over)[twice]}. Keep one.")
            given[reach] = reach.sum()
        ordered = tuple(part for k in order for part in parts[k])
        if partial and not given.all():
            own = [
                index._replace(name=f"{index.root}_{k + 1}") if index in over[:k] else index
                for k, index in enumerate(over)
            ]
            return Whole(over, (Part(tuple(map(Subscript, own)), entry_of(name, own)), *ordered))
        for gap in np.flatnonzero(given == 0):
            raise InputError(f"{place}: no line gives {entries_over(name, over)[gap]}.")
        return Whole(over, ordered)

    def value(self, path: str, name: str, lines: Lines, infinite: bool = False, partial: bool = False) -> Any:
        """A tree; or an array, if all of it is read from a file. If `partial`, the entries left out are its own."""
        over = self.groups.arrays.get(name, ())
        lefts = {key: self.left_side(f"[{path}] {key}", split_entry(key)[1], over) for key in lines}
        (key, first), *others = lines.items()
        running = [part.running for part in lefts[key] if part.running]
        if isinstance(first, dict) and not others and len(set(running)) == len(over):
            with located(f"[{path}] {key}"):
                return array_from(self.folder, first, running)
        if not over:
            return self.tree(f"[{path}] {key}", first, infinite=infinite)
        parts = [list(self.parts(f"[{path}] {key}", lefts[key], value, infinite)) for key, value in lines.items()]
        return self.whole(f"[{path}] {name}", name, over, parts, partial)

    def _over_time(self, home: str, name: str, lines: Lines) -> Table:
        (key, given), *others = lines.items()
        place, over = f"[{home}] {key}", self.groups.arrays.get(name, ())
        if others:
            raise InputError(f"{place}: '{name}' varies in time, so one line must give all of it.")

        def numbers(value: Any) -> Any:
            return list(map(numbers, value)) if isinstance(value, list) else self.number("a time or value", value)

        with located(place):
            return table_from(self.folder, given, over, numbers)

    def number(self, place: str, value: Any) -> float:
        if not isinstance(tree := self.tree(place, value), float):
            raise InputError(f"{place} must be a number or a constant expression.")
        return tree

    def numbers(self, place: str, tree: Tree | np.ndarray, infinite: bool = False) -> Any:
        """The value of a tree that reads no name."""
        if isinstance(tree, float):
            return tree
        values = np.array(tree if isinstance(tree, np.ndarray) else evaluate(tree, {}), dtype=float)
        for bad in np.flatnonzero(np.isnan(values) if infinite else ~np.isfinite(values)):
            entry = f", entry {bad + 1}," * bool(values.ndim)
            raise InputError(f"{place}{entry} is undefined or too large for a number.")
        return values

    def _require_ages(self, place: str, formula: Formula, by_age: bool, has_density: bool) -> None:
        """Refuse what varies with age where one number is meant, and an integral where there is no density yet."""
        aged = set(self.by_age)

        def free(tree: Tree) -> Iterator[str]:
            yield from [tree] if isinstance(tree, str) and tree in aged else ()
            for branch in () if is_call(tree, INTEGRAL) else branches(tree):
                yield from free(branch)

        for name, tree in formula.definitions.items():
            aged |= {name for _ in free(tree)}
        trees = list(formula.trees.values()) if isinstance(formula.trees, dict) else [formula.trees]
        for name in (name for tree in trees for name in free(tree) if not by_age):
            raise InputError(
                f"{place} is one number, but '{name}' varies with age. Put it within integral({self.age}, ...)."
            )
        nodes = (node for tree in (*trees, *formula.definitions.values()) for node in nodes_in(tree))
        if not has_density and any(is_call(node, INTEGRAL) for node in nodes):
            raise InputError(f"{place} cannot hold an integral over age. Work it out, and give it as a parameter.")

    def formula(
        self, place: str, trees: Tree | dict[str, Tree], without: Collection[str] = (), by_age: bool = False
    ) -> Formula:
        """`without` lists the tables whose names, or "t", have no meaning here. Only if `by_age` may it vary so."""
        formula = Formula(trees, self.definitions)
        if self.age:
            self._require_ages(place, formula, by_age, "states" not in without)
        for name in sorted(formula.inputs):
            home = self.homes.get(name, name)
            if home in without or (home == "age" and name != AGES and "states" in without):
                raise InputError(f"{place} cannot depend on '{name}'{f', which is in [{home}]' * (name != 't')}.")
        self.used |= formula.inputs
        return formula

    def function(self, place: str, value: Any, without: Collection[str] = ()) -> Formula:
        return self.formula(place, self.tree(place, value), without)

    def trees(self, path: str, lines: Lines, names: Collection[str], kind: str) -> dict[str, Tree]:
        """The expression, or the array of them, that a table gives for each of some declared names."""
        found = by_name(lines, path, names, kind)
        for key, value in lines.items():
            if isinstance(value, dict):
                raise InputError(f"[{path}] {key}: expected an expression. A table belongs under [parameters].")
        return {name: self.value(path, name, given) for name, given in found.items()}

    def setting(self, place: str, value: Any) -> Any:
        """A number, or a function of the parameters."""
        return self.constant(place, self.tree(place, value, infinite=True))

    def constant(self, place: str, tree: Tree | np.ndarray) -> Any:
        if isinstance(tree, np.ndarray) or not names_in(tree):
            return self.numbers(place, tree, infinite=True)
        formula = self.formula(place, tree, ("states", "controls", "t"))
        return self.numbers(place, formula(), True) if isinstance(tree, Whole) and not formula.inputs else formula

    def initial(self, name: str) -> Any:
        return self.constant(f"[states] {name}", self.value("states", name, self.lines["states"][name], True))

    def pair(self, place: str, value: Any) -> tuple[Any, Any]:
        return self.setting(place, _end(place, value, 0)), self.setting(place, _end(place, value, 1))

    def bounds(self, name: str, path: str, lines: Lines) -> tuple[Any, ...]:
        def side(k: int) -> Lines:
            return {key: _end(f"[{path}] {key}", value, k, name in self.groups.arrays) for key, value in lines.items()}

        return tuple(self.constant(f"[{path}] {name}", self.value(path, name, side(k), True)) for k in (0, 1))


def _end(place: str, value: Any, side: int, grouped: bool = False) -> Any:
    """Of a pair; or, for a list with a pair for each group, of each."""
    if grouped and isinstance(value, list) and value and all(isinstance(item, list) for item in value):
        return [_end(place, item, side, grouped) for item in value]
    if not isinstance(value, list) or len(value) != 2:
        hint = " Decimals take a point, not a comma." * (isinstance(value, list) and len(value) > 2)
        hint = " A list of such pairs gives one for each group." if grouped else hint
        raise InputError(f"{place}: expected [lower, upper], not {value!r}.{hint}")
    return value[side]
