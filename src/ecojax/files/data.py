"""Values that a model file takes from a table, or that it gives over time."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import Index
from ecojax.core.values import Table
from ecojax.tables.arrays import read_array, read_series

_READING = ("sheet", "encoding", "decimal")


def varies_in_time(value: object) -> bool:
    return isinstance(value, dict) and not {"time", "times", "values", "steps"}.isdisjoint(value)


def _path(folder: Path, given: dict[str, Any]) -> Path:
    for key, value in given.items():
        if key != "steps" and not isinstance(value, str):
            raise InputError(f"{key} must be text in quotes, not {value!r}.")
    if "file" not in given:
        raise InputError('say which table to read, as in { file = "contacts.csv" }.')
    path = folder / given["file"].replace("\\", "/")
    # A model file may come from anyone, and must not read what lies elsewhere.
    if "\0" in given["file"] or not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"'{given['file']}' is outside the model file's folder. Put it there, or below.")
    return path


def tables_named_in(part: object, folder: Path) -> Iterator[Path]:
    """Yield the files that a model file, or a part of one, may read."""
    if isinstance(part, dict) and "file" in part:
        with contextlib.suppress(InputError):
            yield _path(folder, dict(file=part["file"]))
    for inner in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        yield from tables_named_in(inner, folder)


def array_from(folder: Path, given: dict[str, Any], over: Sequence[Index]) -> np.ndarray:
    require_known("key", given, ("file", "column", *_READING))
    path = _path(folder, given)
    if not over:
        raise InputError('a file gives an array over groups, or with time = "COLUMN" a parameter over time.')
    return read_array(path, over, given.get("column"), given)


def table_from(folder: Path, given: dict[str, Any], over: Sequence[Index], numbers: Callable[[Any], Any]) -> Table:
    """`numbers` reads a value that is written in the file."""
    steps = given.get("steps", False)
    if not isinstance(steps, bool):
        raise InputError(f"steps must be true or false, not {steps!r}.")
    if "file" in given:
        require_known("key", given, ("file", "time", "column", "steps", *_READING))
        if "time" not in given:
            raise InputError('name the column of times, as in time = "day".')
        return Table(*read_series(_path(folder, given), given["time"], over, given.get("column"), given), steps=steps)
    require_known("key", given, ("times", "values", "steps"))
    if not all(isinstance(given.get(key), list) for key in ("times", "values")):
        raise InputError("a value over time needs two lists, as in { times = [0, 30], values = [0.4, 0.1] }.")
    return Table(numbers(given["times"]), numbers(given["values"]), steps=steps)
