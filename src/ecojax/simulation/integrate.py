"""One adaptive run of an ODE problem under given controls."""

import dataclasses
from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range
from ecojax.core.status import Code, first_of
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.runtime.kernels import compiled
from ecojax.runtime.lanes import one_by_one
from ecojax.runtime.precision import epsilon, finest_rtol
from ecojax.stepping.landing import Landing, WithinReach
from ecojax.stepping.pulsed import PulsedStepper
from ecojax.stepping.solvers import TSIT5, CheckedRadau
from ecojax.structure.controls import GivenControls
from ecojax.structure.switches import Switches
from ecojax.systems.base import AbstractSystem, Path
from ecojax.systems.choose import is_age_structured, system_of
from ecojax.systems.ode import OdeSystem

MAX_STEPS = 100_000
_AGE_WATCHES = 1000
_BRIEF = 64


class Integrator(eqx.Module):
    """A problem under given controls, ready to be advanced from any point.

    Attributes:
        watchful: whether to use our own loop, which locates thresholds and extinctions, in place of `diffeqsolve`.
        room: for how many pulses there is a record.
        roominess: a factor on the number of steps that a model with delays keeps.
    """

    problem: Problem
    controls: GivenControls
    rtol: Any = 1e-8
    atol: Any = None
    solver: Any = eqx.field(static=True, default=diffrax.Tsit5())
    adjoint: Any = eqx.field(static=True, default=diffrax.RecursiveCheckpointAdjoint())
    watchful: bool = eqx.field(static=True, default=False)
    room: int = eqx.field(static=True, default=0)
    roominess: int = eqx.field(static=True, default=1)

    def system(self) -> AbstractSystem:
        return system_of(self.problem, isinstance(self.solver, diffrax.AbstractImplicitSolver), self.controls)

    @compiled
    def maxima(self) -> Array:
        """The largest value of each series over the whole horizon."""
        system, problem = self.system(), self.problem
        intervals = _AGE_WATCHES if is_age_structured(problem) else 1
        times = problem.start + horizon_range(problem)[1] * jnp.linspace(0, 1, intervals + 1)
        system.roominess = self.roominess
        path = system.follow(times, intervals, lambda _: system.given_controls, self.rtol, maxima=True)
        return jnp.where(path.code == int(Code.COMPLETED), path.maxima, jnp.nan)  # type: ignore[arg-type]

    def path(self, t0: Any, y0: Array, t1: Any, times: Array) -> Path:
        """The solution at `times`, then at `t1`."""
        system = cast(OdeSystem, self.system())
        if self.watchful:
            return self._by_own_loop(system, y0, jnp.concatenate([jnp.stack([t0]), times, jnp.stack([t1])]))
        problem, breakpoints, frozen = self.problem, system.breakpoints, jax.lax.stop_gradient
        horizon = frozen(horizon_range(problem)[1])
        rtol = jnp.maximum(self.rtol, finest_rtol())
        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        controller: Any = diffrax.PIDController(
            rtol,
            frozen(rtol * system.negligible()) if self.atol is None else self.atol,
            dtmin=2 * epsilon() * frozen(jnp.abs(t0) + horizon),
            dtmax=horizon / 64,
            force_dtmin=False,
            norm=lambda error: jnp.max(jnp.abs(error)),
        )
        if breakpoints is not None:
            controller = Landing(controller, breakpoints, t1, adaptive)  # type: ignore[arg-type, call-arg]
        elif not adaptive:
            controller = diffrax.ConstantStepSize()
        if adaptive and system.reach is not None:
            controller = WithinReach(controller, system.reach)  # type: ignore[arg-type, call-arg]

        def rates(t: Any, y: Array, _: object) -> Array:
            t = t if breakpoints is None else breakpoints.inside(t, t0, t1)
            return system.traced_rates(t, y, system.given_controls(t))

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            self.solver,
            t0,
            t1,
            horizon / 1000,
            y0,
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=controller,
            adjoint=self.adjoint,
            max_steps=MAX_STEPS
            + (0 if breakpoints is None else 4 * (breakpoints.switches.entries_in_time() or MOST_BREAKPOINTS)),
            throw=False,
        )
        (_, (t,)), (saved, (y,)) = solution.ts, solution.ys  # type: ignore[misc]
        reached = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
        too_many = False if breakpoints is None else breakpoints.are_too_many()
        code, subject = OdeSystem(frozen(problem)).diagnose(*frozen((t, y, self.controls.vector(problem, t))))
        values = jnp.concatenate([jnp.where(jnp.isfinite(saved), saved, jnp.nan), jnp.where(reached, y, jnp.nan)[None]])
        return Path(
            values,
            jnp.zeros(0),
            first_of((too_many, Code.TOO_MANY_JUMPS), (reached, Code.COMPLETED), otherwise=code),
            t,
            subject,
        )

    def _by_own_loop(self, system: OdeSystem, y0: Array, times: Array) -> Path:
        system.roominess = self.roominess
        if system.pulses is not None:
            system.pulses.room = self.room
        solver = CheckedRadau() if system.stiff else TSIT5 if type(self.solver) is diffrax.Tsit5 else self.solver
        stepper = system.stepper(solver, times, times.size - 1, lambda _: system.given_controls, self.rtol)
        if self.atol is not None:
            stepper = dataclasses.replace(stepper, floor=self.atol / stepper.rtol)
        if isinstance(stepper, PulsedStepper):
            finish = self.problem.start + horizon_range(self.problem)[1]
            # The first and the last of the times are not the caller's.
            k, is_final = jnp.arange(times.size - 1), times[1:] >= finish - stepper.slack
            after = ((k > 0) & (k < k.size - 1) & (jnp.diff(times) <= stepper.slack)) | (is_final & (k >= k.size - 2))
            stepper = dataclasses.replace(stepper, after=after, finish=finish)
        path = system.path(stepper, y0)
        return path._replace(values=path.values[1:])

    def _from_the_start(self, t: Array) -> Array:
        """The states at one time say nothing of their past, nor whether a pulse of that time has acted."""
        problem = self.problem
        end = problem.start + horizon_range(problem)[1]
        return self.path(problem.start, self.system().initial(), end, t[None]).values[0]

    @compiled
    def __call__(self, t0: Array, states: Array, t: Array) -> Array:
        """The states at `t`, from those at `t0`."""
        y0 = OdeSystem(self.problem).initial()
        if has_delays(self.problem):
            # In a batch, each step would copy the whole memory.
            return one_by_one(Integrator._from_the_start)(self, t)[: states.size]
        if self.problem.pulses:
            return self._from_the_start(t)[: states.size]
        y0 = y0.at[: states.size].set(states)
        # No solver can take a step of a few rounding errors.
        is_brief = t - t0 < _BRIEF * epsilon() * (jnp.abs(t0) + horizon_range(self.problem)[1])
        end = jnp.where(is_brief, t0, t)
        rates = jnp.nan_to_num(OdeSystem(self.problem).rates(t, y0, self.controls.vector(self.problem, t)))
        moved = self.path(t0, y0, end, end[None]).values[-1] + (t - end) * jax.lax.stop_gradient(rates)
        return moved[: states.size]


def needs_own_loop(problem: Problem, switches: Switches, solver: diffrax.AbstractSolver) -> bool:
    """`diffeqsolve` cannot look back, or pass a pulse or a threshold.

    Nor does it make up for breakpoints' margins, which float32 feels. And a stage beyond the end of its step would
    read past a breakpoint.
    """
    looks_ahead = np.max(getattr(getattr(solver, "tableau", None), "c", 1)) > 1
    needed = switches.crossed or (switches.in_time and (looks_ahead or not jax.config.read("jax_enable_x64")))
    return bool(needed or problem.pulses or has_delays(problem)) and isinstance(solver, diffrax.AbstractAdaptiveSolver)


def default_solver(stiff: bool) -> Any:
    return diffrax.Kvaerno5() if stiff else diffrax.Tsit5()
