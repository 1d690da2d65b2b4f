"""Control grids. Arrays have a fixed capacity and a varying count, so refining never recompiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, horizon_range
from ecojax.core.values import is_traced
from ecojax.simulation.breakpoints import Breakpoints

# A node within this share of its interval's width of a breakpoint would leave a sliver.
_NEAR = 0.4


class Grid(NamedTuple):
    """Intervals as fractions of the horizon.

    Attributes:
        nodes: from 0 to 1, padded with ones.
        spans: for each interval, the length that a decision made there governs. It is zero where
            the previous decision is held, and in the padding.
        count: the number of intervals in use.
        pins: for each node, the time that it must keep as the horizon changes: a breakpoint's, or the edge of a
            period. NaN for the others, and None if the problem has neither.
    """

    nodes: Any
    spans: Any
    count: Any
    pins: Any = None

    @property
    def widths(self) -> Array:
        return self.nodes[1:] - self.nodes[:-1]

    def times(self, start: Array, horizon: Array) -> Array:
        times = start + horizon * self.nodes
        return times if self.pins is None else jnp.where(jnp.isnan(self.pins), times, self.pins)


def period_edges(problem: Problem) -> np.ndarray:
    horizon = horizon_range(problem)[1]
    if is_traced((horizon, problem.start)):
        raise InputError("With periods, the start and the horizon must be plain numbers under jit or vmap.")
    if isinstance(problem.periods, float):
        if horizon / problem.periods > 10_000:
            raise InputError(f"periods of {problem.periods:g} cut the horizon into more than 10000 pieces.")
        edges = np.arange(0, horizon, problem.periods) / horizon
    else:
        edges = (np.array(problem.periods) - problem.start) / horizon
        if ((edges < -1e-9) | (edges > 1 + 1e-9)).any():
            raise InputError(f"The times in periods must lie from {problem.start:g} to {problem.start + horizon:g}.")
    return np.concatenate([[0.0], edges[(edges > 1e-9) & (edges < 1 - 1e-9)], [1.0]])


def first_grid(problem: Problem, intervals: int) -> Grid:
    """A uniform grid; or, with periods, each period cut into intervals no longer than a uniform grid's."""
    if problem.periods is None:
        return Grid(np.linspace(0, 1, intervals + 1), np.full(intervals, 1 / intervals), np.asarray(intervals))
    edges = period_edges(problem)
    nodes, spans = [], []
    for begin, length in zip(edges[:-1], np.diff(edges), strict=True):
        pieces = max(1, int(np.ceil(length * intervals - 1e-9)))
        nodes += [begin + length * j / pieces for j in range(pieces)]
        spans += [length] + [0.0] * (pieces - 1)
    fractions, is_edge = np.array([*nodes, 1.0]), np.array([0, *spans[1:], 0]) > 0
    pins = np.where(is_edge, problem.start + horizon_range(problem)[1] * fractions, np.nan)
    return Grid(fractions, np.array(spans), np.asarray(len(spans)), pins)


def padded(grid: Grid, capacity: int) -> Grid:
    extra = capacity - grid.spans.size
    nodes = np.concatenate([grid.nodes, np.ones(extra)])
    pins = None if grid.pins is None else np.concatenate([grid.pins, np.full(extra, np.nan)])
    return Grid(nodes, np.concatenate([grid.spans, np.zeros(extra)]), grid.count, pins)


def trimmed_grid(grid: Grid) -> Grid:
    nodes = slice(grid.count + 1)
    return Grid(
        grid.nodes[nodes], grid.spans[: grid.count], grid.count, None if grid.pins is None else grid.pins[nodes]
    )


def bisected(grid: Grid, keep_periods: bool) -> Grid:
    index = jnp.arange(grid.nodes.size)
    nodes = (grid.nodes[index // 2] + grid.nodes[(index + 1) // 2]) / 2
    spans = grid.spans[index[:-1] // 2]
    pins = None if grid.pins is None else jnp.where(index % 2, jnp.nan, grid.pins[index // 2])
    return Grid(nodes, jnp.where(index[:-1] % 2, 0, spans) if keep_periods else spans / 2, 2 * grid.count, pins)


def aligned(grid: Grid, breakpoints: Breakpoints, spare: int, keep_periods: bool) -> Grid:
    """With a node at each of the first `spare` breakpoints, for which it must have room. Nodes near one give way."""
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
    gives_way = inner & ~same & jnp.isnan(pins) & (gap < _NEAR * jnp.append(grid.widths, 0))
    taken = jnp.zeros(spare, dtype=bool).at[nearest].max(same)

    nodes = jnp.concatenate(
        [jnp.where(gives_way | (index > grid.count), jnp.inf, grid.nodes), jnp.where(taken, jnp.inf, fractions)]
    )
    order, count = jnp.argsort(nodes)[: index.size], jnp.isfinite(nodes).sum() - 1
    pins = jnp.where(index < count, jnp.concatenate([jnp.where(same, times[nearest], pins), times])[order], jnp.nan)
    nodes = jnp.minimum(nodes[order], 1)
    spans = jnp.pad(grid.spans, (0, 1 + spare))[order][:-1] if keep_periods else jnp.diff(nodes)
    return Grid(nodes, jnp.where(index[:-1] < count, spans, 0), count, pins)
