"""From a TOML model file to a `Problem`."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, located, require_known
from ecojax.core.groups import by_array, entry_name
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import normal, parse_relation
from ecojax.expressions.tree import Call, Tree, free_indices, whole_over
from ecojax.files.age import FileAgeModel, read_age
from ecojax.files.claims import read_claims
from ecojax.files.entries import Entries, table
from ecojax.files.file_model import FileModel
from ecojax.files.noise import read_noise
from ecojax.files.observations import read_observations, read_priors
from ecojax.files.pulses import read_choices, read_pulses
from ecojax.files.toml import read_toml
from ecojax.structure.lags import lags_of
from ecojax.structure.noise import noise_of

_TABLES = (
    "indices",
    "states",
    "controls",
    "parameters",
    "definitions",
    "equations",
    "problem",
    "constraints",
    "infections",
    "claims",
    "labels",
    "pulses",
    "choose",
    "history",
    "observations",
    "priors",
    "noise",
    "age",
)
_SETTINGS = (
    *("horizon", "start", "sense", "running", "terminal", "periods", "period"),
    *("burden", "spending", "on_off", "switches"),
)
_SENSES = {"minimise": "minimize", "min": "minimize", "maximise": "maximize", "max": "maximize"}


def read_model(path: str | os.PathLike[str]) -> Problem:
    document = read_toml(path)
    with located(str(path)):
        require_known("table", document, ["title", *_TABLES])
        entries = Entries(document, Path(path).parent)
        if not (entries.states or entries.age):
            raise InputError("there is no state. Add [states], with lines of name = initial value.")
        pulses, choose = read_pulses(document, entries), read_choices(document, entries)
        arguments = dict(
            model=_model(document, entries, pulses),
            pulses=pulses,
            choose=choose,
            history=entries.history,
            initial={name: entries.initial(name) for name in entries.states},
            bounds={name: entries.bounds(name, "controls", lines) for name, lines in entries.lines["controls"].items()},
            groups=entries.groups.as_declared(),
            dims={
                name: [index.name for index in indices]
                for name, indices in entries.groups.arrays.items()
                if name not in entries.definitions
            },
            constraints=(constraints := _constraints(document, entries, by_array(choose))),
            title=str(document.get("title", "")),
            labels=table(document, "labels"),
            observations=read_observations(document, entries),
            priors=read_priors(document, entries),
            noise=read_noise(entries),
            **_settings(document, entries),
        )
        unused = [name for name in (*entries.parameters, *entries.controls) if name not in entries.used]
        problem = Problem(**arguments, claims=read_claims(document, entries, constraints))  # type: ignore[arg-type]
        lags_of(problem)
        if problem.noise:
            noise_of(problem)
    if document.get("history") and not has_delays(problem):
        warnings.warn(f"{path}: nothing is read with a delay, so [history] has no effect.", stacklevel=3)
    for name in unused:
        warnings.warn(f"{path}: nothing uses '{name}' from [{entries.homes[name]}].", stacklevel=3)
    return problem


def _model(document: dict[str, Any], entries: Entries, pulses: list[Pulse]) -> FileModel:
    """A state that pulses change needs no equation; nor does any, if there are pulses and no equations."""
    equations = entries.trees("equations", table(document, "equations"), entries.states, "state")
    infections = entries.trees("infections", table(document, "infections"), entries.states, "state")
    changed = {name for pulse in pulses if pulse.change for name in pulse.change.function.trees}  # type: ignore[attr-defined]
    resting = entries.states if pulses and not equations else changed
    equations |= {name: 0.0 for name in entries.states if name in resting and name not in equations}
    for name in entries.states:
        if name not in equations:
            key = entry_name(name, (index.name for index in entries.groups.arrays.get(name, ())))
            key = key if key == name else f'"{key}"'
            raise InputError(f"the state '{name}' has no equation. Add {key} = \"...\" under [equations].")
    fields: dict[str, Any] = dict(
        parameters=Named(entries.parameters),
        states=entries.states,
        controls=entries.controls,
        equations=entries.formula("[equations]", equations),
        new_infections=entries.formula("[infections]", infections),
        definitions=Formula({name: name for name in entries.definitions}, entries.definitions),
    )
    return FileAgeModel(**fields, **read_age(document, entries)) if entries.age else FileModel(**fields)


def _settings(document: dict[str, Any], entries: Entries) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, value in table(document, "problem", _SETTINGS).items():
        place = f"[problem] {key}"
        if key == "horizon":
            settings[key] = entries.pair(place, value) if isinstance(value, list) else entries.setting(place, value)
        elif key == "period":
            settings[key] = entries.setting(place, value)
        elif key in ("on_off", "switches"):
            settings[key] = value
        elif key == "sense":
            sense = normal(str(value)).lower()
            settings[key] = _SENSES.get(sense, sense)
        elif key == "periods" and isinstance(value, list):
            settings[key] = [entries.number(place, time) for time in value]
        elif key in ("start", "periods"):
            settings[key] = entries.number(place, value)
        else:
            name = f"{key}_cost" if key in ("running", "terminal") else key
            settings[name] = entries.function(place, value, ["controls"] * (key == "terminal"))
    return settings


def _constraints(document: dict[str, Any], entries: Entries, chosen: Collection[str]) -> list[Constraint]:
    constraints = []
    for kind, texts in table(document, "constraints", ("always", "final", "total")).items():
        texts = [texts] if isinstance(texts, str) else texts
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise InputError(f'[constraints] {kind} must be a list in quotes, such as ["x <= 1"].')
        for text in dict.fromkeys(texts):
            constraints += _constraint(kind, text, entries, chosen)
    return constraints


def _constraint(kind: Any, text: str, entries: Entries, chosen: Collection[str]) -> list[Constraint]:
    place, name = f"[constraints] {kind}", f"{kind} {' '.join(text.split())}"
    with located(place):
        sides, relations = parse_relation(text, entries.vocabulary._replace(at_fixed_times=kind == "final"))
    ways = {relation[0] for relation in relations}
    if len(ways) != 1 or len(relations) > (1 if "=" in ways else 2):
        raise InputError(f"{place}: '{text}' must read a <= b, a >= b, a == b or a <= b <= c.")
    sides = list(map(entries.with_delays_spelt_out, sides))
    sides = sides[::-1] if ">" in ways else sides
    over = tuple(dict.fromkeys(index for side in sides for index in free_indices(side)))
    with located(f"{place} {text}"):
        entries.groups.over("it", [index.name for index in over])
    constants = set(entries.parameters) - entries.timed
    fixed = [Formula(side, entries.definitions).inputs <= constants for side in sides]
    if all(fixed):
        # Only a relation among chosen constants can then be meant.
        constants -= set(chosen)
        fixed = [Formula(side, entries.definitions).inputs <= constants for side in sides]
        kind = "final" if kind == "total" else kind

    def build(quantity: Tree, name: str, **limits: Tree) -> Constraint:
        if "=" in ways:
            limits = dict(equal_to=next(iter(limits.values())))
        formula = entries.formula(place, whole_over(over, quantity), ["controls"] * (kind == "final"))
        if formula.inputs <= constants:
            raise InputError(f"{place}: '{text}' holds no state, control or time, so nothing can change it.")
        settings = {side: entries.constant(place, whole_over(over, limit)) for side, limit in limits.items()}
        return Constraint(kind, formula, name=name, over=[index.name for index in over], **settings)

    def link(i: int, name: str) -> Constraint:
        if fixed[i + 1]:
            return build(sides[i], name, at_most=sides[i + 1])
        if fixed[i]:
            return build(sides[i + 1], name, at_least=sides[i])
        return build(Call("+", (sides[i], Call("negate", (sides[i + 1],)))), name, at_most=0.0)

    if fixed == [True, False, True]:
        return [build(sides[1], name, at_least=sides[0], at_most=sides[2])]
    return [link(0, name)] if len(sides) == 2 else [link(0, f"{name} (lower)"), link(1, f"{name} (upper)")]
