"""The one reader of data tables: CSV, TSV, xlsx or a data frame."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np

from ecojax.core.characters import HALF_WIDTH
from ecojax.core.errors import InputError, require_known, suggestion
from ecojax.tables import cells, codepages, layout, selection
from ecojax.tables.layout import Rows
from ecojax.tables.text import decode, name_key, read_bytes
from ecojax.tables.workbook import read_sheet

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 20_000_000
_NAME_THE_ENCODING = "Give the right one with --encoding (encoding= in Python), or save the file as UTF-8."
# Under the four years by which the serials of old Mac workbooks are off.
_SERIALS_WITHIN = np.timedelta64(3 * 365, "D")


class RawTable:
    """Cells under their headers. A column is interpreted only when it is asked for."""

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
    ) -> None:
        require_known("decimal mark", [decimal or "."], (".", ","))
        require_known("order of dates", [dates or "day-first"], ("day-first", "month-first"))
        self.decimal, self.dates, self.delimiter = decimal, dates, ","
        self._code_pages: tuple[str, ...] = ()
        choices = selection.choices(where)
        if isinstance(source, str | os.PathLike):
            self.place = str(source)
            names = [*map(str, wanted), *choices]
            labels = [str(value) for values in choices.values() for value in values]
            rows = self._read(source, sheet, encoding, names, labels)
            self.header, self.rows = layout.header_and_body(rows, names, self.delimiter, self.place)
        elif not hasattr(source, "columns"):
            raise InputError(f"The data must be a data frame or the path of a table, not {type(source).__name__}.")
        elif sheet is not None or encoding is not None:
            raise InputError("A sheet or an encoding goes with a file, not with a data frame.")
        else:
            frame = source.reset_index() if source.index.name and source.index.name not in source.columns else source
            self.place, self.header = "The data", [str(name) for name in frame.columns]
            self.rows = list(enumerate(frame.astype(object).values.tolist(), start=1))
        # Rows that are not chosen still show how the file writes its numbers and dates.
        self._all_rows = self.rows
        if choices:
            self._choose(choices)

    def _read(
        self, path: str | os.PathLike[str], sheet: str | None, encoding: str | None, names: list[str], labels: list[str]
    ) -> Rows:
        raw = read_bytes(path, MAX_BYTES)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old .xls workbook. Save it as .xlsx or CSV.")
        if raw.startswith(b"PK\x03\x04"):
            return read_sheet(raw, self.place, sheet, names)
        if sheet is not None:
            raise InputError(f"{path} is not an xlsx workbook, so it has no sheet '{sheet}'.")
        text, self._code_pages = decode(raw, path, encoding, names + labels, _NAME_THE_ENCODING)
        rows, self.delimiter = layout.split(text, self.place)
        return rows

    def _choose(self, choices: dict[str, list[object]]) -> None:
        kept = set(range(len(self.rows)))
        for name, values in choices.items():
            column, place = self.column(name), f"{self.place}, column '{name}'"
            orders = self._orders(name)
            try:
                kept &= selection.matching(column, values, orders[0], place)
            except InputError:
                self.require_legible(column)
                raise
        if not kept:
            raise InputError(f"{self.place} has no row that meets the conditions on {' and '.join(choices)} at once.")
        self.rows = [self.rows[i] for i in sorted(kept)]

    def require_legible(self, used: Sequence[object]) -> None:
        """An unknown code page matters only in the cells that are used."""
        if self._code_pages:
            text = "\n".join(dict.fromkeys(map(str, used)))
            codepages.require_legible(text, self._code_pages, self.place, _NAME_THE_ENCODING)

    def column(self, name: str) -> list[object]:
        return self._cells(name, self.rows)

    def _cells(self, name: str, rows: Rows) -> list[object]:
        found = [i for i, h in enumerate(self.header) if h == name] or [
            i for i, h in enumerate(self.header) if name_key(h) == name_key(name)
        ]
        if len(found) != 1:
            self.require_legible(self.header)
            if found:
                raise InputError(f"{self.place} has more than one column '{name}'. Rename one.")
            raise InputError(f"{self.place} has no column '{name}'. {suggestion(name, filter(None, self.header))}")
        return [row[found[0]] if found[0] < len(row) else None for _, row in rows]

    def _locate(self, name: str, index: int) -> str:
        return f"{self.place}, row {self.rows[index][0]}, column '{name}': '{self.column(name)[index]}'"

    def refuse(self, name: str, index: int, trouble: str) -> NoReturn:
        self.require_legible([self.column(name)[index]])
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
        if not marks and ((points and self.delimiter != ";") or (self.delimiter == "," and len(unsure) < len(column))):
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
            if value is None and not cells.is_error(column[i]):
                trouble = f"is not a number with the decimal mark '{mark}'"
            elif finite and (value is None or np.isinf(value)):
                trouble = "is a spreadsheet's error value" if value is None else "is not a finite number"
            else:
                failed += [i] * (value is None)
                continue
            self.refuse(name, i, f"{trouble}. Correct it, or leave the cell empty.")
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

    def timestamps(self, name: str) -> np.ndarray:
        """NaT where a date is missing. Serials may stand among the dates."""
        column = self.column(name)
        given = [i for i, cell in enumerate(column) if not cells.is_missing(cell)]
        serials = {i: stamp for i in given if (stamp := cells.serial_date(column[i])) is not None}
        written = [i for i in given if i not in serials]
        readings = [{i: cells.as_date(column[i], day_first) for i in written} for day_first in self._orders(name)]
        whole = [reading for reading in readings if None not in reading.values()]
        unlike = "is not a date like the others. Write it as 2020-04-03."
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
        if self.dates is not None:
            return [self.dates == "day-first"]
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
    dates: Literal["day-first", "month-first"] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV, TSV or xlsx file of numbers and dates as a data frame. At most 20 MB.

    Args:
        path: the file. A title above the header, empty rows, and any common separator are fine.
        decimal: the decimal mark, where the file leaves it open, as in 1,234.
        dates: the order of day and month, where the file leaves it open, as in 03/04/2020.
        where: keeps the rows in which each of these columns holds the value, or one of a list of values.
        sheet: the name of the sheet, where several hold data.
        encoding: such as "gbk" or "cp1251", where the text is neither Unicode nor Windows-1252.
    """
    import pandas as pd

    table = RawTable(path, (), decimal, dates, where=where, sheet=sheet, encoding=encoding)
    columns = {name: table.column(name) for name in table.header if name}
    table.require_legible([*columns, *(cell for column in columns.values() for cell in column)])

    def read(name: str, column: list[object]) -> np.ndarray | list[object]:
        if table.holds_dates(name):
            return table.timestamps(name)
        if table.holds_numbers(name):
            return table.numbers(name, finite=False)
        return [cell.strip() if isinstance(cell, str) else cell for cell in column]

    return pd.DataFrame({name: read(name, column) for name, column in columns.items()})
