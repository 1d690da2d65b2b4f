"""The sheet of an xlsx workbook that holds the data."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

from ecojax.core.errors import InputError, suggestion
from ecojax.tables.cells import UNCOMPUTED
from ecojax.tables.layout import HEADER_WITHIN, Rows, count_results, count_wanted
from ecojax.tables.text import name_key

_MAX_UNPACKED_BYTES = 200_000_000
_NOTES = re.compile(r"notes?|read ?me|about|info(rmation)?|meta ?data|legend|cover|contents|instructions")


def read_sheet(raw: bytes, place: str, sheet: str | None, wanted: Sequence[str]) -> Rows:
    sheets, hidden = _sheets(raw, place)
    if sheet is None:
        shown = {title: rows for title, rows in sheets.items() if title not in hidden}
        if not any(count_results(row) for rows in shown.values() for _, row in rows):
            remedy = f" These are hidden, and are read only if --sheet names one: {', '.join(hidden)}." * bool(hidden)
            raise InputError(f"{place} has no sheet with rows of numbers.{remedy}")
        return shown[_data_sheet(shown, place, wanted)]
    for title in sorted(sheets, key=lambda title: title != sheet):
        if name_key(title) == name_key(sheet):
            return sheets[title]
    raise InputError(f"{place} has no sheet '{sheet}'. {suggestion(str(sheet), sheets)}")


def _value(stored: Any, written: Any) -> object:
    """A program that writes a workbook often leaves its formulas for a spreadsheet to compute."""
    lacks_a_value = written.data_type == "f" and stored.value is None and stored.data_type == "n"
    return UNCOMPUTED if lacks_a_value else stored.value


def _sheets(raw: bytes, place: str) -> tuple[dict[str, Rows], list[str]]:
    """Return the rows of each sheet, and the titles of those that are hidden."""
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{place} unpacks to more than {_MAX_UNPACKED_BYTES / 1e6:g} MB.")
        sheets, hidden = {}, []
        books = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (True, False))
        for sheet, formulas in zip(*books, strict=True):
            sheet.reset_dimensions()
            formulas.reset_dimensions()
            rows = enumerate(
                (list(map(_value, *pair)) for pair in zip(sheet.rows, formulas.rows, strict=True)), start=1
            )
            sheets[sheet.title] = [(n, row) for n, row in rows if any(cell is not None for cell in row)]
            hidden += [sheet.title] * (sheet.sheet_state != "visible")
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{place} is not an xlsx workbook: {error}.") from None
    return sheets, hidden


def _data_sheet(sheets: dict[str, Rows], place: str, wanted: Sequence[str]) -> str:
    def share_of_data(title: str) -> float:
        rows = sheets[title][:HEADER_WITHIN]
        return sum(count_results(row) > 0 for _, row in rows) / max(1, len(rows))

    titles = list(filter(share_of_data, sheets)) or list(sheets)
    merits: list[Callable[[str], int]] = [
        lambda title: max(count_wanted(sheets[title], wanted)),
        lambda title: not _NOTES.fullmatch(name_key(title)),
        lambda title: share_of_data(title) >= 0.5,
    ]
    for merit in merits:
        best = max(map(merit, titles))
        titles = [title for title in titles if merit(title) == best]
    if len(titles) > 1:
        raise InputError(
            f"{place} has data on several sheets: {', '.join(titles)}. Say which with --sheet (sheet= in Python)."
        )
    return titles[0]
