"""`dataset.ecojax`: the plots and indices of a sweep."""

import dataclasses
import json
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ecojax.core.errors import InputError, require_between, require_known
from ecojax.core.groups import Index, entry_name, split_entry
from ecojax.core.options import option
from ecojax.ensembles import indices
from ecojax.ensembles.netcdf import restored
from ecojax.plots.look import Look
from ecojax.simulation.figures import MOST_PANELS, Log, Size, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of the sweep's tolerance, about the error of a member that was run adaptively and so has no estimate.
_OF_THE_TOLERANCE = 1e-2


def _exists(values: xr.DataArray) -> np.ndarray:
    """Return whether each member has this output."""
    return np.asarray(values.notnull().values.reshape(len(values), -1).any(axis=1))


@xr.register_dataset_accessor("ecojax")
class SweepTools:
    """The `.ecojax` accessor of the dataset that `sweep` returns. Plots return matplotlib figures.

    That dataset is xarray's, and has these variables along `member`. With `runs = sweep(...)`, read one as
    `runs.cost`, and call a tool as `runs.ecojax.prcc()`. A member that failed has NaN outputs.
    An output that varies by no more than its error has NaN indices.

    Variables:
        member: each member's number, which it keeps through sorting and selection.
        NAME: the value of each varied name.
        status: how the member's run ended, as a word.
        ok: whether it succeeded.
        error: its estimated relative error; NaN for a simulation that was run adaptively.
        cost: its cost.
        final_STATE: each state at the final time.
        peak_STATE: each state's largest value.
        curve_STATE: with "trajectories", each state over `time`; with `optimize`, each control too.
        R0: with "R0" among the outputs, the basic reproduction number; NaN where there is none, whatever the status.
        disease_free: beside R0, the states that are present where it is taken.
        dcost_dNAME: with `gradient`, the derivative of the cost in each varied name.
        elasticity_NAME: with "elasticities", the relative change in the cost for a relative change in that name; NaN
            where there is none.
        baseline_cost: with `optimize`, the cost without control.
        chosen_NAME: with `optimize`, each chosen constant.
        relaxed_cost: with `optimize` and `on_off`, as in `Solution`.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset = restored(dataset)
        self._varied = np.atleast_1d(dataset.attrs["varied"]).tolist()
        if any(name not in dataset or dataset[name].dims != ("member",) for name in ("ok", *self._varied)):
            raise InputError("This needs 'ok' and the varied names along 'member'. Select members, and keep those.")
        # `where` leaves NaN for the members that it masks. They neither succeeded nor failed.
        self._ok, self._failed = dataset.ok.values == 1, dataset.ok.values == 0

    def _array(self, name: str) -> xr.DataArray:
        """Return an output, or an entry of one such as `final_S[old]`."""
        dataset = self._dataset
        whole, labels = (name, []) if name in dataset else split_entry(str(name))
        known = [str(k) for k, v in dataset.data_vars.items() if v.dtype.kind in "fi" and k != "ok"]
        require_known("output", [whole], known)
        values = dataset[whole].transpose("member", ...)
        over = [str(index) for index in values.dims[1:] if index != "time"]
        if labels and len(labels) != len(over):
            raise InputError(f"'{whole}' takes {len(over)} of the groups' labels, not {len(labels)}.")
        places = zip(over, labels, strict=False)
        return values.isel(
            {k: Index(k, k, tuple(map(str, values[k].values))).position(v) for k, v in places}, drop=True
        )

    def _sound(self, values: xr.DataArray) -> xr.DataArray:
        if not self._ok.any():
            raise InputError("There is no member here that succeeded.")
        if failed := int(self._failed.sum()):
            warnings.warn(f"This leaves out the {failed} members that failed.", stacklevel=3)
        exists = _exists(values)
        if lacking := int((self._ok & ~exists).sum()):
            if lacking == self._ok.sum():
                raise InputError(f"No member here has {values.name}.")
            warnings.warn(f"This leaves out the {lacking} members that have no {values.name}.", stacklevel=3)
        return values.isel(member=self._ok & exists)

    def _significant(self, values: xr.DataArray) -> np.ndarray:
        """Return a row of outputs for each member, with none of the digits that are the solver's error."""
        dataset = self._dataset
        adaptive = _OF_THE_TOLERANCE * dataset.attrs.get("tolerance", 0)
        error = dataset.error.fillna(adaptive).values[self._ok].max() if "error" in dataset else adaptive
        found = indices.significant(values.values.reshape(len(values), -1), float(error))
        if not np.ptp(found, axis=0).any():
            warnings.warn(f"{values.name} varies by no more than its error, so it has no indices.", stacklevel=3)
        return found

    def _number(self, name: str) -> xr.DataArray:
        """Return an output that has one value for each member, for the members that succeeded."""
        values = self._array(name)
        if "time" in values.dims:
            raise InputError(f"'{name}' is a curve, and this needs one number for each member, such as its peak.")
        if values.ndim > 1:
            example = entry_name(name, (str(values[index].values[0]) for index in values.dims[1:]))
            raise InputError(f"'{name}' has a value for each group. Choose one, as in {example}.")
        return self._sound(values)

    def _look(self, size: Size, log: Log = None, names: Iterable[str] = ()) -> Look:
        attributes = self._dataset.attrs
        labels = json.loads(attributes.get("labels", "{}"))
        labels |= {} if attributes["time_label"] == "time" else dict(t=attributes["time_label"])
        states = tuple(json.loads(attributes.get("states", "[]")))
        return with_choices(Look(attributes["title"], labels, states=states), size, log, names)

    def _indices(self, values: xr.DataArray, found: Mapping[str, np.ndarray]) -> xr.Dataset:
        rest = values.dims[1:]
        variables = {k: (("name", *rest), v.reshape(-1, *values.shape[1:])) for k, v in found.items()}
        return xr.Dataset(variables, {"name": self._varied} | {index: values[index].values for index in rest})

    def _inputs(self, values: xr.DataArray) -> np.ndarray:
        return np.column_stack([values[name] for name in self._varied])

    def failures(self) -> pd.DataFrame:
        """Return a data frame of the members that failed, with their status and their values."""
        return self._dataset[["status"]].to_dataframe()[self._failed]

    def prcc(self, output: str = "cost") -> xr.Dataset:
        """Return partial rank correlations `prcc` and `p_value` for each `name`, over any time or groups too."""
        values = self._sound(self._array(output))
        indices.require_enough_for_prcc(len(values), len(self._varied))
        found = indices.prcc(self._inputs(values), self._significant(values))
        return self._indices(values, dict(zip(("prcc", "p_value"), found, strict=True)))

    def sobol(self, output: str = "cost", confidence: float | None = 0.95) -> xr.Dataset:
        """Return Sobol indices `first` and `total` for each `name`. A `confidence` adds limits like `first_low`."""
        dataset = self._dataset
        if dataset.attrs["design"] != "saltelli":
            raise InputError(f"Sobol indices need a whole sweep with {option('design', 'saltelli')}.")
        if lacking := int((self._failed | (self._ok & ~_exists(self._array(output)))).sum()):
            raise InputError(
                f"There are no Sobol indices{f' of {output}' * (not self._failed.any())}: they need every member, and "
                f"{lacking} {'failed' if self._failed.any() else 'have none'}. Narrow the ranges."
            )
        level = None if confidence is None else require_between("confidence", confidence, 0.5, 0.999)
        values = self._sound(self._array(output))
        values = values.isel(member=np.argsort(values.member.values))
        whole = np.array_equal(values.member, np.arange(dataset.attrs["members"]))
        if not (whole and indices.is_saltelli(self._inputs(values))):
            raise InputError(
                "Sobol indices need a whole sweep: each member once, in any order, with its own number. "
                "Compute them before selecting members."
            )
        varies = np.ptp(self._significant(values), axis=0) > 0
        design = values.values.reshape(len(values), -1) * varies, len(self._varied)
        parts = {"": indices.sobol(*design)}
        if level:
            parts["_low"], parts["_high"] = indices.sobol_limits(*design, level, int(dataset.attrs["seed"]))
        kinds = enumerate(("first", "total"))
        return self._indices(values, {kind + end: part[i] for i, kind in kinds for end, part in parts.items()})

    def fan(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw the median and the central 50% and 90% of these states or controls, or of all. Groups are summed."""
        from ecojax.plots.ensembles import draw_fans

        known = [str(k).removeprefix("curve_") for k in self._dataset if str(k).startswith("curve_")]
        if not known:
            raise InputError(f"A fan chart needs a sweep with 'trajectories' among its {option('outputs')}.")
        curves = {name: self._sound(self._array(f"curve_{name}")).values for name in names or known[:MOST_PANELS]}
        look = self._look(size, log, [*known, *names])
        look = dataclasses.replace(look, summaries={name: "total" for name in curves if curves[name].ndim > 2})
        totals = {name: values.reshape(*values.shape[:2], -1).sum(axis=2) for name, values in curves.items()}
        return draw_fans(self._dataset.time.values, totals, look)

    def heatmap(
        self, output: str = "cost", x: str | None = None, y: str | None = None, *, log: Log = None, size: Size = None
    ) -> "Figure":
        """Draw an output's mean over two varied names, by default the first two. With R0, a line marks R0 = 1."""
        from ecojax.plots.ensembles import draw_heatmap

        if len(self._varied) < 2:
            raise InputError("A heat map needs two varied names.")
        x, y, values = x or self._varied[0], y or self._varied[1], self._number(output)
        require_known("varied name", [x, y], self._varied)
        columns = {x: values[x].values, y: values[y].values, output: values.values}
        R0 = self._dataset.R0.sel(member=values.member).values if "R0" in self._dataset.data_vars else None
        return draw_heatmap(columns, (x, y, output), R0, len(self._varied) > 2, self._look(size, log, [output]))

    def tornado(self, output: str = "cost", *, of: Literal["prcc", "sobol"] = "prcc", size: Size = None) -> "Figure":
        """Draw the partial rank correlations of an output, or its Sobol indices, largest first."""
        from ecojax.plots.ensembles import draw_sobol, draw_tornado

        require_known("index", [of], ("prcc", "sobol"))
        self._number(output)
        look = self._look(size)
        if of == "sobol":
            rows: Any = self.sobol(output).to_dataframe().to_dict("index")
            return draw_sobol(rows, f"Sobol indices of {look.outcome(output)}", look)
        effects = dict(zip(self._varied, self.prcc(output).prcc.values, strict=True))
        return draw_tornado(effects, f"PRCC with {look.outcome(output)}", look)
