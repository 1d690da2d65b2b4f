"""The result of a simulation, and what it shares with an optimum."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.curves import AbstractCurves, Curves, by_entry
from ecojax.core.display import Displayed
from ecojax.core.entries import in_brief
from ecojax.core.errors import InputError
from ecojax.core.groups import by_array, split_entry
from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.core.problem import Problem, title_of
from ecojax.core.readings import has_cost, known_bounds
from ecojax.core.stamping import untitled
from ecojax.core.status import Status
from ecojax.core.tabular import labelled_dataset, write_csv
from ecojax.core.values import is_traced
from ecojax.events.pulses import Log as PulseLog
from ecojax.plots.look import Panel
from ecojax.runtime.kernels import compiled
from ecojax.simulation.figures import Log, Size, chosen_names, look_of, panel_of, with_choices, with_pulses
from ecojax.simulation.integrator import Integrator
from ecojax.simulation.pulse_record import PulseRecord, record_of
from ecojax.systems.age import AgeSystem
from ecojax.systems.choose import equations_of, is_age_structured, series_names, series_of, with_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _age_system(problem: Problem, states: Array) -> AgeSystem:
    """Return the system on the cells that the states were computed on, which may be more than the problem's."""
    if not is_age_structured(problem):
        raise InputError("Only an age-structured model has ages and a density.")
    return AgeSystem(with_states(problem, states.shape[-1]))


@compiled
def over_time(problem: Problem, time: Array, states: Array, wanted: Literal["series", "density", "value"]) -> Array:
    """Return what the results of a model with cells show of its states or costates."""
    if wanted == "series":
        shown: Callable[..., Array] = equations_of(with_states(problem, states.shape[-1])).series
    else:
        shown = functools.partial(_age_system(problem, states).profile, per_head=wanted == "value")
    return jnp.vectorize(shown, signature="(),(n)->(m)")(time, states)


class AbstractCourse(Displayed, eqx.Module):
    """States and controls over time."""

    problem: Problem

    if TYPE_CHECKING:
        # Each subclass has `status`, `time`, `states`, `controls` and `cost`, as fields or as properties.
        def __getattr__(self, name: str) -> Any: ...

    def _raw_states(self) -> Any:
        raise NotImplementedError

    def _maxima(self) -> Any:
        raise NotImplementedError

    def _pulse_log(self) -> PulseLog | None:
        raise NotImplementedError

    @property
    def pulses(self) -> PulseRecord:
        """The time of each pulse, its amounts and cost, and the states just before and just after."""
        if (log := self._pulse_log()) is None:
            raise InputError("The problem has no pulses.")
        return record_of(self.problem, log)

    @property
    def peaks(self) -> Named:
        """Each state's largest value over the whole horizon, between the grid's times too."""
        return by_entry(series_names(self.problem), self._maxima())

    def _age_system(self) -> AgeSystem:
        return _age_system(self.problem, self._raw_states())

    def _over_ages(self, raw: Any, per_head: bool = False) -> Any:
        return on_host(over_time(untitled(self.problem), self.time, raw, "value" if per_head else "density"))

    @property
    def ages(self) -> Any:
        """For an age-structured model, the middles of the age cells."""
        system = self._age_system()
        return (np.arange(system.cells) + 0.5) * system.width

    @property
    def density(self) -> Any:
        """For an age-structured model, p(a, t): a row for each of `time`, a column for each of `ages`."""
        return self._over_ages(self._raw_states())

    def _baseline(self) -> Curves | None:
        return None

    def _drawable(self) -> tuple[str, ...]:
        return *series_of(self.problem).names, *self.problem.bounds

    def _panels(self, names: Sequence[str]) -> list[Panel]:
        problem, states, controls = self.problem, (self.states, self._baseline()), (self.controls, None)
        shown = [
            panel_of(problem, name, *(controls if split_entry(name)[0] in problem.bounds else states))
            for name in chosen_names(problem._groups, names, series_of(problem).names, tuple(problem.bounds))
        ]
        pulses = self.pulses if problem.pulses else None
        return shown if pulses is None else [with_pulses(problem, panel, pulses) for panel in shown]

    def plot(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw the states, beside any without control, and the controls against their bounds.

        Args:
            names: the states and controls to draw, or entries such as `S[old]`. By default all, up to 24.
            log: True or False for all panels, or the names that get a log axis. By default, those that need one.
            size: the width and height, in inches.
        """
        from ecojax.plots.ages import draw_ages
        from ecojax.plots.courses import draw_course

        problem, known = self.problem, self._drawable()
        look, shown = with_choices(look_of(problem), size, log, known, problem._groups), self._panels(names)
        notes = [str(self.status)] * (not self.status.ok)
        if len(shown) < len(known) and not names:
            notes.append(f"{len(shown)} of {len(known)} curves")
        look = dataclasses.replace(look, title=(look.title + "".join(f" [{note}]" for note in notes)).strip())
        if names or not is_age_structured(problem):
            return draw_course(shown, look, are_constants=bool(problem.choose) and not problem.bounds)
        model: Any = at_time(problem.model, self.time[-1])
        return draw_ages(self.time, self.ages, self.density, model.target_density(self.ages), shown, look)

    def _tables(self) -> list[tuple[str, Named]]:
        """The curves by entry, each lot with the prefix of its columns."""
        return [("", by_entry(tuple(curves), curves._values)) for curves in (self.states, self.controls)]

    def _summary(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """A data frame with one column for each curve, indexed by time."""
        import pandas as pd

        columns = {prefix + k: np.asarray(v) for prefix, curves in self._tables() for k, v in vars(curves).items()}
        return pd.DataFrame(columns, index=pd.Index(np.asarray(self.time), name="time"))

    def to_xarray(self) -> Any:
        """The curves as an xarray dataset, with any groups as dimensions."""
        import xarray as xr

        axes = dict(time=np.asarray(self.time))
        dataset = xr.merge(
            labelled_dataset(self.problem._groups, {name: curves[name] for name in by_array(curves)}, axes, prefix)
            for prefix, curves in self._tables()
        ).assign_attrs(status=str(self.status), cost=float(self.cost))
        if is_age_structured(self.problem):
            dataset = dataset.assign_coords(age=self.ages).assign(density=(("time", "age"), self.density))
        return dataset

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the curves to a CSV file."""
        write_csv(self.to_pandas(), path, overwrite)

    def _rows(self) -> list[tuple[str, str]]:
        """A batched or traced result has none."""
        if is_traced(self) or np.ndim(self.cost):
            return []
        return (
            [("status", str(self.status))] + [("cause", self.status.message)] * (not self.status.ok) + self._summary()
        )

    def __repr__(self) -> str:
        if rows := self._rows():
            return summary(title_of(self.problem), rows)
        return f"{type(self).__name__}(batched or traced; cost={self.cost})"


class Trajectory(AbstractCourse):
    """What `simulate` returns.

    Attributes:
        status: `"completed"`, or why not. Values after a failure are NaN.
        time: the times at which the curves are given.
        states: by name, `states.prey` or `states["prey"]`; at any time, `states(t).prey`.
            An age-structured model has `states.population` too.
        controls: the controls that were applied. They are read like `states`.
        cost: `running_cost` plus `terminal_cost`.
        running_cost: the part of `cost` that is integrated over time, with the costs of any pulses.
        terminal_cost: the part of `cost` that is counted at the final time.
        problem: the problem that was simulated.
    """

    status: Status
    time: Any
    states: Curves
    controls: AbstractCurves
    cost: Any
    running_cost: Any
    terminal_cost: Any
    _raw: Any
    _integrator: Integrator
    _log: PulseLog | None = None

    def _pulse_log(self) -> PulseLog | None:
        return self._log

    def _maxima(self) -> Any:
        reversible = is_traced(self._integrator)
        maxima: Any = lambda integrator: integrator.maxima(reversible)  # noqa: E731
        for _ in range(np.ndim(self.cost)):
            maxima = jax.vmap(maxima)
        return on_host(maxima(self._integrator))

    def _raw_states(self) -> Any:
        return self._raw

    def _summary(self) -> list[tuple[str, str]]:
        rows = [("cost", f"{self.cost:.8g}")] * has_cost(self.problem)
        ends = vars(series_of(self.problem).named(np.asarray(self.states._values[-1])))
        (lower, upper), applied = known_bounds(self.problem), np.asarray(self.controls._values)
        beyond = (np.maximum(lower - applied, applied - upper) > 1e-9 * np.abs(applied)).any(axis=0)
        if names := by_array(itertools.compress(self.controls, beyond)):
            rows.append(("controls", f"as given, though outside the bounds of {', '.join(names)}"))
        if self.problem.pulses:
            pulses = self.pulses
            rows += [("pulses", str(len(pulses))), *pulses._overdrawn()]
        return rows + [(f"{k}({self.time[-1]:g})", in_brief(np.asarray(v))) for k, v in ends.items()]


def summary(title: str, rows: list[tuple[str, str]]) -> str:
    width = max((len(key) for key, _ in rows), default=0)
    return "\n".join([title, *(f"  {key:<{width}}  {value}" for key, value in rows)])


def on_host(tree: Any) -> Any:
    """NumPy arrays and floats in place of JAX's, unless the tree is being traced."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)
