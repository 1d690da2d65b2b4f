"""Controls from a table, such as the one that `solve` writes."""

import os
from typing import TYPE_CHECKING

import numpy as np

from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, resolve
from ecojax.core.values import is_traced
from ecojax.tables.reader import RawTable
from ecojax.tables.text import name_key

if TYPE_CHECKING:
    import pandas as pd


def slope_column(control: str) -> str:
    return f"slope_{control}"


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def _is_held(problem: Problem, control: str) -> bool:
    lower, upper = (resolve(problem, end) for end in problem.bounds[control])
    return not is_traced((lower, upper)) and bool(lower == upper)


def read_schedule(problem: Problem, source: "str | os.PathLike[str] | pd.DataFrame") -> Schedule:
    """The times are under `time` or `t`, or else in the first column. Only a control held constant may be left out."""
    free = [name for name in problem.bounds if not _is_held(problem, name)]
    if not free:
        raise InputError("The problem has no control that a table could set.")
    table = RawTable(source, free)
    headers = {name_key(header): header for header in table.header}
    time = headers.get(name_key("time"), headers.get(name_key("t"), table.header[0]))
    if name_key(time) in map(name_key, problem.bounds):
        raise InputError(f"{table.place} has no column of times. Name it 'time'.")

    def filled(name: str) -> np.ndarray:
        values = table.numbers(name)
        for gap in np.flatnonzero(np.isnan(values)).tolist():
            table.refuse(name, gap, "is empty. Give every row a time and a value for each control.")
        return values

    times, values = filled(time), {name: filled(name) for name in free}
    for backwards in np.flatnonzero(np.diff(times) <= 0).tolist():
        table.refuse(time, backwards + 1, "is not later than the time above it. Sort the rows, with one for each time.")
    if not is_traced(problem.start) and times[0] > problem.start + 1e-9 * np.abs(times).max():
        table.refuse(time, 0, f"is after the start, {problem.start:g}. Add a row for the start.")
    taken = {*problem.bounds, *problem.initial}
    sloping = [name for name in free if slope_column(name) in table.header and slope_column(name) not in taken]
    return Schedule(times, values, {name: filled(slope_column(name)) for name in sloping})
