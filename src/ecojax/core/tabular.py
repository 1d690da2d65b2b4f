"""Results that are tables."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ecojax.core.display import Displayed
from ecojax.core.groups import Groups, by_array
from ecojax.core.latex import as_latex, latex_table
from ecojax.core.storage import new_file

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_COLUMNS = 12
# Where the decimal mark is a comma, a spreadsheet begins a new cell at each semicolon, even inside quotes.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@])|^(?=[\t\r])")


def as_text(cell: object) -> object:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def csv_of(frame: pd.DataFrame) -> str:
    """Return a data frame with its index as CSV, in which all text stays text."""
    table = frame.reset_index(allow_duplicates=True)
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(place, table.iloc[:, place].map(as_text))
    return str(table.rename(columns=as_text).to_csv(index=False))


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool) -> None:
    with new_file(path, overwrite) as scratch:
        scratch.write_text(csv_of(frame), encoding="utf-8", newline="")


class Tabular(Displayed):
    def to_pandas(self) -> pd.DataFrame:
        raise NotImplementedError

    def _parts(self) -> list[str | pd.DataFrame]:
        """Return what a screen or a notebook shows: lines of text and data frames."""
        return [self.to_pandas()]

    def __repr__(self) -> str:
        parts = (part if isinstance(part, str) else as_table(part.rename_axis(None)) for part in self._parts())
        return "\n".join(parts)

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table as CSV."""
        write_csv(self.to_pandas(), path, overwrite)

    def to_latex(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table as a LaTeX tabular."""

        def cells(row: Iterable[object]) -> list[str]:
            return [as_latex("" if x != x else f"{x:.6g}" if isinstance(x, float) else str(x)) for x in row]

        table = self.to_pandas().reset_index()
        columns = "".join("r" if kind.kind in "fi" else "l" for kind in table.dtypes)
        with new_file(path, overwrite) as scratch:
            scratch.write_text(latex_table(columns, cells(table.columns), map(cells, table.values)), encoding="utf-8")


def as_table(frame: pd.DataFrame) -> str:
    return frame.to_string(float_format=lambda value: f"{value:.7g}", na_rep="")


def condensed(frame: pd.DataFrame) -> pd.DataFrame:
    """Fit a wide data frame to a screen: the columns of each array become one, with their range."""
    if len(frame.columns) <= _MOST_COLUMNS:
        return frame

    def span(values: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))

    columns = {
        name: frame[name] if entries == [name] else list(map(span, frame[entries].to_numpy()))
        for name, entries in by_array(frame.columns).items()
    }
    return frame[[]].assign(**columns)


def labelled_dataset(
    groups: Groups, arrays: Mapping[str, ArrayLike], axes: Mapping[str, object], prefix: str = ""
) -> xr.Dataset:
    """Return an xarray dataset in which each array runs along the `axes`, and then over its own groups."""
    import xarray as xr

    variables, coordinates = {}, dict(axes)
    for name, values in arrays.items():
        own = groups.dimensions(name, axes)
        variables[prefix + name], coordinates = ((*axes, *own), np.asarray(values)), coordinates | own
    return xr.Dataset(variables, coordinates)
