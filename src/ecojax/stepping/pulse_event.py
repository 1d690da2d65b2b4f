"""The event at which the states jump: one or more pulses, at their set times or when their conditions turn true."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ecojax.core.status import Code
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.events.pulses import Log, Pulses, Timetable
from ecojax.runtime.loops import Entry, Tables
from ecojax.runtime.reverse import change
from ecojax.stepping.event import AbstractEvent, Jump, Run, Scalar, Trial, Vector

_MOST_TRIGGERINGS, _STEPS_PER_PULSE = 4000, 32
# A pulse that is triggered again within this many instants would soon be too quick to see.
_LEAST_PAUSE = 1e4


class Pulsing(NamedTuple):
    """Where a run's pulses stand.

    Attributes:
        numbers: of each one's next time in its timetable, which is `due`.
        held: whether its condition held when last seen.
        triggered: whether that has just turned true, and `latest` when it last did.
        acted: which did so at the last instant.
        logged: how many instants there have been at which the problem's own pulses acted, and `entry` the last of them.
    """

    numbers: Int[Array, " pulses"]
    due: Float[Array, " pulses"]
    held: Bool[Array, " pulses"]
    triggered: Bool[Array, " pulses"]
    latest: Float[Array, " pulses"]
    triggerings: Int[Array, ""]
    acted: Bool[Array, " pulses"]
    logged: Int[Array, ""]
    entry: Float[Array, " columns"]


@dataclasses.dataclass(frozen=True, eq=False)
class PulseEvent(AbstractEvent):
    """Applies pulses. A node at the time of one is from just before it, unless it is the last or repeats a time.

    Attributes:
        capacity: how many instants are logged.
        after: in place of that rule, whether the end of each interval is from just after the pulses of its time.
    """

    pulses: Pulses
    timetable: Timetable
    capacity: int = 0
    after: Bool[Array, " intervals"] | None = None
    name = "pulse"

    @property
    def slack(self) -> Scalar:
        return self.pulses.slack

    @property
    def _columns(self) -> list[int]:
        """The widths of the parts of a row in the log, in the order of the fields of `Log`."""
        sides = self.pulses.system.size + 1
        return [1, len(self.pulses.problem.pulses), 1, sides, sides, self.pulses.reads.shape[1]]

    def init(self, run: Run) -> Run:
        numbers, held = self.timetable.first(), self.pulses.conditions(self.flow.inside(run.t), run.y)
        no, none, never = jnp.zeros_like(held), jnp.array(0), jnp.full(held.size, -jnp.inf, dtype=float)
        entry = jnp.full(sum(self._columns) * bool(self.capacity), jnp.nan, dtype=float)
        run = run.with_state(
            self, Pulsing(numbers, self.timetable.due(numbers), held, no, never, none, no, none, entry)
        )
        return run.failing((self.timetable.size() > MOST_BREAKPOINTS, Code.TOO_MANY_JUMPS))

    def next_time(self, run: Run, rows: Array | None) -> Scalar:
        return run.events[self.name].due.min()

    def _noticing(self, run: Run, t: Scalar, y: Vector) -> Run:
        """Note which conditions have turned true by `(t, y)`."""
        if not self.pulses.has_condition.any():
            return run
        state, holds = run.events[self.name], self.pulses.conditions(self.flow.inside(t), y)
        return run.with_state(self, state._replace(held=holds, triggered=state.triggered | (holds & ~state.held)))

    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        t, y = (jnp.where(trial.is_accepted, new, old) for new, old in ((trial.t, trial.run.t), (trial.y, trial.run.y)))
        return trial._replace(run=self._noticing(trial.run, t, y))

    def after_jump(self, run: Run, rows: Array | None, jump: Jump) -> Run:
        return self._noticing(run, run.t, run.y)

    def _on_time(self, run: Run) -> Bool[Array, " pulses"]:
        times, k = self.flow.times, run.interval
        end = times[k + 1] - self.slack
        is_after = (end <= times[k]) | (k + 1 == self.flow.count) if self.after is None else self.after[k]
        return (run.events[self.name].due <= run.t + self.slack) & ((run.t < end) | is_after)

    def is_due(self, run: Run) -> Array:
        return (self._on_time(run) | run.events[self.name].triggered).any()

    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        """Act, with the derivatives of the time at which the pulses do, which the run's own time need not have."""
        run, flow, pulses, state, frozen = (
            just_before(run),
            self.flow,
            self.pulses,
            run.events[self.name],
            jax.lax.stop_gradient,
        )
        is_timed = (on_time := self._on_time(run)).any()
        acting, time = on_time | state.triggered, jnp.where(is_timed, state.due[jnp.argmax(on_time)], run.t + run.shift)
        shift = change(time - run.t)

        def rates(t: Scalar, y: Vector) -> Vector:
            return frozen(jnp.nan_to_num(flow.slope(t, y, run.interval), posinf=0, neginf=0))

        # After a breakpoint at the same time, the rates before the pulse are those on the other side of it.
        before = run.y + shift * rates(run.t - jnp.where(is_timed, 2 * self.slack, 0), run.y)
        u = flow.control(run.interval)(time + self.slack, before)
        after, size, own = pulses.act(time, before, u, acting), pulses.system.size, acting[pulses.moments :]

        is_hasty = run.t - state.latest < _LEAST_PAUSE * flow.instant
        endless = state.triggered & (is_hasty | (state.triggerings >= _MOST_TRIGGERINGS))
        entry = jnp.hstack([time, own, ~is_timed, before[: size + 1], after[: size + 1], u], dtype=float)
        state = state._replace(
            numbers=state.numbers + on_time,
            due=self.timetable.due(state.numbers + on_time),
            triggered=jnp.zeros_like(on_time),
            latest=jnp.where(state.triggered, frozen(run.t), state.latest),
            triggerings=state.triggerings + state.triggered.any(),
            acted=jnp.where(endless.any(), endless, acting),
            logged=state.logged + own.any(),
            entry=jnp.where(own.any(), entry, state.entry) if self.capacity else state.entry,
        )
        moved = (
            run.with_state(self, state)
            .topped(before)
            .topped(after)
            ._replace(
                y=after - shift * rates(run.t, after),
                peaks=run.peaks if flow.watch is None else jnp.maximum(run.peaks, flow.watch(time, before, u, acting)),
                budget=run.budget + _STEPS_PER_PULSE,
                shift=shift,
            )
        )
        explodes, is_undefined = jnp.isinf(after[:size]).any(), ~jnp.isfinite(after).all()
        failures = (endless.any(), Code.ENDLESS_PULSES), (explodes, Code.BLOW_UP), (is_undefined, Code.NOT_A_NUMBER)
        return moved.failing(*failures), Jump(run.t + shift, 0)

    def tables(self, run: Run) -> Tables:
        # The last row takes what does not fit.
        return dict(log=jnp.tile(run.events[self.name].entry, (self.capacity + 1, 1))) if self.capacity else {}

    def entries(self, run: Run) -> dict[str, Entry]:
        state = run.events[self.name]
        return dict(log=Entry(jnp.clip(state.logged - 1, 0, self.capacity), state.entry)) if self.capacity else {}

    def log(self, run: Run, tables: Tables) -> Log:
        table = tables["log"][:-1] if self.capacity else jnp.zeros((0, sum(self._columns)))
        time, acted, triggered, *rest = jax.lax.split(table, self._columns, axis=1)
        before, after, controls = rest
        return Log(time[:, 0], acted == 1, triggered[:, 0] == 1, before, after, controls, run.events[self.name].logged)

    def subject(self, run: Run, otherwise: Array) -> Array:
        """Return what a status is to point at, if a pulse has made the run fail: the state that blew up, or itself."""
        pulses, code = self.pulses, run.failure
        first = pulses.system.subjects().index("the terminal cost") + 1
        culprit = first + jnp.argmax(jnp.append(run.events[self.name].acted[pulses.moments :], True))
        is_own = (code == int(Code.ENDLESS_PULSES)) | (code == int(Code.NOT_A_NUMBER))
        return jnp.where(code == int(Code.BLOW_UP), jnp.argmax(jnp.isinf(run.y)), jnp.where(is_own, culprit, otherwise))
