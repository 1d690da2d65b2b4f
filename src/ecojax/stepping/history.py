"""The past of a run with delays: the polynomials of its earlier steps, and the jumps that each lag brings back.

The steps that the longest lag can still reach are kept in a ring. A move sees only a short window of it for each lag,
and no step may read beyond that. A jump at one time returns a lag later, one derivative smoother. Steps land on those
propagated discontinuities as they do on breakpoints (Bellen and Zennaro 2003).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ecojax.core.status import Code
from ecojax.events.breakpoints import Breakpoints
from ecojax.runtime.loops import MEMORY, Entry, Tables, row_at
from ecojax.runtime.precision import GOLDEN, is_single
from ecojax.runtime.reverse import change
from ecojax.stepping.adaptive import AbstractMemory, Step
from ecojax.stepping.dense import dense_step, polynomial
from ecojax.stepping.event import Jump, Run, Scalar, Trial, Vector
from ecojax.stepping.jump_events import BreakpointEvent, step_over
from ecojax.stepping.solvers import UnrolledRungeKutta
from ecojax.structure.delays import Delays, spread, taken

_EXTRA_BUDGETS, _WINDOW = 10, 8
_USUAL_RING, _SHORTEST_RING, _USUAL_NUMBERS = 4096, 256, 2**21
_MOST_PASSES, _SHARE_OF_A_PASS = 10, 0.1
ONE_INSTANT = 32
"""In margins: two times this near are one instant, however each was rounded and merged with others."""
# In margins: the longest stretch of steps that are each too short to keep.
_MOST_UNKEPT = 8 * ONE_INSTANT
_SET_APART, _TERMS = 3e-11, 5
# The columns of a kept step. It serves from its edge on, and its polynomial's terms follow these. The mark is the time
# of a jump at its start, which is to be landed on so many more times.
_EDGE, _RETURNS, _MARK, _BEGIN, _PACE, _INTERVAL, _HEAD = range(7)
_BEFORE, _RETURNING, _FIRST = range(3)


class Past(NamedTuple):
    """Steps are numbered from 0. Number -1 is the history, and number `current` the step in hand.

    Attributes:
        head: the first three columns of the step in hand.
        cursors: for each lag, the step that is read from just before any jump, the step whose mark comes back next,
            and the first step of its window.
        is_reached: whether the run has landed just before such a time.
        latest: the row of the last step that was kept.
        guess: the terms of the step in hand, after so many `passes` over it.
    """

    current: Int[Array, ""]
    head: Float[Array, "3"]
    cursors: Int[Array, "3 lags"]
    is_reached: Bool[Array, ""]
    latest: Float[Array, " columns"]
    guess: Float[Array, "4 delayed"]
    passes: Int[Array, ""]


def ring_shape(states: int, times: int) -> tuple[int, int]:
    """Return how many steps a run usually keeps, and the numbers of each, given its delayed states and its times."""
    width = _TERMS * states + _HEAD
    usual = min(max(_USUAL_NUMBERS // width, _SHORTEST_RING), _USUAL_RING)
    return 1 << (max(usual, 4 * times) - 1).bit_length(), width


def _each(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function of scalars to the entries of some arrays, one after another."""
    shape = arrays[0].shape
    if arrays[0].size == 1:
        return jax.tree.map(lambda part: part.reshape(shape + part.shape), function(*(a.reshape(()) for a in arrays)))
    found = jax.lax.map(lambda entries: function(*entries), [array.ravel() for array in arrays])
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), found)


@dataclasses.dataclass(frozen=True, eq=False)
class History(AbstractMemory):
    """Keeps the steps of a run with delays, and renews the delayed values at the end of its vector.

    Attributes:
        length: how many steps the ring holds, which is a power of 2.
        needs_slopes: whether another event reads how fast the delayed values change.
    """

    delays: Delays
    breakpoints: Breakpoints
    length: int
    needs_slopes: bool
    name = "history"

    @property
    def _generations(self) -> int:
        """How often a jump in a rate is landed on again. Error control does better than landing on their many sums."""
        lags = self.delays.found.count
        return 4 if lags == 1 else 3 if lags <= 3 else 2 if lags <= 8 else 1

    def init(self, run: Run) -> Run:
        found, zero = self.delays.found, jnp.array(0)
        head = jnp.stack([run.t, self._generations + 1, run.t])
        cursors = jnp.tile(jnp.array([[-1], [0], [-1]]), found.count)
        latest, guess = jnp.zeros(_HEAD + _TERMS * found.states.size), jnp.zeros((_TERMS - 1, found.states.size))
        run = run.with_state(self, Past(zero, head, cursors, jnp.array(False), latest, guess, zero))
        run = run._replace(budget=run.budget + _EXTRA_BUDGETS * self.flow.step_budget)
        return run.failing((~self.delays.are_sound, Code.NEGATIVE_LAG))

    def tables(self, run: Run) -> Tables:
        return {MEMORY: jnp.zeros((self.length, run.events[self.name].latest.size))}

    def entries(self, run: Run) -> dict[str, Entry]:
        past = run.events[self.name]
        return {MEMORY: Entry((past.current - 1) & (self.length - 1), past.latest)}

    def _is_ahead(self, head: Array, t: Scalar, lag: Array) -> Array:
        """Return whether a step's mark has yet to come back with this lag."""
        margin = self.delays.margin
        return (head[..., _RETURNS] > 0) & (head[..., _MARK] + lag > t - margin / 2) & (lag > 4 * margin)

    def locate(self, run: Run, memory: Array) -> tuple[Run, Array]:
        """Move the cursors up to the run's time, and return the places of their rows and of the rest of each window."""
        past, delays = run.events[self.name], self.delays
        t, lags, memory, own = jax.lax.stop_gradient((run.t, delays.lags, memory, past.head))

        def head(step: Array) -> Array:
            place = step & (self.length - 1), 0 * step
            kept = jax.lax.dynamic_slice(memory, place, (1, own.size), allow_negative_indices=False)[0]
            return jnp.where(step == past.current, own, kept)

        def advance(is_passed: Callable[[Array, Array], Array], step: Array, given: Array) -> Array:
            return jax.lax.while_loop(lambda i: (i < past.current) & is_passed(i, given), lambda i: i + 1, step)

        to_time = functools.partial(advance, lambda i, time: head(i + 1)[_EDGE] <= time)
        to_mark = functools.partial(advance, lambda i, lag: ~self._is_ahead(head(i), t, lag))
        times = t - lags - jnp.stack([delays.slack, ONE_INSTANT * delays.margin])[:, None]
        before, first = _each(to_time, past.cursors[::_FIRST], times)
        returning = _each(to_mark, past.cursors[_RETURNING], lags)
        steps = jnp.column_stack([before, returning, first[:, None] + jnp.arange(_WINDOW)])
        run = run.with_state(self, past._replace(cursors=jnp.stack([before, returning, first])))
        return run, steps.ravel() & (self.length - 1)

    def _windows(self, rows: Array | None) -> Float[Array, "lags reads columns"]:
        """Return each lag's rows, in the order of its cursors. The window takes the last `_WINDOW`."""
        assert rows is not None
        return rows.reshape(self.delays.found.count, _FIRST + _WINDOW, -1)

    def _row(self, run: Run, length: ArrayLike = 0.0, terms: Array | None = None) -> Array:
        """Return the row of the step in hand. With no `terms` it stands still."""
        past, pace = run.events[self.name], 1 / jnp.where(jnp.greater(length, 0), length, 1)
        start, terms = (
            taken(run.y, self.delays.found.state_places),
            jnp.zeros_like(past.guess) if terms is None else terms,
        )
        return jnp.concatenate([past.head, jnp.stack([run.t, pace, run.interval]), start, terms.ravel()])

    def _value(self, row: Array, t: Array) -> Array:
        terms = row[_HEAD:].reshape(_TERMS, self.delays.found.states.size)
        return polynomial(terms, (t - row[_BEGIN]) * row[_PACE])

    def _table(self, run: Run, rows: Array | None, in_hand: Array, t: Array, just_before: bool = False) -> Array:
        """Return the delayed values at one time or at each of several; or those `just_before` the run's own time."""
        past, flow, times = run.events[self.name], self.flow, t[..., None] - self.delays.lags
        sources, columns, places = past.cursors[_BEFORE], _BEFORE, self.delays.found.control_places
        if not just_before:
            later = past.cursors[_FIRST, :, None] + jnp.arange(1, _WINDOW)
            edges = jnp.where(later == past.current, in_hand[_EDGE], self._windows(rows)[:, _FIRST + 1 :, _EDGE])
            is_passed = (later <= past.current) & (edges <= times[..., None])
            offsets = jnp.where(is_passed, _WINDOW - 1, jnp.arange(_WINDOW - 1)).min(axis=-1)
            sources, columns = past.cursors[_FIRST] + offsets, _FIRST + offsets  # type: ignore[assignment]

        def read(step: Array, place: Array, time: Array) -> Array:
            own = jnp.where(step == past.current, in_hand, row_at(rows, place))  # type: ignore[arg-type]
            if not places.size:
                return self._value(own, time)
            controls = flow.control(own[_INTERVAL].astype(int))(jnp.where(step < 0, flow.begin, time), run.y)
            return jnp.concatenate([self._value(own, time), taken(controls, places)])

        table = _each(read, sources, (_FIRST + _WINDOW) * jnp.arange(self.delays.found.count) + columns, times)
        return jnp.where(sources[..., None] < 0, self.delays.history(times), table)

    def _renewed(self, run: Run, rows: Array | None, in_hand: Array, just_before: bool = False) -> Vector:
        """Return the vector with its delayed values renewed, from just after any jump in the past or `just_before`."""
        t = run.t if just_before else self.flow.inside(run.t)
        at = functools.partial(self._table, run, rows, in_hand, just_before=just_before)
        table, slopes = jax.jvp(at, (t,), (jnp.ones_like(t),)) if self.needs_slopes else (at(t), None)
        table = self.delays.with_initial_values(table, t - self.delays.lags) if just_before else table
        return self.delays.renewed(run.y, table, slopes)

    def just_before(self, run: Run, rows: Array | None) -> Run:
        return run._replace(y=self._renewed(run, rows, self._row(run), just_before=True))

    def step(self, run: Run, t: Scalar, rows: Array) -> Step:
        """Compute a step. If a lag is shorter it reads itself, and is then taken again until it agrees with itself."""
        flow, delays, past, length = self.flow, self.delays, run.events[self.name], t - run.t
        size, frozen, solver, places = (
            run.y.size - delays.size,
            jax.lax.stop_gradient,
            flow.solver,
            delays.found.state_places,
        )
        overlaps = (delays.lags < length) & ~delays.is_nil
        # The shorter the lag, the more of each stage's own departure from the polynomial it sees.
        shares = frozen(jnp.where(overlaps, 1 - delays.lags / length, 0))[:, None]
        guess = jnp.where(past.passes > 0, past.guess, 0)
        in_hand = self._row(run, length, guess)

        def read(t: Array) -> tuple[Array, Array]:
            return self._table(run, rows, in_hand, flow.inside(t)), self._value(in_hand, t)

        # Stages that are spelt out share one reading of the past.
        are_known = isinstance(solver, UnrolledRungeKutta)
        known = read(solver.stage_times(run.t, length) if isinstance(solver, UnrolledRungeKutta) else t)
        stages = iter(zip(*known, strict=False))

        def rates(t: Any, y: Array, k: Array) -> Array:
            table, predicted = next(stages) if are_known else read(t)
            table += shares * jnp.pad(taken(y, places) - predicted, (0, delays.found.controls.size))
            return flow.slope(t, jnp.concatenate([y, delays.tail(table)]), k)[:size]

        step = dense_step(solver, diffrax.ODETerm(rates), run.t, t, run.y[:size], run.interval)
        terms = taken(step.terms, places)
        moved = polynomial(jnp.pad(frozen(terms - guess), ((1, 0), (0, 0))), jnp.array([1 / 3, 2 / 3, 1]))
        moved = jnp.where(overlaps.any(), jnp.abs(moved).max(axis=0), 0)
        doubt = moved if step.roughness is None else jnp.maximum(moved, taken(step.roughness, places))
        error = jnp.maximum(jnp.abs(step.error), spread(doubt, places, size))  # type: ignore[arg-type]
        allowed = flow.rtol * taken(jnp.abs(run.y[:size]) + flow.floor[:size] + jnp.abs(step.y), places)
        is_final = (moved <= _SHARE_OF_A_PASS * allowed).all() | (past.passes + 1 >= _MOST_PASSES)
        is_final |= ~jnp.isfinite(step.y).all()
        y = jnp.concatenate([step.y, delays.tail(known[0][-1] if are_known else known[0])])
        if self.needs_slopes:
            y = self._renewed(run._replace(t=t, y=y), rows, self._row(run, length, terms))
        run = run.with_state(self, past._replace(guess=terms, passes=jnp.where(is_final, 0, past.passes + 1)))
        return Step(run, y, jnp.pad(error, (0, delays.size)), step.is_solved, is_final)

    def _next_return(self, run: Run, rows: Array | None) -> tuple[Scalar, Array]:
        """Return when a jump next comes back, or infinity if a breakpoint is first; and how often it will again."""
        past, lags, margin = run.events[self.name], self.delays.lags, self.delays.margin
        heads = jnp.where(
            (past.cursors[_RETURNING] == past.current)[:, None],
            past.head,
            self._windows(rows)[:, _RETURNING, : _MARK + 1],
        )
        times = heads[:, _MARK] + lags
        times = jnp.where(self._is_ahead(heads, run.t, lags) & (times < self.flow.end - 4 * margin), times, jnp.inf)
        # Of several at one time, the step's end moves with the sharpest.
        sharpness = jnp.where(times <= times.min() + margin, heads[:, _RETURNS], -1)
        time = jnp.sum(jnp.where(jnp.arange(times.size) == jnp.argmax(sharpness), times, 0))
        is_first = time < run.events[BreakpointEvent.name].time - margin
        time += jax.lax.stop_gradient(jnp.maximum(run.t + margin - time, 0))
        return jnp.where(is_first, time, jnp.inf), jnp.max(jnp.where(times <= time + margin, heads[:, _RETURNS] - 1, 0))

    def next_time(self, run: Run, rows: Array | None) -> Scalar:
        past, delays = run.events[self.name], self.delays
        ends = self._windows(rows)[:, -1, _EDGE] + delays.lags
        end = jnp.min(jnp.where(past.cursors[_FIRST] + _WINDOW - 1 < past.current, ends, jnp.inf))
        end = jax.lax.stop_gradient(jnp.maximum(end, run.t + 2 * ONE_INSTANT * delays.margin))
        return jnp.minimum(self._next_return(run, rows)[0] - delays.margin, end)

    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        flow, run, past, margin = self.flow, trial.run, trial.run.events[self.name], self.delays.margin
        t, stop = jnp.where(trial.is_accepted, trial.t, run.t), self._next_return(run, rows)[0]
        if flow.blind is not None:
            # An earlier control may just have jumped, so the start of each step that has some length is watched.
            end = jnp.minimum(jnp.minimum(stop, run.events[BreakpointEvent.name].time), flow.times[run.interval + 1])
            run = run._replace(peaks=flow.peaks(run, run.t, run.y, end - run.t > flow.blind))
        # A step of a few rounding errors is left to the next one's polynomial.
        is_kept = t - run.t > ONE_INSTANT * margin
        forgets = (past.current - jnp.maximum(past.cursors[_BEFORE], 0) >= self.length - 2) & (
            self.delays.lags < flow.span
        )
        # If every step is that short, as it can be in float32, the past is lost.
        is_lost = is_single() & trial.is_accepted & ~is_kept & (t - past.head[_EDGE] > _MOST_UNKEPT * margin)
        past = past._replace(
            current=past.current + is_kept,
            head=jnp.where(is_kept, jnp.stack([t, 0, t]), past.head),
            is_reached=trial.is_accepted & (trial.t == stop - margin),
            latest=jnp.where(is_kept, self._row(run, trial.t - run.t, past.guess), past.latest),
        )
        run = run.with_state(self, past).failing((forgets.any(), Code.LONG_LAG), (is_lost, Code.TOO_MANY_STEPS))
        return trial._replace(run=run)

    def is_due(self, run: Run) -> Array:
        return run.events[self.name].is_reached

    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        time, returns = run.t + self.delays.margin, self._next_return(run, rows)[1]
        run = run.with_state(self, run.events[self.name]._replace(is_reached=jnp.array(False)))
        return step_over(self.flow, self.breakpoints, run, time), Jump(time, self._generations + 1 - returns)

    def _marked(self, run: Run, happens: ArrayLike, returns: ArrayLike, time: Scalar, edge: Scalar | None) -> Run:
        """Mark a jump that will come back. One in a state or a control also puts the `edge` of the step in hand."""
        past = run.events[self.name]
        old_edge, before, mark = past.head
        time = time if edge is None else jax.lax.stop_gradient(edge) + change(time)
        mark = jnp.where(happens & (returns >= before), time, mark)
        edge = old_edge if edge is None else jnp.where(happens, edge, old_edge)
        return run.with_state(self, past._replace(head=jnp.stack([edge, jnp.maximum(before, happens * returns), mark])))

    def after_jump(self, run: Run, rows: Array | None, jump: Jump) -> Run:
        # The past holds a pulse a little late. It then comes back clear of other jumps, and with its own derivatives.
        late = 0 if is_single() else _SET_APART * self.flow.span * (1 + run.events[self.name].current * GOLDEN % 1)
        edge = run.t + late if jump.is_of_states else None
        run = self._marked(run, True, self._generations + 1 - jump.order, jump.time, edge)
        return run._replace(y=self._renewed(run, rows, self._row(run)))

    def enter_interval(self, run: Run) -> Run:
        """Mark the node if the controls jump or bend there."""
        flow, k = self.flow, run.interval
        old, new = flow.control(jnp.maximum(k - 1, 0)), flow.control(k)
        jumps, bends = (
            jnp.any(jnp.abs(old(t, run.y) - new(t, run.y)) > flow.rtol * jnp.abs(new(t, run.y)))
            for t in (flow.times[k], flow.times[k + 1])
        )
        return self._marked(run, jumps | bends, jumps * 1 + bool(self.delays.found.controls.size), flow.times[k], run.t)
