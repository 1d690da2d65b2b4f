"""Functions of the states that are known at the nodes of a grid, and a rule that is one."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.feedback.scales import StateScale
from ecojax.runtime.precision import epsilon
from ecojax.simulation.noisy.rules import AbstractRule
from ecojax.simulation.noisy.timeline import Timeline, amounts_read
from ecojax.stepping.stochastic import Vectors
from ecojax.systems.noisy import Controls, NoisySystem

States = Float[Array, "states paths"]


def _take(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Grid(NamedTuple):
    """So many `nodes` along each state, at even shares of its scale. A table lists them with the last state fastest."""

    scale: StateScale
    nodes: int

    @property
    def dimensions(self) -> int:
        return len(self.scale.is_population)

    def states(self, places: Int[Array, " paths"]) -> States:
        """Return the states at some places of a table."""
        strides = self.nodes ** jnp.arange(self.dimensions)[::-1, None]
        return self.scale.states(places // strides % self.nodes / (self.nodes - 1))

    def _cells(self, states: States) -> tuple[Array, Array]:
        """Return the node below each state, and the share of the way to the next."""
        position = self.scale.shares(states) * (self.nodes - 1)
        # XLA may compute this twice and round it differently, so a state on a node must not be on a cell's edge.
        below = jnp.clip((position + epsilon() ** 0.5).astype(jnp.int32), 0, self.nodes - 2)
        return below, jnp.maximum(position - below, 0)

    def linear(self, table: Float[Array, " entries"], firsts: Int[Array, " functions"], states: States) -> Array:
        """Interpolate the functions that begin at these places of a table."""
        (below, share), total = self._cells(states), jnp.zeros(())
        for corner in itertools.product((0, 1), repeat=self.dimensions):
            place, weight = jnp.int32(0), jnp.ones(())
            for axis, side in enumerate(corner):
                place, weight = (
                    place * self.nodes + below[axis] + side,
                    weight * (share[axis] if side else 1 - share[axis]),
                )
            total += weight * _take(table, firsts[:, None] + place)
        return total

    def cubic(self, table: Float[Array, " entries"], states: States) -> Float[Array, " paths"]:
        """Interpolate by cubics, but never far beyond the two nearest values, so that a cliff does not ring."""
        below, share = self._cells(states)

        def along(axis: int, place: Array | int) -> Array:
            if axis == self.dimensions:
                return _take(table, jnp.asarray(place))
            node, s = below[axis], share[axis]
            a, b, c, d = (
                along(axis + 1, place * self.nodes + jnp.clip(node + k, 0, self.nodes - 1)) for k in range(-1, 3)
            )
            left, right = a - 2 * b + c, b - 2 * c + d
            left, right = jnp.where(node == 0, right, left), jnp.where(node == self.nodes - 2, left, right)
            # The lesser curvature limits the bulge, which leaves a smooth extremum whole (Colella and Sekora 2008).
            most = 2 * jnp.minimum(jnp.abs(left), jnp.abs(right))
            return b + s * (c - b) - s * (1 - s) / 2 * jnp.clip(((2 - s) * left + (1 + s) * right) / 3, -most, most)

        return along(0, 0)


class AbstractFoundRule(AbstractRule):
    """A rule that changes at set `times`, from each of which one of its rows holds. Infinity pads them."""

    times: Float[np.ndarray, " rows"]

    @staticmethod
    def times_of(timeline: Timeline) -> np.ndarray:
        return np.pad(
            timeline.times[timeline.lasting], (0, len(timeline.steps) - timeline.lasting.size), constant_values=np.inf
        )

    def row(self, t: Scalar) -> Int[Array, ""]:
        return jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)

    def is_held(self, problem: Problem) -> Bool[np.ndarray, " controls"]:
        return np.asarray(amounts_read(problem).any(axis=0) | (problem.periods is not None))


class GridRule(AbstractFoundRule):
    """The controls at the nodes of a grid, joined by lines."""

    grid: Grid
    table: Float[np.ndarray, "rows controls places"]

    def controls(self, system: NoisySystem, k: Int[Array, ""], t: Scalar, y: Vectors) -> Controls:
        _, controls, places = self.table.shape
        firsts = (self.row(t) * controls + jnp.arange(controls)) * places
        return self.grid.linear(jnp.ravel(self.table), firsts, y[:-1])
