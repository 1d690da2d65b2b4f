"""Adaptive stepping with delays: over the polynomials of earlier steps, and onto the echoes of each jump.

The steps that the longest lag can still reach are kept in a ring. A jump at one time returns a lag later, one
derivative smoother, and steps land on those echoes as they do on breakpoints.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.runtime.precision import GOLDEN, is_single
from ecojax.runtime.reverse import change
from ecojax.stepping.adaptive import Run, Step, Stepper
from ecojax.stepping.dense import dense_step, polynomial
from ecojax.stepping.pulsed import PulsedStepper
from ecojax.stepping.solvers import UnrolledRungeKutta
from ecojax.structure.delays import Delays, spread, taken

_EXTRA_BUDGETS, _USUAL_ROOM, _LEAST_ROOM, _USUAL_NUMBERS = 10, 4096, 256, 2**21
_MOST_PASSES, _SHARE_OF_A_PASS = 10, 0.1
# In margins: two times this near are one instant, however each was rounded and merged with others.
_ONE_INSTANT = 32
# In margins: the longest stretch of steps that are each too short to keep.
_MOST_UNKEPT = 8 * _ONE_INSTANT
_SET_APART, _TERMS = 3e-11, 5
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
        latest: the last step that was kept, which may not be in the ring yet.
    """

    ring: Any
    count: Array  # type: ignore[assignment]
    head: Array
    reading: Array
    echoing: Array
    latest: Array


class _Pass(NamedTuple):
    y: Array
    error: Array
    is_solved: Array
    row: Array
    is_settled: Array
    number: Array


def ring_shape(states: int, times: int) -> tuple[int, int]:
    """Return how many steps a run usually keeps, and the numbers of each, given its delayed states and its times."""
    width = _TERMS * states + _HEAD
    usual = min(max(_USUAL_NUMBERS // width, _LEAST_ROOM), _USUAL_ROOM)
    return 1 << (max(usual, 4 * times) - 1).bit_length(), width


def _each(function: Callable[..., Any], *arrays: Array) -> Any:
    """Of their entries, in turn."""
    shape = arrays[0].shape
    if arrays[0].size == 1:
        return jax.tree.map(lambda part: part.reshape(shape + part.shape), function(*(a.reshape(()) for a in arrays)))
    found = jax.lax.map(lambda entries: function(*entries), [array.ravel() for array in arrays])
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), found)


@dataclasses.dataclass(kw_only=True)
class DelayedStepper(Stepper):
    """`roominess` multiplies the number of steps that are kept."""

    delays: Delays
    roominess: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.places, self.margin = self.delays.found.state_places, self.delays.margin
        self.kept = self.roominess * ring_shape(self.places.size, self.times.size)[0]
        self.generations = _echoes_of_a_jump(self.delays.found.count)
        self._ring: Any = None
        found = self.delays.found
        self._watches_late_controls = self.watch is not None and found.at_instants[:, found.states.size :].any()

    def _kept(self, memory: Memory, step: Array, in_hand: Array) -> Array:
        """The start of its row. One at a time, since XLA takes a gather to read the whole ring, and splits the loop."""
        kept = jax.lax.dynamic_slice(
            memory.ring, (step & (self.kept - 1), 0 * step), (1, in_hand.size), allow_negative_indices=False
        )[0]
        return jnp.where(step == memory.count, in_hand, kept)

    def _located(self, memory: Memory, step: Array, time: Array) -> Array:
        """The step that serves a time, from one that is no later."""
        memory, time = jax.lax.stop_gradient((memory, time))

        def is_passed(step: Array) -> Array:
            return (step < memory.count) & (self._kept(memory, step + 1, memory.head[:1])[_EDGE] <= time)

        return jax.lax.while_loop(is_passed, lambda step: step + 1, step)

    def _row(self, run: Run, length: Array, terms: Array | None = None) -> Array:
        """For the step in hand. With no `terms` it stands still."""
        start = taken(run.y, self.places)
        terms = jnp.zeros((_TERMS - 1, start.size)) if terms is None else terms
        pace = 1 / jnp.where(length > 0, length, 1)
        return jnp.concatenate([run.memory.head, jnp.stack([run.t, pace, run.interval]), start, terms.ravel()])

    def _value(self, rows: Array, t: Array) -> Array:
        terms = rows[..., _HEAD:].reshape(*rows.shape[:-1], _TERMS, self.places.size)
        return polynomial(terms, (t - rows[..., _BEGIN]) * rows[..., _PACE])

    def _table(self, memory: Memory, in_hand: Array, t: Array, earlier: Array | float = 0.0) -> Array:
        """At one time, or at each of several. The side of a jump is that of a time so much `earlier`."""
        times, places = t[..., None] - self.delays.lags, self.delays.found.control_places

        def read(step: Array, time: Array) -> tuple[Array, Array]:
            step = self._located(memory, step, time - earlier)
            row = self._kept(memory, step, in_hand)
            controls = self.control(row[_INTERVAL].astype(int))(jnp.where(step < 0, self.begin, time))
            return step, jnp.concatenate([self._value(row, time), taken(controls, places)])

        steps, table = _each(read, jnp.broadcast_to(memory.reading, times.shape), times)
        return jnp.where(steps[..., None] < 0, self.delays.history(times), table)

    def _with_tail(self, run: Run, just_before: bool = False, in_hand: Array | None = None) -> Run:
        """At a jump in the past it is from just after; or from `just_before`, though never from before the start."""
        in_hand = self._row(run, jnp.zeros(())) if in_hand is None else in_hand
        t = run.t if just_before else self._inside(run.t)
        at = functools.partial(self._table, run.memory, in_hand, earlier=self.delays.slack * just_before)
        needs_rates = self.thresholds is not None or run.pulsing is not None
        table, rates = jax.jvp(at, (t,), (jnp.ones_like(t),)) if needs_rates else (at(t), None)
        if just_before:
            table = self.delays.with_initial_values(table, t - self.delays.lags)
        return run._replace(y=self.delays.renewed(run.y, table, rates))

    def _marked(self, run: Run, happens: Array, echoes: Array | int, time: Array, is_edge: bool = True) -> Run:
        """After something that will echo. At an edge a state or control jumps, at the run's own time to the bit."""
        edge, before, mark = run.memory.head
        time = jax.lax.stop_gradient(run.t) + change(time) if is_edge else time
        mark = jnp.where(happens & (echoes >= before), time, mark)
        head = jnp.stack([jnp.where(happens & is_edge, run.t, edge), jnp.maximum(before, happens * echoes), mark])
        return run._replace(memory=run.memory._replace(head=head))

    def _next_echo(self, memory: Memory, t: Array, step: Array, lag: Array) -> tuple[Array, Array, Array]:
        """From `step` on, the one whose mark echoes next; the time of that or infinity; and how often it will."""

        def is_ahead(step: Array) -> Array:
            head = self._kept(memory, step, memory.head)
            return (head[_ECHOES] > 0) & (head[_MARK] + lag > t - self.margin / 2) & (lag > 4 * self.margin)

        step = jax.lax.while_loop(lambda step: (step < memory.count) & ~is_ahead(step), lambda step: step + 1, step)
        _, echoes, mark = self._kept(memory, step, memory.head)
        matters = is_ahead(step) & (mark + lag < self.end - 4 * self.margin)
        return step, jnp.where(matters, mark + lag, jnp.inf), echoes

    def _step(self, run: Run, t: Array) -> Step:
        """A lag shorter than the step reads the step itself, which is then taken again until it agrees."""
        delays, memory, length = self.delays, run.memory._replace(ring=self._ring), t - run.t
        size, frozen, solver = run.y.size - delays.size, jax.lax.stop_gradient, self.solver
        overlaps = (delays.lags < length) & ~delays.is_nil
        # The shorter the lag, the more of each stage's own departure from the polynomial it sees.
        shares = frozen(jnp.where(overlaps, 1 - delays.lags / length, 0))[:, None]
        allowed = frozen(self.rtol * (jnp.abs(taken(run.y, self.places)) + taken(self.floor, self.places)))

        def once(row: Array) -> _Pass:
            def read(t: Array) -> tuple[Array, Array]:
                return self._table(memory, row, self._inside(t)), self._value(row, t)

            # Stages that are spelt out share one search of the past.
            are_known = isinstance(solver, UnrolledRungeKutta)
            known = read(solver.stage_times(run.t, length) if are_known else t)  # type: ignore[attr-defined]
            stages = iter(zip(*known, strict=False))

            def rates(t: Array, y: Array, k: Array) -> Array:
                table, predicted = next(stages) if are_known else read(t)
                table += shares * jnp.pad(taken(y, self.places) - predicted, (0, delays.found.controls.size))
                return self._rates(t, jnp.concatenate([y, delays.tail(table)]), k)[:size]

            term: Any = diffrax.ODETerm(rates)  # type: ignore[arg-type]
            step = dense_step(solver, term, run.t, t, run.y[:size], run.interval)
            new = self._row(run, length, taken(step.terms, self.places))
            moved = polynomial(frozen(new - row)[_HEAD:].reshape(_TERMS, -1), jnp.array([1 / 3, 2 / 3, 1]))
            moved = jnp.where(overlaps.any(), jnp.abs(moved).max(axis=0), 0)
            doubt = moved if step.roughness is None else jnp.maximum(moved, taken(step.roughness, self.places))
            error = jnp.maximum(jnp.abs(step.error), spread(doubt, self.places, size))  # type: ignore[arg-type]
            is_settled = (moved <= _SHARE_OF_A_PASS * (allowed + self.rtol * jnp.abs(taken(step.y, self.places)))).all()
            y = jnp.concatenate([step.y, delays.tail(known[0][-1] if are_known else known[0])])
            return _Pass(y, error, jnp.asarray(step.is_solved), new, is_settled, jnp.array(1))

        def again(last: _Pass) -> _Pass:
            return once(last.row)._replace(number=last.number + 1)

        no = jnp.array(False)
        untried = _Pass(run.y, jnp.zeros(size), no, self._row(run, length), no, jnp.array(0))
        found = jax.lax.while_loop(lambda last: ~last.is_settled & (last.number < _MOST_PASSES), again, untried)
        y = found.y
        if self.thresholds is not None:
            y = self._with_tail(run._replace(t=t, y=y, memory=memory), in_hand=found.row).y
        return Step(y, jnp.pad(found.error, (0, delays.size)), found.is_solved, run.memory._replace(latest=found.row))

    def _peaks(self, run: Run, t: Array, y: Array) -> Array:
        """A control and an earlier one that jump together are a few rounding errors apart, which is not watched."""
        peaks, has_opened = super()._peaks(run, t, y), t - self.times[run.interval] > _ONE_INSTANT * self.margin
        return jnp.where(has_opened, peaks, run.peaks) if self._watches_late_controls else peaks

    def _watched_before(self, run: Run, stop: Array) -> Run:
        """From the start of a step that has some length. An earlier control may just have jumped."""
        if not self._watches_late_controls:
            return run
        lasts = jnp.minimum(stop, self.times[run.interval + 1]) - run.t > _ONE_INSTANT * self.margin
        return run._replace(peaks=jnp.where(lasts, super()._peaks(run, run.t, run.y), run.peaks))

    def _written(self, run: Run) -> Run:
        """With the last step in the ring. Any reading of the ring before a write would make XLA copy it."""
        memory = run.memory
        ring = jax.lax.dynamic_update_index_in_dim(memory.ring, memory.latest, (memory.count - 1) & (self.kept - 1), 0)
        return run._replace(memory=memory._replace(ring=ring))

    def _attempt(self, run: Run) -> Run:
        memory, margin = self._written(run).memory, self.margin
        oldest = run.t - self.delays.lags - 2 * self.delays.slack
        memory = memory._replace(reading=_each(functools.partial(self._located, memory), memory.reading, oldest))
        next_echo = functools.partial(self._next_echo, memory, run.t)
        echoing, echoes, generations = _each(next_echo, memory.echoing, self.delays.lags)
        # Of several at one time, the step's end moves with the sharpest.
        sharpness = jnp.where(echoes <= echoes.min() + margin, generations, -1)
        echo = jnp.sum(jnp.where(jnp.arange(echoes.size) == jnp.argmax(sharpness), echoes, 0))
        stop = jnp.where(
            echo < run.stop - margin, echo + jax.lax.stop_gradient(jnp.maximum(run.t + margin - echo, 0)), run.stop
        )

        run, reader = self._watched_before(run, stop), copy.copy(self)
        reader._ring = memory.ring
        moved = super(DelayedStepper, reader)._attempt(run._replace(stop=stop, memory=memory._replace(ring=None)))

        # A step of a few rounding errors is left to the next one's polynomial.
        has_passed, has_crossed = moved.stop != stop, moved.crossings > run.crossings
        is_kept, row = (moved.t - run.t > _ONE_INSTANT * margin) & ~has_crossed, moved.memory.latest
        in_hand, moved = jnp.where(is_kept, row, self._row(moved, jnp.zeros(()))), moved._replace(memory=memory)
        y = jax.lax.cond(has_passed | has_crossed, lambda: self._with_tail(moved, in_hand=in_hand).y, lambda: moved.y)
        forgets = (memory.count - jnp.maximum(memory.reading, 0) >= self.kept - 2) & (self.delays.lags < self.span)
        # If every step is that short, as it can be in float32, the past is lost.
        is_lost = is_single() & ~is_kept & ~has_crossed & (moved.t - memory.head[_EDGE] > _MOST_UNKEPT * margin)
        moved = moved._replace(
            y=y,
            stop=jnp.where(has_passed, moved.stop, run.stop),
            failure=first_of((forgets.any(), Code.LONG_LAG), (is_lost, Code.TOO_MANY_STEPS), otherwise=moved.failure),
            memory=memory._replace(
                count=memory.count + is_kept,
                head=jnp.where(is_kept, jnp.stack([moved.t, 0, moved.t]), memory.head),
                echoing=echoing,
                latest=jnp.where(is_kept, row, memory.latest),
            ),
        )
        inherited = jnp.max(jnp.where(echoes <= stop + margin, generations - 1, 0))
        moved = self._marked(
            moved, has_passed, jnp.where(run.stop <= stop + margin, self.generations, inherited), stop, False
        )
        if self.thresholds is not None:
            moved = self._marked(moved, has_crossed, self.generations, moved.t + moved.delay, False)
        return moved

    def _advance(self, run: Run) -> Run:
        """Controls that differ from one interval to the next have a jump or a corner there."""
        k, found = run.interval, self.delays.found
        old, new = self.control(jnp.maximum(k - 1, 0)), self.control(k)
        ends = self.times[k], self.times[k + 1]
        jumps, bends = (jnp.any(jnp.abs(old(t) - new(t)) > self.rtol * jnp.abs(new(t))) for t in ends)
        echoes = jumps * 1 + bool(found.controls.size)
        return self._written(super()._advance(self._marked(run, jumps | bends, echoes, self.times[k])))

    def _first(self, y0: Array) -> Run:
        run, none = super()._first(y0), jnp.zeros(self.delays.found.count, dtype=int)
        row = jnp.zeros(_HEAD + _TERMS * self.places.size)
        head = jnp.stack([self.begin, self.generations + 1, self.begin])
        return run._replace(
            memory=Memory(jnp.zeros((self.kept, row.size)), jnp.array(0), head, none - 1, none, row),
            budget=run.budget + _EXTRA_BUDGETS * self.step_budget,
            failure=first_of((~self.delays.are_sound, Code.NEGATIVE_LAG), otherwise=run.failure),
        )

    def _at_node(self, run: Run) -> Array:
        return super()._at_node(self._with_tail(run, just_before=True))


@dataclasses.dataclass(kw_only=True)
class DelayedPulsedStepper(DelayedStepper, PulsedStepper):
    def _act(self, run: Run, on_time: Array) -> Run:
        """A pulse reads the past from just before any pulse then, as it reads the present."""
        moved = super()._act(self._with_tail(self._written(run), just_before=True), on_time)
        # The past holds it a little late. Its echoes then meet no other jump, and so carry their own derivatives.
        late = 0 if is_single() else _SET_APART * self.span * (1 + moved.memory.count * GOLDEN % 1)
        marked = self._marked(
            moved._replace(t=moved.t + late), jnp.array(True), self.generations + 1, moved.t + moved.delay
        )
        return self._with_tail(marked._replace(t=moved.t))
