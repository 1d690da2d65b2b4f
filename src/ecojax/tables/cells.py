"""Numbers and dates as people write them in tables. Where a form has two readings, none is guessed."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "#n/a",
    "<na>",
    "nat",
    "-",
    "–",
    "—",
    ".",
    "..",
    "?",
    "missing",
}
_PLAIN = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T]+(\d.*))?")
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else cell is None or str(cell).lower() in _MISSING


def as_float(cell: Any, decimal: str) -> float | None:
    """None unless the cell is a number written with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number) and not isinstance(cell, bool) else None
    text, mark, group = (
        cell.translate(_PLAIN).strip(),
        re.escape(decimal),
        "[, ']" if decimal == "." else "[. ']",
    )
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    if not re.fullmatch(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?", text):
        return None
    try:
        return float(re.sub(group, "", text).replace(",", "."))
    except ValueError:
        return None


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that some cell can only be read with."""
    readings = (
        [mark for mark in ".," if as_float(cell, mark) is not None] for cell in set(cells) if isinstance(cell, str)
    )
    return {marks[0] for marks in readings if len(marks) == 1}


def has_two_readings(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TWO_READINGS.fullmatch(cell.translate(_PLAIN).strip()))


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return hasattr(cell, "year")
    named = _MONTH.search(cell) and re.search(r"\d", cell) and len(re.findall(r"[^\W\d]{3,}", cell)) <= 2
    return bool(named or _NUMERIC_DATE.fullmatch(cell.strip()) or re.fullmatch(r"\d{4}-\d\d", cell.strip()))


def is_value(cell: Any) -> bool:
    return is_date(cell) or any(as_float(cell, mark) is not None for mark in ".,")


def as_date(cell: Any, day_first: bool) -> Any:
    """A pandas timestamp, or None."""
    import pandas as pd

    if isinstance(cell, str) and (parts := _NUMERIC_DATE.fullmatch(cell.strip())):
        first, second, third, clock = parts.groups()
        year, month, day = (
            (first, second, third)
            if len(first) == 4
            else (third, second, first)
            if day_first
            else (third, first, second)
        )
        year = year if len(year) == 4 else str(int(year) + (1900 if int(year) > 68 else 2000))
        if int(month) > 12:
            return None
        cell = f"{year}-{int(month):02}-{int(day):02} {clock or ''}"
    try:
        stamp = pd.Timestamp(cell) if is_date(cell.strip() if isinstance(cell, str) else cell) else None
    except (ValueError, OverflowError):
        return None
    return stamp if stamp is None or stamp.tzinfo is None else stamp.tz_convert(None)
