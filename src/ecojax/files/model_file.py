"""From a TOML model file to a `Problem`."""

import os
import warnings
from typing import Any

from ecojax.core.claims import Claims
from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, located, require_known
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.expressions.formula import Formula, in_order
from ecojax.expressions.parser import normal, parse_relation
from ecojax.expressions.tree import Call, Tree
from ecojax.files.entries import Entries, table
from ecojax.files.file_model import FileModel
from ecojax.files.toml import read_toml

_TABLES = (
    "states",
    "controls",
    "parameters",
    "definitions",
    "equations",
    "problem",
    "constraints",
    "infections",
    "claims",
)
_SETTINGS = ("horizon", "start", "sense", "running", "terminal", "periods", "burden", "spending")
_CLAIMS = ("costates", "adjoint", "transversality", "controls", "equilibria", "jacobian", "R0")
_SENSES = {"minimise": "minimize", "min": "minimize", "maximise": "maximize", "max": "maximize"}


def read_model(path: str | os.PathLike[str]) -> Problem:
    document = read_toml(path)
    with located(str(path)):
        require_known("table", document, ["title", *_TABLES])
        entries = Entries(document)
        if not entries.states:
            raise InputError("there is no state. Add [states], with lines of name = initial value.")
        arguments = dict(
            model=_model(document, entries),
            initial={k: entries.setting(f"[states] {k}", v) for k, v in document["states"].items()},
            bounds={k: entries.pair(f"[controls] {k}", v) for k, v in table(document, "controls").items()},
            constraints=_constraints(document, entries),
            title=str(document.get("title", "")),
            **_settings(document, entries),
        )
        unused = [name for name in (*entries.parameters, *entries.controls) if name not in entries.used]
        problem = Problem(**arguments, claims=_claims(document, entries))  # type: ignore[arg-type]
    for name in unused:
        warnings.warn(f"{path}: nothing uses '{name}' from [{entries.homes[name]}].", stacklevel=3)
    return problem


def _model(document: dict[str, Any], entries: Entries) -> FileModel:
    equations = table(document, "equations", entries.states, "state")
    for name in entries.states:
        if name not in equations:
            raise InputError(f"the state '{name}' has no equation. Add {name} = \"...\" under [equations].")
    return FileModel(
        parameters=Named(entries.parameters),
        states=entries.states,
        controls=entries.controls,
        equations=entries.functions("equations", equations),
        new_infections=entries.functions("infections", table(document, "infections", entries.states, "state")),
        definitions=Formula({name: name for name in entries.definitions}, entries.definitions),
    )


def _settings(document: dict[str, Any], entries: Entries) -> dict[str, Any]:
    def number(place: str, value: Any) -> float:
        if not isinstance(tree := entries.tree(place, value), float):
            raise InputError(f"{place} must be a number or a constant expression.")
        return tree

    settings: dict[str, Any] = {}
    for key, value in table(document, "problem", _SETTINGS).items():
        place = f"[problem] {key}"
        if key == "horizon":
            settings[key] = entries.pair(place, value) if isinstance(value, list) else entries.setting(place, value)
        elif key == "sense":
            sense = normal(str(value)).lower()
            settings[key] = _SENSES.get(sense, sense)
        elif key == "periods" and isinstance(value, list):
            settings[key] = [number(place, time) for time in value]
        elif key in ("start", "periods"):
            settings[key] = number(place, value)
        else:
            name = f"{key}_cost" if key in ("running", "terminal") else key
            settings[name] = entries.function(place, value, ["controls"] * (key == "terminal"))
    return settings


def _constraints(document: dict[str, Any], entries: Entries) -> list[Constraint]:
    constraints = []
    for kind, texts in table(document, "constraints", ("always", "final", "total")).items():
        texts = [texts] if isinstance(texts, str) else texts
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise InputError(f'[constraints] {kind} must be a list in quotes, such as ["x <= 1"].')
        for text in dict.fromkeys(texts):
            constraints += _constraint(kind, text, entries)
    return constraints


def _constraint(kind: Any, text: str, entries: Entries) -> list[Constraint]:
    place, name = f"[constraints] {kind}", f"{kind} {' '.join(text.split())}"
    with located(place):
        sides, relations = parse_relation(text, entries.names, entries.varying)
    ways = {relation[0] for relation in relations}
    if len(ways) != 1 or len(relations) > (1 if "=" in ways else 2):
        raise InputError(f"{place}: '{text}' must read a <= b, a >= b, a == b or a <= b <= c.")
    sides = sides[::-1] if ">" in ways else sides
    fixed = [Formula(side, entries.definitions).inputs <= set(entries.parameters) for side in sides]

    def build(quantity: Tree, name: str, **limits: Tree) -> Constraint:
        if "=" in ways:
            limits = dict(equal_to=next(iter(limits.values())))
        formula = entries.formula(place, quantity, ["controls"] * (kind == "final"))
        if formula.inputs <= set(entries.parameters):
            raise InputError(f"{place}: '{text}' holds no state, control or time, so nothing can change it.")
        return Constraint(kind, formula, name=name, **{k: entries.constant(place, v) for k, v in limits.items()})

    def link(i: int, name: str) -> Constraint:
        if fixed[i + 1]:
            return build(sides[i], name, at_most=sides[i + 1])
        if fixed[i]:
            return build(sides[i + 1], name, at_least=sides[i])
        return build(Call("+", (sides[i], Call("negate", (sides[i + 1],)))), name, at_most=0.0)

    if fixed == [True, False, True]:
        return [build(sides[1], name, at_least=sides[0], at_most=sides[2])]
    return [link(0, name)] if len(sides) == 2 else [link(0, f"{name} (lower)"), link(1, f"{name} (upper)")]


def _claims(document: dict[str, Any], entries: Entries) -> Claims | None:
    claims = table(document, "claims", _CLAIMS)
    if not claims:
        return None
    costates = table(claims, "claims.costates", entries.states, "state")
    for costate in costates.values():
        entries.declare(str(costate), "claims.costates")
        entries.varying.add(costate)

    def functions(path: str, parent: dict[str, Any], keys: Any, kind: str, *without: str) -> dict[str, Formula]:
        return {k: entries.function(f"[{path}] {k}", v, without) for k, v in table(parent, path, keys, kind).items()}

    rows = table(claims, "claims.jacobian", entries.states, "state")
    equilibria = table(claims, "claims.equilibria")
    start = entries.tree("[problem] start", table(document, "problem").get("start", 0))
    constant = ("states", "controls", "claims.costates", "t")
    return Claims(
        costates=costates,
        adjoint=functions("claims.adjoint", claims, list(costates.values()), "costate"),
        transversality=functions(
            "claims.transversality", claims, list(costates.values()), "costate", "controls", "claims.costates"
        ),
        controls=functions("claims.controls", claims, entries.controls, "control"),
        equilibria={name: _equilibrium(name, equilibria, entries, start) for name in equilibria},
        jacobian={
            (row, column): entry
            for row in rows
            for column, entry in functions(
                f"claims.jacobian.{row}", rows, entries.states, "state", "claims.costates"
            ).items()
        },
        R0=entries.function("[claims] R0", claims["R0"], constant) if "R0" in claims else None,
    )


def _equilibrium(name: str, equilibria: dict[str, Any], entries: Entries, start: Tree) -> Formula:
    """One component may be written in terms of the others."""
    place = f"[claims.equilibria] {name}"
    given = table({"equilibria": equilibria[name]}, "claims.equilibria", entries.states, "state")
    for state in entries.states:
        if state not in given:
            raise InputError(f"{place} gives no value for '{state}'.")
    trees = {state: entries.tree(f"{place}.{state}", value) for state, value in given.items()}
    with located(place):
        known = in_order({**entries.definitions, **trees, **dict.fromkeys(entries.controls, 0.0), "t": start})
        formula = Formula({state: state for state in entries.states}, known)
        require_known("parameter", formula.inputs, entries.parameters)
    return formula
