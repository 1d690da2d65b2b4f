"""From the numbers, dates, weeks or months of a table to the model's time, and back."""

import dataclasses
from typing import Literal

import numpy as np

from ecojax.core.errors import InputError
from ecojax.tables import cells, periods

Unit = Literal["hour", "day", "week", "month", "year"]
_DAYS = dict(hour=1 / 24, day=1, week=7, month=365.2425 / 12, year=365.2425)
_DAY = np.timedelta64(1, "D")


def as_moment(what: str, given: object, dates: str | None) -> np.datetime64:
    """Read a date, or the first day of a week or a month, that an option gives."""
    if period := periods.as_period(str(given)):
        meant = next((calendar for calendar in periods.CALENDARS if calendar == dates), period.calendar)
        if meant and (days := periods.days_of(period, meant)):
            return days[0]
    date = cells.as_date(given.item() if isinstance(given, np.datetime64) else given, True)
    if date is None or (isinstance(given, str) and date != cells.as_date(given, False)):
        raise InputError(f"Write {what} as year-month-day, as in 2020-04-03, not {given!r}.")
    return np.datetime64(date, "s")


@dataclasses.dataclass(frozen=True)
class Clock:
    """How a table's times are counted.

    Attributes:
        origin: the date of the model's `start`, or None if the table has the model's own times.
        dates: the calendar in which an option's weeks are read.
        is_monthly: whether each row is a month, which a time in months or years then counts as a twelfth of a year.
    """

    start: float
    origin: np.datetime64 | None = None
    unit: Unit = "day"
    dates: str | None = None
    is_monthly: bool = False

    def _months(self, stamps: np.ndarray | np.datetime64) -> np.ndarray:
        month = stamps.astype("datetime64[M]")
        length = (month + 1).astype("datetime64[s]") - month
        return (month - np.datetime64(0, "M")) / np.timedelta64(1, "M") + (stamps - month) / length

    def times(self, stamps: np.ndarray) -> np.ndarray:
        if self.origin is None:
            return stamps
        if self.is_monthly and self.unit in ("month", "year"):
            return self.start + (self._months(stamps) - self._months(self.origin)) * _DAYS["month"] / _DAYS[self.unit]
        return self.start + (stamps - self.origin) / _DAY / _DAYS[self.unit]

    def stamp(self, what: str, given: object) -> np.ndarray:
        """Read a time that an option gives, as the table would have it."""
        if self.origin is not None:
            return np.array(as_moment(what, given, "months" if self.is_monthly else self.dates))
        if (number := cells.as_float(given, ".")) is None or not np.isfinite(number):
            raise InputError(f"The table's times are numbers, so {what} must be one too, not {given!r}.")
        return np.array(number)

    def after(self, last: np.ndarray, spacing: np.ndarray, count: int) -> np.ndarray:
        """Return `last` and so many later stamps."""
        steps = np.arange(count + 1)
        return (last.astype("datetime64[M]") + steps).astype(last.dtype) if self.is_monthly else last + spacing * steps
