"""The verbs `simulate` and `cost`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.curves import AbstractCurves, Curves, Schedule
from ecojax.core.errors import InputError, require_between
from ecojax.core.problem import Problem, has_free_horizon, horizon_range, require_problem, untitled
from ecojax.core.status import Code, first_of
from ecojax.core.values import as_number, is_traced
from ecojax.simulation.choose import dynamics_of
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.integrate import Integrator, default_solver
from ecojax.simulation.trajectory import Trajectory, on_host

_DEFAULT_TIMES = 201


class _AppliedControls(AbstractCurves):
    _names: tuple[str, ...] = eqx.field(static=True)
    _times: Any
    _values: Any
    _integrator: Integrator

    def _vector_at(self, t: Array) -> Array:
        return self._integrator.controls.vector(self._integrator.problem, t)


def simulate(
    problem: Problem,
    controls: Any = None,
    *,
    times: Any = None,
    jumps: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    stiff: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Integrate the model with an adaptive diffrax solver. It composes with `jit`, `vmap` and `grad`.

    Args:
        problem: what to simulate. A free horizon is taken at its longest, or where a schedule ends.
        controls: a `Schedule`; a dict of numbers, functions of time or `Table`s; or a function of
            time that returns a dict. A control left out is as near to zero as its bounds allow.
            Given controls are not clipped to the bounds.
        times: where to report the curves. The default is 201 even times.
        jumps: times at which a function jumps. Schedules and tables declare their own.
        rtol: the relative tolerance of each step.
        atol: an absolute tolerance. By default a population that can die out has none, so that it
            keeps its relative accuracy however small it gets.
        stiff: whether to use an implicit solver. By default that happens if the explicit one runs
            out of steps, except under `jit` or `vmap`.
        solver: any diffrax solver. One with no error estimate takes 1000 equal steps.
        adjoint: how diffrax differentiates. Use `diffrax.ForwardMode()` for `jax.jacfwd`.
    """
    require_problem(problem)
    require_between("rtol", rtol, 1e-15, 0.1)
    bare = untitled(problem)
    if has_free_horizon(problem):
        end = controls._times[-1] - problem.start if isinstance(controls, Schedule) else horizon_range(problem)[1]
        bare = bare.replace(horizon=end)
    times = None if times is None else _checked_times(bare, times)
    integrator = Integrator(
        bare,
        GivenControls(problem, controls),
        np.float64(rtol),
        None if atol is None else np.float64(require_between("atol", atol, 0, np.inf)),
        None if jumps is None else as_number("jumps", jumps, scalar=False).reshape(-1),
        solver or default_solver(bool(stiff)),
        adjoint or diffrax.RecursiveCheckpointAdjoint(),
    )
    status, time, states, applied, running, terminal = on_host(_run(integrator, times))
    if stiff is None and solver is None and not is_traced(status) and status == "too_many_steps":
        return simulate(problem, controls, times=times, jumps=jumps, rtol=rtol, atol=atol, stiff=True, adjoint=adjoint)
    return Trajectory(
        problem,
        status,
        time,
        Curves(tuple(problem.model.states), time, states, integrator),
        _AppliedControls(tuple(problem.model.controls), time, applied, integrator),
        running + terminal,
        running,
        terminal,
    )


def cost(problem: Problem, controls: Any = None, **options: Any) -> Any:
    """The cost of given controls: `simulate(problem, controls, **options).cost`. NaN if that fails."""
    return simulate(problem, controls, **options).cost


def _checked_times(problem: Problem, times: Any) -> Any:
    times = as_number("times", times, scalar=False).reshape(-1)
    start, horizon = problem.start, horizon_range(problem)[1]
    if not is_traced((times, start, horizon)):
        slack = 1e-12 * (abs(start) + horizon)
        if not times.size or (np.diff(times) < 0).any() or times[0] < start - slack or times[-1] > start + horizon + slack:
            raise InputError(f"times must increase and lie from {start:g} to {start + horizon:g}.")
    return times


@jax.jit
def _run(integrator: Integrator, times: Array | None) -> tuple[Any, ...]:
    problem = integrator.problem
    dynamics = dynamics_of(problem)
    start, end = problem.start, problem.start + horizon_range(problem)[1]
    times = jnp.linspace(start, end, _DEFAULT_TIMES) if times is None else times
    times = jnp.where(times > end, end, jnp.where(times < start, start, times))
    path = integrator.path(start, dynamics.initial(), end, times)
    terminal = dynamics.terminal_cost(end, path.values[-1])
    undefined = (path.code == int(Code.COMPLETED)) & ~jnp.isfinite(terminal)
    status = dynamics.status(
        first_of((undefined, Code.NOT_A_NUMBER), otherwise=path.code),
        path.time,
        jnp.where(undefined, dynamics.subjects().index("the terminal cost"), path.subject),
    )
    applied = jax.vmap(lambda t: integrator.controls.vector(problem, t))(times)
    return status, times, path.values[:-1, : dynamics.size], applied, path.values[-1, dynamics.size], terminal
