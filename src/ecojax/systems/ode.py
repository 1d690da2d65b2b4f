"""The system of an ODE model."""

import dataclasses
from collections.abc import Callable
from typing import Self

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.cells import has_cells
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import bound_vectors, controls_of, horizon_range, idle_controls, initial_vector, states_of
from ecojax.core.roster import flat
from ecojax.core.status import Code, first_of
from ecojax.events.breakpoints import KnownBreakpoints
from ecojax.events.pulses import Pulses
from ecojax.events.thresholds import Thresholds
from ecojax.runtime.precision import epsilon, finest_rtol, smallest_normal
from ecojax.stepping.adaptive import integrate
from ecojax.stepping.event import AbstractEvent, Count, Flow, Scalar, Vector
from ecojax.stepping.history import ONE_INSTANT, History, ring_shape
from ecojax.stepping.jump_events import BreakpointEvent, ThresholdEvent, watched_at
from ecojax.stepping.kink_landing import Gaps, KinkEvent
from ecojax.stepping.pulse_event import PulseEvent
from ecojax.stepping.solvers import RK4, TSIT5, CheckedRadau, PositiveRadau
from ecojax.structure.controls import Control, GivenControls
from ecojax.structure.delays import Delays, tail_size
from ecojax.structure.kinks import rounded_kinks
from ecojax.structure.powers import with_guarded_roots
from ecojax.structure.roles import roles_of
from ecojax.systems.base import USUAL, AbstractSystem, Method, Path, Plan, Times
from ecojax.tracing.program import with_constants_hoisted


@dataclasses.dataclass(frozen=True, eq=False)
class OdeSystem(AbstractSystem):
    """A system that `rates` moves, by Runge-Kutta steps.

    A kind of model whose cells obey ODEs too, as in the method of lines, need only give its own `size`,
    `initial_states`, `view` and `state_rates`.

    Attributes:
        rounding: the share of their size over which kinks are rounded, if they are.
        traced_rates: `rates` as steps take it. One trace of the user's functions serves every stage of every step.
    """

    rounding: Array | None = None
    traced_rates: Callable[[Array, Array, Array], Array] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(delays=self.delays or Delays.of(self.problem))
        rates = self.with_rounded_kinks(self.rates)
        if self.switches is not None and self.switches.roots:
            rates = with_guarded_roots(rates)
        vars(self).update(traced_rates=jax.jit(rates, inline=True))

    @classmethod
    def of(cls, problem: Problem, stiff: bool, controls: GivenControls | None, apart: bool) -> Self:
        return super().of(problem, stiff, controls, apart)._with_events()

    def _with_events(self) -> Self:
        problem, switches, found, pulses, thresholds = self.problem, self.switches, self.breakpoints, None, None
        assert switches is not None
        if self.delays and found and len(switches.in_time) == 1:
            times = self.delays.times(self.controls is None)
            found = KnownBreakpoints(switches, found.numbers, found.start, found.horizon, times)
        if problem.pulses or roles_of(problem).moments:
            pulses = Pulses(self)
        if (switches.crossed or switches.unseen or switches.roots) and not has_cells(problem):
            thresholds = Thresholds(switches, self.numbers, self.size, tail_size(problem))
        system = dataclasses.replace(self, breakpoints=found, thresholds=thresholds, pulses=pulses)
        if problem._groups.arrays:
            sizes = (), (self.size + self.tallies + tail_size(problem),), (controls_of(problem).size,)
            shapes = (jax.ShapeDtypeStruct(size, jnp.result_type(float)) for size in sizes)
            vars(system).update(traced_rates=jax.jit(with_constants_hoisted(system.traced_rates, *shapes), inline=True))
        return system

    @property
    def size(self) -> int:
        return states_of(self.problem).size

    @property
    def depth(self) -> int:
        return 1024

    def initial_states(self) -> Array:
        """Return the first `size` entries of the vector at the start."""
        return initial_vector(self.problem)

    def state_rates(self, t: Scalar, x: Named, u: Named) -> list[Array]:
        """Return the rates of those entries, in one array or in several."""
        return self.model_rates(t, x, u)

    @property
    def has_kinks(self) -> bool:
        return self.switches is not None and bool(self.switches.kinks)

    def rounded(self, rounding: Array) -> Self:
        return dataclasses.replace(self, rounding=rounding)._with_events() if self.has_kinks else self

    def with_rounded_kinks(self, function: Callable[..., Array]) -> Callable[..., Array]:
        if self.rounding is None:
            return function
        (y, u), t = self.generic_point(), self.problem.start + 0.37 * horizon_range(self.problem)[1]
        return rounded_kinks(function, self.rounding, [(t, y, u), (t, y / 2, idle_controls(self.problem))])

    def drift(self, t: Array, y: Array, u: Array) -> Array:
        return self.traced_rates(t, y, u)

    def initial(self) -> Vector:
        parts = [self.initial_states(), jnp.zeros(self.tallies)]
        if delays := self.delays:
            parts.append(delays.tail(delays.history(self.problem.start - delays.lags)))
        return jnp.concatenate(parts)

    def view(self, t: Scalar, y: Vector) -> Named:
        x = states_of(self.problem).named(y)
        return x if self.delays is None else self.delays.states(t, x, y)

    def point(self, t: Scalar, y: Vector, u: Array) -> tuple[Named, Named]:
        x, named = super().point(t, y, u)
        return x, named if self.delays is None else self.delays.controls(t, named, y)

    def rates(self, t: Scalar, y: Vector, u: Array) -> Vector:
        x, named = self.point(t, y, u)
        delayed = [] if self.delays is None else [self.delays.tail_rates(y)]
        return flat([*self.state_rates(t, x, named), *self.integrands(t, x, named), *delayed])

    def step_count(self, t0: Scalar, t1: Scalar, longest: Scalar | None) -> Array:
        return jnp.clip(jnp.ceil((t1 - t0) / longest - 1e-3), 1, self.depth).astype(int)  # type: ignore[operator]

    def step(self, j: Count, count: Count, t0: Scalar, t1: Scalar, y: Vector, control: Control | None) -> Vector:
        h, controls = (t1 - t0) / count, self.feedback(control)
        term = diffrax.ODETerm(lambda t, y, _: self.traced_rates(t, y, controls(t, y)))  # type: ignore[arg-type]
        solver = PositiveRadau(self.size) if self.stiff else RK4
        return solver.step(term, t0 + j * h, t0 + (j + 1) * h, y, None, None, False)[0]

    def flow(self, times: Times, count: Count, control: Plan | None, rtol: ArrayLike, method: Method = USUAL) -> Flow:
        """Return what the adaptive loop is to integrate."""
        rtol, delays = jnp.maximum(rtol, finest_rtol()), self.delays
        # A control and an earlier one that jump together are a few rounding errors apart, which is not watched.
        is_late = method.watch and delays and delays.found.at_instants[:, delays.found.states.size :].any()
        return Flow(
            method.solver or (CheckedRadau() if self.stiff else TSIT5),
            self.traced_rates,
            jnp.asarray(times),
            count,
            lambda k: self.feedback(control and control(k)),
            rtol,
            jax.lax.stop_gradient(
                self.negligible() if method.atol is None else jnp.full_like(self.initial(), method.atol / rtol)
            ),
            self.stiff,
            method.step_budget,
            method.watch,
            ONE_INSTANT * delays.margin if delays and is_late else None,
            method.maxima and not has_cells(self.problem),
            self.reach,
            self.breakpoints.inside if self.breakpoints else None,
            method.reversible,
        )

    def kink_gaps(self) -> Gaps | None:
        """Return where the kinks are, under given controls. An optimiser's replay is never differentiated."""
        if self.controls is None or self.switches is None or not self.switches.passed or has_cells(self.problem):
            return None
        switches, tail = self.switches, tail_size(self.problem)

        def gaps(t: Scalar, y: Vector, u: Array) -> Array:
            read = jnp.concatenate([y[: self.size], y[y.size - tail :]])
            return switches.bands(switches.passed, [*self.numbers, t, read, u]).values

        return gaps

    def events(self, flow: Flow, method: Method = USUAL) -> list[AbstractEvent]:
        """Return the events of a flow, in the order in which those of one instant are applied."""
        events: list[AbstractEvent] = [ThresholdEvent(flow, self.thresholds)] if self.thresholds else []
        events += [KinkEvent(flow, gaps)] if (gaps := self.kink_gaps()) else []
        events += [BreakpointEvent(flow, self.breakpoints)] if self.breakpoints else []
        if self.delays and self.breakpoints:
            length = method.memory * ring_shape(self.delays.found.states.size, flow.times.size)[0]
            events.append(History(flow, self.delays, self.breakpoints, length, bool(self.thresholds or self.pulses)))
        if self.pulses:
            events.append(PulseEvent(flow, self.pulses, self.pulses.timetable(flow.end), method.logged, method.after))
        return events

    def follow(self, times: Times, count: Count, control: Plan | None, rtol: ArrayLike, method: Method = USUAL) -> Path:
        flow, y0 = (
            self.flow(times, count, control, rtol, method),
            self.initial() if method.start is None else method.start,
        )
        values, run, tables = integrate(flow, y0, events := self.events(flow, method), method.reversible)
        run = watched_at(flow, self.breakpoints, run, flow.end) if self.breakpoints else run
        t, y = jax.lax.stop_gradient((run.t, run.y))
        code, subject = jax.lax.cond(
            run.failure == int(Code.TOO_MANY_STEPS),
            lambda: self.diagnose(t, y, flow.control(run.interval)(t, y)),
            lambda: (first_of((run.is_sound, Code.COMPLETED), otherwise=run.failure), jnp.array(0)),
        )
        path = Path(values, code, run.t, subject, run.peaks, run.maxima[: self.size])
        if method.maxima and has_cells(self.problem):
            path = path._replace(maxima=jax.vmap(self.series)(flow.times, values).max(axis=0))
        for event in events:
            if isinstance(event, ThresholdEvent):
                path = path._replace(jumped=run.events[event.name].jumped)
            elif isinstance(event, PulseEvent):
                path = path._replace(subject=event.subject(run, subject), log=event.log(run, tables))
        return path

    def generic_point(self) -> tuple[Array, Array]:
        """Return states and controls of about the right size at which no term vanishes by accident."""
        y = self.initial()
        smallest = jnp.min(jnp.where(y != 0, jnp.abs(y), jnp.inf))
        lower, upper = bound_vectors(self.problem)
        idle = idle_controls(self.problem)
        u = idle + 0.37 * jnp.where(idle < upper, 1, -1) * jnp.minimum(upper - lower, 1.0)
        return jnp.where(y != 0, 0.93 * y, jnp.where(jnp.isfinite(smallest), smallest, 1.0)), u

    def negligible(self) -> Array:
        """Return, for each entry of `y`, the size below which only its absolute error is controlled.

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
        """Return why the integration could not go on from `(t, y)`, and the entry of `y` to blame."""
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
