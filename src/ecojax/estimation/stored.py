"""A fit in a file, for the commands that carry its uncertainty on."""

import dataclasses
import json
import os
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.storage import new_file
from ecojax.core.tabular import Tabular
from ecojax.estimation.coordinates import known_values
from ecojax.estimation.posterior import some_rows
from ecojax.plots.look import FitPanel, Look
from ecojax.simulation.figures import Log, Size, with_choices
from ecojax.tables.text import read_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_KIND, _MAX_BYTES = "ecojax fit", 200_000_000


@dataclasses.dataclass(frozen=True, repr=False)
class SavedFit(Tabular):
    """What `open_fit` returns. It goes to `sweep`, `solve_robust`, `compare` and `report` as a fit does.

    Attributes:
        estimates: the fitted values, by name, for `problem.replace`.
    """

    estimates: Named
    _table: dict[str, list[float]]
    _words: list[str]
    _draws: dict[str, list[float]]
    _panels: list[FitPanel]
    _look: Look
    _fixed: dict[str, float]

    def _require_same_model(self, problem: Problem, changed: Collection[str]) -> None:
        """Refuse a problem that has other values than the fit took as known, unless those were `changed` on purpose."""
        now, whole = known_values(problem), {problem._groups.locate(name)[0] for name in changed}
        for name, value in self._fixed.items():
            if name not in now:
                raise InputError(f"the fit is of another model, which has '{name}'. Fit this one.")
            if not (np.isclose(now[name], value, rtol=1e-9, atol=0) or problem._groups.locate(name)[0] in whole):
                raise InputError(
                    f"the fit was made with {name} = {value:.10g}, and this model has {now[name]:.10g}. Add "
                    f'--set "{name}={value:.10g}", or fit again. To use the fit with the new value, --set that.'
                )

    def to_pandas(self) -> Any:
        """One row for each estimate."""
        import pandas as pd

        return pd.DataFrame(self._table, pd.Index(list(self.estimates), name="name"), dtype=float)

    def sample(self, count: int, *, seed: int = 0) -> Any:
        """A data frame of so many of the draws that were saved."""
        import pandas as pd

        draws = pd.DataFrame(self._draws)
        return draws.iloc[some_rows(count, len(draws), seed)].reset_index(drop=True)

    def plot(self, *, log: Log = None, size: Size = None) -> "Figure":
        """Draw the figure of `Fit.plot`."""
        from ecojax.plots.fits import draw_fit

        return draw_fit(self._panels, with_choices(self._look, size, log, [panel.name for panel in self._panels]))

    def _parts(self) -> list[Any]:
        return [self._words[0], self.to_pandas(), *self._words[1:]]

    def _save(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        document = dict(
            kind=_KIND,
            format=FORMAT,
            title=self._look.title,
            labels=dict(self._look.labels),
            # JSON has no infinity, but Python and R read one from text.
            table={key: [x if np.isfinite(x) else str(x) for x in column] for key, column in self._table.items()},
            names=list(self.estimates),
            words=self._words,
            panels=[
                {key: np.asarray(part).tolist() for key, part in panel._asdict().items()} for panel in self._panels
            ],
            draws=self._draws,
            fixed=self._fixed,
        )
        with new_file(path, overwrite) as scratch:
            scratch.write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")


def open_fit(path: str | os.PathLike[str]) -> SavedFit:
    """The fit that `Fit.save`, or the command's `--out NAME.fit`, wrote."""
    raw = read_bytes(path, _MAX_BYTES)
    try:
        found = json.loads(raw)
        if found["kind"] != _KIND:
            raise ValueError
        if found["format"] > FORMAT:
            raise InputError(f"{path} was written by a newer ecojax. Upgrade to read it.")
        table = {key: list(map(float, column)) for key, column in found["table"].items()}
        arrays = ({k: np.array(v) if isinstance(v, list) else v for k, v in own.items()} for own in found["panels"])
        return SavedFit(
            Named(zip(found["names"], table["estimate"], strict=True)),
            table,
            list(map(str, found["words"])),
            {name: list(map(float, found["draws"][name])) for name in found["names"]},
            [FitPanel(**panel) for panel in arrays],  # type: ignore[arg-type]
            Look(str(found["title"]), dict(found["labels"])),
            {str(name): float(value) for name, value in found["fixed"].items()},
        )
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not a fit that ecojax saved. Write one with ecojax fit --out NAME.fit.") from None
