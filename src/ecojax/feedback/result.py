"""The result of `policy`."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.curves import by_entry
from ecojax.core.errors import InputError, require_known
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, horizon_range, states_of
from ecojax.core.values import as_number
from ecojax.feedback.grid import AbstractFoundRule
from ecojax.feedback.on_a_grid import NODES, visited
from ecojax.runtime.kernels import kernel
from ecojax.simulation.figures import Log, Size, look_of, with_choices
from ecojax.simulation.noisy.paths import Paths
from ecojax.simulation.noisy.simulate import AbstractPolicy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# By the number of states, the values of each in a table. With more states a table has so many paths.
_TABLE_POINTS, _TABLE_PATHS = {1: 101, 2: 31, 3: 11}, 100
_MOST_TIMES, _DRAWN_POINTS, _MOST_DRAWN = 201, 120, 6
# A table or a figure goes this share of the paths' range beyond it.
_MARGIN = 0.25


@kernel
def _controls(rule: AbstractFoundRule, t: Scalar, states: Array) -> Array:
    return rule.controls(None, jnp.array(0), t, jnp.pad(states, ((0, 1), (0, 0))))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Policy(Paths, AbstractPolicy):
    """What `policy` returns: the best rule, and `Paths` under it that it was not found from.

    `rule(t, dict(stock=3)).effort` reads it, and `simulate(problem, rule)` follows it.

    Attributes:
        problem: the problem that the rule is for.
        status: `"converged"`, or why not.
        method: `"grid"` or `"network"`.
        schedule_cost: the mean cost of the best fixed schedule, on the same paths.
        gain: how much better the rule does than that. It is negative if the rule does worse.
        gain_error: the standard error of the gain.
    """

    method: str
    schedule_cost: float
    gain: float
    gain_error: float
    _tolerance: float

    @property
    def _rule(self) -> AbstractFoundRule:
        return self._sample.run.rule  # type: ignore[return-value]

    def _at(self, t: float, states: Float[np.ndarray, "states points"]) -> Float[np.ndarray, "controls points"]:
        # Few sizes need code, if each is a power of 2.
        padded = np.pad(states, ((0, 0), (0, (1 << (states.shape[1] - 1).bit_length()) - states.shape[1])), "edge")
        found = _controls(self._rule, t + self._sample.run.timeline.inset, padded)
        return np.asarray(found[:, : states.shape[1]])

    def __call__(self, t: float, x: Mapping[str, Any]) -> Named:
        """Return the controls by name at one time. Each state may be an array, with any groups along its last axes."""
        if not isinstance(x, Mapping):
            raise InputError("A rule takes the time and the states by name, as in rule(0, dict(stock=3)).")
        roster, given, t = states_of(self.problem), Named(x), float(as_number("The time", t))
        if not self.time[0] <= t <= self.time[-1]:
            raise InputError(f"The rule holds from t = {self.time[0]:g} to {self.time[-1]:g}, not at {t:g}.")
        arrays = [np.asarray(as_number(f"'{name}'", given[name], scalar=False)) for name in roster.names]
        entries = [
            own[..., *place] for own, shape in zip(arrays, roster.shapes, strict=True) for place in np.ndindex(shape)
        ]
        states = np.array(np.broadcast_arrays(*entries))
        found = self._at(t, states.reshape(len(states), -1)).T.reshape(*states.shape[1:], -1)
        return by_entry(controls_of(self.problem).entries, found)

    @property
    def initial_controls(self) -> Named:
        """What the rule does at the start."""
        return by_entry(controls_of(self.problem).entries, self.controls._values[0])

    def _rule_for(self, problem: Problem) -> tuple[AbstractFoundRule, np.ndarray]:
        for kind, names_of in (("states", states_of), ("controls", controls_of)):
            if names_of(problem).entries != (own := names_of(self.problem).entries):
                raise InputError(f"The rule is for a model with the {kind} {', '.join(own)}.")
        start, end, inset = problem.start, problem.start + horizon_range(problem)[1], self._sample.run.timeline.inset
        if start < self.time[0] - inset or end > self.time[-1] + inset:
            raise InputError(f"The rule holds from t = {self.time[0]:g} to {self.time[-1]:g} only.")
        return self._rule, self._rule.times

    def _ranges(self) -> Float[np.ndarray, "states 2"]:
        """Return for each state a range about where the paths go."""
        low, high = np.quantile(visited(self._sample), [0.001, 0.999], axis=1)
        margin = _MARGIN * np.where(high > low, high - low, np.where(high, np.abs(high), 1))
        return np.column_stack([np.where(low >= 0, np.maximum(low - margin, 0), low - margin), high + margin])

    def _decision_times(self) -> np.ndarray:
        timeline = self._sample.run.timeline
        times = np.unique(timeline.times[:-1][timeline.decides.any(axis=1)])
        return times[np.unique(np.linspace(0, times.size - 1, _MOST_TIMES).round().astype(int))]

    def to_pandas(self) -> "pd.DataFrame":
        """Return the rule by time and states: about the paths' range, or with over three states along 100 paths."""
        import pandas as pd

        names, kept = states_of(self.problem).entries, self._sample.kept.states

        def states_at(t: float) -> np.ndarray:
            if len(names) > max(NODES):
                return np.asarray(kept[np.searchsorted(self.time, t), :, :_TABLE_PATHS])
            return np.array(
                list(itertools.product(*np.linspace(ranges[:, 0], ranges[:, 1], _TABLE_POINTS[len(names)]).T))
            ).T

        ranges, parts = self._ranges(), []
        for t in self._decision_times():
            parts.append(np.vstack([np.full((states := states_at(t)).shape[1], t), states, self._at(t, states)]))
        time, *columns = np.hstack(parts)
        header = [*names, *controls_of(self.problem).entries]
        return pd.DataFrame(np.column_stack(columns), pd.Index(time, name="time"), header)

    def plot(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw each control over the time and one state, or halfway through over two, with where the paths go.

        Args:
            names: one or two states, and any controls. The other states stand at their medians.
            log: the states that get a log axis, or True for all.
            size: the width and height, in inches.
        """
        from ecojax.plots.noise import RuleMap, draw_rule

        states, controls, ranges = states_of(self.problem).entries, controls_of(self.problem).entries, self._ranges()
        require_known("name to draw", names, [*states, *controls])
        if len(shown := [states.index(name) for name in names if name in states] or [0, 1][: len(states)]) > 2:
            raise InputError("A rule is drawn over one state or two.")
        look = with_choices(look_of(self.problem), size, log, states)
        wanted = set(names) & set(controls) or controls[:_MOST_DRAWN]
        paths, times = self._sample.kept.states[: self.time.size], self._decision_times()
        medians, axes = (
            np.median(paths, axis=2),
            [np.linspace(ranges[k, 0], ranges[k, 1], _DRAWN_POINTS) for k in shown],
        )

        def controls_at(t: float, *values: np.ndarray) -> np.ndarray:
            points = np.tile(medians[np.searchsorted(self.time, t), :, None], values[0].size)
            points[shown] = [own.ravel() for own in values]
            return self._at(t, points).reshape(-1, *values[0].shape)

        if len(shown) == 1:
            maps, note = np.stack([controls_at(t, axes[0]) for t in times], axis=-1), ""
            pair, edges = ("t", states[shown[0]]), (np.append(times, self.time[-1]), _edges(axes[0]))
            seen = self.time, paths[:, shown[0]].T
        else:
            maps, note = controls_at(t := times[times.size // 2], *np.meshgrid(*axes)), f", at t = {t:.4g}"
            pair, edges = (states[shown[0]], states[shown[1]]), (_edges(axes[0]), _edges(axes[1]))
            seen = tuple(paths[np.searchsorted(self.time, t), shown])
        drawn = {name: own for name, own in zip(controls, maps, strict=True) if name in wanted}
        title = (look.title + note + f" [{self.status}]" * (not self.status.ok)).lstrip(", ")
        return draw_rule(RuleMap(pair, edges, drawn, seen), dataclasses.replace(look, title=title))

    def plot_paths(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw the states and controls over time, as `Paths.plot` does."""
        return super().plot(*names, log=log, size=size)

    def _findings(self) -> list[tuple[str, str]]:
        how = "dynamic programming" if self.method == "grid" else "a trained network, which may fall short of the best"
        rows = [*super()._findings(), ("best schedule", f"{self.schedule_cost:.6g}")]
        if self.problem._noise:
            rows.append(("gain of the rule", f"{self.gain:.4g} ± {self.gain_error:.2g}"))
        elif self.gain > self._tolerance * self._sample.cost_size:
            rows.append(("gain of the rule", f"{self.gain:.4g}, so the optimum that solve finds is only a local one"))
        elif self.method == "grid" and self.status.ok:
            rows.append(("gain of the rule", "none, so the optimum that solve finds is the global one on this grid"))
        first = ", ".join(
            f"{name} = {value:.5g}" for name, value in list(vars(self.initial_controls).items())[:_MOST_DRAWN]
        )
        return [*rows, ("at the start", first), ("found by", how)]


def _edges(middles: np.ndarray) -> np.ndarray:
    return np.concatenate([middles[:1], (middles[1:] + middles[:-1]) / 2, middles[-1:]])
