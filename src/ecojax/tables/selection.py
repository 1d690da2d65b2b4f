"""Choosing rows by the value in a column."""

import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence

from ecojax.core.errors import InputError, suggestion
from ecojax.tables import cells


def choices(where: Mapping[str, object] | None) -> dict[str, list[object]]:
    """For each column, the values that it may hold."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f'where must be a dict of columns and values, such as dict(site="North"), not {where!r}.')
    return {
        str(name): list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        for name, value in (where or {}).items()
    }


def matching(column: Sequence[object], values: Sequence[object], day_first: bool, place: str) -> set[int]:
    """The positions that hold one of the values. Another spelling counts only if the given one is absent."""
    texts = list(map(text_of, column))
    meanings = {text: _meaning(text, day_first) for text in dict.fromkeys(texts)}
    chosen, alike = set(), set()
    for value in map(text_of, values):
        meaning = _meaning(value, day_first)
        spellings = {text for text in meanings if meanings[text] == meaning}
        if not spellings:
            raise InputError(f"{place} has no row with '{value}'. {suggestion(value, filter(None, meanings))}")
        chosen |= {value} if value in spellings else spellings
        alike |= spellings
    # A label that is written once for a block of rows leaves the rest of the block empty.
    for text in sorted((alike | {""}).intersection(meanings) - chosen):
        held = f"'{text}'" if text else "an empty cell"
        warnings.warn(f"{place}: the rows with {held} are left out.", stacklevel=2)
    return {i for i, text in enumerate(texts) if text in chosen}


def text_of(cell: object) -> str:
    if not isinstance(cell, str) and cells.is_missing(cell):
        return ""
    whole = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return " ".join(unicodedata.normalize("NFKC", str(whole)).split())


def _meaning(text: str, day_first: bool) -> object:
    marks = "." if cells.has_two_readings(text) else ".,"
    readings = (*(cells.as_float(text, mark) for mark in marks), cells.as_date(text, day_first))
    return next((reading for reading in readings if reading is not None), text.casefold())
