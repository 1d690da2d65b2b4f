"""Controls from a table, such as the one that `solve` writes."""

import os
from typing import TYPE_CHECKING

import numpy as np

from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError
from ecojax.core.groups import by_array, split_entry
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, known_bounds, resolve
from ecojax.core.values import is_traced
from ecojax.tables.reader import RawTable
from ecojax.tables.text import name_key

if TYPE_CHECKING:
    import pandas as pd


def slope_column(control: str) -> str:
    return f"slope_{control}"


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def _free_controls(problem: Problem) -> list[str]:
    entries = controls_of(problem).entries
    if is_traced([resolve(problem, end) for name in problem.bounds for end in problem.bounds[name]]):
        return list(entries)
    return [name for name, lower, upper in zip(entries, *known_bounds(problem), strict=True) if lower != upper]


def read_schedule(problem: Problem, source: "str | os.PathLike[str] | pd.DataFrame") -> Schedule:
    """Read a schedule whose times are under `time` or `t`, or else come first. Only a held control may be missing.

    A column under the name of a control over groups serves each group that has none of its own.
    """
    free = _free_controls(problem)
    if not free:
        raise InputError("The problem has no control that a table could set.")
    table = RawTable(source, list(dict.fromkeys([*free, *by_array(free)])))
    headers = {name_key(header): header for header in table.header}
    time = headers.get(name_key("time"), headers.get(name_key("t"), table.header[0]))
    if name_key(time) in map(name_key, [*problem.bounds, *free]):
        raise InputError(f"{table.place} has no column of times. Name it 'time'.")

    def column(entry: str) -> str:
        whole = split_entry(entry)[0]
        return whole if name_key(entry) not in headers and name_key(whole) in headers else entry

    times, values = table.filled(time), {name: table.filled(column(name)) for name in free}
    # A pulse has two rows, of which the second holds from then on.
    kept = np.append(np.diff(times) != 0, True) | (not problem.pulses)
    for backwards in np.flatnonzero((np.diff(times) <= 0) & kept[:-1]).tolist():
        table.refuse(time, backwards + 1, "is not later than the time above it. Sort the rows, with one for each time.")
    if not is_traced(problem.start) and times[0] > problem.start + 1e-9 * np.abs(times).max():
        table.refuse(time, 0, f"is after the start, {problem.start:g}. Add a row for the start.")
    taken = {*problem.bounds, *problem.initial}
    sloping = [name for name in free if name_key(slope_column(name)) in headers and slope_column(name) not in taken]
    slopes = {name: table.filled(slope_column(name))[kept] for name in sloping}
    return Schedule(times[kept], {name: values[name][kept] for name in free}, slopes)
