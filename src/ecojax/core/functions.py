"""The one list of the functions that a user has given a problem. Every analysis of a problem calls them from here."""

from __future__ import annotations

import enum
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from jax import Array

from ecojax.core.cells import CellModel
from ecojax.core.model import at_time
from ecojax.core.moments import with_times_read
from ecojax.core.named import Named
from ecojax.core.readings import rates_of, values_at
from ecojax.core.roster import shaped
from ecojax.core.values import Frozen

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


class Role(enum.Flag):
    """What a function of the time and the states is for."""

    CONDITION = enum.auto()
    RATES = enum.auto()
    INFECTIONS = enum.auto()
    RUNNING_COST = enum.auto()
    TOTAL = enum.auto()
    ALWAYS = enum.auto()
    FINAL = enum.auto()
    PULSE = enum.auto()
    TERMINAL_COST = enum.auto()
    INTEGRATED = RATES | RUNNING_COST | TOTAL
    ANY = CONDITION | INTEGRATED | INFECTIONS | ALWAYS | FINAL | PULSE | TERMINAL_COST


def functions_of(problem: Problem) -> Iterator[tuple[Role, str, Frozen]]:
    """Yield the role, the owner's name and the function, for each that is not a method of the model."""
    listed = [
        *((Role.CONDITION, pulse.name, pulse.when) for pulse in problem.pulses),
        (Role.RUNNING_COST, "", problem.running_cost),
        *((Role[constraint.kind.upper()], constraint.name, constraint.quantity) for constraint in problem.constraints),
        *((Role.PULSE, pulse.name, part) for pulse in problem.pulses for part in (pulse.change, pulse.cost)),
        (Role.TERMINAL_COST, "", problem.terminal_cost),
    ]
    return ((role, name, function) for role, name, function in listed if function is not None)


def call_functions(
    problem: Problem, roles: Role, t: Array, x: Named, u: Named, final: tuple[Named, Named] | None = None
) -> list[object]:
    """Return the results of the functions that have these roles. Those of the pulses' conditions come first.

    Args:
        final: for final constraints, the states at the end and those to give for any earlier time. Both default to `x`.
    """
    model, p = at_time(problem.model, t), values_at(problem, t)

    def result(role: Role, name: str, function: Frozen) -> object:
        if role is Role.CONDITION:
            return shaped(f"The condition of '{name}'", function(t, x, p), ())
        if role is Role.FINAL:
            return with_times_read(name, function, t, *(final or (x, x)), p)
        return function(t, x, p) if role is Role.TERMINAL_COST else function(t, x, u, p)

    own: list[object] = [rates_of(problem, t, x, u)] if Role.RATES in roles else []
    own += model._cell_terms(t, x, u) if Role.RATES in roles and isinstance(model, CellModel) else []
    own += [model.infections(t, x, u)] if Role.INFECTIONS in roles else []
    results = [result(*entry) for entry in functions_of(problem) if entry[0] in roles] + own
    return [Named(each) if isinstance(each, Mapping) else each for each in results]


def with_stand_ins(problem: Problem, x: Named, level: Array) -> Named:
    """Add to the named states whatever else a model with cells shows its functions."""
    return Named(vars(x) | model._stand_ins(level)) if isinstance(model := problem.model, CellModel) else x
