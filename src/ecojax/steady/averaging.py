"""The times and weights of a model's mean over time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.values import is_traced
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.runtime.kernels import compiled, is_tracing, kernel
from ecojax.structure.forcing import MOST_EVEN_STEPS, even_coarseness, even_steps
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of

_CELLS, _LEAST_ROOM, _BREAKPOINTS_IF_TRACED = 360, 32, 256
# A mean has no error control, so its cells are this many times shorter than steps that merely resolve a feature.
_CELLS_TO_A_STEP = 8
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Mean(eqx.Module):
    """Of the values at these `offsets` from the start.

    Attributes:
        room: for how many breakpoints within the `span`. With more, the weights are NaN.
        cells: into how many equal parts the span is cut. If a feature in time needs more, the weights are NaN.
    """

    offsets: Array
    weights: Array
    span: ArrayLike = 0.0
    room: int = eqx.field(default=0, static=True)
    cells: int = eqx.field(default=0, static=True)

    @classmethod
    def at(cls, offset: Array | float) -> "Mean":
        return cls(offset + np.zeros(1), np.ones(1))  # type: ignore[arg-type]

    @property
    def is_average(self) -> bool:
        return bool(self.cells)

    def following(self, problem: Problem) -> "Mean":
        """Other values may move the breakpoints, or sharpen the features."""
        return _fitted(self, problem) if self.cells else self

    def as_timed(self, problem: Problem) -> Problem:
        """While it is differentiated its jumps are set a little apart, and the rates must jump where the cells do."""
        if not (self.room and is_traced(problem)):
            return problem
        return with_fields(system_of(with_fields(problem, horizon=self.span)).problem, horizon=problem.horizon)


@kernel
def _needs(problem: Problem, span: Array) -> tuple[Array | int, Array | int]:
    """Return the number of breakpoints within the span, and the number of cells that it needs."""
    system = system_of(with_fields(problem, horizon=span))
    count = 0 if system.breakpoints is None else system.breakpoints.listed(0)[1]
    if system.reach is None:
        return count, _CELLS
    return count, _CELLS_TO_A_STEP * even_steps(system.reach, problem.start, span, _CELLS // _CELLS_TO_A_STEP)


@compiled
def _fitted(mean: Mean, problem: Problem) -> Mean:
    """Take the middle of each cell, which is exact for smooth seasons; or two Gauss points, if jumps cut the cells."""
    system = system_of(with_fields(problem, horizon=mean.span))
    edges, points, is_sound = mean.span * jnp.linspace(0, 1, mean.cells + 1), np.array([0.5]), jnp.array(True)
    if (breakpoints := system.breakpoints) is not None:
        times, count = breakpoints.listed(mean.room)
        cuts = jnp.where(jnp.isfinite(times), jax.vmap(breakpoints.moving)(times), problem.start) - problem.start
        edges, points, is_sound = jnp.sort(jnp.concatenate([edges, cuts])), _GAUSS, count <= mean.room
    if system.reach is not None:
        # Other values than those that the cells were chosen for may use up half of their margin.
        steps = 2 * mean.cells // _CELLS_TO_A_STEP
        is_sound &= even_coarseness(system.reach, problem.start, mean.span, steps) <= 1
    widths = jnp.diff(edges)[:, None]
    weights = jnp.where(is_sound, 1, jnp.nan) * jnp.tile(widths, points.size) / (points.size * mean.span)
    return with_fields(mean, offsets=(edges[:-1, None] + widths * points).ravel(), weights=weights.ravel())


def mean_over(problem: Problem, span: ArrayLike) -> Mean:
    count, cells = _BREAKPOINTS_IF_TRACED, _CELLS
    if not (is_traced((problem, span)) or is_tracing()):
        count, cells = map(int, _needs(problem, span))
    if count > MOST_BREAKPOINTS:
        raise InputError(f"The model changes abruptly over {MOST_BREAKPOINTS} times. Average over a shorter time.")
    if cells > _CELLS_TO_A_STEP * MOST_EVEN_STEPS:
        raise InputError(
            "The model changes too quickly for a mean over so long a time. Average over a shorter one, or write each "
            "sharp change as a jump, with if."
        )
    has_jumps = bool(switches_of(with_fields(problem, horizon=span), None).in_time)
    room = has_jumps * max(_LEAST_ROOM, 1 << (2 * count).bit_length())
    return Mean(jnp.zeros(0), jnp.zeros(0), span, room, cells).following(problem)
