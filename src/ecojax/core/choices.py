"""What `solve` decides besides the course of the controls: constants, and controls that are on or off."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

from ecojax.core.arguments import as_pair
from ecojax.core.errors import InputError, require_count, require_known
from ecojax.core.groups import Groups, entries_over
from ecojax.core.named import Named
from ecojax.core.readings import resolve, values_at
from ecojax.core.roster import flat, shaped
from ecojax.core.values import Table, is_traced

if TYPE_CHECKING:
    from ecojax.core.problem import Problem

MOST_CHOSEN = 64


def as_choices(choose: object, groups: Groups, values: Named) -> Named:
    if not isinstance(choose, Mapping | None):
        raise InputError("Give choose by name, as in dict(dose=(0, 1)).")
    given = vars(Named(choose or {}))
    names = groups.known("parameter or initial value to choose", given, values)
    for name in names:
        whole, place = groups.locate(name)
        if place and whole in names:
            raise InputError(f"Both '{whole}' and its entry '{name}' are chosen. Keep one.")
    return Named(
        (name, as_pair(f"The range of '{name}'", ends, infinite=True, indices=groups.arrays.get(name, ())))
        for name, ends in zip(names, given.values(), strict=True)
    )


def as_on_off(on_off: object, switches: object, controls: Sequence[str]) -> tuple[tuple[str, ...], int | None]:
    names = (on_off,) if isinstance(on_off, str) else on_off
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise InputError('on_off must be a list of the names of controls, such as ["spray"].')
    require_known("control in on_off:", names, controls)
    if switches is not None and not names:
        raise InputError("switches limits controls that are on or off. Name them in on_off.")
    return tuple(dict.fromkeys(names)), None if switches is None else require_count("switches", switches, 0, 1000)


def chosen_entries(problem: Problem) -> tuple[str, ...]:
    arrays = problem._groups.arrays
    return tuple(entry for name in problem.choose for entry in entries_over(name, arrays.get(name, ())))


def check_choices(problem: Problem) -> None:
    for name in problem.choose:
        whole = problem._groups.locate(name)[0]
        value = problem.values[whole]
        is_number = getattr(value, "shape", None) in ((), problem._groups.shape(whole)) and not isinstance(value, Table)
        if not (is_number or whole in problem.initial):
            raise InputError(f"'{name}' is not a constant, so it cannot be chosen. Make it a control.")
    if (count := len(chosen_entries(problem))) > MOST_CHOSEN:
        raise InputError(f"At most {MOST_CHOSEN} constants can be chosen, not {count}. Make them controls.")
    for name in problem.on_off:
        ends = [resolve(problem, end) for end in problem.bounds[name]]
        if not is_traced(ends) and not all(np.isfinite(end).all() for end in ends):
            raise InputError(f"'{name}' is on or off, so both its bounds must be finite.")


def chosen_vector(problem: Problem) -> Float[Array, " chosen"]:
    """Return the values that the problem now gives its chosen constants, as one vector."""
    values = values_at(problem, problem.start) if problem.choose else Named()
    return flat(values[name] for name in problem.choose)


def chosen_bounds(problem: Problem) -> tuple[Float[Array, " chosen"], Float[Array, " chosen"]]:
    def side(k: int) -> Array:
        return flat(
            shaped(f"A limit on '{name}'", resolve(problem, problem.choose[name][k]), problem._groups.shape(name))
            for name in problem.choose
        )

    return side(0), side(1)


def with_chosen(problem: Problem, vector: Array | np.ndarray) -> Problem:
    if not problem.choose:
        return problem
    values, begin = {}, 0
    for name in problem.choose:
        shape = problem._groups.shape(name)
        size = int(np.prod(shape))
        values[name], begin = vector[begin : begin + size].reshape(shape), begin + size
    return problem.replace(**values)
