"""A problem under given controls, with the method that runs it."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.cells import has_cells
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range
from ecojax.core.status import Code, first_of
from ecojax.runtime.kernels import compiled
from ecojax.runtime.precision import epsilon, is_single
from ecojax.runtime.reverse import FIRST_ONLY, first_order, undefined_where_nan
from ecojax.stepping.event import Scalar, Vector
from ecojax.stepping.via_diffrax import diffeqsolve
from ecojax.structure.controls import GivenControls
from ecojax.structure.switches import Switches
from ecojax.systems.age import FIRST_ONLY_IN_AGE, AgeSystem
from ecojax.systems.base import AbstractSystem, Method, Path, Times
from ecojax.systems.choose import system_of
from ecojax.systems.ode import OdeSystem

# The peaks of a model with cells are read at so many times.
_WATCHES = 1000
# No solver can take a step of fewer rounding errors.
_BRIEF = 64


class Integrator(eqx.Module):
    """A problem under given controls, ready to be advanced from any point.

    Attributes:
        own_loop: whether the system follows itself, through its events, in place of `diffeqsolve`.
        logged: with `memory`, as in a system's `Method`.
    """

    problem: Problem
    controls: GivenControls
    rtol: ArrayLike = 1e-8
    atol: ArrayLike | None = None
    solver: diffrax.AbstractSolver = eqx.field(static=True, default=diffrax.Tsit5())
    adjoint: diffrax.AbstractAdjoint = eqx.field(static=True, default=diffrax.RecursiveCheckpointAdjoint())
    own_loop: bool = eqx.field(static=True, default=False)
    logged: int = eqx.field(static=True, default=0)
    memory: int = eqx.field(static=True, default=1)

    @property
    def end(self) -> Scalar:
        return self.problem.start + horizon_range(self.problem)[1]

    def system(self) -> AbstractSystem:
        return system_of(self.problem, isinstance(self.solver, diffrax.AbstractImplicitSolver), self.controls)

    @compiled
    def maxima(self, reversible: bool) -> Array:
        """Return the largest value of each series over the whole horizon."""
        count = _WATCHES if has_cells(self.problem) else 1
        times = jnp.linspace(self.problem.start, self.end, count + 1)
        method = Method(maxima=True, memory=self.memory, reversible=reversible)
        path = self.system().follow(times, count, None, self.rtol, method)
        maxima = jnp.where(path.code == int(Code.COMPLETED), path.maxima, jnp.nan)  # type: ignore[arg-type]
        return first_order(f"A peak {FIRST_ONLY}", undefined_where_nan(maxima, self))

    def path(self, t0: Scalar, y0: Vector | None, t1: Scalar, times: Times, reversible: bool = True) -> Path:
        """Return the solution at `times` and then at `t1`, from `y0` or else from the initial values."""
        path = self._path(system := self.system(), t0, y0, t1, times, reversible)
        if refusal := self._against_second_derivatives(system):
            values, log = first_order(refusal, (path.values, path.log))
            path = path._replace(values=values, log=log)
        return path

    def _against_second_derivatives(self, system: AbstractSystem) -> str:
        """Return why a run has none, if so. The time at which a state reaches a level moves to first order only."""
        if system.switches is not None and (system.switches.crossed or system.switches.passed):
            return f"A run with a triggered pulse, or with a threshold, abs, min or max of a state, {FIRST_ONLY}"
        if isinstance(system, AgeSystem) and (system.jumps or system.initial_jumps):
            return FIRST_ONLY_IN_AGE
        if not self.own_loop and isinstance(self.adjoint, diffrax.RecursiveCheckpointAdjoint):
            return "For second derivatives of this run, give adjoint=diffrax.DirectAdjoint()."
        return ""

    def _path(
        self, system: AbstractSystem, t0: Scalar, y0: Vector | None, t1: Scalar, times: Times, reversible: bool
    ) -> Path:
        count = times.size + 1
        times, method = jnp.hstack([t0, times, t1]), Method(y0, self.solver, self.atol)
        if not self.own_loop and isinstance(system, OdeSystem):
            return self._by_diffeqsolve(system, times, method)
        if system.stiff or type(self.solver) is diffrax.Tsit5:
            method = method._replace(solver=None)
        if system.pulses is not None:
            # The first and the last of the times are not the caller's.
            k, slack = jnp.arange(count), system.pulses.slack
            is_repeat, is_final = (k > 0) & (jnp.diff(times) <= slack), (times[1:] >= t1 - slack) & (k >= count - 2)
            method = method._replace(after=is_repeat | is_final)
        method = method._replace(logged=self.logged, memory=self.memory, reversible=reversible)
        path = system.follow(times, count, None, self.rtol, method)
        return path._replace(values=path.values[1:])

    def _by_diffeqsolve(self, system: OdeSystem, times: Times, method: Method) -> Path:
        flow, y0 = system.flow(times, times.size - 1, None, self.rtol, method), method.start
        breakpoints, frozen = system.breakpoints, jax.lax.stop_gradient
        y0 = system.initial() if y0 is None else y0
        values, t, y, has_ended = diffeqsolve(
            flow, y0, breakpoints, system.kink_gaps(), horizon_range(self.problem)[1], self.adjoint
        )
        code, subject = type(system)(frozen(self.problem)).diagnose(*frozen((t, y, system.given_controls(t, y))))
        too_many = breakpoints is not None and breakpoints.are_too_many()
        return Path(
            values,
            first_of((too_many, Code.TOO_MANY_JUMPS), (has_ended, Code.COMPLETED), otherwise=code),
            t,
            subject,
            jnp.zeros(0),
        )

    def _from_the_start(self, t: Scalar) -> Vector:
        return self.path(self.problem.start, None, self.end, t[None]).values[0]

    @compiled
    def __call__(self, t0: Scalar, states: Array, t: Scalar) -> Array:
        """Return the states at `t`, from those at `t0`."""
        if has_delays(self.problem) or self.problem.pulses:
            # The states at one time say nothing of their past, nor whether a pulse of that time has acted.
            return self._from_the_start(t)[: states.size]
        system = self.system()
        y0 = system.initial().at[: states.size].set(states)
        end = jnp.where(t - t0 < _BRIEF * epsilon() * (jnp.abs(t0) + horizon_range(self.problem)[1]), t0, t)
        rates = jax.lax.stop_gradient(jnp.nan_to_num(system.drift(t, y0, system.given_controls(t, y0))))
        return (self.path(t0, y0, end, end[None]).values[-1] + (t - end) * rates)[: states.size]


def needs_own_loop(problem: Problem, switches: Switches, solver: diffrax.AbstractSolver) -> bool:
    """Return whether `diffeqsolve` will not do. It cannot look back, or pass a pulse or a threshold.

    Nor does it make up for breakpoints' margins, which float32 feels. And a stage beyond the end of its step would
    read past a breakpoint or a kink.
    """
    looks_ahead = np.max(getattr(getattr(solver, "tableau", None), "c", 1)) > 1
    needed = switches.crossed or (switches.in_time and (looks_ahead or is_single()))
    needed = needed or (switches.passed and looks_ahead)
    needed = needed or problem.pulses or has_delays(problem) or has_cells(problem)
    return bool(needed) and isinstance(solver, diffrax.AbstractAdaptiveSolver)


def default_solver(stiff: bool) -> diffrax.AbstractSolver:
    return diffrax.Kvaerno5() if stiff else diffrax.Tsit5()
