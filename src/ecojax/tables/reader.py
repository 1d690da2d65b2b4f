"""The one reader of data tables: CSV, TSV, xlsx or a data frame."""

import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import numpy as np

from ecojax.core.errors import InputError, require_known, suggestion
from ecojax.tables import cells
from ecojax.tables.text import decode, read_bytes

MAX_BYTES = 20_000_000
Rows = list[tuple[int, list[Any]]]


def _key(name: Any) -> str:
    return re.sub(r"[\s_\u200b-]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


def _split(text: str, path: Any) -> tuple[Rows, str]:
    def rows(delimiter: str) -> Rows:
        if delimiter == " ":
            return [(number, line.split()) for number, line in enumerate(text.split("\n"), start=1)]
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [(reader.line_num, row) for row in reader]

    try:
        for delimiter in "\t;|, ":
            found = [(number, row) for number, row in rows(delimiter) if "".join(row).strip()]
            if sum(len(row) > 1 for _, row in found) > max(1, len(found) / 2):
                return found, delimiter
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    return [(number, [line]) for number, line in enumerate(text.split("\n"), start=1) if line.strip()], ","


def _workbook(raw: bytes, path: Any, wanted: Sequence[str]) -> Rows:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 10 * MAX_BYTES:
            raise InputError(f"{path} unpacks to more than {10 * MAX_BYTES / 1e6:g} MB.")
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True):
            sheet.reset_dimensions()
            rows = [
                (n, list(row)) for n, row in enumerate(sheet.values, start=1) if any(cell is not None for cell in row)
            ]
            if rows and {_key(name) for name in wanted[:1]} <= {_key(cell) for _, row in rows[:100] for cell in row}:
                sheets[sheet.title] = rows
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is not an xlsx workbook: {error}.") from None
    if len(sheets) != 1:
        column = f" and a column '{wanted[0]}'" if wanted else ""
        raise InputError(f"{path} must have one sheet with the data{column}; it has {len(sheets)}.")
    return next(iter(sheets.values()))


def _text(raw: bytes, path: Any, wanted: Sequence[str]) -> str:
    """A code page other than Windows-1252 shows in headers that are not found."""
    import charset_normalizer

    try:
        text = decode(raw, path)
    except InputError:
        text = ""
    if text and all(_key(name) in _key(text[:100_000]) for name in wanted):
        return text
    guesses = [str(guess).replace("\r\n", "\n") for guess in charset_normalizer.from_bytes(raw)]
    return next((g for g in guesses if all(_key(name) in _key(g[:100_000]) for name in wanted)), None) or decode(
        raw, path
    )


class RawTable:
    """Cells under their headers. A column is interpreted only when it is asked for."""

    def __init__(
        self, source: Any, wanted: Sequence[str] = (), decimal: str | None = None, dates: str | None = None
    ) -> None:
        require_known("decimal mark", [decimal or "."], (".", ","))
        require_known("order of dates", [dates or "day-first"], ("day-first", "month-first"))
        self.decimal, self.dates, self.delimiter = decimal, dates, ","
        if hasattr(source, "columns"):
            frame = source.reset_index() if source.index.name and source.index.name not in source.columns else source
            self.place, self.header = "The data", [str(name) for name in frame.columns]
            self.rows: Rows = list(enumerate(frame.astype(object).values.tolist(), start=1))
            return
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"The data must be a data frame or the path of a table, not {type(source).__name__}.")
        self.place, raw = str(source), read_bytes(source, MAX_BYTES)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{source} is an old .xls workbook. Save it as .xlsx or CSV.")
        if raw.startswith(b"PK\x03\x04"):
            rows = _workbook(raw, source, wanted)
        else:
            rows, self.delimiter = _split(_text(raw, source, wanted), source)
        self._find_header(rows, wanted)

    def _find_header(self, rows: Rows, wanted: Sequence[str]) -> None:
        def filled(row: list[Any]) -> list[Any]:
            return [cell for cell in row if not cells.is_missing(cell)]

        def is_data(row: list[Any]) -> bool:
            return 2 * sum(map(cells.is_value, filled(row))) > len(filled(row))

        keys = {_key(name) for name in wanted}
        scores = [len(keys & {_key(str(cell).lstrip("# ")) for cell in row}) for _, row in rows[:200]]
        if keys and any(scores):
            top = int(np.argmax(scores))
        else:
            first = next((i for i, (_, row) in enumerate(rows) if is_data(row)), len(rows))
            if not first:
                raise InputError(f"{self.place} has no header. Put the columns' names in a row above the numbers.")
            top = max(range(first), key=lambda i: (len(filled(rows[i][1])), i))
        self.header = ["" if cell is None else str(cell).strip().lstrip("# ") for cell in rows[top][1]]
        # Comments, a row of units and footnotes hold no value. Any other row must make sense.
        body = [(n, row) for n, row in rows[top + 1 :] if filled(row) and not str(row[0]).startswith("#")]
        values = [i for i, (_, row) in enumerate(body) if any(map(cells.is_value, filled(row)))]
        self.rows = body[values[0] : values[-1] + 1] if values else []
        if not self.rows:
            raise InputError(f"{self.place} has no rows of numbers under its header.")
        for number, row in self.rows:
            if filled(row[len(self.header) :]) or (self.delimiter == " " and len(row) != len(self.header)):
                hint = "A comma inside a number needs quotes, or semicolons between cells."
                raise InputError(
                    f"{self.place}, row {number} has {len(row)} cells under {len(self.header)} headers. {hint}"
                )

    def column(self, name: str) -> list[Any]:
        found = [i for i, h in enumerate(self.header) if h == name] or [
            i for i, h in enumerate(self.header) if _key(h) == _key(name)
        ]
        if len(found) != 1:
            if found:
                raise InputError(f"{self.place} has more than one column '{name}'. Rename one.")
            raise InputError(f"{self.place} has no column '{name}'. {suggestion(name, filter(None, self.header))}")
        return [row[found[0]] if found[0] < len(row) else None for _, row in self.rows]

    def refuse(self, name: str, index: int, trouble: str) -> NoReturn:
        raise InputError(
            f"{self.place}, row {self.rows[index][0]}, column '{name}': '{self.column(name)[index]}' {trouble}"
        )

    def _mark(self, name: str, column: list[Any]) -> str:
        marks = cells.decimal_marks(column)
        unsure = [i for i, cell in enumerate(column) if cells.has_two_readings(cell)]
        if not marks and unsure:
            marks = cells.decimal_marks(cell for _, row in self.rows for cell in row)
        if len(marks) == 1 or not unsure:
            return min(marks, default=".", key=".,".index)
        # Between commas a point is a decimal mark; and a comma among whole numbers groups thousands.
        points = all("." in column[i] for i in unsure)
        if not marks and ((points and self.delimiter != ";") or (self.delimiter == "," and len(unsure) < len(column))):
            return "."
        self.refuse(
            name,
            unsure[0],
            "may hold a decimal mark or a thousands separator. Say which with --decimal . or --decimal ,",
        )

    def numbers(self, name: str) -> np.ndarray:
        """NaN where a value is missing."""
        column = self.column(name)
        mark = self.decimal or self._mark(name, column)
        values = [np.nan if cells.is_missing(cell) else cells.as_float(cell, mark) for cell in column]
        for i, value in enumerate(values):
            if value is None or np.isinf(value):
                self.refuse(
                    name,
                    i,
                    f"is not a number with the decimal mark '{mark}'. Correct it, or leave the cell empty.",
                )
        return np.array(values, dtype=float)

    def holds_dates(self, name: str) -> bool:
        return any(
            cells.is_date(cell) and not cells.is_missing(cell) and cells.as_float(cell, ",") is None
            for cell in self.column(name)
        )

    def timestamps(self, name: str) -> np.ndarray:
        """NaT where a date is missing."""
        column = self.column(name)
        given = [i for i, cell in enumerate(column) if not cells.is_missing(cell)]
        orders = [True, False] if self.dates is None else [self.dates == "day-first"]
        readings = [{i: cells.as_date(column[i], day_first) for i in given} for day_first in orders]
        whole = [reading for reading in readings if None not in reading.values()]
        if not whole:
            nearest = min(readings, key=lambda reading: list(reading.values()).count(None))
            self.refuse(
                name,
                next(i for i in given if nearest[i] is None),
                "is not a date like the others. Write it as 2020-04-03.",
            )
        for i in (i for i in given if whole[0][i] != whole[-1][i]):
            self.refuse(
                name,
                i,
                "may have the day or the month first. Say which with --dates day-first or --dates month-first.",
            )
        return np.array([whole[0].get(i, "NaT") for i in range(len(column))], dtype="datetime64[s]")


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
) -> Any:
    """A CSV, TSV or xlsx file of numbers and dates as a data frame. At most 20 MB.

    Args:
        path: the file. A title above the header, empty rows, and any common encoding or separator are fine.
        decimal: the decimal mark, where the file leaves it open, as in 1,234.
        dates: the order of day and month, where the file leaves it open, as in 03/04/2020.
    """
    import pandas as pd

    table = RawTable(path, (), decimal, dates)

    def read(name: str) -> Any:
        if table.holds_dates(name):
            return table.timestamps(name)
        column = table.column(name)
        return table.numbers(name) if any(map(cells.is_value, column)) else column

    return pd.DataFrame({name: read(name) for name in table.header if name})
