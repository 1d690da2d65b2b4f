"""The intervals that all paths cross together: between even times, breakpoints, pulses and periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecojax.core.copies import with_fields
from ecojax.core.curves import Schedule, ramped_schedule
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, horizon_range, period_edges
from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import margin_of
from ecojax.structure.controls import GivenControls
from ecojax.structure.forcing import even_steps
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of

INTERVALS, MOST_EVENTS = 100, 20_000
# Arrays are padded to a power of 2 from these, so that another grid seldom needs new code.
_LEAST_CAPACITY, _LEAST_REPORTED = 256, 2
_FEWEST_STEPS, _INSTANT = 25, 1e-9


class Timeline(NamedTuple):
    """Intervals in padded arrays. The pulses of an instant have an interval of no length.

    Attributes:
        acting: whether each pulse acts on each interval.
        decides: whether each control, if it is held at all, is decided where each interval opens.
        steps: how many each interval takes.
        count: how many intervals are in use.
        reported: the nodes that results show, of which `shown` are in use.
        inset: how far inside its interval anything is read that may jump at a node.
    """

    times: Float[np.ndarray, " nodes"]
    acting: Bool[np.ndarray, "intervals pulses"]
    decides: Bool[np.ndarray, "intervals controls"]
    steps: Int[np.ndarray, " intervals"]
    count: int  # type: ignore[assignment]
    reported: Int[np.ndarray, " rows"]
    shown: int
    inset: float

    @property
    def reported_times(self) -> np.ndarray:
        return self.times[self.reported[: self.shown]]

    @property
    def sources(self) -> Int[np.ndarray, "intervals controls"]:
        """For each interval and control, the interval at which it was last decided."""
        return np.maximum.accumulate(np.where(self.decides, np.arange(len(self.steps))[:, None], 0), axis=0)

    @property
    def lasting(self) -> Int[np.ndarray, " distinct"]:
        """Of the intervals that open at each time, the last. Its controls hold from that time on."""
        return np.flatnonzero(np.diff(self.times[: self.count], append=np.inf) > 0)

    def with_steps(self, factor: int) -> "Timeline":
        """Return it with so many times the steps in each interval that has a length."""
        return self._replace(steps=np.where(self.acting.any(axis=1), 1, factor * self.steps))

    def table(self, schedule: Schedule) -> Float[np.ndarray, "intervals controls"]:
        """Return a schedule of all the controls, in their order, at the middle of each interval."""
        middles, times = (self.times[1:] + self.times[:-1]) / 2 + self.inset, np.asarray(schedule._times)
        rows = np.maximum(np.searchsorted(times, middles, side="right") - 1, 0)
        return np.asarray(schedule._values[rows] + schedule._slopes[rows] * (middles - times[rows])[:, None])

    def schedule(self, names: tuple[str, ...], table: np.ndarray) -> Schedule:
        """Return the schedule that has a table's row on each interval."""
        times, values = self.times[self.lasting], table[self.lasting]
        if times[-1] < self.times[-1]:
            times, values = np.append(times, self.times[-1]), np.vstack([values, values[-1]])
        return ramped_schedule(names, times, values, np.zeros_like(values))


@kernel
def _events(problem: Problem, controls: GivenControls | None) -> tuple[Array, Array, Array]:
    """Return the breakpoints, each pulse's times, and the steps that resolve all that is smooth. Infinity pads them."""
    system, horizon, most = system_of(problem, False, controls), horizon_range(problem)[1], MOST_EVENTS + 1
    jumps = jnp.zeros(0) if system.breakpoints is None else system.breakpoints.listed(most)[0]
    pulses = jnp.zeros((0, 0))
    if system.pulses is not None:
        timetable = system.pulses.timetable(problem.start + horizon)
        pulses = jax.vmap(timetable.due, out_axes=1)(timetable.first() + jnp.arange(most)[:, None])
    steps = jnp.array(1) if system.reach is None else even_steps(system.reach, problem.start, horizon, _FEWEST_STEPS)
    return jumps, pulses, steps


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), mode="edge" if array.size else "empty")


def _capacity(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


def amounts_read(problem: Problem) -> Bool[np.ndarray, "pulses controls"]:
    """Return whether each pulse reads each control."""
    controls, read = controls_of(problem), roles_of(problem).of_pulses
    table = [controls.spread([name in own for name in controls.names]) for own in read]
    return np.array(table, dtype=bool).reshape(len(read), controls.size)


def timeline_of(
    problem: Problem,
    controls: GivenControls | None = None,
    times: np.ndarray | None = None,
    intervals: int = INTERVALS,
    nodes: np.ndarray | None = None,
) -> Timeline:
    """Lay out a problem's horizon, with a node at each of its events and those of any given controls.

    Args:
        times: those to report, as in `simulate`. By default they are `intervals` even ones and both sides of each
            pulse; and if there are no given controls, every node.
        nodes: further times at which an interval must end.
    """
    problem = with_fields(problem, constraints=())
    start, horizon, switches = float(problem.start), float(horizon_range(problem)[1]), switches_of(problem, controls)
    has_events = problem.pulses or switches.in_time or switches.features
    jumps, pulses, fewest = _events(problem, controls) if has_events else (np.zeros(0), np.zeros((0, 0)), 1)
    if max(np.isfinite(jumps).sum(), np.isfinite(pulses).sum()) > MOST_EVENTS:
        raise InputError(f"Paths can follow {MOST_EVENTS} pulses or jumps in time, and there are more.")
    reads = amounts_read(problem)
    is_stepped = roles_of(problem).is_discrete and reads.any(axis=0).all()
    even = start + horizon * np.linspace(0, 1, 2 if is_stepped else intervals + 1)
    edges = np.zeros(0) if problem.periods is None else start + horizon * period_edges(problem)
    slack = _INSTANT * horizon + 4 * float(margin_of(start, horizon))

    shown = even if times is None else np.append(times, even[[0, -1]])
    every = np.concatenate([shown, jumps, pulses, edges, () if nodes is None else nodes], axis=None)
    every = np.unique(np.clip(every[np.isfinite(every)], start, start + horizon))
    distinct = np.append(every[np.diff(every, prepend=-np.inf) > slack][:-1], start + horizon)

    def places(own: np.ndarray) -> np.ndarray:
        return np.searchsorted(distinct, own[np.isfinite(own)] + slack, side="right").clip(1) - 1

    acts = np.zeros((distinct.size, len(problem.pulses)), dtype=bool)
    for k, own in enumerate(pulses):
        acts[places(np.asarray(own)), k] = True
    after = np.cumsum(1 + acts.any(axis=1)) - 1
    before, count = after - acts.any(axis=1), int(after[-1])
    node_times, acting = np.repeat(distinct, 1 + acts.any(axis=1)), np.zeros((count + 1, acts.shape[1]), dtype=bool)
    acting[before] = acts
    if problem.periods is None:
        decides = np.where(reads.any(axis=0), acting @ reads, ~acting.any(axis=1, keepdims=True))
    else:
        decides = np.isin(np.arange(count + 1), before[places(edges[:-1])])[:, None].repeat(reads.shape[1], axis=1)
    decides[0] = True
    steps = np.ceil(np.diff(node_times) * max(1 if is_stepped else _FEWEST_STEPS, fewest) / horizon - 1e-3).clip(1)

    if times is not None:
        is_after = (np.diff(times, prepend=-np.inf) == 0) | (places(times) == distinct.size - 1)
        reported = np.where(is_after, after[places(times)], before[places(times)])
    elif is_stepped:
        reported = np.union1d(before, [count])
    elif controls is None:
        reported = np.arange(count + 1)
    else:
        reported = np.union1d(before[places(even)], np.concatenate([before[acts.any(axis=1)], after[acts.any(axis=1)]]))
    capacity, used = _capacity(count, _LEAST_CAPACITY), np.arange(_capacity(count, _LEAST_CAPACITY))[:, None] < count
    return Timeline(
        times=_padded(node_times, capacity + 1),
        acting=_padded(acting[:count], capacity) & used,
        decides=_padded(decides[:count], capacity) & used,
        steps=_padded(steps.astype(int), capacity),
        count=count,
        reported=_padded(reported, _capacity(reported.size, _LEAST_REPORTED)),
        shown=reported.size,
        inset=2 * slack,
    )
