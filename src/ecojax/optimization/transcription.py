"""A control problem as a chain of stages: one small decision vector for each interval of a grid."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.named import stack
from ecojax.core.problem import Problem
from ecojax.core.readings import (
    bound_vectors,
    constraint_names,
    has_free_horizon,
    horizon_range,
    idle_controls,
    states_of,
)
from ecojax.optimization.constraints import Rows
from ecojax.optimization.decisions import DecisionSpace
from ecojax.optimization.grid import Grid
from ecojax.simulation.choose import dynamics_of, series_names
from ecojax.simulation.controls import Control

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


def ramp(t0: Array, t1: Array, opening: Array, closing: Array) -> Control:
    slope = (closing - opening) / (t1 - t0)
    return lambda t: opening + (t - t0) * slope


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The sizes and kinds of a transcribed problem.

    Attributes:
        values: how many entries the dynamics' vector has. The first `states` are states, and the last
            `named_states` of those have names.
        held: how many decision columns travel on in a stage's state.
        owners: with `signs`, each constraint row's constraint and side. The first `path_rows` hold along the path.
        limits_controls: whether a path constraint reads the controls.
        depth: the most steps that one interval may take.
    """

    sign: float
    values: int
    states: int
    named_states: int
    series: int
    held: int
    subjects: tuple[str, ...]
    constraints: int
    owners: tuple[int, ...]
    signs: tuple[float, ...]
    path_rows: int
    limits_controls: bool
    has_periods: bool
    has_thresholds: bool
    steps_are_free: bool
    depth: int


class Layout:
    """A problem's dynamics, constraint rows and decision vector.

    Both ends of each interval are decisions if `ramps`, or if a constraint mixes controls with states or time,
    which a mean alone could follow to first order only. Otherwise the controls are `tilted` on a grid to be refined.
    """

    def __init__(self, problem: Problem, stiff: bool = False, ramps: bool = False, tilted: bool = False) -> None:
        self.problem = problem
        self.dynamics = dynamics_of(problem, stiff)
        self.rows = Rows(self.dynamics, guard_states=tilted)
        self.sign = -1.0 if problem.sense == "maximize" else 1.0
        self.space = DecisionSpace(
            *bound_vectors(problem),
            idle=idle_controls(problem),
            start=jnp.asarray(problem.start, dtype=float),
            horizons=stack(horizon_range(problem)),
            ramps=ramps or (bool(self.rows.opening) and problem.periods is None),
            free=has_free_horizon(problem),
        )
        self.lower, self.upper = self.space.box()
        # A decision that outlives its interval travels in the last entries of the stage's state.
        self.held = self.space.width if problem.periods is not None else int(self.space.free)

    @property
    def structure(self) -> Structure:
        return Structure(
            sign=self.sign,
            values=jax.eval_shape(self.dynamics.initial).size,
            states=self.dynamics.size,
            named_states=states_of(self.problem).size,
            series=len(series_names(self.problem)),
            held=self.held,
            subjects=self.dynamics.subjects(),
            constraints=len(constraint_names(self.problem)),
            owners=tuple(self.rows.owners.tolist()),
            signs=tuple(self.rows.signs.tolist()),
            path_rows=self.rows.path_count,
            limits_controls=self.rows.limit_controls(),
            has_periods=self.problem.periods is not None,
            has_thresholds=bool(self.dynamics.switches and self.dynamics.switches.crossed),
            steps_are_free=self.dynamics.steps_are_free,
            depth=self.dynamics.depth,
        )

    def times(self, grid: Grid, decisions: Array) -> Array:
        return grid.times(self.space.start, self.space.horizon(decisions[0]))


class Transcription(Layout):
    """Stages on a grid, in scaled decisions `z`: bounded columns run from 0 to 1.

    Args:
        units: of each column that lacks a bound.
        step: the longest fixed step, as a fraction of the horizon.
    """

    def __init__(
        self, problem: Problem, stiff: bool, grid: Grid, units: Array, step: Array, ramps: bool = False
    ) -> None:
        super().__init__(problem, stiff, ramps, grid.tilts is not None)
        self.grid, self.longest_step = grid, step
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        self.origin = jnp.where(below, self.lower, jnp.where(above, self.upper, 0.0))
        self.unit = jnp.where(below & above, jnp.where(above, self.upper, 0.0) - self.origin, units)
        self.z_lower = jnp.where(below, 0.0, -jnp.inf)
        self.z_upper = jnp.where(above, jnp.where(below, 1.0, 0.0), jnp.inf)

        is_horizon = np.arange(self.space.width) == (self.space.width - 1 if self.space.free else -1)
        first = jnp.arange(grid.spans.size)[:, None] == 0
        self.decides = jnp.where(is_horizon, first, grid.spans[:, None] > 0)
        idle_weight = jnp.where(grid.widths > 0, grid.widths, 1 / grid.count)[:, None]
        weights = jnp.where(is_horizon, 1.0, grid.spans[:, None] / (1 + self.space.ramps))
        # Sums weighted by these are integrals over time, so no tolerance depends on the grid.
        self.weights = jnp.where(self.decides, weights, idle_weight)

    def rounded(self, rounding: Array) -> "Transcription":
        """With the model's kinks rounded by this share of their size."""
        stages = copy.copy(self)
        stages.dynamics, stages.rows = self.dynamics.rounded(rounding), copy.copy(self.rows)
        stages.rows.dynamics = stages.dynamics
        return stages

    def _ends(self, k: Array, decision: Array) -> tuple[Array, Array]:
        return self.space.ends(decision, None if self.grid.tilts is None else row(self.grid.tilts, k))

    def _control(self, k: Array, t0: Array, t1: Array, decision: Array) -> Control:
        opening, closing = self._ends(k, decision)
        return (lambda t: opening) if opening is closing else ramp(t0, t1, opening, closing)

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
        horizon = self.space.horizon(decision)
        t0, t1 = (self.problem.start + horizon * row(self.grid.nodes, i) for i in (k, k + 1))
        if self.grid.pins is not None:
            first, last = (row(self.grid.pins, i) for i in (k, k + 1))
            t0, t1 = jnp.where(jnp.isnan(first), t0, first), jnp.where(jnp.isnan(last), t1, last)
        return t0, t1, y, decision

    def step_count(self, k: Any, state: Array, z: Array) -> Array:
        t0, t1, _, decision = self._unpack(k, state, z)
        return self.dynamics.count_steps(t0, t1, self.longest_step * self.space.horizon(decision))

    def step(self, k: Any, j: Any, count: Any, state: Array, z: Array) -> Array:
        t0, t1, y, decision = self._unpack(k, state, z)
        longest = self.longest_step * self.space.horizon(decision)
        y = self.dynamics.take_step(j, count, t0, t1, longest, y, self._control(k, t0, t1, decision))
        return jnp.concatenate([y, decision[-self.held :]]) if self.held else y

    def opening(self, k: Any, state: Array, z: Array) -> Array:
        t0, _, y, decision = self._unpack(k, state, z)
        return self.rows.on_opening(t0, y, self._ends(k, decision)[0])

    def closing(self, k: Any, state: Array, z: Array) -> Array:
        t0, t1, y, decision = self._unpack(k, state, z)
        opening, closing = self._ends(k, decision)
        return self.rows.on_closing(t1, y, closing, t1 - t0, closing - opening)

    def ending(self, state: Array) -> tuple[Array, Array]:
        """The signed cost and the final rows."""
        t, y = self.problem.start + self.space.horizon(state), state[: state.size - self.held]
        return self.sign * self.dynamics.cost(t, y), self.rows.at_end(t, y)

    def _across(self, k: Array, before: Array, z: Array, most_steps: int | None) -> Array:
        count = self.step_count(k, before, z)

        def step(j: Array, state: Array) -> Array:
            return self.step(k, j, count, state, z)

        if most_steps is None:
            return jax.lax.fori_loop(0, count, step, before)
        if_needed = jax.checkpoint(lambda j, state: jax.lax.cond(j < count, step, lambda _, same: same, j, state))
        return jax.lax.fori_loop(0, most_steps, if_needed, before) * jnp.where(count > most_steps, jnp.nan, 1)

    def roll(
        self, z: Array, policy: Callable[[Any, Array], Array] | None = None, most_steps: int | None = None
    ) -> Rollout:
        """Follow the decisions `z`, or those that `policy(k, state)` makes on the way.

        Given the `most_steps` of any interval, on a grid with no padding, JAX can differentiate it in reverse.
        """

        def cross(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            before, decisions, nodes, path = carry
            here = row(z, k) if policy is None else policy(k, before)
            after = self._across(k, before, here, most_steps)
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
        carry = state, z, jnp.tile(state, (capacity + 1, 1)), jnp.zeros((capacity, self.rows.path_count))
        intervals = self.grid.count if most_steps is None else capacity
        state, decisions, nodes, path = jax.lax.fori_loop(0, intervals, cross, carry)
        cost, final = self.ending(state)
        return Rollout(decisions, nodes, cost, path, final)

    def new_checkpoints(self) -> Array:
        return jnp.zeros((self.dynamics.depth, self.initial().size))

    def back_across(
        self, k: Any, before: Array, z: Array, checkpoints: Array, pull: Callable[..., Any], adjoint: Any
    ) -> tuple[Any, Array]:
        """Carry `adjoint` back over an interval's steps with `pull(step, state, adjoint)`.

        JAX cannot reverse a loop of varying length, so this is the checkpointing that it would do.
        """
        count = self.step_count(k, before, z)

        def retrace(j: Array, checkpoints: Array) -> Array:
            return put(checkpoints, self.step(k, j, count, row(checkpoints, j), z), j + 1, 0)

        def back(i: Array, adjoint: Any) -> Any:
            j = count - 1 - i
            return pull(lambda state, z: self.step(k, j, count, state, z), row(checkpoints, j), adjoint)

        checkpoints = jax.lax.fori_loop(0, count - 1, retrace, put(checkpoints, before, 0, 0))
        adjoint = jax.tree.map(lambda part: jnp.where(count > checkpoints.shape[0], jnp.nan, part), adjoint)
        return jax.lax.fori_loop(0, count, back, adjoint), checkpoints

    def gradient(self, rollout: Rollout, cost_weight: Any, path: Array, final: Array) -> tuple[Array, Array]:
        """The gradient in `z`, and the costates, of a weighted sum of the cost and the rows."""
        closing = self.rows.closing_count

        def cross(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            costate, gradient, costates, checkpoints = carry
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
            adjoint, checkpoints = self.back_across(k, before, z, checkpoints, pull, adjoint)
            costate, slope = add_rows(self.opening, before, row(path, k)[closing:], adjoint)
            return costate, put(gradient, slope, k, 0), put(costates, costate, k, 0), checkpoints

        (costate,) = jax.vjp(self.ending, row(rollout.nodes, self.grid.count))[1]((cost_weight, final))
        costates = jnp.tile(costate, (rollout.nodes.shape[0], 1))
        carry = costate, jnp.zeros_like(rollout.decisions), costates, self.new_checkpoints()
        return jax.lax.fori_loop(0, self.grid.count, cross, carry)[1:3]
