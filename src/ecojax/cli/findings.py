"""What the command sweep says of its dataset."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd
import xarray as xr

from ecojax.cli import show
from ecojax.cli.figures import Drawing
from ecojax.core.errors import InputError
from ecojax.core.groups import entry_name
from ecojax.core.named import places_of
from ecojax.core.tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 8
_QUANTILES = {"least": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "most": 1}


def figure_for(plot: str | None, design: str, varied: int, outputs: Sequence[str], drawing: Drawing) -> str:
    """The one to draw. What cannot be drawn is refused before the sweep is run."""
    suited = {
        "sobol": design == "saltelli",
        "fan": "trajectories" in outputs,
        "heatmap": varied == 2 and design == "grid",
    }
    plot = plot or next((kind for kind, suits in suited.items() if suits), "prcc")
    if plot == "sobol" and design != "saltelli":
        raise InputError("--plot sobol needs --design saltelli.")
    if plot == "heatmap" and varied < 2:
        raise InputError("--plot heatmap needs two varied names.")
    if plot != "fan" and len(drawing.names) > 1:
        raise InputError(f"--plot {plot} draws one output, and --show names {len(drawing.names)}.")
    if plot in ("prcc", "sobol") and "log" in drawing.options:
        raise InputError("--log goes with --plot fan or --plot heatmap.")
    return plot


def _entries(values: xr.DataArray) -> list[str]:
    labels = itertools.product(*(map(str, values[index].values) for index in values.dims[1:]))
    return [entry_name(str(values.name), own) for own in labels]


class Findings(Tabular):
    """The outputs that are one number for each member, or for each member and group. `shown` chooses among them."""

    def __init__(self, dataset: xr.Dataset, shown: Sequence[str], has_cost: bool) -> None:
        self.dataset, self.failures = dataset, dataset.ecojax.failures()
        self.sound = dataset.isel(member=dataset.ok.values)
        self.arrays = {
            str(name): _entries(values)
            for name, values in dataset.items()
            if "time" not in values.dims and values.dtype.kind == "f" and name != "error"
        }
        entries = list(itertools.chain(*self.arrays.values()))
        columns = (
            pd.DataFrame(self.sound[k].values.reshape(-1, len(own)), columns=own) for k, own in self.arrays.items()
        )
        self.outputs = pd.concat([pd.DataFrame(), *columns], axis=1)
        self.spread = self.outputs.quantile(list(_QUANTILES.values())).set_axis(list(_QUANTILES))
        self.shown = [entries[k] for name in shown for k in places_of(name, entries).flat]
        self.shown = self.shown or [name for name in entries if name != "cost" or has_cost]
        self.kinds = ["prcc"] + ["sobol"] * (dataset.attrs["design"] == "saltelli")
        self.notes: list[str] = []
        self.indices = {kind: self._indices(kind) for kind in self.kinds}

    def _of(self, kind: str, output: str, confidence: float | None = None) -> xr.Dataset:
        # The command has already said how many members failed.
        with warnings.catch_warnings(action="ignore"):
            return self.dataset.ecojax.prcc(output) if kind == "prcc" else self.dataset.ecojax.sobol(output, confidence)

    def _indices(self, kind: str) -> dict[str, dict[str, Any]]:
        """Return them for each output and each varied name, and note why any are missing."""
        found: dict[str, dict[str, Any]] = {}
        for output, entries in self.arrays.items():
            try:
                indices = self._of(kind, output)
            except InputError as refusal:
                self.notes += [str(refusal)] * (kind == "sobol" and str(refusal) not in self.notes)
                continue
            names = indices["name"].values.tolist()
            columns = {str(k): v.values.reshape(len(names), -1) for k, v in indices.items()}
            for j, entry in enumerate(entries):
                found[entry] = {name: {k: v[i, j] for k, v in columns.items()} for i, name in enumerate(names)}
        return found

    def data(self) -> dict[str, object]:
        prcc = {output: {k: row["prcc"] for k, row in rows.items()} for output, rows in self.indices["prcc"].items()}
        found = dict(
            members=self.dataset.sizes["member"], failed=len(self.failures), outputs=self.spread.to_dict(), prcc=prcc
        )
        found |= dict(sobol=self.indices["sobol"], notes=self.notes) if "sobol" in self.kinds else {}
        return found | dict(failures=self.failures.reset_index().to_dict("records"))

    def show(self) -> None:
        click.echo(f"{self.dataset.sizes['member']} members, {len(self.failures)} failed")
        shown = self.shown[:_ROWS_SHOWN]
        show.table(["output", *_QUANTILES], ([name, *self.spread[name]] for name in shown))
        kind, key, title = (
            ("sobol", "total", "total Sobol index") if self.indices.get("sobol") else ("prcc", "prcc", "PRCC")
        )
        if known := [name for name in shown if name in self.indices[kind]]:
            rows = pd.DataFrame({k: {name: row[key] for name, row in self.indices[kind][k].items()} for k in known})
            flat = ", ".join(rows.columns[rows.isna().all()])
            rows = rows.T if len(rows) <= _COLUMNS_SHOWN else rows.iloc[:, :_COLUMNS_SHOWN]
            show.table(
                [title, *rows],
                ([name, *(f"{x:.3f}" if x == x else "" for x in row)] for name, *row in rows.itertuples()),
            )
            if flat:
                click.echo(f"No name drives {flat}, as far as the solver's error lets one tell.")
        for note in self.notes:
            click.echo(note)
        if len(shown) < len(self.shown):
            click.echo(f"--show chooses among the {len(self.shown)} outputs, and --json has them all.")
        if len(self.failures):
            failures = self.failures.head(_ROWS_SHOWN).reset_index()
            show.table(list(failures), failures.values)

    def to_pandas(self) -> pd.DataFrame:
        if not self.shown:
            raise InputError("--table needs an output that is a number: cost, final, peak or R0.")

        def rows(output: str) -> pd.DataFrame:
            return pd.concat([self._of(kind, output, 0.95).to_dataframe() for kind in self.kinds], axis=1)

        return pd.concat({output: rows(output) for output in self.shown}, names=["output"])

    def write_table(self, path: Path) -> None:
        (self.to_csv if path.suffix.lower() == ".csv" else self.to_latex)(path)

    def figure(self, plot: str, drawing: Drawing) -> "Figure":
        tools = self.dataset.ecojax
        if plot == "fan":
            return tools.fan(*drawing.names, **drawing.options)
        if not self.shown:
            raise InputError(f"--plot {plot} needs an output that is a number: cost, final, peak or R0.")
        output = drawing.names[0] if drawing.names else self.shown[0]
        return (
            tools.heatmap(output, **drawing.options)
            if plot == "heatmap"
            else tools.tornado(output, of=plot, **drawing.options)
        )
