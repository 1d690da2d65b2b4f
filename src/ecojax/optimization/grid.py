"""Control grids. Arrays have a fixed capacity and a varying count, so refining never recompiles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, horizon_range
from ecojax.core.values import is_traced


class Grid(NamedTuple):
    """Intervals as fractions of the horizon.

    Attributes:
        nodes: from 0 to 1, padded with ones.
        spans: for each interval, the length that a decision made there governs. It is zero where
            the previous decision is held, and in the padding.
        count: the number of intervals in use.
    """

    nodes: Any
    spans: Any
    count: Any

    @property
    def widths(self) -> Array:
        return self.nodes[1:] - self.nodes[:-1]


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
    return Grid(np.array([*nodes, 1.0]), np.array(spans), np.asarray(len(spans)))


def padded(grid: Grid, capacity: int) -> Grid:
    extra = capacity - grid.spans.size
    nodes = np.concatenate([grid.nodes, np.ones(extra)])
    return Grid(nodes, np.concatenate([grid.spans, np.zeros(extra)]), grid.count)


def bisected(grid: Grid, keep_periods: bool) -> Grid:
    index = jnp.arange(grid.nodes.size)
    nodes = (grid.nodes[index // 2] + grid.nodes[(index + 1) // 2]) / 2
    spans = grid.spans[index[:-1] // 2]
    return Grid(nodes, jnp.where(index[:-1] % 2, 0, spans) if keep_periods else spans / 2, 2 * grid.count)
