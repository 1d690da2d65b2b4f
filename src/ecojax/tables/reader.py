"""The one reader of data tables: CSV, TSV, xlsx or a data frame."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NoReturn, get_args

import numpy as np

from ecojax.core.characters import HALF_WIDTH
from ecojax.core.errors import InputError, require_known, suggestion
from ecojax.tables import cells, layout, periods, selection
from ecojax.tables.layout import Rows
from ecojax.tables.text import decode, encoding_of, name_key, read_bytes
from ecojax.tables.workbook import read_sheet

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 20_000_000
ACROSS = "the header's times"
Dates = Literal["day-first", "month-first", "iso-weeks", "epi-weeks", "months"]
_NAME_THE_ENCODING = "Give the right one with --encoding (encoding= in Python), or save the file as UTF-8."
# Under the four years by which the serials of old Mac workbooks are off.
_SERIALS_WITHIN = np.timedelta64(3 * 365, "D")


def read_rows(
    path: str | os.PathLike[str], sheet: str | None, encoding: str | None, wanted: Sequence[str]
) -> tuple[Rows, str]:
    """Return the rows that are not empty, and the delimiter. The `wanted` headers choose among a workbook's sheets."""
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return read_sheet(raw, str(path), sheet, wanted), ","
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet '{sheet}'.")
    encoding = encoding or encoding_of(raw, path, _NAME_THE_ENCODING)
    return layout.split(decode(raw, path, encoding, _NAME_THE_ENCODING), str(path))


class RawTable:
    """Cells under their headers. A column is interpreted only when it is asked for.

    Args:
        across: whether the header is to hold times, and so may look like a row of data.
    """

    def __init__(
        self,
        source: "str | os.PathLike[str] | pd.DataFrame",
        wanted: Sequence[str] = (),
        decimal: str | None = None,
        dates: str | None = None,
        *,
        where: Mapping[str, object] | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        across: bool = False,
    ) -> None:
        require_known("decimal mark", [decimal or "."], (".", ","))
        require_known("kind of dates", [dates or "day-first"], get_args(Dates))
        self.decimal, self.dates, self.delimiter = decimal, dates, ","
        self._axes = "row", "column"
        choices = selection.choices(where)
        if isinstance(source, str | os.PathLike):
            self.place = str(source)
            names = [*map(str, wanted), *choices]
            rows, self.delimiter = read_rows(source, sheet, encoding, names)
            top = layout.header_of_times(rows) if across else layout.header_of_names(rows, names, self.place)
            self.header, self.rows = layout.header_and_body(rows, top, self.delimiter, self.place)
        elif not hasattr(source, "columns"):
            raise InputError(f"The data must be a data frame or the path of a table, not {type(source).__name__}.")
        elif sheet is not None or encoding is not None:
            raise InputError("A sheet or an encoding goes with a file, not with a data frame.")
        else:
            has_labels = source.index.name not in (None, *source.columns) or (across and source.index.dtype.kind == "O")
            frame = source.reset_index() if has_labels else source
            self.place, self.header = "The data", [str(name) for name in frame.columns]
            self.rows = list(enumerate(frame.astype(object).values.tolist(), start=1))
        # Rows that are not chosen still show how the file writes its numbers and dates.
        self._all_rows = self.rows
        if choices:
            self.rows = [self.rows[i] for i in self.rows_with(choices)]

    def rows_with(self, choices: Mapping[str, Sequence[object]]) -> list[int]:
        """Return the places of the rows in which each of these columns holds one of its values."""
        kept = set(range(len(self.rows)))
        for name, values in choices.items():
            kept &= selection.matching(
                self.column(name), values, self._orders(name)[0], f"{self.place}, column '{name}'"
            )
        if not kept:
            raise InputError(f"{self.place} has no row that meets the conditions on {' and '.join(choices)} at once.")
        return sorted(kept)

    def keeping(self, places: np.ndarray) -> "RawTable":
        other = copy.copy(self)
        other.rows = [self.rows[i] for i in places]
        return other

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.header)

    def transposed(self) -> "RawTable":
        """Return the table whose first column has the times of this one's header. Each row gives a column."""
        places = [i for i, name in enumerate(self.header) if i and cells.is_time(name)]
        if len(places) < 2:
            raise InputError(
                f"{self.place} has no times in its header. Name their column with --time (time= in Python)."
            )
        other, rows = copy.copy(self), [row + [None] * len(self.header) for _, row in self.rows]
        names = (selection.text_of(next(iter(layout.filled(row)), None)) for row in rows)
        other.header, other._axes = [ACROSS, *names], ("column", "row")
        other.rows = other._all_rows = [(i + 1, [self.header[i], *(row[i] for row in rows)]) for i in places]
        return other

    def column(self, name: str) -> list[object]:
        return self._cells(name, self.rows)

    def _cells(self, name: str, rows: Rows) -> list[object]:
        found = [i for i, h in enumerate(self.header) if h == name] or [
            i for i, h in enumerate(self.header) if name_key(h) == name_key(name)
        ]
        if len(found) != 1:
            line = self._axes[1]
            if found:
                remedy = "Rename one." if line == "column" else "Choose one with --where."
                raise InputError(f"{self.place} has more than one {line} '{name}'. {remedy}")
            raise InputError(f"{self.place} has no {line} '{name}'. {suggestion(name, filter(None, self.header))}")
        return [row[found[0]] if found[0] < len(row) else None for _, row in rows]

    def _locate(self, name: str, index: int) -> str:
        row, column = self._axes
        return f"{self.place}, {row} {self.rows[index][0]}, {column} '{name}': '{self.column(name)[index]}'"

    def refuse(self, name: str, index: int, trouble: str) -> NoReturn:
        raise InputError(f"{self._locate(name, index)} {trouble}")

    def _mark(self, name: str, column: list[object]) -> str:
        marks = cells.decimal_marks(column) or cells.decimal_marks(self._cells(name, self._all_rows))
        unsure = [i for i, cell in enumerate(column) if cells.has_two_readings(cell)]
        if not marks and unsure:
            marks = cells.decimal_marks(cell for _, row in self._all_rows for cell in row)
        if len(marks) == 1 or not unsure:
            return min(marks, default=".", key=".,".index)
        # Between commas a point is a decimal mark; and a comma among whole numbers groups thousands.
        points = all("." in str(column[i]).translate(HALF_WIDTH) for i in unsure)
        if not marks and self.delimiter == "," and (points or len(unsure) < len(column)):
            return "."
        self.refuse(
            name,
            unsure[0],
            "may hold a decimal mark or a thousands separator. Say which with --decimal . or --decimal ,",
        )

    def numbers(self, name: str, *, finite: bool = True) -> np.ndarray:
        """NaN where a value is missing. Unless they must be `finite`, also where a formula failed."""
        column = self.column(name)
        mark = self.decimal or self._mark(name, column)
        values = [np.nan if cells.is_missing(cell) else cells.as_float(cell, mark) for cell in column]
        failed = []
        for i, value in enumerate(values):
            if column[i] == cells.UNCOMPUTED:
                self.refuse(name, i, "is a formula with no stored value. Open the workbook and save it, to compute it.")
            if value is None and not cells.is_error(column[i]):
                trouble = f"is not a number with the decimal mark '{mark}'"
            elif finite and (value is None or np.isinf(value)):
                trouble = "is a spreadsheet's error value" if value is None else "is not a finite number"
            else:
                failed += [i] * (value is None)
                continue
            self.refuse(name, i, f"{trouble}. Correct it, leave the cell empty, or remove the row.")
        if failed:
            message = f"is a spreadsheet's error value. Such cells, {len(failed)} in this column, are read as missing."
            warnings.warn(f"{self._locate(name, failed[0])} {message}", stacklevel=2)
        return np.array(values, dtype=float)

    def filled(self, name: str) -> np.ndarray:
        """The numbers of a column in which none may be missing."""
        values = self.numbers(name)
        for gap in np.flatnonzero(np.isnan(values)).tolist():
            self.refuse(name, gap, "is empty. Every row needs a number here.")
        return values

    def holds_numbers(self, name: str) -> bool:
        column = self._cells(name, self._all_rows)
        if any(cells.is_value(cell) and not cells.is_infinite(cell) for cell in column):
            return True
        # Among words, "Inf" or an error value does not make a column of numbers.
        given = layout.filled(column)
        return bool(given) and all(map(cells.is_result, given))

    def holds_dates(self, name: str) -> bool:
        return any(
            cells.is_date(cell) and not cells.is_missing(cell) and cells.as_float(cell, ",") is None
            for cell in self.column(name)
        )

    def holds_serials(self, name: str, near: np.datetime64) -> bool:
        """Whether the column's numbers are a spreadsheet's serials of dates around this one."""
        serials = [cells.serial_date(cell) for cell in self.column(name) if not cells.is_missing(cell)]
        return None not in serials and _are_near(serials, [near])

    def periods(self, name: str, texts: Sequence[str | None], are_weeks: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the first day of the week or month that each of the texts is, and that of the next one."""
        found = {i: period for i, text in enumerate(texts) if text and (period := periods.as_period(text))}
        try:
            meant = next((k for k in periods.CALENDARS if k == self.dates), None)
            meant = meant or periods.calendar_of(list(found.values()), are_weeks)
        except InputError as error:
            raise InputError(
                f"{self.place}: the times in '{name}', such as {next(filter(None, texts), '')}, {error}"
            ) from None
        days = np.full((len(texts), 2), "NaT", dtype="datetime64[s]")
        for i in (i for i, text in enumerate(texts) if text):
            if i not in found:
                self.refuse(name, i, "is not a week or a month like the others. Correct it, or remove the row.")
            if (own := periods.days_of(found[i], meant)) is None:
                self.refuse(name, i, f"is none of its year's {meant}. Correct it, or name other --dates.")
            days[i] = own
        return days[:, 0], days[:, 1]

    def timestamps(self, name: str, texts: Sequence[str | None] | None = None) -> np.ndarray:
        """Read a column, or `texts` in its place, with NaT where a date is missing. Serials may stand among dates."""
        column = self.column(name) if texts is None else texts
        given = [i for i, cell in enumerate(column) if not cells.is_missing(cell)]
        if all(periods.as_period(str(column[i])) for i in given):
            return self.periods(name, [None if cells.is_missing(cell) else str(cell) for cell in column])[0]
        serials = {i: stamp for i in given if (stamp := cells.serial_date(column[i])) is not None}
        written = [i for i in given if i not in serials]
        readings = [{i: cells.as_date(column[i], day_first) for i in written} for day_first in self._orders(name)]
        whole = [reading for reading in readings if None not in reading.values()]
        unlike = "is not a date like the others, or has no year. Write it as 2020-04-03."
        if not whole:
            nearest = min(readings, key=lambda reading: list(reading.values()).count(None))
            self.refuse(name, next(i for i in written if nearest[i] is None), unlike)
        for i in (i for i in written if whole[0][i] != whole[-1][i]):
            self.refuse(
                name,
                i,
                "may have the day or the month first. Say which with --dates day-first or --dates month-first.",
            )
        if serials and written and not _are_near(list(serials.values()), list(whole[0].values())):
            self.refuse(name, min(serials), unlike)
        stamps = whole[0] | serials
        return np.array([stamps.get(i, "NaT") for i in range(len(column))], dtype="datetime64[s]")

    def _orders(self, name: str) -> list[bool]:
        """Whether the day comes first: one answer if the user or some row settles it, else both."""
        if self.dates in ("day-first", "month-first"):
            return [self.dates == "day-first"]
        if self.dates == "months":
            days = [[cells.as_date(cell, first) for cell in self.column(name)] for first in (True, False)]
            return [len({day and day.month for day in days[0]}) >= len({day and day.month for day in days[1]})]
        year_last = dict.fromkeys(cell for cell in self._cells(name, self._all_rows) if not str(cell)[:4].isdigit())
        readable = ([first for first in (True, False) if cells.as_date(cell, first) is not None] for cell in year_last)
        return next((orders for orders in readable if len(orders) == 1), [True, False])


def _are_near(some: Sequence[object], others: Sequence[object]) -> bool:
    """Whether the spans of two lists of dates overlap, or nearly so."""
    a, b = (np.array(dates, dtype="datetime64[s]") for dates in (some, others))
    return bool(a.size and max(a.min() - b.max(), b.min() - a.max()) <= _SERIALS_WITHIN)


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    dates: Dates | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV, TSV or xlsx file of numbers and dates as a data frame. At most 20 MB.

    Args:
        path: the file. A title above the header, empty rows, and any common separator are fine.
        decimal: the decimal mark, where the file leaves it open, as in 1,234.
        dates: where the file leaves it open, "day-first" or "month-first", as for 03/04/2020; or "iso-weeks",
            "epi-weeks" or "months", as for 2021-01. A week or a month is read as its first day.
        where: keeps the rows in which each of these columns holds the value, or one of a list of values.
        sheet: the name of the sheet, where several hold data.
        encoding: such as "gbk" or "cp1251", where the text is neither Unicode nor Windows-1252.
    """
    import pandas as pd

    table = RawTable(path, (), decimal, dates, where=where, sheet=sheet, encoding=encoding)
    columns = {name: table.column(name) for name in table.header if name}

    def read(name: str, column: list[object]) -> np.ndarray | list[object]:
        if table.holds_dates(name):
            return table.timestamps(name)
        if table.holds_numbers(name):
            return table.numbers(name, finite=False)
        return [cell.strip() if isinstance(cell, str) else cell for cell in column]

    return pd.DataFrame({name: read(name, column) for name, column in columns.items()})
