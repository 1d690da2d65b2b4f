"""Adaptive stepping onto pulses, and through them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.events.pulses import Log, Pulses
from ecojax.runtime.reverse import change
from ecojax.stepping.adaptive import Run, Stepper

MOST_TRIGGERINGS = 4000
_STEPS_PER_PULSE = 32
# A pulse that is triggered again within this many instants would soon be too quick to see.
_LEAST_PAUSE = 1e4


class Pulsing(NamedTuple):
    """Arrays have an entry for each pulse.

    Attributes:
        numbers: of the next time in its timetable, which is `due`.
        held: whether its condition held when last seen.
        triggered: whether that has just turned true.
        latest: when it last did.
        blame: the status's subject if a pulse has failed, or -1.
    """

    numbers: Array
    due: Array
    held: Array
    triggered: Array
    latest: Array
    triggerings: Array
    blame: Array
    log: Log | None


@dataclasses.dataclass(kw_only=True)
class PulsedStepper(Stepper):
    """A row at the time of a pulse is from just before it, unless it is the last or repeats the time before it.

    Attributes:
        after: in place of that rule, whether each interval's end is just after the pulses of its time.
        finish: the end of the horizon, if the run stops short of it.
    """

    pulses: Pulses
    after: Array | None = None
    finish: Array | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.slack, self.room = self.pulses.slack, self.pulses.room
        self.timetable = self.pulses.timetable(self.end if self.finish is None else self.finish)

    def _first(self, y0: Array) -> Run:
        run, pulses, numbers = super()._first(y0), self.pulses, self.timetable.first()
        unused = jnp.full(self.room, jnp.nan, dtype=float)
        held = pulses.conditions(self._inside(self.begin), y0)
        pulsing = Pulsing(
            numbers=numbers,
            due=self.timetable.due(numbers),
            held=held,
            triggered=jnp.zeros_like(held),
            latest=jnp.full(held.size, -jnp.inf, dtype=float),
            triggerings=jnp.array(0),
            blame=jnp.array(-1),
            log=Log.empty(unused, len(pulses.problem.pulses), pulses.system.size, pulses.reads.shape[1]),
        )
        too_many = self.timetable.size() > MOST_BREAKPOINTS
        return run._replace(pulsing=pulsing, failure=first_of((too_many, Code.TOO_MANY_JUMPS), otherwise=run.failure))

    def _goal(self, run: Run) -> Array:
        return jnp.minimum(super()._goal(run), run.pulsing.due.min())

    def _noticed(self, run: Run) -> Run:
        if not self.pulses.has_condition.any():
            return run
        pulsing, holds = run.pulsing, self.pulses.conditions(self._inside(run.t), run.y)
        return run._replace(pulsing=pulsing._replace(held=holds, triggered=pulsing.triggered | (holds & ~pulsing.held)))

    def _flow(self, run: Run) -> Run:
        """Up to the end of the interval or the next pulse. The log stays outside the loop, which might copy it."""

        def may_go_on(run: Run) -> Array:
            return run.reached & ~run.pulsing.triggered.any() & (run.t < self._goal(run) - self.slack)

        log, run = run.pulsing.log, run._replace(pulsing=run.pulsing._replace(log=None))
        run = jax.lax.while_loop(may_go_on, lambda run: self._noticed(self._attempt(run)), run)
        return run._replace(pulsing=run.pulsing._replace(log=log))

    def _logged(self, log: Log, acting: Array, *entries: Array) -> Log:
        time, triggered, before, after, controls = entries
        own, size = acting[self.pulses.moments :], log.before.shape[1]
        place = jnp.where(own.any(), log.total, self.room)
        row = time, own, triggered, before[:size], after[:size], controls
        columns = (
            old.at[place].set(new, mode="drop") if self.room else old for old, new in zip(log, row, strict=False)
        )
        return Log(*columns, log.total + own.any())  # type: ignore[call-arg]

    def _act(self, run: Run, on_time: Array) -> Run:
        """With the derivatives of the time at which they act, which the run's own time need not have."""
        pulses, pulsing, k, frozen = self.pulses, run.pulsing, run.interval, jax.lax.stop_gradient
        is_timed, acting = on_time.any(), on_time | pulsing.triggered
        time = jnp.where(is_timed, pulsing.due[jnp.argmax(on_time)], run.t + run.delay)
        delay = change(time - run.t)

        def rates(t: Array, y: Array) -> Array:
            return frozen(jnp.nan_to_num(self._rates(t, y, k), posinf=0, neginf=0))

        # After a breakpoint at the same time, the rates before the pulse are those on the other side of it.
        before = run.y + delay * rates(run.t - jnp.where(is_timed, 2 * self.slack, 0), run.y)
        u = self.control(k)(time + self.slack)
        after = pulses.act(time, before, u, acting)

        hasty = pulsing.triggered & (run.t - pulsing.latest < _LEAST_PAUSE * self.instant)
        endless = hasty | (pulsing.triggered & (pulsing.triggerings >= MOST_TRIGGERINGS))
        exploded, undefined = jnp.isinf(after[: pulses.system.size]), ~jnp.isfinite(after).all()
        failure = first_of(
            (endless.any(), Code.ENDLESS_PULSES), (exploded.any(), Code.BLOW_UP), (undefined, Code.NOT_A_NUMBER)
        )
        culprit = jnp.argmax(jnp.where(endless.any(), endless, acting & (jnp.arange(acting.size) >= pulses.moments)))
        culprit += pulses.system.subjects().index("the terminal cost") + 1 - pulses.moments
        blame = jnp.where(exploded.any(), jnp.argmax(exploded), jnp.where(endless.any() | undefined, culprit, -1))
        numbers = pulsing.numbers + on_time
        pulsing = pulsing._replace(
            numbers=numbers,
            due=self.timetable.due(numbers),
            triggered=jnp.zeros_like(pulsing.triggered),
            latest=jnp.where(pulsing.triggered, frozen(run.t), pulsing.latest),
            triggerings=pulsing.triggerings + pulsing.triggered.any(),
            blame=blame,
            log=self._logged(pulsing.log, acting, time, ~is_timed, before, after, u),
        )
        moved = run._replace(
            y=after - delay * rates(run.t, after),
            peaks=run.peaks if self.watch is None else jnp.maximum(run.peaks, self.watch(time, before, u, acting)),
            maxima=jnp.maximum(run.maxima, after) if self.wants_maxima else run.maxima,
            failure=failure,
            budget=run.budget + _STEPS_PER_PULSE,
            delay=delay,
            pulsing=pulsing,
        )
        if self.thresholds is not None and self.thresholds.switches.crossed:
            moved = moved._replace(h=self._first_step, bracket=jnp.full_like(run.bracket, -jnp.inf))
        return self._noticed(moved)

    def _advance(self, run: Run) -> Run:
        k = run.interval
        end = self.times[k + 1] - self.slack
        is_empty = end <= self.times[k]
        is_after = is_empty | (k + 1 == self.count) if self.after is None else self.after[k]

        def on_time(run: Run) -> Array:
            return (run.pulsing.due <= run.t + self.slack) & ((run.t < end) | is_after)

        def is_due(run: Run) -> Array:
            return run.reached & (on_time(run) | run.pulsing.triggered).any()

        def go_on(run: Run) -> Run:
            run = self._flow(run)
            return jax.lax.cond(is_due(run), lambda run: self._act(run, on_time(run)), lambda same: same, run)

        run = run._replace(peaks=jnp.where(is_empty, run.peaks, self._peaks(run, run.t, run.y)))
        return jax.lax.while_loop(lambda run: is_due(run) | (run.reached & (run.t < end)), go_on, run)
