"""The loop of adaptive steps, over control intervals and through any events.

`diffeqsolve` can only end at an event, and cannot read its own past. It also checks its input with host callbacks,
which keep it out of the compilation cache and out of one CPU kernel. So this loop steps a diffrax solver itself.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ecojax.core.status import RUNNING, Code
from ecojax.events.thresholds import hermite_peak
from ecojax.runtime.loops import Entry, Loop, Tables, run_loop
from ecojax.stepping.event import AbstractEvent, Flow, Run, Scalar, Trial, Vector

_FEWEST_STEPS, _WATCHES_PER_INTERVAL, _STEPS_PER_INTERVAL = 64, 4, 8
_PEAK_TOLERANCE, _BRIEFEST_PEAK = 1e-6, 1000
_FIRST_STEP, _MOST_TIME_NOISE = 1e-3, 1e-2


class Step(NamedTuple):
    """A solver's step. It is not final if it reads its own result, and has yet to agree with that."""

    run: Run
    y: Vector
    error: Vector
    is_solved: Bool[Array, ""] | bool
    is_final: Bool[Array, ""] | bool = True


class AbstractMemory(AbstractEvent):
    """An event that keeps the earlier steps in the loop's memory, and computes each new step from them."""

    @abc.abstractmethod
    def step(self, run: Run, t: Scalar, rows: Array) -> Step: ...

    @abc.abstractmethod
    def locate(self, run: Run, memory: Array) -> tuple[Run, Int[Array, " reads"]]:
        """Return the run, and the places of the rows that its next move reads."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Moves:
    flow: Flow
    events: Sequence[AbstractEvent]
    memory: AbstractMemory | None

    def is_running(self, run: Run) -> Array:
        return run.is_sound & (run.interval < self.flow.count)

    def _are_due(self, run: Run) -> Bool[Array, " events"]:
        return jnp.array([event.is_due(run) for event in self.events], dtype=bool) & (run.interval >= 0)

    @property
    def _slack(self) -> Array | float:
        return sum((event.slack for event in self.events), 0.0)

    def may_step(self, run: Run) -> Array:
        return (run.t < self.flow.times[run.interval + 1] - self._slack) & ~self._are_due(run).any()

    def _solver_step(self, run: Run, t: Scalar, rows: Array | None) -> Step:
        if self.memory is not None and rows is not None:
            return self.memory.step(run, t, rows)
        solver, given = self.flow.solver, (diffrax.ODETerm(self.flow.slope), run.t, t, run.y, run.interval)  # type: ignore[arg-type]
        y, error, _, _, result = solver.step(*given, solver.init(*given), False)  # type: ignore[arg-type]
        return Step(run, y, error, result == diffrax.RESULTS.successful)  # type: ignore[arg-type]

    def _try(self, run: Run, t: Scalar, rows: Array | None) -> Trial:
        """Compute a step to `t`, and hold its error against the tolerance."""
        flow, length = self.flow, jax.lax.stop_gradient(t - run.t)
        run, y, error, is_solved, is_final = self._solver_step(run, t, rows)
        allowed = flow.rtol * (jnp.maximum(jnp.abs(run.y), jnp.abs(y)) + flow.floor)
        if flow.stiff:
            # A fast state follows its forcing, and so takes on the rounding of the time at which that is read.
            allowed += jnp.abs(y - run.y) * jnp.minimum(flow.shortest / length, _MOST_TIME_NOISE)
        ratio = jnp.max(jnp.where(jnp.isfinite(y + error) & is_solved, jnp.abs(error) / allowed, jnp.inf))
        ratio = jax.lax.stop_gradient(ratio)
        # No step can be short enough for a jump in the rate of a state that is still zero.
        is_accurate = ratio <= jnp.where(length <= flow.shortest, 1e4, 1.0)
        return Trial(
            run, t, y, is_accurate, jnp.array(False), is_final, length * jnp.clip(0.9 * ratio**-0.2, 0.2, 10.0)
        )

    def _maxima(self, trial: Trial) -> tuple[Vector, Array]:
        """Return the maxima over a step, and whether it is too long to tell, as an implicit solver's can be."""
        flow, run, rises = self.flow, trial.run, (trial.t - trial.run.t) * trial.slopes(self.flow)
        top, ends = hermite_peak(run.y, trial.y, *rises), jnp.maximum(run.y, trial.y)
        slack = _PEAK_TOLERANCE * (jnp.abs(ends) + flow.floor)
        is_between = (top > run.maxima) & (top > ends + slack) & (trial.length > _BRIEFEST_PEAK * flow.shortest)
        if not flow.stiff:
            return top, is_between.any() & flow.nears_maxima
        # A peak inside a transient that time cannot resolve is read at the end of the step.
        turns = (rises[1] < -slack) & (trial.length > _BRIEFEST_PEAK * flow.shortest)
        return jnp.where(turns, top, trial.y), jnp.any(turns & is_between)

    def step(self, run: Run, rows: Array | None) -> tuple[Run, Array]:
        """Try one step, accept or reject it, and choose the length of the next."""
        flow, k = self.flow, run.interval
        end = functools.reduce(jnp.minimum, (event.next_time(run, rows) for event in self.events), flow.times[k + 1])
        longest = flow.span / _FEWEST_STEPS
        if flow.reach is not None:
            longest = jnp.minimum(longest, flow.reach(run.t))
        if flow.watch is not None:
            longest = jnp.minimum(longest, (flow.times[k + 1] - flow.times[k]) / _WATCHES_PER_INTERVAL)
        h = jax.lax.stop_gradient(jnp.maximum(jnp.minimum(run.h, longest), flow.shortest))
        trial = self._try(run, jnp.where(run.t + 1.01 * h >= end, end, run.t + h), rows)

        maxima, is_unsure = self._maxima(trial) if flow.wants_maxima else (run.maxima, trial.is_too_long)
        trial = trial._replace(is_too_long=is_unsure)
        for event in self.events:
            trial = event.inspect(trial, rows)

        run, accepts, half = trial.run, trial.is_accepted, trial.length / 2
        wanted = jnp.where(trial.is_too_long, jnp.where(trial.is_accurate, half, jnp.minimum(trial.h, half)), trial.h)
        # A step that was cut short by its end says nothing against a longer one.
        wanted = jnp.where(accepts & (trial.t == end), jnp.maximum(wanted, run.h), wanted)
        is_watched = accepts if flow.blind is None else accepts & (trial.t - flow.times[k] > flow.blind)
        moved = run._replace(
            t=jnp.where(accepts, trial.t, run.t),
            y=jnp.where(accepts, trial.y, run.y),
            h=jnp.where(trial.is_final, jnp.minimum(wanted, trial.longest), run.h),
            budget=run.budget - trial.is_final,
            peaks=flow.peaks(run, trial.t, trial.y, is_watched),
            # A step that only equals a peak at an event lacks the derivatives of that event's time.
            maxima=jnp.where(accepts & (maxima > run.maxima), maxima, run.maxima),
            shift=jnp.zeros_like(run.shift),
        )
        is_stuck = trial.is_final & ~accepts & (h <= flow.shortest) & ~self._are_due(moved).any()
        moved = moved.failing((moved.is_sound & (is_stuck | (run.budget <= 0)), Code.TOO_MANY_STEPS))
        return moved, accepts | jnp.logical_not(trial.is_final)

    def _just_before(self, rows: Array | None, run: Run) -> Run:
        return functools.reduce(lambda run, event: event.just_before(run, rows), self.events, run)

    def _apply(self, event: AbstractEvent, run: Run, rows: Array | None) -> Run:
        run, jump = event.apply(run, rows, functools.partial(self._just_before, rows))
        return functools.reduce(lambda run, event: event.after_jump(run, rows, jump), self.events, run)

    def _next_interval(self, run: Run, rows: Array | None) -> Run:
        flow, k, node = self.flow, run.interval + 1, self._just_before(rows, run).y
        if self.events:
            # An event can take the run a little past the node, and then the two times move apart.
            node += (flow.times[k] - run.t) * jnp.nan_to_num(jax.lax.stop_gradient(flow.slope(run.t, node, k - 1)))
        run = run._replace(interval=k, node=jnp.where(k == 0, run.y, node))
        is_watched = (k < flow.count) & (flow.times[k + 1] - flow.times[k] > self._slack)
        is_watched &= flow.blind is None or run.t - flow.times[k] > flow.blind
        run = run._replace(peaks=flow.peaks(run, run.t, run.y, is_watched))
        return functools.reduce(lambda run, event: event.enter_interval(run), self.events, run)

    def halts(self) -> list[Callable[[Run, Array | None], Run]]:
        return [*(functools.partial(self._apply, event) for event in self.events), self._next_interval]

    def next_halt(self, run: Run) -> Array:
        """Choose the first event that is due, or else to go on to the next interval."""
        return jnp.argmax(jnp.append(self._are_due(run), True)) if self.events else jnp.array(0)

    def entries(self, run: Run) -> dict[str, Entry]:
        own = {name: entry for event in self.events for name, entry in event.entries(run).items()}
        return own | dict(nodes=Entry(jnp.maximum(run.interval, 0), run.node))


class Integration(NamedTuple):
    """The vector at each of a flow's times, the last state of its run, and the tables that its events have filled.

    Rows after the flow's `count` repeat the last, and rows that a failed run never reached are NaN.
    """

    values: Float[Array, "nodes entries"]
    run: Run
    tables: Tables


def integrate(flow: Flow, y0: Vector, events: Sequence[AbstractEvent] = (), reversible: bool = False) -> Integration:
    """Follow a flow from `y0`. If it is `reversible`, the results have derivatives in reverse mode too."""
    t, none = flow.begin, jnp.zeros(0)
    watched = none if flow.watch is None else jax.eval_shape(flow.watch, t, y0, flow.control(jnp.array(0))(t, y0))
    run = Run(
        t=t,
        y=y0,
        h=flow.span * _FIRST_STEP,
        interval=jnp.array(-1),
        node=y0,
        budget=jnp.asarray(flow.step_budget + _STEPS_PER_INTERVAL * flow.count),
        failure=jnp.array(RUNNING),
        peaks=jnp.full(watched.shape, -jnp.inf, dtype=float),
        maxima=y0 if flow.wants_maxima else none,
        shift=jnp.zeros(()),
        events={},
    )
    run = functools.reduce(lambda run, event: event.init(run), events, run)
    memory = next((event for event in events if isinstance(event, AbstractMemory)), None)
    moves, index = _Moves(flow, events, memory), jnp.arange(flow.times.size)[:, None]
    loop = Loop(
        moves.is_running,
        moves.may_step,
        moves.next_halt,
        moves.step,
        moves.halts(),
        moves.entries,
        memory.locate if memory else None,
    )
    tables = {name: table for event in events for name, table in event.tables(run).items()}
    run, tables = run_loop(loop, run, tables | dict(nodes=jnp.where(index == 0, y0, jnp.nan)), reversible)
    return Integration(jnp.where((index > flow.count) & run.is_sound, run.node, tables["nodes"]), run, tables)
