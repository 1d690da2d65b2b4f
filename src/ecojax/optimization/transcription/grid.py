"""Control grids. Arrays have a fixed capacity and a varying count, so refining never recompiles.

A pin is a time that a node must keep, such as a breakpoint's. A grid with a `Plan` may move its pins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range, period_edges
from ecojax.events.breakpoints import Breakpoints
from ecojax.optimization.flow import known, namespace

# A node within this share of its interval's width of a breakpoint would leave a sliver.
NEAR = 0.4


class Marks(NamedTuple):
    """For each interval of a grid with a plan, what happens there.

    Attributes:
        acting: for each pulse, whether it acts. An interval where any does has no length.
        number: in its timetable, of the first that acts at a set time; or -1.
        drift: how its opening node moves with each constant.
        is_free: whether a decision places that node, at most its `reach` earlier or later.
        levels: for each control, 1 if it is set on and 0 if off, where it `has_level`.
        armed: for each pulse, whether its condition must stay false where the interval closes.
    """

    acting: Bool[Array, "intervals pulses"]
    number: Int[Array, " intervals"]
    drift: Float[Array, "intervals constants"]
    is_free: Bool[Array, " intervals"]
    reach: Float[Array, "intervals 2"]
    levels: Float[Array, "intervals controls"]
    armed: Bool[Array, "intervals pulses"]

    @property
    def has_level(self) -> Bool[Array, "intervals controls"]:
        return ~namespace(self.levels).isnan(self.levels)


class Plan(NamedTuple):
    """The pulses of a grid, and how its nodes may move, as `event_grid` describes.

    Attributes:
        reference: the chosen constants and any free horizon, at which the nodes stand as given.
        move_limits: how far each may fall, in the first row, and rise.
        gaps: likewise, how far it could before two anchors met, if nothing else moved.
        clearances: for each pulse, by how much its condition must stay false.
        overflows: whether there are more anchors than the grid can hold.
    """

    marks: Marks
    reference: Float[Array, " constants"]
    move_limits: Float[Array, "2 constants"]
    gaps: Float[Array, "2 constants"]
    clearances: Float[Array, " pulses"]
    overflows: Bool[Array, ""]


class Grid(NamedTuple):
    """Intervals as fractions of the horizon.

    Attributes:
        nodes: from 0 to 1, padded with ones.
        spans: for each interval, the length that a decision made there governs. It is zero where
            the previous decision is held, and in the padding.
        count: the number of intervals in use.
        pins: for each node that `is_pinned`, the time of its breakpoint or period. None if the problem has neither.
        slopes: for each interval and control, its rise through its mean, relative to its distance to the bounds.
            None if all lie flat.
    """

    nodes: Float[Array, " nodes"]
    spans: Float[Array, " intervals"]
    count: Int[Array, ""]  # type: ignore[assignment]
    pins: Float[Array, " nodes"] | None = None
    slopes: Float[Array, "intervals controls"] | None = None
    plan: Plan | None = None

    @property
    def marks(self) -> Marks:
        assert self.plan is not None
        return self.plan.marks

    def with_marks(self, **marks: Array) -> "Grid":
        assert self.plan is not None
        return self._replace(plan=self.plan._replace(marks=self.marks._replace(**marks)))

    @property
    def is_pinned(self) -> Bool[Array, " nodes"]:
        xp = namespace(self.nodes if self.pins is None else self.pins)
        return xp.zeros(self.nodes.size, dtype=bool) if self.pins is None else ~xp.isnan(self.pins)

    @property
    def used(self) -> Array:
        return namespace(self.nodes).arange(self.spans.size) < self.count

    @property
    def instants(self) -> Array:
        """Whether each interval is that of some pulses."""
        return known(np.zeros(self.spans.size, dtype=bool)) if self.plan is None else self.marks.acting.any(axis=1)

    @property
    def is_triggered(self) -> Bool[Array, " intervals"]:
        """Whether each interval is the instant of pulses that only conditions set off."""
        return self.instants & (self.marks.number < 0)

    @property
    def widths(self) -> Array:
        return self.nodes[1:] - self.nodes[:-1]

    @property
    def middles(self) -> Array:
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    def times(self, start: Array, horizon: Array) -> Array:
        times = start + horizon * self.nodes
        return times if self.pins is None else namespace(times).where(self.is_pinned, self.pins, times)


def first_grid(problem: Problem, intervals: int) -> Grid:
    """Return a uniform grid; or, with periods, each period cut into intervals no longer than a uniform grid's."""
    if problem.periods is None:
        even = np.arange(intervals + 1) / intervals
        return Grid(known(even), known(np.full(intervals, 1 / intervals)), known(intervals))
    edges = period_edges(problem)
    nodes, spans = [], []
    for begin, length in zip(edges[:-1], np.diff(edges), strict=True):
        pieces = max(1, int(np.ceil(length * intervals - 1e-9)))
        nodes += [begin + length * j / pieces for j in range(pieces)]
        spans += [length] + [0.0] * (pieces - 1)
    fractions, is_edge = np.array([*nodes, 1.0]), np.array([0, *spans[1:], 0]) > 0
    pins = np.where(is_edge, problem.start + horizon_range(problem)[1] * fractions, np.nan)
    return Grid(known(fractions), known(np.array(spans)), known(len(spans)), known(pins))


def periodic_grid(lags: np.ndarray, intervals: int) -> Grid:
    """Return at most so many intervals, whose width divides as many as it can of these fractions of the horizon."""
    if not (lags := lags[(lags * intervals >= 1) & (lags < 1)]).size:
        width = 1 / intervals
    else:
        most = int(lags.min() * intervals + 1e-9)
        widths = lags.min() / np.arange(most, most // 2, -1)
        ratios = lags / widths[:, None]
        width = widths[np.argmax((np.abs(ratios - np.round(ratios)) < 1e-9).sum(axis=1))]
    nodes = np.append(width * np.arange(np.ceil(1 / width - NEAR)), 1)
    return Grid(known(nodes), known(np.diff(nodes)), known(nodes.size - 1))


def with_rows(array: Array, rows: int, filler: float = 0) -> Array:
    """Cut or pad an array to that many rows."""
    if len(array) >= rows:
        return array[:rows]
    xp = namespace(array)
    return xp.concatenate([array, xp.full((rows - len(array), *array.shape[1:]), filler, array.dtype)])


def pad_grid(grid: Grid, capacity: int) -> Grid:
    pins = None if grid.pins is None else with_rows(grid.pins, capacity + 1, np.nan)
    slopes = None if grid.slopes is None else with_rows(grid.slopes, capacity)
    plan = grid.plan and grid.plan._replace(marks=Marks(*(with_rows(column, capacity) for column in grid.marks)))
    return Grid(with_rows(grid.nodes, capacity + 1, 1), with_rows(grid.spans, capacity), grid.count, pins, slopes, plan)


class Subdivision(NamedTuple):
    """For each interval: into how many pieces to cut it, and how much wider they are at its end than at its start."""

    pieces: Int[Array, " intervals"]
    growth: Float[Array, " intervals"]


def bisection(grid: Grid) -> Subdivision:
    xp = namespace(grid.nodes)
    return Subdivision(xp.where(grid.used, 2 - grid.instants, 0), xp.ones_like(grid.spans))


def subdivide(grid: Grid, cuts: Subdivision, capacity: int, keep_periods: bool) -> tuple[Grid, Array, Array, Array]:
    """Return the finer grid, each new interval's parent, and the shares of that at which it begins and ends."""
    xp, index = namespace(grid.nodes), np.arange(capacity)
    ends = xp.cumsum(cuts.pieces)
    used, parent = index < ends[-1], xp.minimum(xp.searchsorted(ends, index, side="right"), grid.count - 1)
    pieces, growth = cuts.pieces[parent], cuts.growth[parent]
    place = index - ends[parent] + pieces

    def share(place: Array) -> Array:
        even = xp.minimum(place / pieces, 1).astype(grid.nodes.dtype)
        return xp.where(growth == 1, even, (growth**even - 1) / xp.where(growth == 1, 1, growth - 1))

    begin, end = share(place), share(place + 1)
    nodes = xp.append(xp.where(used, grid.nodes[parent] + begin * grid.widths[parent], 1), xp.ones(1, begin.dtype))
    spans = xp.where(place == 0, grid.spans[parent], 0) if keep_periods else xp.diff(nodes)
    pins = None if grid.pins is None else xp.append(xp.where(place == 0, grid.pins[parent], xp.nan), xp.nan)
    plan = grid.plan and grid.plan._replace(marks=Marks(*(column[parent] for column in grid.marks)))
    finer = Grid(nodes, spans, ends[-1], pins, None, plan)
    if plan is not None:
        opens = used & (place == 0)
        finer = finer.with_marks(acting=plan.marks.acting & opens[:, None], is_free=plan.marks.is_free & opens)
    return finer, parent, begin, end


def align_to_breakpoints(grid: Grid, breakpoints: Breakpoints, spare: int, keep_periods: bool) -> Grid:
    """Pin a node to each of the first `spare` breakpoints, within the grid's capacity. Nodes near one give way."""
    grid = jax.tree.map(jnp.asarray, grid)
    times, _ = breakpoints.listed(spare)
    fractions = (times - breakpoints.start) / breakpoints.horizon
    index = jnp.arange(grid.nodes.size)
    pins = jnp.full(index.size, jnp.nan, dtype=float) if grid.pins is None else grid.pins

    place = jnp.searchsorted(fractions, grid.nodes)
    sides = jnp.clip(jnp.stack([place - 1, place]), 0, spare - 1)
    gaps = jnp.abs(fractions[sides] - grid.nodes)
    nearest, gap = jnp.where(gaps[0] < gaps[1], *sides), gaps.min(axis=0)
    inner = (index > 0) & (index < grid.count)
    same = inner & (gap <= 4 * breakpoints.margin / breakpoints.horizon)
    gives_way = inner & ~same & ~grid.is_pinned & (gap < NEAR * jnp.append(grid.widths, 0))
    taken = jnp.zeros(spare, dtype=bool).at[nearest].max(same)

    kept = jnp.where(gives_way | (index > grid.count), jnp.inf, grid.nodes)
    nodes = jnp.concatenate([kept, jnp.where(taken, jnp.inf, fractions)])
    order, count = jnp.argsort(nodes)[: index.size], jnp.isfinite(nodes).sum() - 1
    pins = jnp.where(index < count, jnp.concatenate([jnp.where(same, times[nearest], pins), times])[order], jnp.nan)
    nodes = jnp.minimum(nodes[order], 1)
    spans = jnp.pad(grid.spans, (0, 1 + spare))[order][:-1] if keep_periods else jnp.diff(nodes)
    return Grid(nodes, jnp.where(index[:-1] < count, spans, 0), count, pins)
