"""Weeks and months as surveillance files write them, and the days that each begins and ends on."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ecojax.core.errors import InputError

Calendar = Literal["iso-weeks", "epi-weeks", "months"]
CALENDARS: tuple[Calendar, ...] = ("iso-weeks", "epi-weeks", "months")
_YEAR = r"(?P<year>1[89]\d\d|20\d\d)"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Each form, and the calendar that it means if no option names one.
_FORMS: tuple[tuple[str, Calendar | None], ...] = (
    (rf"{_YEAR}[-/ _]?w ?(?P<number>\d\d?)", "iso-weeks"),
    (rf"w(?P<number>\d\d?)[-/ ]{_YEAR}", "iso-weeks"),
    (rf"{_YEAR}[-/ _]?m(?P<number>\d\d?)", "months"),
    (rf"{_NAME}[-/ ,]+{_YEAR}", "months"),
    (rf"{_YEAR}[-/ ]{_NAME}", "months"),
    (rf"{_YEAR}[-/_](?P<number>\d\d?)", None),
    (rf"(?P<number>\d\d?)[-/]{_YEAR}", None),
    (rf"{_YEAR}(?P<number>0[1-9]|[1-4]\d|5[0-3])(?:\.0)?", None),
    (rf"{_NAME}[- ](?P<year>\d\d)", None),
)


class Period(NamedTuple):
    """A week or a month of a year. `calendar` is None where its form leaves that open."""

    year: int
    number: int
    calendar: Calendar | None
    is_named: bool = False


def as_period(text: str) -> Period | None:
    for form, meant in _FORMS:
        if parts := re.fullmatch(form, text.strip().lower()):
            name, year = parts.groupdict().get("name"), int(parts["year"])
            numbers = [k for k, month in enumerate(_MONTHS, 1) if month.startswith(name)] if name else [parts["number"]]
            year += 0 if year > 99 else 1900 if year > 68 else 2000
            return Period(year, int(numbers[0]), meant, bool(name)) if numbers else None
    return None


def _first_week(year: int, weeks: Calendar) -> datetime.date:
    """Week 1 holds 4 January. An ISO week begins on Monday, and an epidemiological (MMWR) week on Sunday."""
    fourth = datetime.date(year, 1, 4)
    return fourth - datetime.timedelta((fourth.weekday() + (weeks == "epi-weeks")) % 7)


def days_of(period: Period, meant: Calendar) -> tuple[np.datetime64, np.datetime64] | None:
    """Return its first day and that of the next, or None if the year has no such period."""
    year, number = period[:2]
    if meant == "months":
        if not 1 <= number <= 12:
            return None
        first, length = datetime.date(year, number, 1), calendar.monthrange(year, number)[1]
    else:
        first, length = _first_week(year, meant) + datetime.timedelta(7 * (number - 1)), 7
        if period.is_named or not (number >= 1 and first < _first_week(year + 1, meant)):
            return None
    return np.datetime64(first, "s"), np.datetime64(first + datetime.timedelta(length), "s")


def calendar_of(periods: Sequence[Period], are_weeks: bool = False) -> Calendar:
    """Return the calendar that these periods show, or refuse them if two would space them differently."""
    if len(meant := {period.calendar for period in periods} - {None}) == 1:
        return meant.pop() or "months"
    turns = {(period.year + 1, 1) for period in periods if period.number == 12} & {period[:2] for period in periods}
    if are_weeks or any(period.number > 12 for period in periods):
        iso, epi = ([days_of(period, weeks) for period in periods] for weeks in CALENDARS[:2])
        if None not in iso and None not in epi and len({a[0] - b[0] for a, b in zip(iso, epi, strict=True)}) == 1:  # type: ignore[index]
            return "iso-weeks"
        raise InputError("may be ISO or epidemiological weeks. Say which with --dates iso-weeks or --dates epi-weeks.")
    if any(period.is_named for period in periods) and not turns:
        raise InputError("may be a month of a year, or a day with no year. Give --dates months, or write the years.")
    if turns:
        return "months"
    raise InputError("may be weeks or months. Say which with --dates iso-weeks, --dates epi-weeks or --dates months.")
