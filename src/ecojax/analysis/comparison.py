"""The result of `compare`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.analysis.effectiveness import Margins, average_ratios, rank
from ecojax.core.curves import outlines
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import Groups, by_array
from ecojax.core.named import Named
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular
from ecojax.core.values import as_number
from ecojax.plots.look import Look, typeset
from ecojax.simulation.figures import Log, Size, as_one, chosen_names, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WILLINGNESS_SHOWN = 10
# Of the margin within which strategies are ties, what still separates them once they are replayed on the same values.
_SHARE_OF_A_TIE = 0.01
_LONGEST_WORDS, _MOST_STRATEGIES = 36, 9


@dataclasses.dataclass(frozen=True)
class Strategy:
    """The best that can be done with some of the controls.

    Attributes:
        name: as in the table: "no control", "best constant", or the controls, as in "u + g".
        controls: the names of the controls that it uses.
        constant: whether they are held constant over time.
        status: how its solve ended.
        cost: the problem's own cost.
        burden: the harm that remains.
        spending: the price of the controls.
        time: the times at which the curves are given.
        states: the states, by name, as in a `Solution`.
        schedule: the controls over time, as a `Schedule`.
    """

    name: str
    controls: tuple[str, ...]
    constant: bool
    status: Status
    cost: float
    burden: float
    spending: float
    time: np.ndarray
    states: Any
    schedule: Any


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """What `compare` returns.

    Attributes:
        strategies: a `Strategy` for no control, for each subset of the controls, and then, unless the horizon is free,
            for the best constant controls.
        trade_off: rows of weight, spending and burden, at the optimum of burden + weight * spending.
    """

    strategies: tuple[Strategy, ...]
    trade_off: np.ndarray
    _margins: Margins
    _look: Look
    _groups: Groups
    _idle: str
    _outcomes: np.ndarray | None = None

    def _parts(self) -> list[Any]:
        parts = [self.to_pandas(), *self._notes()]
        if self._outcomes is None:
            return parts
        chances = self.acceptability()
        changing = chances[(chances.diff() != 0).any(axis=1) | (chances.diff(-1) != 0).any(axis=1)]
        rows = np.unique(np.linspace(0, len(changing) - 1, _WILLINGNESS_SHOWN).round().astype(int))
        shown = changing.iloc[rows].loc[:, chances.any()].round(3).rename(index="{:.4g}".format)
        return [*parts, "The chance of being best, by the willingness to pay for a unit of burden averted", shown]

    def acceptability(self, willingness: Sequence[float] | None = None) -> Any:
        """The chance that each strategy is best, with a row for each willingness to pay for a unit of burden averted.

        It needs `compare` with `vary`. The best has the least spending + willingness * burden, and of ties the first
        in the table counts. By default the rows span the strategies' cost-effectiveness ratios.
        """
        import pandas as pd

        if self._outcomes is None:
            raise InputError("The chance of being best needs uncertain values. Give compare a fit, as vary.")
        table, usable = self.to_pandas(), np.array([s.status.ok for s in self.strategies])
        if lost := int((~np.isfinite(self._outcomes[:, usable])).any(axis=(1, 2)).sum()):
            raise InputError(
                f"The strategies cannot be run for {lost} of {len(self._outcomes)} members. Narrow the ranges."
            )
        if willingness is None:
            ratios = table[["ACER", "ICER"]].to_numpy().ravel()
            ratios = ratios[np.isfinite(ratios) & (ratios > 0)].tolist() or [1]
            willingness = np.geomspace(min(ratios) / 4, 4 * max(ratios), 201).tolist()
        prices = as_number("willingness", willingness, scalar=False).reshape(-1, 1, 1)
        totals = np.where(usable, prices * self._outcomes[:, :, 0] + self._outcomes[:, :, 1], np.inf)
        margins = prices * self._margins.burden + self._margins.spending
        best = np.argmax(totals <= totals.min(axis=2, keepdims=True) + _SHARE_OF_A_TIE * margins, axis=2)
        chances = (best[:, :, None] == np.arange(usable.size)).mean(axis=1)
        return pd.DataFrame(chances, pd.Index(prices.ravel(), name="willingness to pay"), table.index.rename(None))

    def plot_acceptability(self, willingness: Sequence[float] | None = None, *, size: Size = None) -> "Figure":
        """Draw the chances of `acceptability` against the willingness to pay."""
        from ecojax.plots.decisions import draw_acceptability

        table = self.acceptability(willingness)
        chances = {self._words(s): table[s.name].to_numpy() for s in self.strategies}
        return draw_acceptability(table.index.to_numpy(), chances, with_choices(self._look, size, None, ()))

    def _notes(self) -> list[str]:
        return [f"Where they are not used, the bounds still require {self._idle}."] * bool(self._idle)

    def to_pandas(self) -> Any:
        """Each strategy's burden averted, its average and incremental ratios (ACER, ICER), and its standing."""
        import pandas as pd

        columns = ("cost", "burden", "spending")
        table = pd.DataFrame([[getattr(s, c) for c in columns] for s in self.strategies], columns=columns)
        table.index = pd.Index([s.name for s in self.strategies], name="strategy")
        table["averted"] = table.burden.iloc[0] - table.burden
        usable = np.array([s.status.ok for s in self.strategies])
        spending, averted = table.spending.to_numpy(), table.averted.to_numpy()
        table["ACER"] = np.where(usable, average_ratios(spending, averted, self._margins), np.nan)
        table["ICER"], standing = rank(np.where(usable, spending, np.nan), averted, self._margins)
        table["standing"] = [word or str(s.status) for word, s in zip(standing, self.strategies, strict=True)]
        return table

    def _words(self, strategy: Strategy) -> str:
        if strategy.constant or not strategy.controls:
            return strategy.name
        is_whole = len(strategy.controls) > 2 and strategy.controls == self.strategies[-1].controls
        labelled = " + ".join(map(self._look.words, strategy.controls))
        symbols = " + ".join(map(typeset, strategy.controls))
        return "all controls" if is_whole else labelled if len(labelled) <= _LONGEST_WORDS else symbols

    def plot(self, *, log: Log = None, size: Size = None) -> "Figure":
        """Draw each strategy's cost, burden and spending, and the trade-off curve. See `Solution.plot`."""
        from ecojax.plots.decisions import Standing, draw_ranking

        rows = [
            Standing(self._words(s), s.cost, s.burden, s.spending, standing == "efficient")
            if s.status.ok
            else Standing(f"{self._words(s)}: {s.status}", np.nan, np.nan, np.nan, False)
            for s, standing in zip(self.strategies, self.to_pandas().standing, strict=True)
        ]
        return draw_ranking(rows, self.trade_off, with_choices(self._look, size, log, ("cost", "burden", "spending")))

    def plot_states(self, *names: str, strategies: Sequence[str] = (), log: Log = None, size: Size = None) -> "Figure":
        """Draw the states, or the named states and controls, under each strategy. Groups are summed.

        `strategies` are names from the table. By default all are drawn; or, of more than 9, no control, each control
        alone, and all together, and the title says so. The other options are as in `Solution.plot`.
        """
        from ecojax.plots.courses import draw_alternatives

        by_name, whole = {s.name: s for s in self.strategies}, self.strategies[-1].controls
        require_known("strategy", strategies := [strategies] if isinstance(strategies, str) else strategies, by_name)
        main = [s for s in self.strategies if not s.constant and (len(s.controls) < 2 or s.controls == whole)]
        drawn = [by_name[name] for name in strategies] or (main if len(by_name) > _MOST_STRATEGIES else self.strategies)
        states, controls = (tuple(by_array(curves)) for curves in (drawn[0].states, drawn[0].schedule))
        look = with_choices(self._look, size, log, states + controls, self._groups)
        if len(drawn) < len(by_name) and not strategies:
            look = dataclasses.replace(look, title=f"{look.title} [{len(drawn)} of {len(by_name)} strategies]".strip())
        shown = chosen_names(self._groups, names, states, controls if names else ())

        def run(strategy: Strategy) -> tuple[np.ndarray, dict[str, np.ndarray]]:
            outline = outlines(strategy.schedule)
            curves = {name: np.repeat(values, 2)[1:-1] for name, values in strategy.states.items()}
            both = Named(curves | {name: values for name, (_, values) in outline.items()})
            return np.repeat(strategy.time, 2)[1:-1], {name: as_one(both, name, look) for name in shown}

        runs = {self._words(s) + f" [{s.status}]" * (not s.status.ok): run(s) for s in drawn}
        return draw_alternatives(runs, look, [*controls, *drawn[0].schedule])
