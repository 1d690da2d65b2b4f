"""A control problem as a chain of stages: one small decision vector for each interval of a grid."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from ecojax.core.problem import Problem
from ecojax.optimization.transcription.event_grid import Clock, apply_levels, clock_of, columns_taken, fill_decisions
from ecojax.optimization.transcription.grid import Grid, Marks
from ecojax.optimization.transcription.layout import Layout
from ecojax.runtime.loops import put, row_at
from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change
from ecojax.structure.controls import Control

Decisions = Float[Array, "intervals columns"]
Policy = Callable[[Array, Array], Array]


class Rollout(NamedTuple):
    """What some decisions lead to, by fixed steps. The cost is signed so that less is better.

    Attributes:
        past: with delays, what the gradient needs of each step.
    """

    decisions: Decisions
    nodes: Float[Array, "nodes values"]
    cost: Scalar
    path: Float[Array, "intervals path_rows"]
    final: Float[Array, " final_rows"]
    past: PyTree = None


def ramp(t0: Array, t1: Array, opening: Array, closing: Array) -> Control:
    slope = (closing - opening) / jnp.where(t1 > t0, t1 - t0, 1)
    return lambda t: opening + (t - t0) * slope


class Transcription(Layout):
    """A problem on a grid, by single shooting in scaled decisions `z`. It is never changed once it is built.

    A solver may use only this much of it, which says nothing of the kind of model:

    - The decisions: `z_lower` and `z_upper` (0 and 1 if the unit is the range), `unit`, `decides`, `weights`,
      `scale`, `in_force`, and `space` and `grid` for their shape.
    - The rows: the counts and flags of `rows`, and `path_weights`.
    - Values and first derivatives: `roll`, `new_past`, `gradient`, `sign`, `has_kinks` and `round_kinks`.
    - Second derivatives: `opening`, `closing` and `ending`, with either `back_across` and `new_checkpoints`, or, if
      a step reads earlier steps, `quadratic.expand`.

    Args:
        units: of each column, or else its range if that is less.
        step: the longest fixed step, as a fraction of the horizon. Without a plan, each interval may have its own.
    """

    def __init__(
        self, problem: Problem, stiff: bool, grid: Grid, units: Array, step: Array, ramps: bool = False
    ) -> None:
        super().__init__(problem, stiff, ramps, grid.slopes is not None)
        self._pulse_times: Array | None = None
        self.grid, self.longest_step, self.has_kinks, space = grid, step, self.system.has_kinks, self.space
        if grid.plan is not None:
            self.clock = clock_of(space, grid)
            fall, rise = jnp.pad(grid.plan.move_limits, ((0, 0), (space.first_chosen, 0)), constant_values=jnp.inf)
            reference = jnp.pad(grid.plan.reference, (space.first_chosen, 0))
            self.lower = jnp.maximum(self.lower, reference - fall)
            self.upper = jnp.minimum(self.upper, reference + rise)
        # An infinite bound would make the derivatives in the other one undefined.
        is_finite = jnp.isfinite(ends := jnp.stack([self.lower, self.upper]))
        lower, upper = jnp.where(is_finite, ends, 0)
        # The range may have been rounded otherwise where the units were chosen, or be differentiated.
        is_range = is_finite.all(axis=0) & (upper - lower <= 2 * units)
        self.unit = jnp.where(is_range, upper - lower, units)
        self.origin = jnp.where(is_range | (lower > 0), lower, jnp.where(upper < 0, upper, 0))
        safe = jnp.where(is_range, 1, units)
        box = jnp.where(is_finite, (jnp.stack([lower, upper]) - self.origin) / safe, jax.lax.stop_gradient(ends))
        self.z_lower, self.z_upper = jnp.where(is_range, jnp.array([[0.0], [1.0]]), box)

        self.takes = self.decides = columns_taken(space, grid)
        if any(space.kinds.binary):
            self.decides &= space.columns(~grid.marks.has_level, True)
        idle_weight = jnp.where(grid.widths > 0, grid.widths, 1 / grid.count)[:, None]
        amounts = space.kinds.amounts & (not space.kinds.has_periods)
        is_counted = np.concatenate([*[amounts] * (1 + space.ramps), np.ones(space.width - space.first_constant, bool)])
        weights = grid.spans[:, None] / (1 + space.ramps)
        if is_counted.any():
            weights = jnp.where(is_counted, 1 / jnp.maximum(self.takes.sum(axis=0), 1), weights)
        # Sums weighted by these are integrals over time, so no tolerance depends on the grid.
        self.weights = jnp.where(self.decides, weights, idle_weight)

    def follow_the_problem(self, chosen: Array) -> Self:
        """Return a copy whose pins have the derivatives of the jumps and pulses that they stand for.

        The best control jumps there too, so the derivatives of an optimum need its nodes to move with them.
        """
        grid, system, times = self.grid, self.at(chosen).system, None
        if (pins := grid.pins) is None:
            return self
        if (breakpoints := system.breakpoints) is not None:
            moved = jax.lax.map(breakpoints.near, jnp.where(grid.is_pinned, pins, breakpoints.start))
            pins = jnp.where(grid.is_pinned, moved, pins)
        if (pulses := system.pulses) is not None and grid.plan is not None:
            timetable = pulses.timetable(self.space.start + self.space.horizon(grid.plan.reference))
            is_timed = grid.instants & ~grid.is_triggered
            leads = jnp.argmax(grid.marks.acting & ~pulses.has_condition, axis=1)
            times = jnp.where(is_timed, timetable.of(leads, grid.marks.number), jnp.nan)
            for sides in ((0, 1), (1, 0)):
                pins = jnp.where(jnp.pad(is_timed, sides), jnp.pad(times, sides), pins)
        return self._with_pins(pins)._with(_pulse_times=times)

    def _with_pins(self, pins: Array) -> Self:
        grid = self.grid._replace(pins=pins)
        return self._with(grid=grid) if grid.plan is None else self._with(grid=grid, clock=clock_of(self.space, grid))

    def with_levels(self, levels: Array) -> Self:
        """Return a copy in which the controls that are set on or off have these levels instead."""
        return self._with(grid=self.grid.with_marks(levels=levels))

    def _ends(self, k: Array, decision: Array) -> tuple[Array, Array]:
        opening, closing = self.space.ends(decision, None if self.grid.slopes is None else row_at(self.grid.slopes, k))
        amounts = self.space.kinds.amounts
        return opening, jnp.where(amounts, opening, closing) if self.space.ramps and amounts.any() else closing

    def _control(self, k: Array, t0: Array, t1: Array, decision: Array) -> Control:
        opening, closing = self._ends(k, decision)
        return (lambda t: opening) if opening is closing else ramp(t0, t1, opening, closing)

    def scale(self, decisions: Decisions) -> Decisions:
        z = jnp.where(self.unit > 0, (decisions - self.origin) / jnp.where(self.unit > 0, self.unit, 1), 0.5)
        return jnp.clip(z, self.z_lower, self.z_upper)

    def unscale(self, z: Array) -> Array:
        return self.origin + self.unit * z

    def in_force(self, rollout: Rollout) -> Decisions:
        """Return the decisions that act on each interval, in the user's units."""
        z = rollout.decisions
        decisions = jnp.where(z == self.z_upper, self.upper, jnp.where(z == self.z_lower, self.lower, self.unscale(z)))
        if self.grid.plan is not None:
            return fill_decisions(self.space, self.grid, decisions)
        if self.held:
            held = rollout.nodes[1:, -self.held :]
            decisions = jnp.concatenate([decisions[:, : -self.held], held], axis=1)
        return decisions

    def initial(self) -> Array:
        return jnp.concatenate([self.system.initial(), jnp.zeros(self.held)])

    def _unpack(self, k: Array, state: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return the times at which interval `k` opens and closes, the system's vector, and the decision in force."""
        decision, y = self.unscale(z), state
        if self.grid.plan is not None:
            decision = apply_levels(self.space, decision, Marks(*(row_at(part, k) for part in self.grid.marks)))
        if self.held:
            y, kept = state[: -self.held], state[-self.held :]
            kept = jnp.where(row_at(self.takes, k)[-self.held :], decision[-self.held :], kept)
            decision = jnp.concatenate([decision[: -self.held], kept])
        if self.grid.plan is not None:
            t0, t1 = Clock(*(row_at(part, k) for part in self.clock)).times(decision[self.space.first_constant :])
            return t0, t1, y, decision
        horizon = self.space.horizon(decision)
        t0, t1 = (self.problem.start + horizon * row_at(self.grid.nodes, i) for i in (k, k + 1))
        if self.grid.pins is not None:
            pins = (row_at(self.grid.pins, i) for i in (k, k + 1))
            t0, t1 = (jnp.where(jnp.isnan(pin), t, pin) for pin, t in zip(pins, (t0, t1), strict=True))
        return t0, t1, y, decision

    def _longest(self, k: Array, t0: Array, t1: Array, decision: Array) -> Array:
        """Return the longest step. It stretches with its interval, since a change in their number is a jump in cost."""
        if self.grid.plan is None:
            own = row_at(self.longest_step, k) if jnp.ndim(self.longest_step) else self.longest_step
            return own * self.space.horizon(decision)
        opening, closing = row_at(self.clock.nominal, k)
        stretch = jnp.where(closing > opening, (t1 - t0) / jnp.where(closing > opening, closing - opening, 1), 1)
        horizon = self.space.horizon(self.grid.plan.reference)
        return jax.lax.stop_gradient(self.longest_step * horizon * jnp.maximum(stretch, epsilon()))

    def _from_the_start(self, here: "Transcription", is_first: Array, y: Array) -> Array:
        """Correct the first state for any initial values that are among the chosen constants."""
        return y if here is self else y + jnp.where(is_first, here.system.initial() - self.system.initial(), 0)

    def _is_instant(self, k: Array) -> Array:
        # `grid.instants` would be computed for the whole grid in every step.
        return row_at(self.grid.marks.acting, k).any()

    def step_count(self, k: Array, state: Array, z: Array) -> Array:
        t0, t1, _, decision = self._unpack(k, state, z)
        here = self if self.system.breakpoints is None else self.at(self.space.chosen(decision))
        count = here.system.count_steps(t0, t1, self._longest(k, t0, t1, decision))
        return count if self.system.pulses is None else jnp.where(self._is_instant(k), 1, count)

    def step(self, k: Array, j: Array, count: Array, state: Array, z: Array) -> Array:
        """Take step `j` of the `count` across interval `k`, or apply the pulses of an instant."""
        t0, t1, y, decision = self._unpack(k, state, z)
        here = self.at(self.space.chosen(decision))
        y = self._from_the_start(here, (k == 0) & (j == 0), y)
        longest, control = self._longest(k, t0, t1, decision), self._control(k, t0, t1, decision)
        flow = functools.partial(here.system.take_step, j, count, t0, t1, longest, y, control)
        act = functools.partial(self._act, here, k, (t0, t1), y, control(t0))
        after = flow() if here.system.pulses is None else jax.lax.cond(self._is_instant(k), act, flow)
        return jnp.concatenate([after, decision[-self.held :]]) if self.held else after

    def _act(self, here: Layout, k: Array, ends: tuple[Array, Array], y: Array, u: Array) -> Array:
        pulses, acting, (t0, t1) = here.system.pulses, row_at(self.grid.marks.acting, k), ends
        assert pulses is not None
        if self._pulse_times is None:
            return pulses.act(t0, y, u, acting)
        # At either end of the horizon a pulse moves apart from its nodes, and some time flows between them.
        time, nominal = row_at(self._pulse_times, k), row_at(self.clock.nominal, k)[0]
        t = t0 + jnp.where((k == 0) & ~jnp.isnan(time), change(jnp.nan_to_num(time) - nominal), 0)

        def flow(y: Array, length: Array) -> Array:
            return y + change(length) * jax.lax.stop_gradient(jnp.nan_to_num(pulses.system.drift(t0, y, u)))

        return flow(pulses.act(t, flow(y, t - t0), u, acting), t1 - t)

    def opening(self, k: Array, state: Array, z: Array) -> Array:
        t0, _, y, decision = self._unpack(k, state, z)
        here = self.at(self.space.chosen(decision))
        y, u = self._from_the_start(here, k == 0, y), self._ends(k, decision)[0]
        return here.rows.on_opening(t0, y, u, k, self.grid.plan)

    def closing(self, k: Array, state: Array, z: Array) -> Array:
        t0, t1, y, decision = self._unpack(k, state, z)
        opening, closing = self._ends(k, decision)
        rows = self.at(self.space.chosen(decision)).rows
        return rows.on_closing(t1, y, closing, t1 - t0, closing - opening, self.grid.plan)

    def path_weights(self) -> Float[Array, "intervals path_rows"]:
        """Return the share of each interval and path row in an integral, or 0 where the row does not hold."""
        grid = self.grid
        if self.system.pulses is None:
            return jnp.broadcast_to(grid.widths[:, None], (grid.spans.size, self.rows.path_count))
        return self.rows.holds_on(grid) * jnp.where(grid.instants, 1 / grid.count, grid.widths)[:, None]

    def ending(self, state: Array) -> tuple[Array, Array]:
        """Return the signed cost and the final rows."""
        t, y = self.problem.start + self.space.horizon(state), state[: state.size - self.held]
        here = self.at(self.space.chosen(state))
        return self.sign * here.system.cost(t, y), here.rows.at_end(t, y)

    def new_past(self) -> PyTree:
        return None

    def _across(self, k: Array, before: Array, z: Array, past: PyTree) -> tuple[Array, PyTree]:
        count = self.step_count(k, before, z)
        return jax.lax.fori_loop(0, count, lambda j, state: self.step(k, j, count, state, z), before), past

    def cross(self, k: Array, before: Array, z: Array, past: PyTree, holds: Array) -> tuple[Array, Array, PyTree]:
        """Return the state after interval `k`, those of its path rows that `holds` marks, and the past."""
        after, past = self._across(k, before, z, past)
        if not self.rows.path:
            return after, jnp.zeros(0), past
        values = jnp.concatenate([self.closing(k, after, z), self.opening(k, before, z)])
        return after, values if self.grid.plan is None else jnp.where(row_at(holds, k), values, 0), past

    def roll(self, z: Decisions, policy: Policy | None = None) -> Rollout:
        """Follow the decisions `z`, or those that `policy(k, state)` makes on the way."""

        def cross(k: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            before, decisions, nodes, path, past = carry
            here = row_at(z, k) if policy is None else policy(k, before)
            after, values, past = self.cross(k, before, here, past, holds)
            path = put(path, values, k) if self.rows.path else path
            decisions = decisions if policy is None else put(decisions, here, k)
            return after, decisions, put(nodes, after, k + 1), path, past

        state, capacity, holds = self.initial(), z.shape[0], self.path_weights() > 0
        carry = state, z, jnp.tile(state, (capacity + 1, 1)), jnp.zeros(holds.shape), self.new_past()
        state, decisions, nodes, path, past = jax.lax.fori_loop(0, self.grid.count, cross, carry)
        cost, final = self.ending(state)
        return Rollout(decisions, nodes, cost, path, final, past)

    def new_checkpoints(self) -> PyTree:
        return jnp.zeros((self.system.depth, self.initial().size))

    def back_across(
        self, k: Array, before: Array, z: Array, checkpoints: Array, pull: Callable[..., PyTree], adjoint: PyTree
    ) -> tuple[PyTree, Array]:
        """Carry `adjoint` back over an interval's steps with `pull(step, state, adjoint)`.

        JAX cannot reverse a loop of varying length, so this is the checkpointing that it would do.
        """
        count = self.step_count(k, before, z)

        def retrace(j: Array, checkpoints: Array) -> Array:
            return put(checkpoints, self.step(k, j, count, row_at(checkpoints, j), z), j + 1)

        def back(i: Array, adjoint: PyTree) -> PyTree:
            j = count - 1 - i
            return pull(lambda state, z: self.step(k, j, count, state, z), row_at(checkpoints, j), adjoint)

        checkpoints = jax.lax.fori_loop(0, count - 1, retrace, put(checkpoints, before, 0))
        adjoint = jax.tree.map(lambda part: jnp.where(count > checkpoints.shape[0], jnp.nan, part), adjoint)
        return jax.lax.fori_loop(0, count, back, adjoint), checkpoints

    def _back(self, k: Array, rollout: Rollout, checkpoints: PyTree, adjoint: PyTree) -> tuple[PyTree, PyTree]:
        """Carry the adjoints of the state and of the decision back over an interval."""
        z = row_at(rollout.decisions, k)

        def pull(step: Callable[..., Array], state: Array, adjoint: tuple[Array, Array]) -> tuple[Array, Array]:
            by_state, by_decision = jax.vjp(step, state, z)[1](adjoint[0])
            return by_state, adjoint[1] + by_decision

        return self.back_across(k, row_at(rollout.nodes, k), z, checkpoints, pull, adjoint)

    def gradient(self, rollout: Rollout, cost_weight: ArrayLike, path: Array, final: Array) -> tuple[Decisions, Array]:
        """Return the gradient in `z`, and the costates, of a weighted sum of the cost and the rows."""
        return self.adjoint_sweep(rollout, cost_weight, path, final, self.new_checkpoints())[:2]

    def adjoint_sweep(
        self, rollout: Rollout, cost_weight: ArrayLike, path: Array, final: Array, checkpoints: PyTree
    ) -> tuple[Array, Array, PyTree]:
        """Return what `gradient` does, and what that leaves in the checkpoints."""
        closing = self.rows.closing_count

        def cross(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            costate, gradient, costates, checkpoints = carry
            k = self.grid.count - 1 - i
            z, before = row_at(rollout.decisions, k), row_at(rollout.nodes, k)

            def add_rows(rows: Callable[..., Array], state: Array, weights: Array, adjoint: PyTree) -> PyTree:
                if not weights.size:
                    return adjoint
                return jax.tree.map(jnp.add, adjoint, jax.vjp(lambda *at: rows(k, *at), state, z)[1](weights))

            adjoint = costate, jnp.zeros_like(z)
            adjoint = add_rows(self.closing, row_at(rollout.nodes, k + 1), row_at(path, k)[:closing], adjoint)
            adjoint, checkpoints = self._back(k, rollout, checkpoints, adjoint)
            costate, slope = add_rows(self.opening, before, row_at(path, k)[closing:], adjoint)
            return costate, put(gradient, slope, k), put(costates, costate, k), checkpoints

        (costate,) = jax.vjp(self.ending, row_at(rollout.nodes, self.grid.count))[1]((cost_weight, final))
        costates = jnp.tile(costate, (rollout.nodes.shape[0], 1))
        carry = costate, jnp.zeros_like(rollout.decisions), costates, checkpoints
        return jax.lax.fori_loop(0, self.grid.count, cross, carry)[1:]
