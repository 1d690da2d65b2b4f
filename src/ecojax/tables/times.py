"""The time of each row of a table: a number, a date, a week or a month, in one column or in several."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecojax.core.errors import InputError
from ecojax.tables import cells, periods
from ecojax.tables.reader import RawTable
from ecojax.tables.text import name_key


class Times(NamedTuple):
    """Numbers, or dates, with NaN or NaT where a row has none.

    Attributes:
        ends: for weeks and months, whose `values` are their first days, the first day of the next.
    """

    values: np.ndarray
    ends: np.ndarray | None = None

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"


def columns_of_time(table: RawTable, time: str | Sequence[str]) -> list[str]:
    """Return the columns that `time` names: one, or several such as "year,week"."""
    if not isinstance(time, str):
        return list(time)
    return [time] if table.has(time) else [name.strip() for name in time.split(",")]


def _from_parts(table: RawTable, names: list[str]) -> Times:
    named = [f"{month} {year}".removesuffix(".0") for year, month in zip(*map(table.column, names[:2]), strict=True)]
    if len(names) == 2 and not table.holds_numbers(names[1]):
        return Times(*table.periods(names[1], named))
    parts = np.column_stack([table.numbers(name) for name in names])
    for i in np.flatnonzero((parts % 1 > 0).any(axis=1) | (np.abs(parts[:, 0] - 2000) > 200)).tolist():
        table.refuse(names[0], i, f"is not a year of four digits with a whole {names[1]}. Name the year first.")
    texts = [None if np.isnan(row).any() else "-".join(f"{int(part):02}" for part in row) for row in parts]
    if len(names) == 3:
        return Times(table.timestamps(names[2], texts))
    is_monthly = name_key(names[1]).startswith("month") and table.dates not in periods.CALENDARS
    texts = [text and text.replace("-", "m") for text in texts] if is_monthly else texts
    return Times(*table.periods(names[1], texts, are_weeks="week" in name_key(names[1])))


def times_in(table: RawTable, names: list[str], near: np.datetime64 | None) -> Times:
    """Read the columns of time. A spreadsheet's serials of dates around `near` count as dates."""
    if not 1 <= len(names) <= 3:
        raise InputError("The time is one column, or year,week, or year,month, or year,month,day.")
    if len(names) > 1:
        return _from_parts(table, names)
    column = table.column(name := names[0])
    texts = [None if cells.is_missing(cell) else str(cell).strip().removesuffix(".0") for cell in column]
    # Some numbers look like a year and its week by chance.
    are_periods = [(bool(periods.as_period(text)), text.isdigit()) for text in texts if text]
    if (True, False) in are_periods or set(are_periods) == {(True, True)}:
        return Times(*table.periods(name, texts))
    if any(texts) and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text) for text in texts if text):
        return Times(table.timestamps(name, [text and f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]))
    if table.holds_dates(name) or (near is not None and table.holds_serials(name, near)):
        stamps = table.timestamps(name)
        if table.dates != "months":
            return Times(stamps)
        months = stamps.astype("datetime64[M]")
        return Times(months.astype(stamps.dtype), (months + 1).astype(stamps.dtype))
    if table.dates in periods.CALENDARS:
        raise InputError(
            f"{table.place}, column '{name}' has no {table.dates.removeprefix('iso-').removeprefix('epi-')} with their "
            "years. If those have a column of their own, name both, as in --time year,week."
        )
    numbers = table.numbers(name)
    # The weeks or months of two years count up by one, but for a fall to 1.
    steps, top = np.diff(numbers), np.nanmax(numbers, initial=0)
    falls = np.flatnonzero((steps == 1 - top) & (top in (12, 52, 53)))
    if falls.size and 1 not in numbers[: falls[0]] and np.isin(steps, (0, 1, 2, 1 - top)).all():
        table.refuse(name, falls[0] + 1, f"begins a new year. Name the year's column too, as in --time year,{name}.")
    return Times(numbers)
