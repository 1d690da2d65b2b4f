"""From text to rows of cells, and from those to a header and the data under it."""

import csv
import io
import re
import statistics
from collections.abc import Sequence

from ecojax.core.errors import InputError
from ecojax.tables import cells
from ecojax.tables.text import name_key

# Each row with its number in the file.
Rows = list[tuple[int, list[object]]]

HEADER_WITHIN = 200
_UNIT = re.compile(r"\(.*\)|\[.*\]")


def _is_ragged(rows: Sequence[tuple[int, Sequence[object]]]) -> bool:
    return len({len(row) for _, row in rows}) > 1


def split(text: str, place: str) -> tuple[Rows, str]:
    """The rows that are not empty, and the delimiter."""

    def rows(delimiter: str) -> list[tuple[int, list[str]]]:
        if delimiter == " ":
            return [(number, line.split()) for number, line in enumerate(text.split("\n"), start=1)]
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [(reader.line_num, row) for row in reader]

    try:
        for delimiter in "\t;|,， ":
            found: Rows = [(number, [*row]) for number, row in rows(delimiter) if "".join(row).strip()]
            # Columns that were lined up by eye have tabs between some and spaces between others.
            if delimiter == "\t" and _is_ragged(found) and not _is_ragged([row for row in rows(" ") if row[1]]):
                continue
            if sum(len(row) > 1 for _, row in found) > max(1, len(found) / 2):
                return found, delimiter
    except csv.Error as error:
        raise InputError(f"{place} is not a table: {error}.") from None
    return [(number, [line]) for number, line in enumerate(text.split("\n"), start=1) if line.strip()], ","


def filled(row: Sequence[object]) -> list[object]:
    return [cell for cell in row if not cells.is_missing(cell) or cells.is_error(cell)]


def count_results(row: Sequence[object]) -> int:
    """Infinities do not count, since "inf" is also a name for the infected."""
    return sum(cells.is_result(cell) and not cells.is_infinite(cell) for cell in row)


def count_wanted(rows: Rows, wanted: Sequence[str]) -> list[int]:
    """How many of the wanted names each of the first rows holds."""
    keys = set(map(name_key, wanted))
    return [len(keys & {name_key(_name(cell)) for cell in row}) for _, row in rows[:HEADER_WITHIN]]


def header_of_names(rows: Rows, wanted: Sequence[str], place: str) -> int:
    scores = count_wanted(rows, wanted)
    return scores.index(max(scores)) if any(scores) else _guess_header(rows, place)


def header_of_times(rows: Rows) -> int:
    """Return the place of the first row that is about as wide as the table, and so is no title."""
    widths = [len(filled(row)) for _, row in rows[:HEADER_WITHIN]]
    return next(i for i, width in enumerate(widths) if 2 * width > max(widths) or not any(widths))


def header_and_body(rows: Rows, top: int, delimiter: str, place: str) -> tuple[list[str], Rows]:
    header = list(map(_name, rows[top][1]))
    # Comments, a row of units and footnotes hold no value. Any other row must make sense.
    body = [(n, row) for n, row in rows[top + 1 :] if not all(map(cells.is_missing, row)) and not _is_comment(row)]
    data = [i for i, (_, row) in enumerate(body) if any(map(cells.is_result, row))]
    if not data:
        raise InputError(f"{place} has no rows of numbers under its header.")
    body = body[data[0] : data[-1] + 1]
    for number, row in body:
        if filled(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
            hint = "A comma inside a number needs quotes, or semicolons between cells."
            if all(len(other) == len(header) + 1 and not cells.is_result(other[0]) for _, other in body):
                hint = "If each row begins with a label, put an empty cell or a name before the headers."
            raise InputError(f"{place}, row {number} has {len(row)} cells under {len(header)} headers. {hint}")
    return header, body


def _name(cell: object) -> str:
    return "" if cell is None else str(cell).strip().lstrip("# ")


def _is_comment(row: Sequence[object]) -> bool:
    return str(row[0]).startswith("#") and not cells.is_error(row[0])


def _guess_header(rows: Rows, place: str) -> int:
    """The row with the most names above the first that looks like the data."""
    shapes = [(count_results(row), len(filled(row))) for _, row in rows[: 2 * HEADER_WITHIN]]
    if not any(results for results, _ in shapes):
        raise InputError(f"{place} has no rows of numbers under its header.")
    usual_results = statistics.median_high(results for results, _ in shapes if results)
    usual_width = statistics.median_high(width for results, width in shapes if results)

    def is_data(index: int) -> bool:
        results, width = shapes[index]
        mostly_results = 2 * results > width and width >= min(2, usual_width)
        like_the_rest = index > 0 and results >= usual_results and width >= usual_width
        return (mostly_results or like_the_rest) and not _is_comment(rows[index][1])

    def count_names(index: int) -> int:
        texts = [str(cell).strip() for cell in filled(rows[index][1]) if not cells.is_result(cell)]
        return sum(not _UNIT.fullmatch(text) and not text.startswith(("<", ">")) for text in texts)

    first = next(filter(is_data, range(len(shapes))), len(shapes))
    # A header names every column, even if some names are years, so a narrower title does not outbid it.
    top = max(range(first), key=lambda i: (shapes[i][1] >= usual_width, count_names(i), i), default=None)
    if top is None or shapes[top][0] >= usual_results:
        raise InputError(f"{place} has no header. Put the columns' names in a row above the numbers.")
    return top
