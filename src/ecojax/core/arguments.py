"""Checking and converting the arguments of a problem."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ecojax.core.constraint import Constraint
from ecojax.core.copies import with_fields
from ecojax.core.entries import as_array_setting
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import Groups, Index
from ecojax.core.values import Frozen, as_number


def for_each(kind: str, what: str, names: Sequence[str], given: object) -> dict[str, object]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"Give each {kind}'s {what} by name, as in dict({names[0] if names else 'x'}=...).")
    given = given or {}
    require_known(kind, given, names)
    for name in names:
        if name not in given:
            raise InputError(f"The {kind} '{name}' has no {what}.")
    return {name: given[name] for name in names}


def as_pair(what: str, value: Any, *, infinite: bool, indices: Sequence[Index] = ()) -> tuple[Any, Any]:
    if not (isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1) or len(value) != 2:
        raise InputError(f"{what} must be a pair (lower, upper), not {value!r}.")
    lower, upper = (as_array_setting(what, value[i], indices, infinite=infinite) for i in (0, 1))
    return lower, upper


def as_groups(groups: object, dims: object) -> Groups:
    if not isinstance(dims, Mapping | None):
        raise InputError('Give dims by name, as in dict(S="age", contacts=("age", "age")).')
    return Groups.declared({} if groups is None else groups).with_arrays(dims or {})


def as_function(what: str, function: Any, arguments: str) -> Frozen | None:
    if function is None or isinstance(function, Frozen):
        return function
    try:
        inspect.signature(function).bind(*arguments.split(", "))
    except TypeError:
        raise InputError(f"{what} must be a function of ({arguments}).") from None
    return Frozen(function)


def named_constraints(constraints: object, groups: Groups) -> tuple[Constraint, ...]:
    if not isinstance(constraints, tuple | list) or not all(isinstance(c, Constraint) for c in constraints):
        raise InputError("constraints must be a list of ecojax.Constraint.")
    named: dict[str, Constraint] = {}
    for number, constraint in enumerate(constraints, start=1):
        name = constraint.name or f"{constraint.kind} {number}"
        as_function(f"The quantity of '{name}'", constraint.quantity.function, _SIGNATURES[constraint.kind])
        if name in named:
            raise InputError(f"Two constraints are named '{name}'.")
        indices = groups.over(f"'{name}'", constraint.over)
        limits = {
            side: as_array_setting(f"The limit of '{name}'", limit, indices)
            for side in ("at_least", "at_most", "equal_to")
            if indices and (limit := getattr(constraint, side)) is not None
        }
        named[name] = with_fields(constraint, name=name, **limits)
    return tuple(named.values())


_SIGNATURES = {"always": "t, x, u, p", "total": "t, x, u, p", "final": "t, x, p"}


def as_periods(periods: object) -> float | tuple[float, ...] | None:
    if periods is None:
        return None
    times = as_number("periods", periods, scalar=False)
    if times.ndim > 1 or (times <= 0 if times.ndim == 0 else (np.diff(times) <= 0).any()):
        raise InputError(f"periods must be a positive length or a list of increasing times, not {periods}.")
    return float(times) if times.ndim == 0 else tuple(times.tolist())


def as_labels(labels: object, groups: Groups, names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    if not isinstance(labels, Mapping) or not all(isinstance(words, str) for words in labels.values()):
        raise InputError('Each label must be text in quotes, as in S = "Susceptible people".')
    known = [*names, "cost", "R0", "burden", "spending", "population"]
    return tuple(zip(groups.known("name in labels:", labels, known), labels.values(), strict=True))
