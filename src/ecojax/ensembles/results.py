"""A sweep's chunks, gathered into its dataset."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.core.status import Code
from ecojax.ensembles.batches import Columns

if TYPE_CHECKING:
    import xarray as xr

_ATTRIBUTES = ("title", "varied", "design", "shape", "seed", "members", "time_label")
_KINDS = ("final", "peak", "curve")


class Results:
    """The outputs of a sweep, filled in as each chunk ends. `header` is what sweep.json holds."""

    def __init__(self, header: dict[str, Any]) -> None:
        self.header = header
        self.columns: Columns = {}

    def add(self, number: int, found: Columns) -> None:
        begin = number * self.header["chunk"]
        for name, column in found.items():
            if name == "status" and column.dtype.kind == "U":
                names, places = np.unique(column, return_inverse=True)
                column = np.array([Code[word.upper()] for word in names], dtype=np.int8)[places]
            if name not in self.columns and column.dtype.kind == "U":
                # Chunks that an earlier version stored may lack it.
                self.columns[name] = np.full(self.header["members"], "", dtype=object)
            elif name not in self.columns:
                self.columns[name] = np.empty((self.header["members"], *column.shape[1:]), column.dtype)
            self.columns[name][begin : begin + len(column)] = column

    def _axes(self, name: str, shape: tuple[int, ...]) -> dict[str, Any]:
        """Return an output's axes after the member's. Those of the user's own outputs are told by their lengths."""
        time, arrays = self.header["time"], self.header.get("groups", {})
        kind, _, state = name.partition("_")
        if state in arrays and kind in (*_KINDS, "elasticity") and name not in self.header["outputs"]:
            return (dict(time=time) if kind == "curve" else {}) | arrays[state]
        known = dict(time=time) | {index: labels for own in arrays.values() for index, labels in own.items()}
        axes: dict[str, Any] = {}
        for k, size in enumerate(shape):
            fitting = [index for index, labels in known.items() if len(labels) == size and index not in axes]
            is_sure = len(fitting) == 1 or "time" in fitting
            axes |= {fitting[0]: known[fitting[0]]} if is_sure else {f"{name}_axis_{k + 1}": np.arange(size)}
        return axes

    def _place(self, name: str) -> tuple[int, int]:
        """Return a key that sorts the outputs into the model's order, since JAX has sorted them by name."""
        series, (kind, _, state) = self.header.get("series", []), name.partition("_")
        return (1 + _KINDS.index(kind), series.index(state)) if kind in _KINDS and state in series else (0, 0)

    def dataset(self) -> "xr.Dataset":
        import ecojax.ensembles.accessor  # noqa: F401  (registers `.ecojax`)
        from ecojax.ensembles.netcdf import Dataset

        header, codes = self.header, self.columns.pop("status")
        words = np.array([code.name.lower() for code in Code], dtype=object)
        columns = {name: self.columns[name] for name in sorted(self.columns, key=self._place)}
        columns |= dict(status=words[codes], ok=codes <= Code.COMPLETED)
        axes = {name: self._axes(name, column.shape[1:]) for name, column in columns.items()}
        variables = {name: (("member", *axes[name]), column) for name, column in columns.items()}
        coordinates: dict[str, Any] = {name: variables.pop(name) for name in header["varied"]}
        # A member keeps its number through sorting and selection.
        coordinates["member"] = np.arange(header["members"])
        coordinates |= {index: np.array(labels) for own in axes.values() for index, labels in own.items()}
        attributes = {key: header[key] for key in _ATTRIBUTES} | dict(failed=int((codes > Code.COMPLETED).sum()))
        attributes |= dict(tolerance=header["options"]["tolerance"])
        attributes |= {key: json.dumps(header[key]) for key in ("labels", "states") if key in header}
        return Dataset(variables, coordinates, attributes)
