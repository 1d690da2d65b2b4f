"""`dataset.ecojax`: the plots and indices of a sweep."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ecojax.core.errors import InputError, require_between, require_known
from ecojax.ensembles import indices
from ecojax.ensembles.netcdf import restored


@xr.register_dataset_accessor("ecojax")
class SweepTools:
    """The `.ecojax` accessor of the dataset that `sweep` returns. Plots return matplotlib figures."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset = restored(dataset)
        self._varied = np.atleast_1d(dataset.attrs["varied"]).tolist()
        if any(name not in dataset or dataset[name].dims != ("member",) for name in ("ok", *self._varied)):
            raise InputError("This needs 'ok' and the varied names along 'member'. Select members, and keep those.")
        # `where` leaves NaN for the members that it masks. They neither succeeded nor failed.
        self._ok, self._failed = dataset.ok.values == 1, dataset.ok.values == 0

    def _output(self, name: str, dimensions: tuple[int, ...] = (1,)) -> xr.DataArray:
        """Of the members that succeeded."""
        dataset = self._dataset
        known = [str(k) for k, v in dataset.data_vars.items() if v.ndim in dimensions and k not in ("status", "ok")]
        require_known("output", [name], known)
        if not self._ok.any():
            raise InputError("There is no member here that succeeded.")
        if failed := int(self._failed.sum()):
            warnings.warn(f"This leaves out the {failed} members that failed.", stacklevel=3)
        return dataset[name].isel(member=self._ok).transpose("member", ...)

    def _inputs(self, values: xr.DataArray) -> np.ndarray:
        return np.column_stack([values[name] for name in self._varied])

    def failures(self) -> Any:
        """A data frame of the members that failed, with their status and their values."""
        return self._dataset[["status"]].to_dataframe()[self._failed]

    def prcc(self, output: str = "cost") -> xr.Dataset:
        """Partial rank correlations `prcc` and `p_value` for each `name`; over `time` too, for a curve."""
        values = self._output(output, (1, 2))
        if len(values) < len(self._varied) + 3:
            raise InputError(f"PRCC needs at least {len(self._varied) + 3} members that succeeded.")
        found = indices.prcc(self._inputs(values), values.values.reshape(len(values), -1))
        dimensions = ("name", "time")[: values.ndim]
        variables = {
            k: (dimensions, v if values.ndim > 1 else v[:, 0]) for k, v in zip(("prcc", "p_value"), found, strict=True)
        }
        return xr.Dataset(variables, {"name": self._varied} | ({"time": values.time} if values.ndim > 1 else {}))

    def sobol(self, output: str = "cost", confidence: float = 0.95) -> xr.Dataset:
        """Sobol indices `first` and `total` for each `name`, with bootstrap limits such as `first_low`."""
        dataset = self._dataset
        if dataset.attrs["design"] != "saltelli" or self._failed.any():
            raise InputError("Sobol indices need a whole sweep with design='saltelli' in which no member failed.")
        level = require_between("confidence", confidence, 0.5, 0.999)
        values = self._output(output)
        values = values.isel(member=np.argsort(values.member.values))
        whole = np.array_equal(values.member, np.arange(dataset.attrs["members"]))
        if not (whole and indices.is_saltelli(self._inputs(values))):
            raise InputError(
                "Sobol indices need a whole sweep: each member once, in any order, with its own number. "
                "Compute them before selecting members."
            )
        found = indices.sobol(values.values, len(self._varied), level, int(dataset.attrs["seed"]))
        return xr.Dataset({name: ("name", values) for name, values in found.items()}, dict(name=self._varied))

    def fan(self, *names: str) -> Any:
        """The median and the central 50% and 90% of the trajectories of these states or controls, or of all."""
        from ecojax.plots.ensembles import draw_fans

        names = names or tuple(str(k).removeprefix("curve_") for k in self._dataset if str(k).startswith("curve_"))
        if not names:
            raise InputError("A fan chart needs a sweep with 'trajectories' among its outputs.")
        curves = {name: self._output(f"curve_{name}", (2,)).values for name in names}
        return draw_fans(
            self._dataset.time.values, curves, self._dataset.attrs["time_label"], self._dataset.attrs["title"]
        )

    def heatmap(self, output: str = "cost", x: str | None = None, y: str | None = None) -> Any:
        """The mean of an output over two varied names, by default the first two."""
        from ecojax.plots.ensembles import draw_heatmap

        if len(self._varied) < 2:
            raise InputError("A heat map needs two varied names.")
        x, y, values = x or self._varied[0], y or self._varied[1], self._output(output)
        require_known("varied name", [x, y], self._varied)
        return draw_heatmap(values[x].values, values[y].values, values.values, (x, y, output))

    def tornado(self, output: str = "cost") -> Any:
        """The partial rank correlations of an output, largest first."""
        from ecojax.plots.ensembles import draw_tornado

        self._output(output)
        return draw_tornado(dict(zip(self._varied, self.prcc(output).prcc.values, strict=True)), f"PRCC with {output}")
