"""A control problem with delays as a chain of stages. A step reads the polynomials of earlier steps.

The gradient walks the steps backwards as ever, and each hands its share to the polynomials that it read. That is the
costates' advanced term.
"""

from typing import NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ecojax.core.problem import Problem
from ecojax.events.breakpoints import separation
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.optimization.transcription.timeline import StepCapacity, Timeline, inside, lay_out, stage_times
from ecojax.runtime.loops import put, row_at
from ecojax.stepping.dense import dense_step, polynomial
from ecojax.stepping.solvers import RADAU_NODES, RK4, Radau
from ecojax.structure.controls import Control
from ecojax.structure.delays import Delays, taken
from ecojax.systems.base import AbstractSystem

TERMS, _FEW_READS = 4, 12


class Past(NamedTuple):
    """For each step: the stage's state before it, and the cubics of the delayed states and controls across it."""

    states: Float[Array, "steps values"]
    cubics: Float[Array, "steps terms delayed"]


class DelayedTranscription(Transcription):
    def __init__(
        self,
        problem: Problem,
        stiff: bool,
        grid: Grid,
        units: Array,
        step: Array,
        step_capacity: StepCapacity,
        timeline: Timeline | None = None,
    ) -> None:
        super().__init__(problem, stiff, grid, units, step)
        self.step_capacity, self.shares = step_capacity, RADAU_NODES.copy() if stiff else np.array([0, 0.5, 1])
        self.timeline = timeline or self._lay_out()

    @property
    def delays(self) -> Delays:
        assert self.system.delays is not None
        return self.system.delays

    def _lay_out(self) -> Timeline:
        space, system = self.space, self.system
        assert system.breakpoints is not None
        given = space.columns(space.idle, space.constants(space.given, space.horizons[1]))
        times = self.times(self.grid, jnp.tile(given, (self.grid.spans.size, 1)))
        longest = self.longest_step * space.horizons[1]
        return lay_out(
            self.delays, system.breakpoints, self.grid, times, longest, self.shares, self.step_capacity.steps
        )

    def follow_the_problem(self, chosen: Array) -> Self:
        """Return a copy whose pins have derivatives. A pin on several things follows the last of the `turns`."""
        stages, before = super().follow_the_problem(chosen), self.grid.pins
        if before is not None and stages.grid.pins is not None:
            turns, sides = self.delays.turns(), jnp.asarray(self.grid.instants)
            reach = 8 * separation() * (jnp.abs(self.space.start) + self.space.horizons[1])
            is_near = jnp.abs(before[:, None] - turns) < reach
            numbers = jnp.where(is_near, jnp.arange(turns.size), -1).max(axis=1, initial=-1)
            # At a turn a control surely jumps, but the nodes of an instant stay with their pulses.
            follows = ~jnp.pad(sides, (0, 1)) & ~jnp.pad(sides, (1, 0)) & (numbers >= 0)
            stages = stages._with_pins(jnp.where(follows, jnp.append(turns, 0)[numbers], stages.grid.pins))
        return stages._with(timeline=stages._lay_out())

    def _read(self, s: Array, cubics: Array) -> Array:
        sources = jnp.maximum(row_at(self.timeline.sources, s), 0)
        if sources.size > _FEW_READS:
            return jax.lax.map(lambda i: row_at(cubics, i), sources.ravel()).reshape(sources.shape + cubics.shape[1:])
        return jnp.stack([row_at(cubics, i) for i in sources.ravel()]).reshape(sources.shape + cubics.shape[1:])

    def read_shares(self, s: Array) -> Array:
        """Return how far into its source each stage reads at each lag."""
        edges, sources = self.timeline.edges, jnp.maximum(row_at(self.timeline.sources, s), 0)
        times = stage_times(row_at(edges, s), row_at(edges, s + 1), self.shares)[:, None] - self.delays.lags
        first, last = (edges.at[sources + side].get(mode="promise_in_bounds") for side in (0, 1))
        return (times - first) / jnp.where(last > first, last - first, 1)

    def tables(self, s: Array, cubics: Array) -> Array:
        """Return the delayed values of each stage, as far as earlier steps give them."""
        return polynomial(self._read(s, cubics), self.read_shares(s))

    def _hand_back(self, s: Array, by_cubics: Array, by_read: Array) -> Array:
        """Add a step's adjoints to the cubics that it read. Without the loop XLA would copy them between writes."""
        sources = jnp.maximum(row_at(self.timeline.sources, s), 0).ravel()
        shares = by_read.reshape(sources.size, *by_cubics.shape[1:])

        def add(i: Array, by_cubics: Array) -> Array:
            return put(by_cubics, row_at(by_cubics, row_at(sources, i)) + row_at(shares, i), row_at(sources, i))

        return jax.lax.fori_loop(0, sources.size, add, by_cubics)

    def _flow(self, system: AbstractSystem, s: Array, y: Array, control: Control, tables: Array) -> tuple[Array, Array]:
        """Take one step. A stage that reads its own step takes a parabola from its start, which keeps order 3."""
        delays, edges, sources = system.delays, self.timeline.edges, row_at(self.timeline.sources, s)
        assert delays is not None
        found, begin, end = delays.found, row_at(edges, s), row_at(edges, s + 1)
        stages = stage_times(begin, end, self.shares)[:, None]
        times, own = stages - delays.lags, sources == s
        earliest = inside(stages, begin, end, delays.margin) - delays.lags
        tables = jnp.where(sources[..., None] < 0, delays.history(earliest), tables)
        core, opening, closing = y[: y.size - delays.size], control(begin), control(end)
        start, end_controls = delays.present(core, opening), delays.present(core, closing)
        shares = jnp.where(stages > begin, (times - begin) / jnp.where(stages > begin, stages - begin, 1), 0)

        def rates_with(t: Array, core: Array, table: Array) -> Array:
            t = inside(t, begin, end, delays.margin)
            return system.drift(t, jnp.concatenate([core, delays.tail(table)]), control(t))[: core.size]

        first_rates = None if self.stiff else rates_with(begin, core, jnp.where(own[0][:, None], start, tables[0]))

        def rates(t: Array, core: Array, _: None) -> Array:
            late, early = t > begin + 0.75 * (end - begin), t < begin + 0.25 * (end - begin)
            table, share, is_own = (jnp.where(late, a[2], jnp.where(early, a[0], a[1])) for a in (tables, shares, own))
            gain, share = delays.present(core, control(t)) - start, share[:, None]
            linear = gain if first_rates is None else (t - begin) * taken(first_rates, found.state_places)
            linear = jnp.concatenate([linear[: found.states.size], gain[found.states.size :]])
            parabola = start + share * (linear + share * (gain - linear))
            return rates_with(t, core, jnp.where(is_own[:, None], parabola, table))

        term: diffrax.ODETerm = diffrax.ODETerm(rates)  # type: ignore[arg-type]
        step = dense_step(Radau() if self.stiff else RK4, term, begin, end, core, None, first_rates)
        rise = jnp.pad((end_controls - start)[None, found.states.size :], ((0, TERMS - 2), (0, 0)))
        cubic = jnp.vstack([start, jnp.concatenate([taken(step.terms, found.state_places), rise], axis=1)])
        table = jnp.where(own[2][:, None], polynomial(cubic, shares[2]), tables[2])
        slopes = None
        if self.rows["lagged"]:
            first = jnp.where(own[0][:, None], polynomial(cubic, shares[0] * self.shares[0]), tables[0])
            slopes = (table - first) / jnp.where(end > begin, (1 - self.shares[0]) * (end - begin), jnp.inf)
        table = delays.with_initial_values(table, times[2])
        return jnp.concatenate([step.y, delays.tail(table, slopes)]), cubic

    def step_with_past(self, k: Array, s: Array, state: Array, z: Array, tables: Array) -> tuple[Array, Array]:
        t0, t1, y, decision = self._unpack(k, state, z)
        here = self.at(self.space.chosen(decision))
        y, control = self._from_the_start(here, s == 0, y), self._control(k, t0, t1, decision)

        def flow() -> tuple[Array, Array]:
            return self._flow(here.system, s, y, control, tables)

        def act() -> tuple[Array, Array]:
            return self._act(here, k, (t0, t1), y, control(t0)), jnp.zeros((TERMS, tables.shape[-1]))

        after, cubic = flow() if here.system.pulses is None else jax.lax.cond(self._is_instant(k), act, flow)
        return jnp.concatenate([after, decision[-self.held :]]) if self.held else after, cubic

    def new_past(self) -> Past:
        cubics = jnp.zeros((self.step_capacity.steps, TERMS, self.delays.found.width))
        return Past(jnp.zeros((self.step_capacity.steps, self.initial().size)), cubics)

    def _across(self, k: Array, before: Array, z: Array, past: Past) -> tuple[Array, Past]:
        def step(s: Array, carry: tuple[Array, Past]) -> tuple[Array, Past]:
            state, past = carry
            after, cubic = self.step_with_past(k, s, state, z, self.tables(s, past.cubics))
            return after, Past(put(past.states, state, s), put(past.cubics, cubic, s))

        firsts = self.timeline.firsts
        after, past = jax.lax.fori_loop(row_at(firsts, k), row_at(firsts, k + 1), step, (before, past))
        return jnp.where(self.timeline.fits, after, jnp.nan), past

    def new_checkpoints(self) -> tuple[Array, Array | None]:
        """Return zeros for the adjoints of each step's cubics and, if wanted, of its end. The states are all kept."""
        return self.new_past().cubics, None

    def _back(self, k: Array, rollout: Rollout, checkpoints: PyTree, adjoint: PyTree) -> tuple[PyTree, PyTree]:
        z, past = row_at(rollout.decisions, k), rollout.past
        first, last = (row_at(self.timeline.firsts, k + i) for i in (0, 1))

        def back(i: Array, carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
            ((costate, slope), (by_cubics, by_states), by_own), s = carry, last - 1 - i

            def step(state: Array, z: Array, read: Array) -> tuple[Array, Array]:
                return self.step_with_past(k, s, state, z, polynomial(read, self.read_shares(s)))

            by_states = None if by_states is None else put(by_states, costate, s)
            pull = jax.vjp(step, row_at(past.states, s), z, self._read(s, past.cubics))[1]
            costate, by_decision, by_read = pull((costate, by_own))
            by_cubics = self._hand_back(s, by_cubics, by_read)
            # Read before the writes, the next step's own row would make XLA copy the array.
            return (costate, slope + by_decision), (by_cubics, by_states), row_at(by_cubics, jnp.maximum(s - 1, 0))

        return jax.lax.fori_loop(0, last - first, back, (adjoint, checkpoints, row_at(checkpoints[0], last - 1)))[:2]
