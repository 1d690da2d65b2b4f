"""The events at which a rate jumps: breakpoints, whose times are known, and thresholds, whose times are found."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from ecojax.core.status import Code
from ecojax.events.breakpoints import Breakpoints
from ecojax.events.instants import watch_instant
from ecojax.events.thresholds import Thresholds
from ecojax.stepping.event import AbstractEvent, Flow, Jump, Run, Scalar, Trial

_STEPS_PER_BREAKPOINT, _STEPS_PER_CROSSING, _MOST_CROSSINGS = 32, 128, 10_000
# Steps start short and grow slowly where there are thresholds, so that none spans a whole swing of one unawares.
_WARY_FIRST_STEP, _WARY_GROWTH = 1e-5, 2.5


def watched_at(flow: Flow, breakpoints: Breakpoints, run: Run, t: Scalar) -> Run:
    """Return the run with its peaks raised to what is watched at the very time of a jump."""
    if flow.watch is None:
        return run
    values = watch_instant(breakpoints, flow.watch, t, run.y, flow.control(jnp.array(0))(t, run.y))
    return run._replace(peaks=jnp.maximum(run.peaks, values))


def step_over(flow: Flow, breakpoints: Breakpoints, run: Run, time: Scalar) -> Run:
    """Take the run from a margin before a time to a margin after it, by one Euler step."""
    y = run.y + 2 * breakpoints.margin * flow.slope(run.t, run.y, run.interval)
    run = watched_at(flow, breakpoints, run, time)
    return run._replace(t=time + breakpoints.margin, y=y, budget=run.budget + _STEPS_PER_BREAKPOINT)


class _NextBreakpoint(NamedTuple):
    time: Scalar
    is_reached: Bool[Array, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class BreakpointEvent(AbstractEvent):
    """Ends a step just before each breakpoint, and begins the next just after it."""

    breakpoints: Breakpoints
    name = "breakpoint"

    def _heading_on(self, run: Run, time: Scalar) -> Run:
        return run.with_state(self, _NextBreakpoint(self.breakpoints.after(time, self.flow.end), jnp.array(False)))

    def init(self, run: Run) -> Run:
        run = watched_at(self.flow, self.breakpoints, run, run.t)
        return self._heading_on(run, run.t).failing((self.breakpoints.are_too_many(), Code.TOO_MANY_JUMPS))

    def next_time(self, run: Run, rows: Array | None) -> Scalar:
        return run.events[self.name].time - self.breakpoints.margin

    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        run, is_reached = trial.run, trial.is_accepted & (trial.t == self.next_time(trial.run, rows))
        return trial._replace(run=run.with_state(self, run.events[self.name]._replace(is_reached=is_reached)))

    def is_due(self, run: Run) -> Array:
        return run.events[self.name].is_reached

    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        time = run.events[self.name].time
        return self._heading_on(step_over(self.flow, self.breakpoints, run, time), time), Jump(time, 1)


class Crossings(NamedTuple):
    """The state of the search for thresholds.

    Attributes:
        bracket: a time by which one is known to be crossed. If it lies behind the run, none is known.
        is_reached: whether one is within an instant.
        jumped: whether a rate has jumped at any so far.
    """

    bracket: Scalar
    is_reached: Bool[Array, ""]
    number: Int[Array, ""]
    jumped: Bool[Array, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class ThresholdEvent(AbstractEvent):
    """Bisects onto each threshold and extinction, and corrects the derivatives for the moving time of the crossing."""

    thresholds: Thresholds
    name = "threshold"

    def _afresh(self, run: Run) -> Run:
        """Forget the bracket, and begin again with a short step."""
        state = run.events[self.name]._replace(bracket=jnp.full_like(run.t, -jnp.inf), is_reached=jnp.array(False))
        return run.with_state(self, state)._replace(h=_WARY_FIRST_STEP * self.flow.span)

    def init(self, run: Run) -> Run:
        no = jnp.array(False)
        run = run.with_state(self, Crossings(jnp.full_like(run.t, -jnp.inf), no, jnp.array(0), no))
        return self._afresh(run) if self.thresholds.switches.crossed else run

    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        flow, run, length, instant = self.flow, trial.run, trial.length, self.flow.instant
        times, states, slopes = jax.lax.stop_gradient(
            (jnp.stack([run.t, trial.t]), jnp.stack([run.y, trial.y]), trial.slopes(flow))
        )
        meeting = self.thresholds.are_met(
            times, states, slopes, lambda t, y: flow.controls(t, y, run.interval), 2 * instant
        )
        crosses, grazes, imminent = (part & trial.is_final for part in meeting)
        state, is_reached = run.events[self.name], imminent | (crosses & (length <= 1.02 * instant))
        state = state._replace(bracket=jnp.where(crosses, times[1], state.bracket), is_reached=is_reached)
        trial = trial._replace(
            run=run.with_state(self, state),
            is_too_long=trial.is_too_long | crosses | is_reached | (grazes & (length > instant)),
            h=jnp.minimum(trial.h, _WARY_GROWTH * length) if self.thresholds.switches.crossed else trial.h,
        )
        ahead = state.bracket - jnp.where(trial.is_accepted, times[1], times[0])
        return trial._replace(longest=jnp.where(ahead > 0, jnp.maximum(ahead / 2, instant), jnp.inf))

    def is_due(self, run: Run) -> Array:
        return run.events[self.name].is_reached

    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        flow, k, state, h = self.flow, run.interval, run.events[self.name], 2 * self.flow.instant
        passage = self.thresholds.pass_over(
            run.t, run.y, h, lambda t, y: flow.slope(t, y, k), lambda t, y: flow.controls(t, y, k)
        )
        run = run.failing(
            (passage.slides | (state.number >= _MOST_CROSSINGS), Code.SLIDING),
            (~jnp.isfinite(passage.y).all(), Code.TOO_MANY_STEPS),
        ).with_state(self, state._replace(number=state.number + 1, jumped=state.jumped | passage.jumped))
        y, budget = jnp.where(passage.slides, run.y, passage.y), run.budget + _STEPS_PER_CROSSING
        run = self._afresh(run)._replace(t=run.t + h, y=y, budget=budget, shift=passage.shift)
        if flow.wants_maxima:
            run = run.topped(y + run.shift * jax.lax.stop_gradient(jnp.nan_to_num(flow.slope(run.t, y, k))))
        return run, Jump(run.t + run.shift, 1)

    def after_jump(self, run: Run, rows: Array | None, jump: Jump) -> Run:
        return self._afresh(run) if jump.is_of_states and self.thresholds.switches.crossed else run
