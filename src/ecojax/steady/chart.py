"""The result of `bifurcations` for two names."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.tabular import Tabular, condensed
from ecojax.plots.look import Look
from ecojax.simulation.figures import Size, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WITHOUT = {"a cycle": "a stable cycle alone", "no equilibrium": "no stable equilibrium"}


@dataclasses.dataclass(frozen=True)
class BifurcationCurve:
    """The values of two names at which there is a `Bifurcation` of one kind. Each array has an entry for each point.

    Attributes:
        kind: "fold", "hopf", "transcritical" or "pitchfork"; or in a map, "period-doubling" or "neimark-sacker".
        parameters: the values of the two names.
        states: the equilibrium, by name.
        criticality: along a curve of Hopf points, that of each; else None.
    """

    kind: str
    parameters: Named
    states: Named
    criticality: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class SpecialPoint:
    """A point at which a curve of bifurcations changes its nature.

    Attributes:
        kind: "cusp", where two folds meet; "bogdanov-takens", where Hopf points end on a fold; or "bautin", where
            they turn from supercritical to subcritical.
        parameters: the values of the two names.
        state: the equilibrium there, by name.
    """

    kind: str
    parameters: Named
    state: Named


@dataclasses.dataclass(frozen=True)
class Region:
    """A part of the plane that no curve crosses.

    Attributes:
        parameters: the values of the two names at a point well inside it.
        stable: each equilibrium that is stable there, by name.
        words: which states those hold; or if there is none, whether a cycle is stable.
    """

    parameters: Named
    stable: tuple[Named, ...]
    words: str


@dataclasses.dataclass(frozen=True, repr=False)
class Chart(Tabular):
    """What `bifurcations` returns for two names.

    Attributes:
        names: the two that were varied.
        curves: each `BifurcationCurve`.
        points: each `SpecialPoint`.
        regions: each `Region`.
        caveat: why curves may be missing, if the searches saw a sign of that.
    """

    names: tuple[str, ...]
    curves: tuple[BifurcationCurve, ...]
    points: tuple[SpecialPoint, ...]
    regions: tuple[Region, ...]
    caveat: str
    _spans: np.ndarray
    _cells: np.ndarray
    _notes: tuple[str, ...]
    _look: Look

    def to_pandas(self) -> Any:
        """One row for each point of each curve."""
        import pandas as pd

        frames = [pd.DataFrame({"kind": c.kind} | vars(c.states) | vars(c.parameters)) for c in self.curves]
        table = pd.concat(dict(enumerate(frames or [pd.DataFrame(columns=["kind", *self.names])]))).droplevel(1)
        return table[list(dict.fromkeys(["kind", *self.names, *table]))].dropna(axis=1, how="all").rename_axis("curve")

    def _parts(self) -> list[Any]:
        import pandas as pd

        def table(rows: list[dict[str, Any]], index: list[str]) -> Any:
            return condensed(pd.DataFrame(rows, index).dropna(axis=1, how="all"))

        ranges = [{k: f"{v.min():.5g} to {v.max():.5g}" for k, v in vars(c.parameters).items()} for c in self.curves]
        parts = [f"{len(self.curves)} curves of bifurcations over {' and '.join(self.names)}"]
        parts += [pd.DataFrame(ranges, [curve.kind for curve in self.curves])] if self.curves else []
        points = [
            vars(point.parameters) | {k: v for k, v in vars(point.state).items() if k not in self.names}
            for point in self.points
        ]
        parts += ["Special points", table(points, [point.kind for point in self.points])] if points else []
        inside = pd.DataFrame([vars(region.parameters) for region in self.regions], [r.words for r in self.regions])
        return [*parts, "Regions, by what is stable, each with a point inside it", inside, *self._notes]

    def plot(self, *states: str, log: object = None, size: Size = None) -> "Figure":
        """Draw the curves and their special points, and shade each region by what is stable there."""
        from ecojax.plots.regions import draw_chart

        if states or log:
            raise InputError("A chart of two names shows no states, and has no log axis.")
        curves = []
        for curve in self.curves:
            values = np.column_stack(list(curve.parameters.values()))
            is_hard = np.zeros(len(values), bool) if curve.criticality is None else curve.criticality == "subcritical"
            # The two parts share the points at which they meet.
            is_soft = ~is_hard | np.convolve(~is_hard, [1, 1, 1], "full")[1:-1].astype(bool)
            parts = (curve.kind, is_soft), (f"subcritical {curve.kind}", is_hard)
            curves += [(kind, np.where(own[:, None], values, np.nan)) for kind, own in parts if own.any()]
        points = [(point.kind, np.array(list(point.parameters.values()))) for point in self.points]
        words, which = np.unique([region.words for region in self.regions], return_inverse=True)
        legends = [_WITHOUT.get(own, f"stable equilibrium: {own}") for own in words.tolist()]
        look = with_choices(self._look, size, None, ())
        return draw_chart(self.names, self._spans, curves, points, which[self._cells], legends, look)
