"""Arrays over groups, and series in time, from tables. Entries are matched by their labels, where there are any."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ecojax.core.entries import order_of
from ecojax.core.errors import InputError, located
from ecojax.core.groups import Index, entries_over, shape_of
from ecojax.tables import cells
from ecojax.tables.reader import RawTable, read_rows
from ecojax.tables.text import name_key

Options = Mapping[str, str]
"""Any of `sheet`, `encoding` and `decimal`."""


def _opened(path: os.PathLike[str], wanted: Sequence[str], options: Options) -> RawTable:
    return RawTable(path, wanted, options.get("decimal"), sheet=options.get("sheet"), encoding=options.get("encoding"))


def _speller(index: Index) -> Callable[[object], str]:
    """A cell as the label that it means, whatever its case or dashes; or as it stands."""

    def key(text: str) -> str:
        return name_key(text.replace("–", "-").replace("−", "-")) if not text.startswith("-") else text

    known = {key(label): label for label in index.labels}
    loose = len(known) == index.size

    def spelt(cell: object) -> str:
        text = "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
        return known.get(key(text), text) if loose else text

    return spelt


def _labels_in(table: RawTable, column: int, index: Index) -> list[str]:
    """Those down a column, all of which are the index's."""
    spelt, labels = _speller(index), []
    for number, row in table.rows:
        labels.append(label := spelt(row[column] if column < len(row) else None))
        if label not in index.labels:
            hint = " A spreadsheet may have turned it into a date." * cells.is_date(row[column] if label else "")
            with located(f"{table.place}, row {number}"):
                raise InputError(f"'{label}' is not a label of '{index.root}'.{hint} Its labels are {_some(index)}.")
    return labels


def _some(index: Index) -> str:
    return ", ".join(index.labels[:12]) + ", ..." * (index.size > 12)


def _across(table: RawTable, headers: Sequence[str], index: Index) -> np.ndarray:
    """A column for each group."""
    with located(table.place):
        order = order_of(list(map(_speller(index), headers)), index, "the columns")
    return np.column_stack([table.filled(headers[i]) for i in order])


def _values_column(table: RawTable, column: str | None, taken: Sequence[int]) -> str:
    rest = [header for i, header in enumerate(table.header) if header and i not in taken]
    if not rest:
        raise InputError(f"{table.place} has no column of values.")
    if column is None and len(rest) > 1:
        raise InputError(f'{table.place} has the columns {", ".join(rest[:12])}. Say which, with column = "...".')
    return rest[0] if column is None else column


def _from_rows(table: RawTable, columns: Sequence[int], over: Sequence[Index], column: str | None) -> np.ndarray:
    """One row for each entry, with its labels in these columns."""
    values, array = table.filled(_values_column(table, column, columns)), np.full(shape_of(over), np.nan)
    labels = [_labels_in(table, *pair) for pair in zip(columns, over, strict=True)]
    positions = [{label: k for k, label in enumerate(index.labels)} for index in over]
    for (number, _), value, *entry in zip(table.rows, values, *labels, strict=True):
        place = tuple(known[label] for known, label in zip(positions, entry, strict=True))
        if not math.isnan(array[place]):
            raise InputError(f"{table.place}, row {number}: '{','.join(entry)}' has a row above already.")
        array[place] = value
    for gap in np.flatnonzero(np.isnan(array)):
        raise InputError(f"{table.place} has no row with a number for {entries_over('', over)[gap]}.")
    return array


def _without_labels(path: os.PathLike[str], over: Sequence[Index], options: Options) -> np.ndarray | None:
    """Return the array if the file is a bare block of numbers of its shape, under no header or one that R made up."""
    rows, delimiter = read_rows(path, options.get("sheet"), options.get("encoding"), ())
    block = [row for _, row in rows]
    if block and all(re.fullmatch(rf"[VX]{k}", str(cell)) for k, cell in enumerate(block[0], start=1)):
        block = block[1:]
    numbering = list(map(str, range(len(block) - 1)))
    if len(over) > 1 and [str(row[0]) for row in block[1:]] == numbering == list(map(str, block[0][1:])):
        # pandas numbers the rows and the columns from 0.
        block = block if any(set(numbering) <= set(index.labels) for index in over) else [row[1:] for row in block[1:]]
    found = [cell for row in block for cell in row]
    shapes = [shape_of(over)] if len(over) > 1 else [(over[0].size, 1), (1, over[0].size)]
    if not any([len(row) for row in block] == [shape[-1]] * shape[0] for shape in shapes if len(shape) == 2):
        return None
    marks = {options["decimal"]} if "decimal" in options else cells.decimal_marks(found)
    if not marks and delimiter != "," and any(map(cells.has_two_readings, found)):
        raise InputError(f'{path} may hold decimal marks or thousands separators. Say which with decimal = "." or ",".')
    values = np.array([cells.as_float(cell, min(marks, default=".", key=".,".index)) for cell in found], dtype=float)
    return values.reshape(shape_of(over)) if np.isfinite(values).all() else None


def read_array(path: os.PathLike[str], over: Sequence[Index], column: str | None, options: Options) -> np.ndarray:
    """A matrix has the first index down its first column and the second along its header.

    Any array may instead have a row for each entry, and a column of labels under the name of each index.
    """
    if column is None and (bare := _without_labels(path, over, options)) is not None:
        return bare
    names = [index.name for index in over]
    wanted = [*names, *([column] if column else over[-1].labels if len(over) == 2 else ())]
    table = _opened(path, wanted, options)
    headers = list(map(name_key, table.header))
    if len(set(names)) == len(names) and all(name_key(name) in headers for name in names):
        return _from_rows(table, [headers.index(name_key(name)) for name in names], over, column)
    if len(over) == 1:
        named = [header for header in table.header if _speller(over[0])(header) in over[0].labels]
        if len(table.rows) == 1 and column is None and named:
            return _across(table, [h for i, h in enumerate(table.header) if h and (i or h in named)], over[0])[0]
        # R and pandas write a column of row numbers before the labels.
        counts = [
            sum(_speller(over[0])(row[i]) in over[0].labels for _, row in table.rows if i < len(row))
            for i in range(len(headers))
        ]
        first = 1 if not table.header[0] and len(headers) > 2 and counts[1] > counts[0] else 0
        return _from_rows(table, [first], over, column)
    if len(over) > 2 or column is not None:
        raise InputError(
            f"{table.place} needs a row for each entry, and the columns {', '.join(names)} for its labels."
        )
    if _speller(over[1])(table.header[0]) in over[1].labels and len(list(filter(None, headers))) <= over[1].size:
        labels = [header for header in table.header if header]
        if over[0].root != over[1].root or len(table.rows) != len(labels):
            raise InputError(
                f"{table.place} has no column of labels. Put one first, with an empty cell or a name above it."
            )
        # The rows of a square matrix are in the order of its columns.
        return _across(table, labels, over[1])[order_of(list(map(_speller(over[0]), labels)), over[0], "the rows")]
    values = _across(table, [header for header in table.header[1:] if header], over[1])
    labels = _labels_in(table, 0, over[0])
    with located(table.place):
        return values[order_of(labels, over[0], "the rows")]


def read_series(
    path: os.PathLike[str], time: str, over: Sequence[Index], column: str | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the values at them. With one index and no `column`, each group has a column under its label."""
    table = _opened(path, [time, *filter(None, [column])], options)
    if table.holds_dates(time):
        table.refuse(time, 0, "is a date. Give the model's own times, such as days from its start.")
    times = table.filled(time)
    for backwards in np.flatnonzero(np.diff(times) <= 0).tolist():
        table.refuse(time, backwards + 1, "is not later than the time above it. Sort the rows, with one for each time.")
    clock = [i for i, header in enumerate(table.header) if name_key(header) == name_key(time)]
    rest = [header for i, header in enumerate(table.header) if header and i not in clock]
    if len(over) == 1 and column is None and (len(rest) > 1 or _speller(over[0])("".join(rest)) in over[0].labels):
        return times, _across(table, rest, over[0])
    return times, table.filled(_values_column(table, column, clock))
