"""The result of `bifurcations`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jax import Array

from ecojax.core.errors import InputError, require_known
from ecojax.core.named import Named
from ecojax.core.readings import states_of
from ecojax.core.tabular import Tabular, condensed
from ecojax.plots.look import Look
from ecojax.simulation.figures import Log, Size, as_one, with_choices
from ecojax.simulation.trajectory import on_host
from ecojax.steady.equilibria import notes_on, states_to_draw, why_no_cycles
from ecojax.steady.field import Field, all_states
from ecojax.steady.next_generation import reproduction, why_undefined
from ecojax.steady.runs import delayed_orbit, iterates, orbit
from ecojax.steady.search import survey
from ecojax.steady.shooting import MOST_STATES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CYCLES, _TURNS = 60, 150
_VALUES_OF_R0 = 60
# For a map: how many values of the parameter, periods to settle in, and periods to keep.
_SAMPLING = dict(discrete=(300, 3000, 200), periodic=(60, 300, 100))
# The parameter, and each entry and each total along the cycle.
_Cycle = tuple[float, dict[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A value of the parameter at which equilibria meet or change their stability.

    Attributes:
        kind: "hopf", "fold", "transcritical" or "pitchfork". In a map, "neimark-sacker" and "period-doubling" take
            the place of "hopf". At a "border-collision" the stability changes at a corner of `min`, `max` or `abs`.
            A cycle may have those two, a "fold of cycles", or a "branch point of cycles", as where a species invades.
        parameter: the value at which it happens.
        state: the equilibrium there, by name. For a limit cycle, its greatest values.
        direction: "forward" or "backward" where an infection invades; else empty.
        frequency: at a Hopf point, that of the oscillation in radians per unit time; else None.
        criticality: at a Hopf point without delays, "supercritical" if its cycle grows gently as the equilibrium turns
            unstable, "subcritical" if an unstable cycle shrinks onto it, or "degenerate". Else empty.
        period: if the point is on a cycle, its period; else None.
    """

    kind: str
    parameter: float
    state: Named
    direction: str = ""
    frequency: float | None = None
    criticality: str = ""
    period: float | None = None


@dataclasses.dataclass(frozen=True)
class Branch:
    """One equilibrium, followed as the parameter changes. Each array has an entry for each point along it.

    Attributes:
        parameter: the values of the parameter.
        states: the equilibrium, by name. With pulses, just before the first.
        stable: whether it is stable.
        eigenvalues: a row for each point. With pulses they are the multipliers. With delays they are the rightmost
            roots, and each row is filled up with NaN.
    """

    parameter: np.ndarray
    states: Named
    stable: np.ndarray
    eigenvalues: np.ndarray


@dataclasses.dataclass(frozen=True)
class CycleBranch:
    """One `Cycle`, followed as the parameter changes. Each array has an entry for each point along it.

    Attributes:
        parameter: the values of the parameter.
        period: the cycle's period.
        least: the least value of each state, by name.
        most: likewise, the greatest.
        stable: whether it is stable.
        multipliers: a row for each point.
    """

    parameter: np.ndarray
    period: np.ndarray
    least: Named
    most: Named
    stable: np.ndarray
    multipliers: np.ndarray
    _at_each_period: tuple[Named, ...]
    _paths: tuple[np.ndarray, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class Diagram(Tabular):
    """What `bifurcations` returns for one name.

    Attributes:
        name: the name of the parameter that was varied.
        points: each `Bifurcation` that was found.
        branches: each `Branch` of equilibria.
        cycle_branches: each `CycleBranch`. With delays there is none.
        cycles: rows of the parameter, then each state's least values, then its greatest, on stable limit cycles.
            With seasons or pulses, on any lasting oscillation from period to period.
        counters: the states that no rate reads. They are NaN throughout.
        caveat: why branches may be missing, if the searches saw a sign of that.
    """

    name: str
    points: tuple[Bifurcation, ...]
    branches: tuple[Branch, ...]
    cycle_branches: tuple[CycleBranch, ...]
    counters: tuple[str, ...]
    caveat: str
    _endless: tuple[float, ...]
    _field: Field
    _look: Look

    @property
    def cycles(self) -> np.ndarray:
        """With delays and for maps they come from runs, so those that settle slowly are missed."""
        entries = states_of(self._field.problem).entries
        rows = [
            [value, *(end(curves[name]) for end in (np.min, np.max) for name in entries)]
            for value, curves in self._cycles
        ]
        for branch in () if self._field.is_map else self.cycle_branches:
            ends = (end[name] for end in (branch.least, branch.most) for name in entries)
            rows += np.column_stack([branch.parameter, *ends])[branch.stable].tolist()
        return np.array(rows).reshape(-1, 1 + 2 * len(entries))

    @functools.cached_property
    def _cycles(self) -> list[_Cycle]:
        if self._field.is_map:
            return self._oscillations()
        if not why_no_cycles(self._field, self._field.size > MOST_STATES):
            return []
        rows, span = (
            [],
            np.ptp(np.concatenate([[0.0], *(np.ptp(b.parameter, keepdims=True) for b in self.branches)])),
        )
        for branch in self.branches:
            last, near_focus = np.inf, np.abs(branch.eigenvalues.imag[branch.eigenvalues.real > 0]).max(initial=0)
            for i, (value, rates) in enumerate(zip(branch.parameter, branch.eigenvalues, strict=True)):
                leading = max(rates[~np.isnan(rates)], key=np.real, default=0j)
                if branch.stable[i] or not near_focus or not (leading.imag or np.sum(rates.real > 0) == 2):
                    continue
                # At a Hopf point itself, a disturbance lingers and would pass for a cycle.
                if self._field.has_delays and leading.real < 1e-6 * abs(leading):
                    continue
                if abs(value - last) >= span / _CYCLES / 2:
                    x, last = np.array([branch.states[name][i] for name in self._field.layout.entries]), value
                    rows += self._cycle(value, x, 2 * np.pi / (abs(leading.imag) or near_focus))
        return rows

    def _oscillations(self) -> list[_Cycle]:
        """What a map does beside each fixed point that disturbances swing away from."""
        values, settling, kept = _SAMPLING[self._field.kind]
        visited = np.concatenate([[], *(branch.parameter for branch in self.branches)])
        rows = []
        for value in np.linspace(visited.min(), visited.max(), values) if visited.size else ():
            field = self._field.varied(**{self.name: value})
            for branch in self.branches:
                swings = (np.abs(branch.eigenvalues) > 1) & (np.abs(np.angle(branch.eigenvalues)) > 1e-6)
                passes = (branch.parameter[:-1] - value) * (branch.parameter[1:] - value) <= 1e-20 * np.ptp(visited)
                for i in np.flatnonzero(passes & swings.any(axis=1)[:-1])[:1]:
                    x = np.array([branch.states[name][i] for name in field.layout.entries])
                    origin = x * (1 - 0.02 * (np.arange(x.size) == np.argmax(x)))
                    rows += self._if_settled(value, x, iterates(field, origin, settling + np.arange(2 * kept)))
        return rows

    def _cycle(self, value: float, x: np.ndarray, period: float) -> list[_Cycle]:
        field = self._field.varied(**{self.name: value})
        times = period * np.r_[0, np.linspace(0.8 * _TURNS, _TURNS, 3000)]
        if field.has_delays:
            # The conserved totals must stay those of the equilibrium.
            totals = survey(field).conserved * x
            push = 0.1 * np.cos(np.arange(x.size))
            path = delayed_orbit(field, x, x * (1 + push - np.linalg.pinv(totals) @ totals @ push), times)
        else:
            path = orbit(field, x * (1 + 0.1 * (np.arange(x.size) == np.argmax(x))), times)
        return self._if_settled(value, x, path[1:])

    def _if_settled(self, value: float, x: np.ndarray, run: Array) -> list[_Cycle]:
        if not np.isfinite(path := np.asarray(run)).all():
            return []
        early, late = (np.ptp(part, axis=0) for part in np.split(path, 2))
        settled = (late > 1e-3 * x).any() and (np.abs(late - early) <= 0.03 * late.max()).all()
        cycle = all_states(self._field, np.split(path, 2)[1])
        curves = vars(cycle) | {name: as_one(cycle, name, self._look) for name in self._field.names}
        return [(value, curves)] if settled else []

    def to_pandas(self) -> Any:
        """One row for each bifurcation point."""
        import pandas as pd

        taken = self.name, *self._field.problem.initial
        frequency, period = (word + " (of the oscillation)" * (word in taken) for word in ("frequency", "period"))
        rows = [
            {"kind": p.kind, "direction": p.direction or np.nan, "criticality": p.criticality or np.nan}
            | {self.name: p.parameter, frequency: p.frequency, period: p.period}
            | vars(p.state)
            for p in self.points
        ]
        return pd.DataFrame(rows, columns=None if rows else ["kind"]).set_index("kind").dropna(axis=1, how="all")

    def _parts(self) -> list[Any]:
        table = condensed(self.to_pandas()) if self.points else "No bifurcation was found."
        notes = [*self._on_stability(), *notes_on(self._field, self.caveat)]
        notes += [f"A cycle's period grows without bound near {self.name} = {value:.4g}." for value in self._endless]
        cycles = f", and {len(self.cycle_branches)} of cycles" * bool(self.cycle_branches)
        return [f"{len(self.branches)} branches over {self.name}{cycles}", table, *notes]

    def _on_stability(self) -> list[str]:
        """A lag makes ever more roots cross, of which few matter."""
        if not (self._field.has_delays and self.points):
            return []
        values = np.array([point.parameter for point in self.points])
        flips = (value for b in self.branches for value in b.parameter[1:][b.stable[1:] != b.stable[:-1]])
        changes = sorted({values[np.argmin(np.abs(values - flip))] for flip in flips})
        where = f"only at {self.name} = {', '.join(f'{value:.7g}' for value in changes)}" if changes else "nowhere"
        return [f"Stability is lost or regained {where}."] * (len(changes) < len(set(values)))

    def _to_R0(self) -> Callable[[Any], Any]:
        from scipy.interpolate import PchipInterpolator

        visited = np.concatenate([branch.parameter for branch in self.branches])
        low, high = visited.min(), visited.max()
        values = low + (high - low) * np.linspace(0, 1, _VALUES_OF_R0) ** 2
        exact = np.array([point.parameter for point in self.points])
        values = np.union1d(exact, [v for v in values if not np.isclose(exact, v, 0, 1e-6 * (high - low)).any()])
        numbers = []
        for value in values:
            field = self._field.varied(**{self.name: value})
            if reason := why_undefined(field, found := on_host(reproduction(field))):
                raise InputError(f"R0 cannot be the axis. At {self.name} = {value:.6g}: {reason}")
            numbers.append(found.R0)
        rises = np.diff(numbers) / np.max(numbers)
        if not ((rises > -1e-9).all() or (rises < 1e-9).all()) or np.abs(rises).sum() < 1e-6:
            raise InputError(f"R0 cannot be the axis, since it neither rises nor falls with {self.name} throughout.")
        return PchipInterpolator(values, numbers)

    def plot(
        self, *states: str, axis: Literal["parameter", "R0"] = "parameter", log: Log = None, size: Size = None
    ) -> "Figure":
        """Draw what is stable solid, and the rest dashed. A limit cycle has a curve for each end of its range.

        A state over groups is drawn as its total. With `axis="R0"` that number takes the parameter's place. The other
        options are as in `Solution.plot`.
        """
        from ecojax.plots.phases import Mark, draw_diagram

        require_known("axis", [axis], ("parameter", "R0"))
        shown = states_to_draw(self._field, states)
        look = with_choices(self._look, size, log, self._field.names, self._field.problem._groups)
        place = self._to_R0() if axis == "R0" and self.branches else np.asarray

        def mark(parameter: float | np.ndarray, values: Named, kind: object) -> Mark:
            return Mark(place(parameter), {name: as_one(values, name, look) for name in shown}, kind)

        def curves_of(branch: CycleBranch) -> list[Mark]:
            if self._field.is_map:
                return [mark(branch.parameter, states, branch.stable) for states in branch._at_each_period]
            paths = [all_states(self._field, path) for path in branch._paths]

            def ends(known: Named, end: Callable[[Any], Any]) -> dict[str, Any]:
                """A total over groups does not peak when its parts do."""
                totals = (name for name in shown if name in look.summaries)
                return vars(known) | {name: [end(as_one(path, name, look)) for path in paths] for name in totals}

            both = ends(branch.least, np.min), ends(branch.most, np.max)
            return [Mark(place(branch.parameter), values, branch.stable) for values in both]

        runs = {name: np.array([curves[name] for _, curves in self._cycles]) for name in shown}
        return draw_diagram(
            self.name if axis == "parameter" else axis,
            shown,
            [mark(branch.parameter, branch.states, branch.stable) for branch in self.branches],
            [mark(point.parameter, point.state, point.kind) for point in self.points],
            [curve for branch in self.cycle_branches for curve in curves_of(branch)],
            Mark(place([value for value, _ in self._cycles]), runs, self._field.is_map),
            look,
        )
