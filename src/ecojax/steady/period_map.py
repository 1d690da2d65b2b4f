"""What one period does to the vector of all states of a model."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.copies import with_fields
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls, states_of
from ecojax.events.pulses import Pulses
from ecojax.runtime.precision import finest_rtol, smallest_normal
from ecojax.steady.period import Period, over_one_period
from ecojax.stepping.adaptive import integrate
from ecojax.systems.ode import OdeSystem

_TOLERANCE, _TOLERANCE_OF_DISTURBANCE = 1e-10, 1e-9
# The share of its scale below which a state, such as a residue that decays fast, has no accuracy left.
_VANISHED = 1e-24
Rates = Callable[[Array, Array, Array], Array]
"""From the time, the states and the model's rates there, the rates to use."""


def nearly_zero() -> float:
    """What an absent state is read as, since terms such as x log x are NaN at zero itself."""
    return smallest_normal() ** 0.39


def is_unfed(inflow: Array) -> Array:
    """Whether it is so small that it comes only from states that are `nearly_zero`."""
    return jnp.abs(inflow) < nearly_zero() ** 0.45


class _Jumps(Pulses):
    """Only the `moving` states change, and the absent stay so. What follows the cost is set to `disturbance`."""

    def __init__(self, system: OdeSystem, moving: np.ndarray, disturbance: Array) -> None:
        super().__init__(system)
        self.moving, self.disturbance = moving, disturbance

    def act(self, t: Array, y: Array, u: Array, acting: Array) -> Array:
        size = self.moving.size
        old, new = y[:size], super().act(t, y[: size + 1], u, acting)[:size]
        stays = ~self.moving | ((old == nearly_zero()) & is_unfed(new))
        return jnp.concatenate([jnp.where(stays, old, new), jnp.zeros(1), self.disturbance])


class PeriodMap:
    """Its vectors begin just before any first pulse. The states that are not `moving` are held as they are."""

    def __init__(self, problem: Problem, period: Period, moving: np.ndarray) -> None:
        self.moving, self.controls = moving, constant_controls(problem)
        self.problem = problem = over_one_period(problem, period)
        self.begin, self.end = problem.start, problem.start + problem.horizon

    @functools.cached_property
    def _jumps(self) -> _Jumps:
        return _Jumps(OdeSystem(self.problem), self.moving, jnp.zeros(0))

    def jumped(self, t: Array, x: Array, acting: Array) -> Array:
        return self._jumps.act(t, jnp.append(x, 0), self.controls, acting)[:-1]

    def _next_instant(self, numbers: Array, x: Array) -> tuple[Array, Array]:
        due = self._jumps.timetable(self.end).due(numbers)
        acting = due <= due.min() + self._jumps.slack
        return numbers + acting, self.jumped(due.min(), x, acting)

    def after_first_pulses(self, x: Array) -> Array:
        return self._next_instant(jnp.zeros(self._jumps.count, dtype=int), x)[1]

    def without_rates(self, x: Array) -> Array:
        """The states after the period, in discrete time."""
        if self._jumps.count == 1:
            return self.jumped(self.begin, x, jnp.ones(1, dtype=bool))
        timetable, start = self._jumps.timetable(self.end), (jnp.zeros(self._jumps.count, dtype=int), x)
        return jax.lax.while_loop(
            lambda carry: jnp.isfinite(timetable.due(carry[0])).any(), lambda carry: self._next_instant(*carry), start
        )[1]

    def _are_populations(self, system: OdeSystem, scales: Array) -> Array:
        """The largest set of states that would stay absent together."""
        every_pulse = jnp.ones(len(self.problem.pulses), dtype=bool)

        def drop_fed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x = jnp.where(carry[0], nearly_zero(), scales)
            rates = system.drift(self.begin, jnp.append(x, 0), self.controls)[: x.size]
            jumped = self.jumped(self.begin, x, every_pulse) if every_pulse.size else x
            still = carry[0] & (~self.moving | (is_unfed(rates) & is_unfed(jumped)))
            return still, (still != carry[0]).any()

        start = jnp.ones(scales.size, dtype=bool), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[1], drop_fed, start)[0]

    def course(self, x: Array, shares: np.ndarray | Array, scales: Array, changed: Rates | None = None) -> Array:
        """The states at shares of the period, from 0 to 1; NaN after a failure.

        A small disturbance is integrated beside them. Steps that suit only the states would not give the multipliers
        where a state rests or is absent.
        """
        system, size, frozen = OdeSystem.of(self.problem, False, None, apart=False), x.size, jax.lax.stop_gradient

        def of_states(t: Array, x: Array) -> Array:
            rates = system.drift(t, jnp.append(x, 0), self.controls)[:size]
            rates = rates if changed is None else changed(t, x, rates)
            return jnp.where(~self.moving | ((x == nearly_zero()) & is_unfed(rates)), 0, rates)

        @jax.jit
        def rates(t: Array, y: Array, u: Array) -> Array:
            own, growth = jax.jvp(lambda x: of_states(t, x), (y[:size],), (frozen(y[size + 1 :]),))
            # A disturbance that would overflow must not stop the states.
            goes_on = jnp.isfinite(growth) & (jnp.abs(y[size + 1 :]).max() < smallest_normal() ** -0.95)
            return jnp.concatenate([own, jnp.zeros(1), jnp.where(goes_on, frozen(growth), 0)])

        disturbance = scales * self.moving * np.random.default_rng(0).uniform(0.5, 1, size)
        # However a state starts, it needs relative accuracy if nothing replenishes it.
        sized = dataclasses.replace(
            system, problem=with_fields(self.problem, initial=states_of(self.problem).named(scales))
        )
        floor, is_population = frozen(sized.negligible()[:size]), self._are_populations(system, scales)
        # A population can come back from any trough, so its disturbance is followed as far down as numbers go.
        deeper = jnp.where(is_population, smallest_normal() ** 0.94, floor)
        tolerances = np.repeat([_TOLERANCE, _TOLERANCE_OF_DISTURBANCE], [size + 1, size])
        flow = dataclasses.replace(
            system.flow(self.begin + self.problem.horizon * shares, len(shares) - 1, self._held, 0),
            rates=rates,
            rtol=np.maximum(tolerances, finest_rtol()),
            floor=jnp.concatenate([floor, jnp.ones(1), deeper]),
        )
        if self.problem.pulses:
            system = dataclasses.replace(system, pulses=_Jumps(system, self.moving, disturbance))
        path = integrate(flow, jnp.concatenate([x, jnp.zeros(1), disturbance]), system.events(flow)).values[:, :size]
        # A failed run has the derivative 0, which would pass for stability.
        path *= jnp.where(jnp.isnan(path), jnp.nan, 1)
        return jnp.where(~is_population & (jnp.abs(path) < _VANISHED * scales), path - frozen(path), path)

    def _held(self, interval: Array) -> Callable[[Array], Array]:
        return lambda t: self.controls
