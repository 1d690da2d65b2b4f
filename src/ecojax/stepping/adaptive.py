"""Adaptive stepping of a diffrax solver over control intervals, onto breakpoints and across thresholds.

`diffeqsolve` checks its input with host callbacks, which keep it out of the compilation cache and
out of one CPU kernel. This loop has none. It is differentiable in forward mode only.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import RUNNING, Code, first_of
from ecojax.events.breakpoints import Breakpoints
from ecojax.events.instants import watch_instant
from ecojax.events.thresholds import Thresholds, hermite_peak
from ecojax.runtime.precision import epsilon
from ecojax.structure.controls import Control, Watch
from ecojax.structure.forcing import Reach

STEP_BUDGET = 20_000
_STEPS_PER_BREAKPOINT, _STEPS_PER_CROSSING, _MOST_CROSSINGS = 32, 128, 10_000
_WATCHES_PER_INTERVAL = 4
_FEWEST_STEPS = 64
_PEAK_TOLERANCE, _BRIEFEST_PEAK = 1e-6, 1000
_FIRST_STEP, _MOST_TIME_NOISE = 1e-3, 1e-2
# Steps start short and grow slowly where there are thresholds, so that none spans a whole swing of one unawares.
_WARY_FIRST_STEP, _WARY_GROWTH = 1e-5, 2.5


class Run(NamedTuple):
    """Where an integration stands.

    Attributes:
        peaks: the largest value so far of each watched quantity.
        maxima: likewise of each entry of `y`, between steps too, if they were asked for.
        failure: RUNNING, or why it cannot go on. For TOO_MANY_STEPS the caller looks for the cause.
        stop: the next breakpoint.
        bracket: a time by which a threshold is crossed.
        jumped: whether a rate has jumped at a threshold.
        delay: 0, with the derivatives of the time of a crossing if the last step made one.
        pulsing: where its pulses stand, if it has any.
        memory: its past, if it has delays.
    """

    values: Array
    peaks: Array
    maxima: Array
    failure: Array
    interval: Array
    t: Array
    y: Array
    h: Array
    budget: Array
    stop: Array
    bracket: Array
    crossings: Array
    jumped: Array
    delay: Array
    pulsing: Any = None
    memory: Any = None

    @property
    def reached(self) -> Array:
        return self.failure == RUNNING


class Step(NamedTuple):
    y: Array
    error: Array
    is_solved: Array | bool
    memory: Any = None


@dataclasses.dataclass
class Stepper:
    """The solution at `times[: count + 1]`. Later rows repeat the last; rows never reached are NaN.

    Attributes:
        rates: a function `(t, y, u)`.
        control: `control(k)` serves interval `k`.
        floor: for each entry of `y`, the size below which only its absolute error is controlled.
    """

    solver: diffrax.AbstractSolver
    rates: Callable[[Array, Array, Array], Array]
    times: Array
    count: Any
    control: Callable[[Any], Control]
    rtol: Any
    floor: Array
    watch: Watch | None = None
    wants_maxima: bool = False
    stiff: bool = False
    step_budget: Any = STEP_BUDGET
    breakpoints: Breakpoints | None = None
    reach: Reach | None = None
    thresholds: Thresholds | None = None

    def __post_init__(self) -> None:
        self.times = jnp.asarray(self.times)
        self.begin, self.end = self.times[0], self.times[self.count]
        self.span = jax.lax.stop_gradient(self.end - self.begin)
        self.shortest = 8 * epsilon() * jax.lax.stop_gradient(jnp.abs(self.begin) + self.span)
        # How closely the time of a crossing is located.
        self.instant = jnp.maximum(1e-11 * self.span, 4 * self.shortest)
        wary = self.thresholds is not None and self.thresholds.switches.crossed
        self._first_step = self.span * (_WARY_FIRST_STEP if wary else _FIRST_STEP)

    def _inside(self, t: Array) -> Array:
        return t if self.breakpoints is None else self.breakpoints.inside(t, self.begin, self.end)

    def _controls(self, t: Array, k: Array) -> Array:
        return self.control(k)(self._inside(t))

    def _rates(self, t: Array, y: Array, k: Array) -> Array:
        return self.rates(self._inside(t), y, self._controls(t, k))

    def _peaks(self, run: Run, t: Array, y: Array) -> Array:
        if self.watch is None:
            return run.peaks
        return jnp.maximum(run.peaks, self.watch(self._inside(t), y, self._controls(t, run.interval)))

    def _at_instant(self, run: Run, t: Array) -> Run:
        if self.watch is None or self.breakpoints is None:
            return run
        return run._replace(
            peaks=jnp.maximum(run.peaks, watch_instant(self.breakpoints, self.watch, t, run.y, self.control(0)(t)))
        )

    def _goal(self, run: Run) -> Array:
        """Where a step must end at the latest."""
        return self.times[run.interval + 1]

    def _step(self, run: Run, t: Array) -> Step:
        term: Any = diffrax.ODETerm(self._rates)  # type: ignore[arg-type]
        state = self.solver.init(term, run.t, t, run.y, run.interval)
        y, error, _, _, result = self.solver.step(term, run.t, t, run.y, run.interval, state, False)
        assert error is not None
        return Step(y, error, result == diffrax.RESULTS.successful)

    def _attempt(self, run: Run) -> Run:
        k, frozen = run.interval, jax.lax.stop_gradient
        end, longest = self._goal(run), self.span / _FEWEST_STEPS
        if self.reach is not None:
            longest = jnp.minimum(longest, self.reach(run.t))
        if self.watch is not None:
            longest = jnp.minimum(longest, (self.times[k + 1] - self.times[k]) / _WATCHES_PER_INTERVAL)
        if self.breakpoints is not None:
            lands = run.stop - self.breakpoints.margin <= end
            end = jnp.where(lands, run.stop - self.breakpoints.margin, end)
        h = frozen(jnp.maximum(jnp.minimum(run.h, longest), self.shortest))
        t = jnp.where(run.t + 1.01 * h >= end, end, run.t + h)
        length = frozen(t - run.t)

        y, error, is_solved, memory = self._step(run, t)
        allowed = self.rtol * (jnp.maximum(jnp.abs(run.y), jnp.abs(y)) + self.floor)
        if self.stiff:
            # A fast state follows its forcing, and so takes on the rounding of the time at which that is read.
            allowed += jnp.abs(y - run.y) * jnp.minimum(self.shortest / length, _MOST_TIME_NOISE)
        ratios = jnp.abs(error) / allowed
        sound = jnp.isfinite(y + error) & is_solved
        ratio = frozen(jnp.max(jnp.where(sound, ratios, jnp.inf)))
        # No step can be short enough for a jump in the rate of a state that is still zero.
        accept = ratio <= jnp.where(length <= self.shortest, 1e4, 1.0)
        proposed = length * jnp.clip(0.9 * ratio**-0.2, 0.2, 10.0)

        halve, maxima, bracket = jnp.array(False), run.maxima, run.bracket
        if self.wants_maxima or self.thresholds is not None:
            slopes = jnp.stack([self._rates(run.t, run.y, k), self._rates(t, y, k)])
        if self.wants_maxima:
            maxima, halve = self._maxima(run, y, length * slopes, length)
        if self.thresholds is not None:
            ends = frozen((jnp.stack([run.t, t]), jnp.stack([run.y, y]), slopes))
            crosses, grazes, imminent = self.thresholds.are_met(*ends, lambda t: self._controls(t, k), 2 * self.instant)
            halve |= crosses | (grazes & (length > self.instant))
            if self.thresholds.switches.crossed:
                proposed = jnp.minimum(proposed, _WARY_GROWTH * length)
            bracket = jnp.where(crosses, frozen(t), bracket)
        proposed = jnp.where(halve, jnp.where(accept, length / 2, jnp.minimum(proposed, length / 2)), proposed)
        accept &= ~halve
        proposed = jnp.where(accept & (t == end), jnp.maximum(proposed, run.h), proposed)
        moved = run._replace(
            peaks=jnp.where(accept, self._peaks(run, t, y), run.peaks),
            maxima=jnp.where(accept, maxima, run.maxima),
            failure=first_of(((~accept & (h <= self.shortest)) | (run.budget <= 0), Code.TOO_MANY_STEPS)),
            t=jnp.where(accept, t, run.t),
            y=jnp.where(accept, y, run.y),
            h=proposed,
            budget=run.budget - 1,
            bracket=bracket,
            delay=jnp.zeros_like(run.delay),
            memory=memory,
        )
        if self.breakpoints is not None:
            moved = jax.lax.cond(accept & lands & (t == end), self._pass_breakpoint, lambda same: same, moved)
        if self.thresholds is not None:
            ahead = frozen(bracket - moved.t)
            moved = moved._replace(
                h=jnp.where(ahead > 0, jnp.minimum(proposed, jnp.maximum(ahead / 2, self.instant)), proposed)
            )
            arrived = imminent | (crosses & (length <= 1.02 * self.instant))
            moved = jax.lax.cond(arrived, lambda: self._pass_threshold(run), lambda: moved)
        return moved

    def _maxima(self, run: Run, y: Array, rises: Array, length: Array) -> tuple[Array, Array]:
        """Also whether the step is too long to tell, as that of an implicit solver can be."""
        top, ends = hermite_peak(run.y, y, *rises), jnp.maximum(run.y, y)
        if not self.stiff:
            return jnp.maximum(run.maxima, top), jnp.array(False)
        slack = _PEAK_TOLERANCE * (jnp.abs(ends) + self.floor)
        # A peak inside a transient that time cannot resolve is read at the end of the step.
        turns = (rises[1] < -slack) & (length > _BRIEFEST_PEAK * self.shortest)
        unsure = jnp.any(turns & (top > run.maxima) & (top > ends + slack))
        return jnp.maximum(run.maxima, jnp.where(turns, top, y)), unsure

    def _pass_breakpoint(self, run: Run) -> Run:
        assert self.breakpoints is not None
        return self._at_instant(run, run.stop)._replace(
            t=run.stop + self.breakpoints.margin,
            y=run.y + 2 * self.breakpoints.margin * self._rates(run.t, run.y, run.interval),
            stop=self.breakpoints.after(run.stop, self.end),
            budget=run.budget + _STEPS_PER_BREAKPOINT,
        )

    def _pass_threshold(self, run: Run) -> Run:
        assert self.thresholds is not None
        k, h = run.interval, 2 * self.instant
        passage = self.thresholds.pass_over(
            run.t, run.y, h, lambda t, y: self._rates(t, y, k), lambda t: self._controls(t, k)
        )
        return run._replace(
            failure=first_of(
                (passage.slides | (run.crossings >= _MOST_CROSSINGS), Code.SLIDING),
                (~jnp.isfinite(passage.y).all(), Code.TOO_MANY_STEPS),
            ),
            t=run.t + h,
            y=jnp.where(passage.slides, run.y, passage.y),
            h=self._first_step,
            budget=run.budget + _STEPS_PER_CROSSING,
            bracket=jnp.full_like(run.bracket, -jnp.inf),
            crossings=run.crossings + 1,
            jumped=run.jumped | passage.jumped,
            delay=passage.delay,
        )

    def _advance(self, run: Run) -> Run:
        """To the end of its interval."""
        end, run = self.times[run.interval + 1], run._replace(peaks=self._peaks(run, run.t, run.y))
        return jax.lax.while_loop(lambda r: r.reached & (r.t < end), self._attempt, run)

    def _at_node(self, run: Run) -> Array:
        """The vector at the end of its interval."""
        k, y = run.interval, run.y
        if self.breakpoints is not None or self.thresholds is not None or run.pulsing is not None:
            # A jump can take the run a little past the interval's end, and then the two times move apart.
            y += (self.times[k + 1] - run.t) * jnp.nan_to_num(jax.lax.stop_gradient(self._rates(run.t, y, k)))
        return y

    def _cross_interval(self, run: Run) -> Run:
        k, values = run.interval, run.values
        run = self._advance(run._replace(values=jnp.zeros(0)))
        y = jnp.where(run.reached, self._at_node(run), jnp.nan)
        values = jax.lax.dynamic_update_index_in_dim(values, y, k + 1, 0)
        return run._replace(values=values, interval=k + run.reached)

    def _first(self, y0: Array) -> Run:
        rows, never = jnp.arange(self.times.size)[:, None], jnp.full((), jnp.inf, dtype=float)
        watched = (
            jnp.zeros(0)
            if self.watch is None
            else jax.eval_shape(self.watch, self.begin, y0, self.control(0)(self.begin))
        )
        too_many = False if self.breakpoints is None else self.breakpoints.are_too_many()
        return Run(
            values=jnp.where(rows == 0, y0, jnp.nan),
            peaks=jnp.full(watched.shape, -never),
            maxima=y0 if self.wants_maxima else jnp.zeros(0),
            failure=first_of((too_many, Code.TOO_MANY_JUMPS)),
            interval=jnp.array(0),
            t=self.begin,
            y=y0,
            h=self._first_step,
            budget=jnp.asarray(self.step_budget + 8 * self.count),
            stop=never if self.breakpoints is None else self.breakpoints.after(self.begin, self.end),
            bracket=-never,
            crossings=jnp.array(0),
            jumped=jnp.array(False),
            delay=jnp.zeros(()),
        )

    def run(self, y0: Array) -> Run:
        rows, run = jnp.arange(self.times.size)[:, None], self._at_instant(self._first(y0), self.begin)
        run = jax.lax.while_loop(lambda r: r.reached & (r.interval < self.count), self._cross_interval, run)
        values = jnp.where((rows > self.count) & run.reached, run.values[self.count], run.values)
        return self._at_instant(run, self.end)._replace(values=values)
