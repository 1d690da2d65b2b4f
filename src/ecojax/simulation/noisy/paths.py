"""The result of following many paths."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ecojax.core.curves import AbstractCurves, Curves, by_entry
from ecojax.core.entries import in_brief
from ecojax.core.errors import InputError, require_between
from ecojax.core.groups import by_array, split_entry
from ecojax.core.named import Named
from ecojax.core.problem import Problem, title_of
from ecojax.core.readings import controls_of, has_cost, states_of
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular, labelled_dataset
from ecojax.core.values import as_number
from ecojax.simulation.figures import Log, Size, chosen_names, look_of, panel_of, with_choices
from ecojax.simulation.noisy.sampling import Sample
from ecojax.simulation.trajectory import summary

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

QUANTILES = dict(lower=0.05, median=0.5, upper=0.95)


class Fall(NamedTuple):
    """How likely a state is to fall to a level, and when. The paths are watched between their steps too.

    Attributes:
        level: the level.
        chance: that it has done so by the end.
        standard_error: of that chance.
        mean_time: at which it first does, among the paths that do.
        by_time: the chance that it has done so by each of the result's times.
    """

    level: float
    chance: float
    standard_error: float
    mean_time: float
    by_time: Float[np.ndarray, " times"]


def watched_states(problem: Problem, below: Mapping[str, object] | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the states that `below` names, and their levels."""
    if not isinstance(below, Mapping | None):
        raise InputError("Give below by name, as in dict(stock=10).")
    levels = {
        int(place): float(as_number(f"The level of '{name}'", level))
        for name, level in (below or {}).items()
        for place in states_of(problem).places(name, "state").flat
    }
    return np.array([*levels], dtype=int), np.array([*levels.values()], dtype=float)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Paths(Tabular):
    """What `simulate` returns for a model with noise, in Ito's sense, or under a `Policy`.

    Means and standard deviations come from all the paths. Quantiles and `samples` come from the first 10000.

    Attributes:
        problem: the problem that was simulated.
        status: `"completed"`, or why not.
    """

    problem: Problem
    status: Status
    _sample: Sample

    def _curves(self, names: tuple[str, ...], values: np.ndarray) -> Curves:
        return Curves(names, self.time, values[: self.time.size])

    @property
    def time(self) -> Float[np.ndarray, " times"]:
        """The times at which the curves are given."""
        return self._sample.run.timeline.reported_times

    @property
    def paths(self) -> int:
        """How many paths were followed."""
        return self._sample.moments.cost.paths

    @property
    def states(self) -> Curves:
        """The mean of each state, by name."""
        return self._curves(states_of(self.problem).entries, self._sample.moments.states.mean[0])

    @property
    def sd(self) -> Curves:
        """The standard deviation of each state over the paths."""
        return self._curves(states_of(self.problem).entries, self._sample.moments.states.sd[0])

    @property
    def controls(self) -> AbstractCurves:
        """The mean of each control, just after each time."""
        return self._curves(controls_of(self.problem).entries, self._sample.moments.controls.mean[0])

    @property
    def cost(self) -> float:
        """The mean cost."""
        return self._sample.cost

    @property
    def standard_error(self) -> float:
        """That of the mean cost."""
        return self._sample.standard_error

    @property
    def error(self) -> float:
        """The largest relative change that doubling the steps makes in a mean, beyond what chance explains."""
        return self._sample.error

    @property
    def peaks(self) -> Named:
        """The mean of each state's largest value at the ends of the steps."""
        return by_entry(states_of(self.problem).entries, self._sample.moments.peak.mean[0])

    @functools.cached_property
    def _kept(self) -> tuple[tuple[str, ...], np.ndarray]:
        names, kept = (*states_of(self.problem).entries, *controls_of(self.problem).entries), self._sample.kept
        return names, np.moveaxis(np.concatenate([kept.states, kept.controls], axis=1)[: self.time.size], -1, 0)

    @property
    def samples(self) -> Named:
        """Each state and control by name, with a row for each path and a column for each time."""
        return by_entry(*self._kept)

    @property
    def costs(self) -> Float[np.ndarray, " paths"]:
        """The cost of each of those paths."""
        return self._sample.kept.cost

    def quantile(self, share: float) -> Curves:
        """Return for each state and control the curve that this share of the paths lies below."""
        names, values = self._kept
        return self._curves(names, np.quantile(values, require_between("share", share, 0, 1), axis=0))

    @property
    def below(self) -> Named:
        """A `Fall` for each state that `below` named."""
        run, (_, survival, *_, fall_time) = self._sample.run, self._sample.moments
        chances, names = 1 - survival.mean[0][: self.time.size], states_of(self.problem).entries

        def fall(k: int) -> Fall:
            chance, error = float(chances[-1, k]), float(survival.sd[0][self.time.size - 1, k] / self.paths**0.5)
            time = float(fall_time.mean[0][k] / chance) if chance else np.nan
            return Fall(float(run.levels[k]), chance, error, time, chances[:, k])

        return Named((names[place], fall(k)) for k, place in enumerate(run.watched))

    def _tables(self) -> dict[str, Mapping[str, Any]]:
        """Return the curves by entry, each lot under the prefix of its columns."""
        controls = self._sample.moments.controls.mean[0][: self.time.size]
        means = dict(self.states.items()) | vars(by_entry(controls_of(self.problem).entries, controls))
        tables: dict[str, Mapping[str, Any]] = {"": means, "sd_": dict(self.sd.items())}
        for word, share in QUANTILES.items():
            curves = self.quantile(share)
            tables[f"{word}_"] = {name: curves[name] for name in self.states}
        return tables | {"below_": {name: fall.by_time for name, fall in vars(self.below).items()}}

    def to_pandas(self) -> "pd.DataFrame":
        """Return by time the means, `sd_`, the quantiles `lower_` (5%), `median_` and `upper_` (95%), and `below_`."""
        import pandas as pd

        columns = [
            (prefix + name, values) for prefix, table in self._tables().items() for name, values in table.items()
        ]
        names, values = zip(*columns, strict=True)
        return pd.DataFrame(np.column_stack(values), pd.Index(self.time, name="time"), list(names))

    def to_xarray(self) -> "xr.Dataset":
        """Return the `samples` as an xarray dataset, with any groups as dimensions."""
        axes, samples = dict(path=np.arange(self.costs.size), time=self.time), self.samples
        dataset = labelled_dataset(self.problem._groups, {name: samples[name] for name in by_array(samples)}, axes)
        return dataset.assign_attrs(status=str(self.status), cost=self.cost, standard_error=self.standard_error)

    def plot(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw each mean, the range of nine paths in ten, and a few paths. The options are as in `Solution.plot`."""
        from ecojax.plots.noise import draw_paths

        problem, known = self.problem, (*self.problem.initial, *self.problem.bounds)
        look = with_choices(look_of(problem), size, log, known, problem._groups)
        look = dataclasses.replace(look, title=look.title + f" [{self.status}]" * (not self.status.ok))
        shown, samples = (
            chosen_names(problem._groups, names, tuple(problem.initial), tuple(problem.bounds)),
            self.samples,
        )
        means = [self.controls if split_entry(name)[0] in problem.bounds else self.states for name in shown]
        panels = [panel_of(problem, name, curves, None) for name, curves in zip(shown, means, strict=True)]
        paths = [samples[name].reshape(self.costs.size, self.time.size, -1) for name in shown]
        falls = {} if names else {name: (fall.level, fall.by_time) for name, fall in vars(self.below).items()}
        return draw_paths(panels, self.time, paths, falls, look)

    def _with_error(self, mean: float, standard_error: float) -> str:
        return f"{mean:.6g} ± {standard_error:.2g}" if self.problem._noise else f"{mean:.8g}"

    def _findings(self) -> list[tuple[str, str]]:
        return [("cost", self._with_error(self.cost, self.standard_error))] * has_cost(self.problem)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("status", str(self.status))] + [("cause", self.status.message)] * (not self.status.ok)
        rows += self._findings()
        if self.problem._noise:
            sense = "; white noise is in Ito's sense" * ("white" in self.problem.noise.values())
            rows.append(("paths", f"{self.paths}, whose means are shown, ± a standard error{sense}"))
        ends = vars(states_of(self.problem).named(self.states._values[-1]))
        rows += [(f"{name}({self.time[-1]:g})", in_brief(np.asarray(value))) for name, value in ends.items()]
        for name, fall in vars(self.below).items():
            when = f", at t = {fall.mean_time:.4g} on average" * bool(fall.chance)
            rows.append(
                (f"{name} falls to {fall.level:g}", f"chance {fall.chance:.4g} ± {fall.standard_error:.2g}{when}")
            )
        return rows

    def __repr__(self) -> str:
        return summary(title_of(self.problem), self._rows())
