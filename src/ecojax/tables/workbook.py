"""The sheet of an xlsx workbook that holds the data."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence

from ecojax.core.errors import InputError, suggestion
from ecojax.tables.layout import HEADER_WITHIN, Rows, count_results, count_wanted
from ecojax.tables.text import name_key

_MAX_UNPACKED_BYTES = 200_000_000
_NOTES = re.compile(r"notes?|read ?me|about|info(rmation)?|meta ?data|legend|cover|contents|instructions")


def read_sheet(raw: bytes, place: str, sheet: str | None, wanted: Sequence[str]) -> Rows:
    sheets = _sheets(raw, place)
    if sheet is None:
        return sheets[_data_sheet(sheets, place, wanted)]
    for title in sorted(sheets, key=lambda title: title != sheet):
        if name_key(title) == name_key(sheet):
            return sheets[title]
    raise InputError(f"{place} has no sheet '{sheet}'. {suggestion(str(sheet), sheets)}")


def _sheets(raw: bytes, place: str) -> dict[str, Rows]:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{place} unpacks to more than {_MAX_UNPACKED_BYTES / 1e6:g} MB.")
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True):
            sheet.reset_dimensions()
            rows = enumerate(sheet.values, start=1)
            sheets[sheet.title] = [(n, list(row)) for n, row in rows if any(cell is not None for cell in row)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{place} is not an xlsx workbook: {error}.") from None
    return sheets


def _data_sheet(sheets: dict[str, Rows], place: str, wanted: Sequence[str]) -> str:
    def share_of_data(title: str) -> float:
        rows = sheets[title][:HEADER_WITHIN]
        return sum(count_results(row) > 0 for _, row in rows) / max(1, len(rows))

    titles = list(filter(share_of_data, sheets))
    if not titles:
        raise InputError(f"{place} has no sheet with rows of numbers.")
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
