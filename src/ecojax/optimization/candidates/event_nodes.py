"""A grid with an anchor wherever something happens, and how far each may move before two would meet."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecojax.optimization import settings
from ecojax.optimization.flow import namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import NEAR, Grid, Marks, Plan
from ecojax.optimization.transcription.layout import Layout
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.precision import epsilon, margin_of


def least_gap() -> float:
    """Return how near two anchors may come and still be told apart, as a share of the horizon."""
    return max(1e-9, 100 * epsilon())


class Timing(NamedTuple):
    """What places the anchors, besides the problem itself. Times are padded with infinity.

    Attributes:
        constants: those chosen, then any free horizon.
        switches: a row of sorted times for each control that is switched, which begins at its level in `first`.
        events: the times at which conditions set pulses off, with a row of `acting` for each.
    """

    constants: Float[Array, " constants"]
    switches: Float[Array, "switched switches"]
    first: Float[Array, " switched"]
    events: Float[Array, " events"]
    acting: Bool[Array, "events pulses"]


class _Anchors(NamedTuple):
    time: Array
    drift: Array
    acting: Array
    number: Array
    is_free: Array
    span: Array


class _Planner:
    """The builder of one grid: it lists the anchors, merges those that coincide, and limits their moves."""

    def __init__(self, layout: Layout, timing: Timing) -> None:
        self.layout, self.timing, self.space = layout, timing, (space := layout.space)
        self.capacity, self.horizon = timing.events.size, space.horizon(timing.constants)
        self.end, self.slack = space.start + self.horizon, 4 * margin_of(space.start, space.horizons[1])
        self.here = self._at(timing.constants)
        self.overflows = jnp.array(False)

    def _at(self, constants: Array) -> Layout:
        return self.layout.at(self.space.chosen(constants))

    def _anchors(self, time: Array, **given: Array) -> _Anchors:
        size, pulses = time.size, len(self.space.kinds.reads)
        no = jnp.zeros((size, pulses), dtype=bool)
        plain = jnp.zeros((size, self.timing.constants.size)), no, jnp.full(size, -1), no.any(axis=1), jnp.zeros(size)
        return _Anchors(time, *plain)._replace(**given)

    def _free_anchors(self, time: Array) -> _Anchors:
        return self._anchors(time, is_free=jnp.ones(time.size, dtype=bool))

    def _with_drifts(self, times: Callable[[Array], Array], **given: Array) -> _Anchors:
        constants = self.timing.constants
        if constants.size:
            given["drift"] = jnp.nan_to_num(jax.jacfwd(times)(constants), posinf=0, neginf=0)
        return self._anchors(times(constants), **given)

    def pulses(self) -> _Anchors:
        """Return the anchors of the timed pulses within the horizon, then each pulse's next beyond it."""
        assert self.here.system.pulses is not None
        timetable = self.here.system.pulses.timetable(self.end)

        def note(numbers: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            due = timetable.due(numbers)
            acting = jnp.isfinite(due) & (due <= due.min() + self.slack)
            return numbers + acting, (numbers, acting)

        last, (numbers, acting) = jax.lax.scan(note, timetable.first(), length=self.capacity)
        self.overflows |= jnp.isfinite(timetable.due(last)).any()
        leads = jnp.argmax(acting, axis=1)
        number = jnp.where(acting.any(axis=1), jnp.take_along_axis(numbers, leads[:, None], axis=1)[:, 0], -1)

        def times(constants: Array) -> Array:
            pulses = self._at(constants).system.pulses
            moved = pulses.timetable(self.space.start + self.space.horizon(constants))  # type: ignore[union-attr]
            return jnp.concatenate([jnp.where(number >= 0, moved.of(leads, number), jnp.inf), moved.times(last)])

        rest, beyond = (0, last.size), jnp.arange(self.capacity + last.size) >= self.capacity
        return self._with_drifts(times, acting=jnp.pad(acting, (rest, (0, 0))), number=jnp.pad(number, rest) - beyond)

    def breakpoints(self) -> _Anchors:
        times, count = self.here.system.breakpoints.listed(self.capacity)  # type: ignore[union-attr]
        self.overflows |= (count > self.capacity) & (times[-1] < self.end)
        if not self.space.choices.size:
            return self._anchors(times)
        return self._with_drifts(lambda constants: jax.lax.map(self._at(constants).system.breakpoints.moving, times))  # type: ignore[union-attr]

    def all_anchors(self, periods: Grid | None) -> _Anchors:
        """List the anchors of every kind. Where several stand at one time, the later gives that time and its drift."""
        timing, system, parts = self.timing, self.here.system, []
        if self.space.node_columns:
            parts.append(self._free_anchors(timing.switches.ravel()))
        if any(self.space.kinds.conditional):
            parts.append(self._free_anchors(timing.events)._replace(acting=timing.acting))
        if periods is not None:
            edges = periods.times(self.space.start, self.horizon)[:-1]
            parts.append(self._anchors(jnp.where(periods.spans > 0, edges, jnp.inf), span=periods.spans))
        parts += [self.breakpoints()] if system.breakpoints is not None else []
        parts += [self.pulses()] if system.pulses is not None else []
        ends = self._with_drifts(lambda constants: self.space.start + jnp.array([0, 1]) * self.space.horizon(constants))
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts, ends)

    def merge(self, anchors: _Anchors) -> _Anchors:
        """Sort the anchors, and keep one for each time within the horizon."""
        inside = (anchors.time >= self.space.start - self.slack) & (anchors.time <= self.end + self.slack)
        time, size = jnp.where(inside, anchors.time, jnp.inf), anchors.time.size
        order = jnp.argsort(time)
        group = jnp.where(inside[order], jnp.cumsum(jnp.append(False, ~(jnp.diff(time[order]) <= self.slack))), size)

        def most(column: Array, least: float) -> Array:
            return jnp.full_like(column, least).at[group].max(column[order], mode="drop")

        lead = most(jnp.arange(size), -1)
        time, is_free = jnp.where(lead >= 0, time[lead], jnp.inf), (lead >= 0) & anchors.is_free[lead]
        acting, number, span = most(anchors.acting, False), most(anchors.number, -1), most(anchors.span, 0)
        return _Anchors(time, anchors.drift[lead], acting, number, is_free, span)

    def move_limits(self, anchors: _Anchors, unmerged: _Anchors) -> tuple[Array, Array, Array]:
        """Return the constants' move limits, their gaps, and the reach of each free anchor.

        A piece may shrink to nothing or double, which is shared among all that move its ends. What lies beyond the
        end must stay there.
        """
        is_beyond = ~unmerged.is_free & ~(unmerged.time <= self.end + self.slack)
        beyond = jnp.where(is_beyond, unmerged.time - self.end, jnp.inf)
        lengths = jnp.nan_to_num(jnp.concatenate([jnp.diff(anchors.time), beyond]), nan=jnp.inf, posinf=jnp.inf)
        slopes = jnp.concatenate([jnp.diff(anchors.drift, axis=0), unmerged.drift - unmerged.drift[-1]])
        slopes = jnp.where(jnp.abs(slopes) * constant_sizes(self.space) > least_gap() * self.horizon, slopes, 0)
        free_ends = jnp.pad(anchors.is_free[:-1] * 1 + anchors.is_free[1:], (0, beyond.size))
        movers = jnp.maximum((slopes != 0).sum(axis=1) + free_ends, 1)
        shrinking = jnp.maximum(lengths - least_gap() * self.horizon, 0) / movers
        growing = jnp.maximum(lengths, settings.LEAST_GROWTH * self.horizon) / movers
        growing = growing.at[-beyond.size :].set(jnp.inf)

        def furthest(lengths: Array, way: int = 1) -> Array:
            closing = way * jnp.stack([slopes, -slopes])
            return jnp.min(jnp.where(closing > 0, lengths[:, None] / closing, jnp.inf), axis=1)

        def sides(own: Array) -> Array:
            return jnp.stack([jnp.append(0, own[: -beyond.size]), jnp.append(own[: -beyond.size], 0)], axis=1)

        reach = jnp.where(anchors.is_free[:, None], jnp.minimum(sides(shrinking), sides(growing)[:, ::-1]), 0)
        return jnp.minimum(furthest(shrinking), furthest(growing, -1)), furthest(lengths), reach

    def levels(self, middles: Array) -> Array:
        kinds, timing = self.space.kinds, self.timing
        levels = jnp.full((middles.size, self.space.controls), jnp.nan, dtype=float)
        if not kinds.switched.any():
            return levels
        passed = (timing.switches <= middles[:, None, None]).sum(axis=2)
        return levels.at[:, np.flatnonzero(kinds.switched)].set((timing.first + passed) % 2)

    def grid(self, inner: Array, periods: Grid | None) -> Grid:
        unmerged, capacity, space = self.all_anchors(periods), inner.size - 1, self.space
        anchors = self.merge(unmerged)
        move_limits, gaps, reach = self.move_limits(anchors, unmerged)
        fractions, size = (anchors.time - space.start) / self.horizon, anchors.time.size

        place = jnp.searchsorted(fractions, inner)
        gap = jnp.abs(fractions[jnp.clip(jnp.stack([place - 1, place]), 0, size - 1)] - inner).min(axis=0)
        widths = jnp.diff(inner)
        stays = (gap > NEAR * jnp.minimum(jnp.append(0, widths), jnp.append(widths, 0)) + 4 * least_gap()) & (inner < 1)
        is_instant = anchors.acting.any(axis=1)
        is_node = jnp.concatenate([is_instant, anchors.time < self.end, stays])
        nodes = jnp.where(is_node, jnp.concatenate([fractions, fractions, inner]), jnp.inf)
        order, wanted = jnp.argsort(nodes, stable=True)[:capacity], jnp.isfinite(nodes).sum()
        used = jnp.arange(capacity) < wanted
        own, is_anchor, instants = order % size, used & (order < 2 * size), used & (order < size)
        nodes = jnp.append(jnp.where(used, jnp.minimum(nodes[order], 1), 1), 1)
        spans = jnp.diff(nodes)
        if periods is not None:
            spans = jnp.where(instants | (is_anchor & ~is_instant[own]), anchors.span[own], 0)
        acting = instants[:, None] & anchors.acting[own]
        marks = Marks(
            acting=acting,
            number=jnp.where(instants, anchors.number[own], -1),
            drift=jnp.where(is_anchor[:, None], anchors.drift[own], 0),
            is_free=is_anchor & anchors.is_free[own],
            reach=jnp.where(is_anchor[:, None], reach[own], 0),
            levels=self.levels(space.start + self.horizon * (nodes[:-1] + nodes[1:]) / 2),
            armed=jnp.zeros_like(acting),
        )
        overflows = self.overflows | (wanted > capacity)
        plan = Plan(marks, self.timing.constants, move_limits, gaps, jnp.zeros(acting.shape[1]), overflows)
        pins = jnp.append(jnp.where(is_anchor, anchors.time[own], jnp.nan), jnp.nan)
        return Grid(nodes, spans, jnp.minimum(wanted, capacity), pins, None, plan)


def constant_sizes(space: DecisionSpace) -> Array:
    """Return the range of each chosen constant and any free horizon; or, where that is infinite, its given size."""
    xp, (lower, upper, given) = namespace(space.choices), space.choices
    sizes = xp.where(xp.isfinite(upper - lower), upper - lower, xp.where(given != 0, xp.abs(given), 1))
    return space.constants(sizes, space.horizons[1] - space.horizons[0])[space.node_columns :]


@kernel
def event_grid(packed: Packed, timing: Timing, inner: Array, periods: Grid | None) -> Grid:
    """Return the grid of these anchors and the `inner` nodes that are clear of them. Padding sets its capacity."""
    return _Planner(Layout(packed.unpack()), timing).grid(inner, periods)
