"""Numbers and dates as people write them in tables. Where a form has two readings, none is guessed."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ecojax.core.characters import HALF_WIDTH
from ecojax.tables.periods import as_period

if TYPE_CHECKING:
    import pandas as pd

UNCOMPUTED = "#FORMULA!"
"""It stands for a formula whose value the workbook does not hold."""
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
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
# What spreadsheets call #N/A in other languages.
_NOT_AVAILABLE = {
    *("#n/a", "#nv", "#n/d", "#n/b", "#n/v", "#i/t", "#н/д", "#δ/υ", "#yok", "#brak", "#n/d!", "#saknas!"),
    *("#puuttuu!", "#hiányzik", "#není_k_dispozici", "#nedostupný"),
}
# #DIV/0!, #¡VALOR!, #NAME? and their kin; the hashes of a narrow column; LibreOffice's codes.
_ERROR = re.compile(r"#[^\sa-z#]+[!?]|#(?:GETTING_DATA|NAME|REF|VALUE|NUM|DIV/0|ERROR)|#{3,}|(?:Err|Fehler):\d{3}")
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞|1\.#inf0*)", re.IGNORECASE)
_PLAIN = HALF_WIDTH | str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T]+(\d.*))?")
_EAST_ASIAN_DATE = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_MONTH = re.compile(
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])",
    re.IGNORECASE,
)
_SERIAL_ZERO = np.datetime64("1899-12-30", "s")
# 1927 to 2118. Below these lie years and counts of days.
_SERIALS = (10_000, 80_000)


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN)).strip()


def _date_text(cell: str) -> str:
    return cell.strip() if cell.isascii() else _EAST_ASIAN_DATE.sub(r"\1-\2-\3", _plain(cell))


def is_missing(cell: object) -> bool:
    text = _plain(str(cell)).lower()
    return text in _MISSING or text in _NOT_AVAILABLE


def is_error(cell: object) -> bool:
    """Whether a spreadsheet's formula failed here."""
    return isinstance(cell, str) and (bool(_ERROR.fullmatch(cell.strip())) or cell.strip().lower() in _NOT_AVAILABLE)


def is_infinite(cell: object) -> bool:
    return bool(_INFINITY.fullmatch(_plain(str(cell))))


def as_float(cell: object, decimal: str) -> float | None:
    """None unless the cell is a number written with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number) and not isinstance(cell, bool) else None
    text, mark = _plain(cell), re.escape(decimal)
    if infinity := _INFINITY.fullmatch(text):
        return float(f"{infinity[1]}inf")
    group = "[, ']" if decimal == "." else "[. ']"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    if not re.fullmatch(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?", text):
        return None
    try:
        return float(re.sub(group, "", text).replace(",", "."))
    except ValueError:
        return None


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that some cell can only be read with."""
    readings = (
        [mark for mark in ".," if as_float(cell, mark) is not None] for cell in set(cells) if isinstance(cell, str)
    )
    return {marks[0] for marks in readings if len(marks) == 1}


def has_two_readings(cell: object) -> bool:
    return isinstance(cell, str) and bool(_TWO_READINGS.fullmatch(_plain(cell)))


def is_date(cell: object) -> bool:
    if not isinstance(cell, str):
        return hasattr(cell, "year")
    cell = _date_text(cell)
    named = _MONTH.search(cell) and re.search(r"\d", cell) and len(re.findall(r"[^\W\d]{3,}", cell)) <= 2
    return bool(named or _NUMERIC_DATE.fullmatch(cell) or (not cell.replace(".", "").isdigit() and as_period(cell)))


def is_value(cell: object) -> bool:
    return not is_missing(cell) and (any(as_float(cell, mark) is not None for mark in ".,") or is_date(cell))


def is_time(name: str) -> bool:
    """Return whether a header is a number or a date."""
    return is_value(name) and not is_infinite(name)


def is_result(cell: object) -> bool:
    """A value, or a formula's failure to give one: what a row of data holds and a header does not."""
    return is_value(cell) or is_error(cell)


def serial_date(cell: object) -> np.datetime64 | None:
    """The date that a spreadsheet shows as this number when the cell has lost its format."""
    for days in (as_float(cell, mark) for mark in ".,"):
        if days is not None and _SERIALS[0] <= days <= _SERIALS[1]:
            return _SERIAL_ZERO + np.timedelta64(round(days * 86400), "s")
    return None


def as_date(cell: object, day_first: bool) -> "pd.Timestamp | None":
    import pandas as pd

    cell = _date_text(cell) if isinstance(cell, str) else cell
    if isinstance(cell, str) and (parts := _NUMERIC_DATE.fullmatch(cell)):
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
    elif isinstance(cell, str) and len(re.findall(r"\d+", cell.partition(":")[0])) < 2:
        # pandas would make up the day or the year that it lacks.
        return None
    try:
        stamp = pd.Timestamp(cell) if is_date(cell) and not as_period(str(cell)) else None
    except (ValueError, OverflowError):
        return None
    return stamp if stamp is None or stamp.tzinfo is None else stamp.tz_convert(None)
