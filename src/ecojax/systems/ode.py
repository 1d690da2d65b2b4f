"""The system of an ODE model."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import (
    bound_vectors,
    controls_of,
    horizon_range,
    idle_controls,
    initial_vector,
    states_of,
)
from ecojax.core.status import Code, first_of
from ecojax.events.breakpoints import KnownBreakpoints
from ecojax.events.pulses import Pulses
from ecojax.events.thresholds import Thresholds
from ecojax.runtime.precision import epsilon, finest_rtol, smallest_normal
from ecojax.stepping.adaptive import Stepper
from ecojax.stepping.delayed import DelayedPulsedStepper, DelayedStepper
from ecojax.stepping.pulsed import PulsedStepper
from ecojax.stepping.solvers import RK4, TSIT5, CheckedRadau, Radau
from ecojax.structure.controls import Control, GivenControls, Watch
from ecojax.structure.delays import Delays, tail_size
from ecojax.structure.kinks import rounded_kinks
from ecojax.structure.powers import with_guarded_roots
from ecojax.structure.roles import roles_of
from ecojax.systems.base import AbstractSystem, Path
from ecojax.tracing.program import with_constants_hoisted

_STEPPERS: dict[tuple[bool, bool], type[Stepper]] = {
    (False, False): Stepper,
    (True, False): PulsedStepper,
    (False, True): DelayedStepper,
    (True, True): DelayedPulsedStepper,
}


class OdeSystem(AbstractSystem):
    """Made directly it gives the rates alone. To run it through time, make it with `of`."""

    def __init__(self, problem: Problem, stiff: bool = False) -> None:
        self.problem, self.stiff = problem, stiff
        self.size = states_of(problem).size
        self.depth = 1024
        self._rounding: Array | None = None
        self.delays = Delays.of(problem)
        self._trace(self.rates)

    def _trace(self, rates: Callable[..., Array]) -> None:
        """One trace of the user's functions then serves every stage of every step."""
        has_roots = self.switches is not None and self.switches.roots
        rates = with_guarded_roots(rates) if has_roots else rates
        if self.switches is not None and self.problem._groups.arrays:
            sizes = (
                (),
                (self.size + self.tallies + tail_size(self.problem),),
                (controls_of(self.problem).size,),
            )
            rates = with_constants_hoisted(
                rates, *(jax.ShapeDtypeStruct(size, jnp.result_type(float)) for size in sizes)
            )
        self.traced_rates = traced = jax.jit(rates, inline=True)
        self.term: Any = diffrax.ODETerm(lambda t, y, control: traced(t, y, control(t)))

    @classmethod
    def of(
        cls, problem: Problem, stiff: bool = False, controls: GivenControls | None = None, apart: bool = True
    ) -> "OdeSystem":
        """`apart` is whether jumps at one time are set apart while they are differentiated."""
        self = cls(problem, stiff)
        switches = self._find_switches(problem, controls, apart)
        self.delays = self.delays and Delays.of(self.problem)
        if self.delays and (found := self.breakpoints) and len(switches.in_time) == 1:
            times = self.delays.times(controls is None)
            self.breakpoints = KnownBreakpoints(switches, self.numbers, found.start, found.horizon, times)
        if problem.pulses or roles_of(problem).moments:
            self.pulses = Pulses(self)
        if switches.crossed or switches.unseen or switches.roots:
            self.thresholds = Thresholds(switches, self.numbers, self.size, tail_size(problem))
        if switches.roots or problem._groups.arrays:
            self._trace(self.rates)
        return self

    @property
    def has_kinks(self) -> bool:
        return self.switches is not None and bool(self.switches.kinks)

    def rounded(self, rounding: Array) -> "OdeSystem":
        if not self.has_kinks:
            return self
        other = copy.copy(self)
        other._rounding = rounding
        other.pulses = self.pulses and Pulses(other)
        other._trace(other.with_rounded_kinks(other.rates))
        return other

    def with_rounded_kinks(self, function: Callable[..., Array]) -> Callable[..., Array]:
        if self._rounding is None:
            return function
        (y, u), t = self.generic_point(), self.problem.start + 0.37 * horizon_range(self.problem)[1]
        return rounded_kinks(function, self._rounding, [(t, y, u), (t, y / 2, idle_controls(self.problem))])

    def drift(self, t: Array, y: Array, u: Array) -> Array:
        return self.traced_rates(t, y, u)

    def initial(self) -> Array:
        parts = [initial_vector(self.problem), jnp.zeros(self.tallies)]
        if delays := self.delays:
            parts.append(delays.tail(delays.history(self.problem.start - delays.lags)))
        return jnp.concatenate(parts)

    def view(self, t: Any, y: Array) -> Named:
        x = states_of(self.problem).named(y)
        return x if self.delays is None else self.delays.states(t, x, y)

    def point(self, t: Any, y: Array, u: Array) -> tuple[Named, Named]:
        x, named = super().point(t, y, u)
        return x, named if self.delays is None else self.delays.controls(t, named, y)

    def rates(self, t: Any, y: Array, u: Array) -> Array:
        rates = super().rates(t, y, u)
        return rates if self.delays is None else jnp.concatenate([rates, self.delays.tail_rates(y)])

    def step_count(self, t0: Any, t1: Any, longest: Any) -> Array:
        return jnp.clip(jnp.ceil((t1 - t0) / longest - 1e-3), 1, self.depth).astype(int)

    def step(self, j: Any, count: Any, t0: Any, t1: Any, y: Array, control: Control) -> Array:
        h = (t1 - t0) / count
        solver = Radau() if self.stiff else RK4
        return solver.step(self.term, t0 + j * h, t0 + (j + 1) * h, y, control, None, False)[0]

    def follow(
        self,
        times: Array,
        count: Any,
        control: Callable[[Any], Control],
        rtol: Any,
        watch: Watch | None = None,
        maxima: bool = False,
    ) -> Path:
        stepper = self.stepper(CheckedRadau() if self.stiff else TSIT5, times, count, control, rtol)
        return self.path(dataclasses.replace(stepper, watch=watch, wants_maxima=maxima), self.initial())

    def stepper(
        self, solver: diffrax.AbstractSolver, times: Array, count: Any, control: Callable[[Any], Control], rtol: Any
    ) -> Stepper:
        accuracy = jnp.maximum(rtol, finest_rtol()), jax.lax.stop_gradient(self.negligible())
        jumps: Any = dict(breakpoints=self.breakpoints, reach=self.reach, thresholds=self.thresholds)
        jumps |= {name: part for name in ("pulses", "delays") if (part := getattr(self, name))}
        jumps |= {} if self.step_budget is None else dict(step_budget=self.step_budget)
        kind = _STEPPERS["pulses" in jumps, "delays" in jumps]
        jumps |= dict(roominess=self.roominess) if self.delays else {}
        return kind(solver, self.traced_rates, times, count, control, *accuracy, stiff=self.stiff, **jumps)

    def path(self, stepper: Stepper, y0: Array) -> Path:
        run = stepper.run(y0)
        code, subject = jax.lax.cond(
            run.failure == int(Code.TOO_MANY_STEPS),
            lambda: self.diagnose(run.t, run.y, stepper.control(run.interval)(run.t)),
            lambda: (first_of((run.reached, Code.COMPLETED), otherwise=run.failure), jnp.array(0)),
        )
        path = Path(run.values, run.peaks, code, run.t, subject, maxima=run.maxima[: self.size], jumped=run.jumped)
        if (pulsing := run.pulsing) is None:
            return path
        return path._replace(subject=jnp.where(pulsing.blame >= 0, pulsing.blame, subject), log=pulsing.log)

    def generic_point(self) -> tuple[Array, Array]:
        """States and controls of about the right size at which no term vanishes by accident."""
        y = self.initial()
        smallest = jnp.min(jnp.where(y != 0, jnp.abs(y), jnp.inf))
        lower, upper = bound_vectors(self.problem)
        idle = idle_controls(self.problem)
        u = idle + 0.37 * jnp.where(idle < upper, 1, -1) * jnp.minimum(upper - lower, 1.0)
        return jnp.where(y != 0, 0.93 * y, jnp.where(jnp.isfinite(smallest), smallest, 1.0)), u

    def negligible(self) -> Array:
        """For each entry of `y`, the size below which only its absolute error is controlled.

        A population that nothing replenishes can fall by many orders of magnitude and come back,
        so its error stays relative however small it gets. Other entries may rest at zero, where a
        relative error would chase rounding noise.
        """
        (y, u), t = self.generic_point(), self.problem.start
        tiny = smallest_normal() ** 0.4
        is_state = jnp.arange(y.size) < self.size

        def drop_replenished(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            dying = carry[0]
            rates = self.traced_rates(t, self.at_rest(jnp.where(dying, tiny * y, y), u), u)
            still = dying & (jnp.abs(rates) < tiny**0.6 * jnp.abs(y))
            return still, jnp.any(still != dying)

        dying = jax.lax.while_loop(lambda carry: carry[1], drop_replenished, (is_state, jnp.array(True)))[0]
        dying &= self.initial() != 0
        integrals = (
            jnp.nan_to_num(self.traced_rates(t, self.at_rest(y, u), u), posinf=0, neginf=0)
            * horizon_range(self.problem)[1]
        )
        sizes = jnp.abs(jnp.where(is_state, y, integrals))
        return jnp.where(dying, min(tiny, 1e-30), 1e-6) * sizes + tiny**2

    def diagnose(self, t: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """Why the integration could not go on from `(t, y)`, and the entry of `y` to blame."""
        horizon = horizon_range(self.problem)[1]
        size = jnp.abs(self.generic_point()[0])
        here = self.traced_rates(t, y, u)
        ahead = self.traced_rates(t + 1e-6 * horizon, y + 1e-6 * horizon * here, u)
        undefined = ~jnp.isfinite(jnp.where(jnp.isfinite(here).all(), ahead, here))
        growth = jnp.where(jnp.arange(y.size) < self.size, jnp.abs(y) / size, 0)
        speed = jnp.abs(here) * horizon / (jnp.abs(y) + size)
        # The resolution of time limits how near a singularity the steps can get.
        fast = speed > min(1e9, 1e-3 / epsilon())
        exploding = (growth.max() > 1e20) | jnp.any((growth > 1e2) & fast & (here * y > 0))
        code = jnp.where(undefined.any(), int(Code.NOT_A_NUMBER), int(Code.TOO_MANY_STEPS))
        subject = jnp.where(undefined.any(), jnp.argmax(undefined), jnp.argmax(speed[: self.size]))
        return jnp.where(exploding, int(Code.BLOW_UP), code), jnp.where(exploding, jnp.argmax(growth), subject)
