"""Adaptive stepping with delays: over the polynomials of earlier steps, and onto the echoes of each jump.

The steps that the longest lag can still reach are kept in a ring. A jump at one time returns a lag later, one
derivative smoother, and steps land on those echoes as they do on breakpoints.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.simulation.adaptive import Run, Step, Stepper
from ecojax.simulation.delays import Delays, taken
from ecojax.simulation.dense import DenseStep, dense_step, polynomial
from ecojax.simulation.pulsed import PulsedStepper
from ecojax.simulation.reverse import change

_STEP_BUDGET, _USUAL_ROOM, _LEAST_ROOM, _USUAL_NUMBERS = 200_000, 4096, 256, 2**21
_MOST_PASSES, _SHARE_OF_A_PASS = 10, 0.1
# In margins: two times this near are one instant, however each was rounded and merged with others.
_ONE_INSTANT = 32
_TERMS = 5
# The columns of a kept step. It serves from its edge on, and its polynomial's terms follow these.
_EDGE, _ECHOES, _MARK, _BEGIN, _PACE, _INTERVAL, _HEAD = range(7)


def _echoes_of_a_jump(lags: int) -> int:
    """In a rate. After so many generations error control does better than landing on their many sums."""
    return 4 if lags == 1 else 3 if lags <= 3 else 2 if lags <= 8 else 1


class Memory(NamedTuple):
    """Steps are numbered from 0. Number -1 is the history, and number `count` the step in hand.

    Attributes:
        ring: the kept steps. It is left out while a step is attempted, since a branch might copy it.
        head: of the step in hand: its edge, how often what happened there will echo, and the time of that.
        reading: for each lag, a step no later than the one that it reads.
        echoing: for each lag, the step whose mark echoes next.
        latest: the step that was last attempted.
    """

    ring: Any
    count: Array  # type: ignore[assignment]
    head: Array
    reading: Array
    echoing: Array
    latest: Array


@dataclasses.dataclass(kw_only=True)
class DelayedStepper(Stepper):
    """`roominess` multiplies the number of steps that are kept."""

    delays: Delays
    roominess: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.places, self.margin = self.delays.found.state_places, self.delays.margin
        usual = min(max(_USUAL_NUMBERS // (_TERMS * self.places.size + _HEAD), _LEAST_ROOM), _USUAL_ROOM)
        self.kept = self.roominess << (max(usual, 4 * self.times.size) - 1).bit_length()
        self.generations = _echoes_of_a_jump(self.delays.found.count)
        self._ring: Any = None

    def _column(self, memory: Memory, steps: Array, column: int) -> Array:
        kept = memory.ring.at[steps & (self.kept - 1), column].get(mode="promise_in_bounds")
        return jnp.where(steps == memory.count, memory.head[column], kept)

    def _located(self, memory: Memory, times: Array) -> Array:
        memory, times = jax.lax.stop_gradient((memory, times))

        def is_passed(steps: Array) -> Array:
            return (steps < memory.count) & (self._column(memory, steps + 1, _EDGE) <= times)

        return jax.lax.while_loop(lambda i: is_passed(i).any(), lambda i: i + is_passed(i), memory.reading)

    def _row(self, run: Run, length: Array, terms: Array | None = None) -> Array:
        """For the step in hand. With no `terms` it stands still."""
        start = taken(run.y, self.places)
        terms = jnp.zeros((_TERMS - 1, start.size)) if terms is None else terms
        pace = 1 / jnp.where(length > 0, length, 1)
        return jnp.concatenate([run.memory.head, jnp.stack([run.t, pace, run.interval]), start, terms.ravel()])

    def _value(self, rows: Array, t: Array) -> Array:
        terms = rows[..., _HEAD:].reshape(*rows.shape[:-1], _TERMS, self.places.size)
        return polynomial(terms, (t - rows[..., _BEGIN]) * rows[..., _PACE])

    def _table(self, memory: Memory, in_hand: Array, t: Array, steps: Array | None = None) -> Array:
        times = t - self.delays.lags
        steps = self._located(memory, times) if steps is None else steps
        kept = memory.ring.at[steps & (self.kept - 1)].get(mode="promise_in_bounds")
        rows = jnp.where((steps == memory.count)[:, None], in_hand, kept)
        parts, places = [self._value(rows, times)], self.delays.found.control_places
        if places.size:
            intervals, inside = rows[:, _INTERVAL].astype(int), jnp.where(steps < 0, self.begin, times)
            parts.append(taken(jax.vmap(lambda k, t: self.control(k)(t))(intervals, inside), places))
        return jnp.where(steps[:, None] < 0, self.delays.history(times), jnp.concatenate(parts, axis=1))

    def _with_tail(self, run: Run, just_before: bool = False, in_hand: Array | None = None) -> Run:
        """At a jump in the past it is from just after; or from `just_before`, though never from before the start."""
        memory, in_hand = run.memory, self._row(run, jnp.zeros(())) if in_hand is None else in_hand
        t = run.t if just_before else self._inside(run.t)
        times, instant = t - self.delays.lags, _ONE_INSTANT * self.margin
        steps = self._located(memory, times - instant * just_before)
        if self.thresholds is None and run.pulsing is None:
            table, rates = self._table(memory, in_hand, t, steps), None
        else:
            table, rates = jax.jvp(lambda t: self._table(memory, in_hand, t, steps), (t,), (jnp.ones_like(t),))
        if just_before:
            table = self.delays.with_initial_values(table, jnp.abs(times - self.begin) <= instant)
        return run._replace(y=self.delays.renewed(run.y, table, rates))

    def _marked(self, run: Run, happens: Array, echoes: Array | int, time: Array, is_edge: bool = True) -> Run:
        """After something that will echo. At an edge a state or control jumps, at the run's own time to the bit."""
        edge, before, mark = run.memory.head
        time = jax.lax.stop_gradient(run.t) + change(time) if is_edge else time
        mark = jnp.where(happens & (echoes >= before), time, mark)
        head = jnp.stack([jnp.where(happens & is_edge, run.t, edge), jnp.maximum(before, happens * echoes), mark])
        return run._replace(memory=run.memory._replace(head=head))

    def _next_echoes(self, memory: Memory, t: Array) -> tuple[Array, Array, Array]:
        """For each lag: the step whose mark echoes next, the time of that or infinity, and how often it will."""
        lags, frozen = self.delays.lags, jax.lax.stop_gradient

        def is_ahead(memory: Memory, steps: Array) -> Array:
            is_due = self._column(memory, steps, _MARK) + frozen(lags) > frozen(t) - self.margin / 2
            return (self._column(memory, steps, _ECHOES) > 0) & is_due & ~self.delays.is_nil

        def is_spent(steps: Array) -> Array:
            return (steps < memory.count) & ~is_ahead(frozen(memory), steps)

        steps = jax.lax.while_loop(lambda i: is_spent(i).any(), lambda i: i + is_spent(i), memory.echoing)
        times = self._column(memory, steps, _MARK) + lags
        matters = is_ahead(memory, steps) & (times < self.end - 4 * self.margin) & (lags < self.span)
        return steps, jnp.where(matters, times, jnp.inf), self._column(memory, steps, _ECHOES)

    def _step(self, run: Run, t: Array) -> Step:
        """A lag shorter than the step reads the step itself, which is then taken again until it agrees."""
        delays, memory, length = self.delays, run.memory._replace(ring=self._ring), t - run.t
        size, frozen = run.y.size - delays.size, jax.lax.stop_gradient
        overlaps = (delays.lags < length) & ~delays.is_nil
        # The shorter the lag, the more of each stage's own departure from the polynomial it sees.
        shares = frozen(jnp.where(overlaps, 1 - delays.lags / length, 0))[:, None]
        allowed = frozen(self.rtol * (jnp.abs(taken(run.y, self.places)) + taken(self.floor, self.places)))

        def once(row: Array) -> tuple[DenseStep, Array]:
            def rates(t: Array, y: Array, k: Array) -> Array:
                departure = jnp.pad(taken(y, self.places) - self._value(row, t), (0, delays.found.controls.size))
                table = self._table(memory, row, self._inside(t)) + shares * departure
                return self._rates(t, jnp.concatenate([y, delays.tail(table)]), k)[:size]

            term: Any = diffrax.ODETerm(jax.jit(rates, inline=True))
            step = dense_step(self.solver, term, run.t, t, run.y[:size], run.interval)
            roughness = jnp.zeros(size) if step.roughness is None else step.roughness
            step = step._replace(roughness=roughness, is_solved=jnp.asarray(step.is_solved))
            return step, self._row(run, length, taken(step.terms, self.places))

        def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            step, row = once(carry[1])
            terms = frozen(row - carry[1])[_HEAD:].reshape(_TERMS, -1)
            moved = jnp.abs(polynomial(terms, jnp.array([1 / 3, 2 / 3, 1]))).max(axis=0)
            return step, row, jnp.where(overlaps.any(), moved, 0), carry[3] + 1

        def is_unsettled(carry: tuple[Any, ...]) -> Array:
            step, _, moved, passes = carry
            gained = self.rtol * jnp.abs(taken(step.y, self.places))
            return (passes == 0) | ((moved > _SHARE_OF_A_PASS * (allowed + gained)).any() & (passes < _MOST_PASSES))

        guess, zeros = self._row(run, length), jnp.zeros(size)
        blank = DenseStep(zeros, zeros, jnp.zeros((_TERMS - 1, size)), zeros, jnp.array(True))
        step, row, moved, _ = jax.lax.while_loop(is_unsettled, again, (blank, guess, 0 * allowed, jnp.array(0)))
        assert step.error is not None and step.roughness is not None
        doubt = jnp.zeros(size).at[self.places].set(jnp.maximum(moved, taken(step.roughness, self.places)))
        error = jnp.pad(jnp.maximum(jnp.abs(step.error), doubt), (0, delays.size))
        y = jnp.concatenate([step.y, run.y[size:]])
        if self.thresholds is not None or self.watch is not None:
            ending = run._replace(t=t, y=y, memory=memory)
            y = self._with_tail(ending, in_hand=row).y
        return Step(y, error, step.is_solved, run.memory._replace(latest=row))

    def _attempt(self, run: Run) -> Run:
        memory, margin = run.memory, self.margin
        echoing, echoes, generations = self._next_echoes(memory, run.t)
        echo = jnp.sum(jnp.where(jnp.arange(echoes.size) == jnp.argmin(echoes), echoes, 0))
        stop = jnp.where(
            echo < run.stop - margin, echo + jax.lax.stop_gradient(jnp.maximum(run.t + margin - echo, 0)), run.stop
        )

        reader = copy.copy(self)
        reader._ring = memory.ring
        moved = super(DelayedStepper, reader)._attempt(run._replace(stop=stop, memory=memory._replace(ring=None)))

        # A step of a few rounding errors is left to the next one's polynomial.
        latest, has_passed = moved.memory.latest, moved.stop != stop
        is_kept = (moved.t - run.t > _ONE_INSTANT * margin) & (moved.crossings == run.crossings)
        ring = jax.lax.dynamic_update_index_in_dim(memory.ring, latest, memory.count & (self.kept - 1), 0)
        head = jnp.where(is_kept, jnp.stack([moved.t, 0, moved.t]), memory.head)
        memory = Memory(ring, memory.count + is_kept, head, memory.reading, echoing, latest)
        moved = moved._replace(stop=jnp.where(has_passed, moved.stop, run.stop), memory=memory)

        inherited = jnp.max(jnp.where(echoes <= stop + margin, generations - 1, 0))
        moved = self._marked(
            moved, has_passed, jnp.where(run.stop <= stop + margin, self.generations, inherited), stop, False
        )
        if self.thresholds is not None:
            moved = self._marked(moved, moved.crossings > run.crossings, self.generations, moved.t + moved.delay, False)

        reading = self._located(moved.memory, moved.t - self.delays.lags - 2 * _ONE_INSTANT * margin)
        forgets = (memory.count - jnp.maximum(reading, 0) >= self.kept - 1) & (self.delays.lags < self.span)
        moved = moved._replace(
            memory=moved.memory._replace(reading=reading),
            failure=first_of((forgets.any(), Code.LONG_LAG), otherwise=moved.failure),
        )
        return self._with_tail(moved)

    def _advance(self, run: Run) -> Run:
        """Controls that differ from one interval to the next have a jump or a corner there."""
        k, found = run.interval, self.delays.found
        old, new = self.control(jnp.maximum(k - 1, 0)), self.control(k)
        ends = self.times[k], self.times[k + 1]
        jumps, bends = (jnp.any(jnp.abs(old(t) - new(t)) > self.rtol * jnp.abs(new(t))) for t in ends)
        echoes = jumps * 1 + bool(found.controls.size)
        return super()._advance(self._marked(run, jumps | bends, echoes, self.times[k]))

    def _first(self, y0: Array) -> Run:
        run, none = super()._first(y0), jnp.zeros(self.delays.found.count, dtype=int)
        row = jnp.zeros(_HEAD + _TERMS * self.places.size)
        head = jnp.stack([self.begin, self.generations + 1, self.begin])
        return run._replace(
            memory=Memory(jnp.zeros((self.kept, row.size)), jnp.array(0), head, none - 1, none, row),
            budget=run.budget + _STEP_BUDGET,
            failure=first_of((~self.delays.are_sound, Code.NEGATIVE_LAG), otherwise=run.failure),
        )

    def _at_node(self, run: Run) -> Array:
        return super()._at_node(self._with_tail(run, just_before=True))


@dataclasses.dataclass(kw_only=True)
class DelayedPulsedStepper(DelayedStepper, PulsedStepper):
    def _act(self, run: Run, on_time: Array) -> Run:
        """A pulse reads the past from just before any pulse then, as it reads the present."""
        moved = super()._act(self._with_tail(run, just_before=True), on_time)
        marked = self._marked(moved, jnp.array(True), self.generations + 1, moved.t + moved.delay)
        return self._with_tail(marked)
