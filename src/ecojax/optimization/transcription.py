"""A control problem as a chain of stages: one small decision vector for each interval of a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.problem import Problem, bound_vectors, has_free_horizon, horizon_range
from ecojax.optimization.grid import Grid
from ecojax.optimization.rows import Rows
from ecojax.simulation.choose import dynamics_of
from ecojax.simulation.dynamics import Control

put = jax.lax.dynamic_update_index_in_dim


def row(array: Array, k: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(array, k, 0, keepdims=False, allow_negative_indices=False)


class Rollout(NamedTuple):
    """What some decisions lead to, by fixed steps. The cost is signed so that less is better."""

    decisions: Array
    nodes: Array
    cost: Array
    path: Array
    final: Array


class Layout:
    """The columns of a decision vector, and their bounds.

    The columns are the controls; the controls again at the interval's end, if pieces are ramps;
    and the horizon, if it is free. Ramps are used when a constraint mixes controls with states or
    time, which constant pieces could follow to first order only.
    """

    def __init__(self, problem: Problem, stiff: bool = False) -> None:
        self.problem = problem
        self.dynamics = dynamics_of(problem, stiff)
        self.rows = Rows(self.dynamics)
        self.sign = -1.0 if problem.sense == "maximize" else 1.0
        self.controls = len(problem.bounds)
        self.ramps = bool(self.rows.opening) and problem.periods is None
        self.free = has_free_horizon(problem)
        (lower, upper), (shortest, longest) = bound_vectors(problem), horizon_range(problem)
        self.lower, self.upper = self.columns(lower, shortest), self.columns(upper, longest)
        self.width = self.lower.size
        # A decision that outlives its interval travels in the last entries of the stage's state.
        self.held = self.width if problem.periods is not None else int(self.free)

    def columns(self, controls: Array, horizon: Any) -> Array:
        parts = [controls] * (1 + self.ramps) + [jnp.reshape(horizon, 1)] * self.free
        return jnp.concatenate(parts)

    def horizon(self, decision: Array) -> Array:
        return decision[-1] if self.free else jnp.asarray(horizon_range(self.problem)[1])

    def ends(self, decisions: Array) -> tuple[Array, Array]:
        """The controls where an interval opens and where it closes."""
        first = decisions[..., : self.controls]
        return first, decisions[..., self.controls : 2 * self.controls] if self.ramps else first

    def control(self, t0: Array, t1: Array, decision: Array) -> Control:
        first, last = self.ends(decision)
        return (lambda t: first + (t - t0) / (t1 - t0) * (last - first)) if self.ramps else (lambda t: first)

    def times(self, grid: Grid, decisions: Array) -> Array:
        return grid.times(self.problem.start, self.horizon(decisions[0]))


class Transcription(Layout):
    """Stages on a grid, in scaled decisions `z`: bounded columns run from 0 to 1.

    Args:
        reach: the unit of each column that lacks a bound.
        step: the longest fixed step, as a fraction of the horizon.
    """

    def __init__(self, problem: Problem, stiff: bool, grid: Grid, reach: Array, step: Array) -> None:
        super().__init__(problem, stiff)
        self.grid, self.longest_step = grid, step
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        self.origin = jnp.where(below, self.lower, jnp.where(above, self.upper, 0.0))
        self.unit = jnp.where(below & above, jnp.where(above, self.upper, 0.0) - self.origin, reach)
        self.z_lower = jnp.where(below, 0.0, -jnp.inf)
        self.z_upper = jnp.where(above, jnp.where(below, 1.0, 0.0), jnp.inf)

        is_horizon = np.arange(self.width) == (self.width - 1 if self.free else -1)
        first = jnp.arange(grid.spans.size)[:, None] == 0
        self.decides = jnp.where(is_horizon, first, grid.spans[:, None] > 0)
        idle_weight = jnp.where(grid.widths > 0, grid.widths, 1 / grid.count)[:, None]
        weights = jnp.where(is_horizon, 1.0, grid.spans[:, None] / (1 + self.ramps))
        # Sums weighted by these are integrals over time, so no tolerance depends on the grid.
        self.weights = jnp.where(self.decides, weights, idle_weight)

    def scaled(self, decisions: Array) -> Array:
        z = jnp.where(self.unit > 0, (decisions - self.origin) / jnp.where(self.unit > 0, self.unit, 1), 0.5)
        return jnp.clip(z, self.z_lower, self.z_upper)

    def unscaled(self, z: Array) -> Array:
        return self.origin + self.unit * z

    def in_force(self, rollout: Rollout) -> Array:
        """The decisions that act on each interval, in the user's units."""
        decisions = jnp.where(rollout.decisions == self.z_upper, self.upper, self.unscaled(rollout.decisions))
        if self.held:
            held = rollout.nodes[1:, -self.held :]
            decisions = jnp.concatenate([decisions[:, : -self.held], held], axis=1)
        return decisions

    def initial(self) -> Array:
        return jnp.concatenate([self.dynamics.initial(), jnp.zeros(self.held)])

    def _unpack(self, k: Any, state: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        decision, y = self.unscaled(z), state
        if self.held:
            y, kept = state[: -self.held], state[-self.held :]
            kept = jnp.where(row(self.decides, k)[-self.held :], decision[-self.held :], kept)
            decision = jnp.concatenate([decision[: -self.held], kept])
        horizon = self.horizon(decision)
        t0, t1 = (self.problem.start + horizon * row(self.grid.nodes, i) for i in (k, k + 1))
        if self.grid.pins is not None:
            first, last = (row(self.grid.pins, i) for i in (k, k + 1))
            t0, t1 = jnp.where(jnp.isnan(first), t0, first), jnp.where(jnp.isnan(last), t1, last)
        return t0, t1, y, decision

    def step_count(self, k: Any, state: Array, z: Array) -> Array:
        t0, t1, _, decision = self._unpack(k, state, z)
        return self.dynamics.count_steps(t0, t1, self.longest_step * self.horizon(decision))

    def step(self, k: Any, j: Any, count: Any, state: Array, z: Array) -> Array:
        t0, t1, y, decision = self._unpack(k, state, z)
        longest = self.longest_step * self.horizon(decision)
        y = self.dynamics.take_step(j, count, t0, t1, longest, y, self.control(t0, t1, decision))
        return jnp.concatenate([y, decision[-self.held :]]) if self.held else y

    def opening(self, k: Any, state: Array, z: Array) -> Array:
        t0, _, y, decision = self._unpack(k, state, z)
        return self.rows.on_opening(t0, y, *self.ends(decision))

    def closing(self, k: Any, state: Array, z: Array) -> Array:
        _, t1, y, decision = self._unpack(k, state, z)
        return self.rows.on_closing(t1, y, self.ends(decision)[1])

    def ending(self, state: Array) -> tuple[Array, Array]:
        """The signed cost and the final rows."""
        t, y = self.problem.start + self.horizon(state), state[: state.size - self.held]
        return self.sign * self.dynamics.cost(t, y), self.rows.at_end(t, y)

    def roll(self, z: Array, policy: Callable[[Any, Array], Array] | None = None) -> Rollout:
        """Follow the decisions `z`, or those that `policy(k, state)` makes on the way."""

        def cross(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            before, decisions, nodes, path = carry
            here = row(z, k) if policy is None else policy(k, before)
            count = self.step_count(k, before, here)
            after = jax.lax.fori_loop(0, count, lambda j, state: self.step(k, j, count, state, here), before)
            if self.rows.path:
                values = jnp.concatenate([self.closing(k, after, here), self.opening(k, before, here)])
                path = put(path, values, k, 0)
            return (
                after,
                decisions if policy is None else put(decisions, here, k, 0),
                put(nodes, after, k + 1, 0),
                path,
            )

        state, capacity = self.initial(), z.shape[0]
        carry = state, z, jnp.tile(state, (capacity + 1, 1)), jnp.zeros((capacity, len(self.rows.path)))
        state, decisions, nodes, path = jax.lax.fori_loop(0, self.grid.count, cross, carry)
        cost, final = self.ending(state)
        return Rollout(decisions, nodes, cost, path, final)

    def new_trail(self) -> Array:
        return jnp.zeros((self.dynamics.depth, self.initial().size))

    def back_across(
        self, k: Any, before: Array, z: Array, trail: Array, pull: Callable[..., Any], adjoint: Any
    ) -> tuple[Any, Array]:
        """Carry `adjoint` back over an interval's steps with `pull(step, state, adjoint)`.

        JAX cannot reverse a loop of varying length, so this is the checkpointing that it would do.
        """
        count = self.step_count(k, before, z)

        def retrace(j: Array, trail: Array) -> Array:
            return put(trail, self.step(k, j, count, row(trail, j), z), j + 1, 0)

        def back(i: Array, adjoint: Any) -> Any:
            j = count - 1 - i
            return pull(lambda state, z: self.step(k, j, count, state, z), row(trail, j), adjoint)

        trail = jax.lax.fori_loop(0, count - 1, retrace, put(trail, before, 0, 0))
        adjoint = jax.tree.map(lambda part: jnp.where(count > trail.shape[0], jnp.nan, part), adjoint)
        return jax.lax.fori_loop(0, count, back, adjoint), trail

    def gradient(self, rollout: Rollout, cost_weight: Any, path: Array, final: Array) -> tuple[Array, Array]:
        """The gradient in `z`, and the costates, of a weighted sum of the cost and the rows."""
        closing = len(self.rows.closing)

        def cross(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            costate, gradient, costates, trail = carry
            k = self.grid.count - 1 - i
            z, before = row(rollout.decisions, k), row(rollout.nodes, k)

            def pull(step: Any, state: Array, adjoint: tuple[Array, Array]) -> tuple[Array, Array]:
                by_state, by_decision = jax.vjp(step, state, z)[1](adjoint[0])
                return by_state, adjoint[1] + by_decision

            def add_rows(rows: Any, state: Array, weights: Array, adjoint: Any) -> Any:
                if not weights.size:
                    return adjoint
                return jax.tree.map(jnp.add, adjoint, jax.vjp(lambda *at: rows(k, *at), state, z)[1](weights))

            adjoint = costate, jnp.zeros_like(z)
            adjoint = add_rows(self.closing, row(rollout.nodes, k + 1), row(path, k)[:closing], adjoint)
            adjoint, trail = self.back_across(k, before, z, trail, pull, adjoint)
            costate, slope = add_rows(self.opening, before, row(path, k)[closing:], adjoint)
            return costate, put(gradient, slope, k, 0), put(costates, costate, k, 0), trail

        (costate,) = jax.vjp(self.ending, row(rollout.nodes, self.grid.count))[1]((cost_weight, final))
        costates = jnp.tile(costate, (rollout.nodes.shape[0], 1))
        carry = costate, jnp.zeros_like(rollout.decisions), costates, self.new_trail()
        return jax.lax.fori_loop(0, self.grid.count, cross, carry)[1:3]
