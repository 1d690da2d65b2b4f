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
from ecojax.simulation.breakpoints import MOST_BREAKPOINTS, Breakpoints
from ecojax.simulation.kernels import compiled, is_tracing, kernel
from ecojax.simulation.ode import OdeDynamics
from ecojax.simulation.switches import switches_of

_CELLS, _LEAST_ROOM, _ROOM_IF_TRACED = 360, 32, 1024
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Mean(eqx.Module):
    """Of the values at these `offsets` from the start.

    Attributes:
        room: for how many breakpoints within the `span`. With more, the weights are NaN.
    """

    offsets: Array
    weights: Array
    span: ArrayLike = 0.0
    room: int = eqx.field(default=0, static=True)

    @classmethod
    def at(cls, offset: Array | float) -> "Mean":
        return cls(offset + np.zeros(1), np.ones(1))  # type: ignore[arg-type]

    def following(self, problem: Problem) -> "Mean":
        """Other values may move the breakpoints."""
        return _between_breakpoints(self, problem) if self.room else self

    def as_timed(self, problem: Problem) -> Problem:
        """While it is differentiated its jumps are set a little apart, and the rates must jump where the cells do."""
        if not (self.room and is_traced(problem)):
            return problem
        return with_fields(OdeDynamics.of(with_fields(problem, horizon=self.span)).problem, horizon=problem.horizon)


def _breakpoints(problem: Problem, span: ArrayLike) -> Breakpoints:
    found = OdeDynamics.of(with_fields(problem, horizon=span)).breakpoints
    assert found is not None
    return found


@kernel
def _count(problem: Problem, span: Array) -> Array:
    return _breakpoints(problem, span).listed(0)[1]


@compiled
def _between_breakpoints(mean: Mean, problem: Problem) -> Mean:
    """Two Gauss points in each cell, of which none holds a jump or a corner."""
    breakpoints = _breakpoints(problem, mean.span)
    times, count = breakpoints.listed(mean.room)
    cuts = jnp.where(jnp.isfinite(times), jax.vmap(breakpoints.moving)(times), problem.start) - problem.start
    edges = jnp.sort(jnp.concatenate([mean.span * np.linspace(0, 1, _CELLS + 1), cuts]))
    widths = jnp.diff(edges)[:, None]
    weights = jnp.where(count <= mean.room, 1, jnp.nan) * jnp.tile(widths, 2) / (2 * mean.span)
    offsets = edges[:-1, None] + widths * _GAUSS
    return Mean(offsets.ravel(), weights.ravel(), mean.span, mean.room)


def mean_over(problem: Problem, span: ArrayLike) -> Mean:
    """Even times are exact for smooth seasons."""
    even = Mean(span * ((np.arange(_CELLS) + 0.5) / _CELLS), np.full(_CELLS, 1 / _CELLS), span)  # type: ignore[arg-type]
    if not switches_of(with_fields(problem, horizon=span), None).in_time:
        return even
    room = _ROOM_IF_TRACED
    if not (is_traced((problem, span)) or is_tracing()):
        if (count := int(_count(problem, span))) > MOST_BREAKPOINTS:
            raise InputError(f"The model changes abruptly over {MOST_BREAKPOINTS} times. Average over a shorter time.")
        room = max(_LEAST_ROOM, 1 << (2 * count).bit_length())
    return Mean(even.offsets, even.weights, span, room).following(problem)
