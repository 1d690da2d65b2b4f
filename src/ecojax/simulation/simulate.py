"""The verbs `simulate` and `cost`."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.curves import AbstractCurves, Curves, Schedule
from ecojax.core.errors import InputError, require_between
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem, revised
from ecojax.core.readings import controls_of, has_free_horizon, horizon_range
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, first_of
from ecojax.core.values import as_number, is_traced
from ecojax.runtime.kernels import compiled, kernel
from ecojax.runtime.reverse import reversible
from ecojax.simulation.integrate import Integrator, default_solver, needs_own_loop
from ecojax.simulation.pulse_record import warn_of_idle_pulses, with_both_sides
from ecojax.simulation.trajectory import Trajectory, on_host
from ecojax.stepping.float32 import SingleKvaerno5
from ecojax.structure.controls import GivenControls
from ecojax.structure.lags import require_sound_lags
from ecojax.structure.schedule_table import is_table, read_schedule
from ecojax.structure.switches import switches_of
from ecojax.systems.base import Path
from ecojax.systems.choose import is_age_structured, series_names, suits_implicit_steps

_DEFAULT_TIMES = 201
# Of the finer of the two age grids. Extrapolating from both leaves far less.
_AGE_TOLERANCE = 1e-3
_MOST_CELLS = 6400
_ROOM_FOR_PULSES, _GROWTH_OF_ROOM, _MOST_ROOMINESS = 64, 16, 16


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
        controls: a `Schedule`; a dict of numbers, functions of time or `Table`s; a function of
            time that returns a dict; or a data frame or the path of a table, as `Solution.to_csv` writes.
            A control left out is as near to zero as its bounds allow. Given controls are not clipped to the bounds.
        times: where to report the curves. At the time of a pulse they are from just before it, but at the end
            or at a repeat of that time from just after. The default is 201 even times and, outside `jit` and `vmap`,
            both sides of each pulse; in discrete time, each step.
        jumps: further times for steps to end at. The model's own jumps and those of the controls are found.
        rtol: the relative tolerance of each step of an ODE model.
        atol: an absolute tolerance. By default a population that can die out has none, so that it
            keeps its relative accuracy however small it gets.
        stiff: whether to use an implicit solver. By default that happens if the explicit one runs
            out of steps, except under `jit` or `vmap`.
        solver: any diffrax solver. One with no error estimate takes 1000 equal steps.
        adjoint: how diffrax differentiates. Use `diffrax.ForwardMode()` for `jax.jacfwd`, or
            `diffrax.DirectAdjoint()` for both modes. The backsolve and implicit adjoints are refused.
    """
    require_problem(problem, "simulate")
    require_between("rtol", rtol, 1e-15, 0.1)
    _check_method(solver, adjoint)
    bare = untitled(problem)
    controls = read_schedule(problem, controls) if is_table(controls) else controls
    if has_free_horizon(problem):
        end = controls._times[-1] - problem.start if isinstance(controls, Schedule) else horizon_range(problem)[1]
        bare = revised(bare, horizon=end)
    times = None if times is None else _checked_times(bare, times)
    single = not jax.config.read("jax_enable_x64")
    given, aged = GivenControls(problem, controls, jumps), is_age_structured(problem)
    if aged and not (solver is adjoint is atol is None):
        raise InputError("An age-structured model takes no solver, adjoint or atol. Its accuracy is set by cells.")
    require_sound_lags(bare)
    switches = switches_of(bare, given)
    has_events = problem.pulses or has_delays(problem) or switches.crossed
    if has_events and not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
        raise InputError(
            "A model with pulses, delays or thresholds needs a solver with an error estimate. Leave out solver."
        )
    method = solver or (SingleKvaerno5() if stiff and single else default_solver(bool(stiff)))
    integrator = Integrator(
        bare,
        given,
        np.float64(rtol),
        None if atol is None else np.float64(require_between("atol", atol, 0, np.inf)),
        method,
        adjoint or diffrax.RecursiveCheckpointAdjoint(),
        watchful=needs_own_loop(bare, switches, method),
        room=_ROOM_FOR_PULSES * bool(problem.pulses),
    )
    run = on_host(_run_watchfully((integrator, times)) if aged or integrator.watchful else _run(integrator, times))
    # Our own loop follows a population to extinction, and its implicit method is the surer one.
    may_do_better = (switches.roots or stiff) and not (aged or integrator.watchful) and solver is None
    if may_do_better and not is_traced(run[0].code) and run[0].name in ("not_a_number", "too_many_steps"):
        integrator = dataclasses.replace(integrator, watchful=True)
        run = on_host(_run_watchfully((integrator, times)))
    while run[-1] is not None and not is_traced(run[-1].total) and run[-1].total > integrator.room:
        integrator = dataclasses.replace(integrator, room=_GROWTH_OF_ROOM * integrator.room)
        run = on_host(_run_watchfully((integrator, times)))
    while not is_traced(run[0].code) and run[0] == "long_lag" and integrator.roominess < _MOST_ROOMINESS:
        integrator = dataclasses.replace(integrator, roominess=_GROWTH_OF_ROOM * integrator.roominess)
        run = on_host(_run_watchfully((integrator, times)))
    status, time, raw, series, applied, running, terminal, log = run
    if not is_traced(status.code):
        again: Any = dict(times=times, jumps=jumps, rtol=rtol, atol=atol, adjoint=adjoint)
        model: Any = problem.model
        if status == "inaccurate" and 2 * model.cells <= _MOST_CELLS:
            return simulate(problem.replace(cells=2 * model.cells), controls, stiff=stiff, **again)
        unstable = aged and model.states and status in ("blow_up", "not_a_number")
        if (
            stiff is None
            and solver is None
            and (unstable or status in ("too_many_steps", "long_lag"))
            and suits_implicit_steps(bare)
        ):
            return simulate(problem, controls, stiff=True, **again)
        if log is not None and not is_traced(run):
            warn_of_idle_pulses(bare, log, time[-1], raw[-1])
        if times is None and log is not None and log.total and not is_traced(run):
            time, raw, applied = with_both_sides(problem, log, time, raw, applied)
            series = raw
    return Trajectory(
        problem,
        status,
        time,
        Curves(series_names(problem), time, series, None if aged else integrator),
        _AppliedControls(controls_of(problem).entries, time, applied, integrator),
        running + terminal,
        running,
        terminal,
        raw,
        integrator,
        log,
    )


def cost(problem: Problem, controls: Any = None, **options: Any) -> Any:
    """The cost of given controls: `simulate(problem, controls, **options).cost`. NaN if that fails."""
    return simulate(problem, controls, **options).cost


def _check_method(solver: object, adjoint: object) -> None:
    if not isinstance(solver, diffrax.AbstractSolver | None):
        raise InputError(f"solver must be an instance of a diffrax solver, such as diffrax.Tsit5(), not {solver!r}.")
    remedy = "Use diffrax.RecursiveCheckpointAdjoint() for grad, ForwardMode() for jacfwd, or DirectAdjoint() for both."
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise InputError(f"adjoint must be an instance of a diffrax adjoint, not {adjoint!r}. {remedy}")
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        raise InputError(
            "BacksolveAdjoint integrates the states backwards, which is unstable wherever a population settles, "
            f"and its gradients would be wrong with no warning. {remedy}"
        )
    if isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise InputError(f"ImplicitAdjoint differentiates a steady state, and simulate gives a path in time. {remedy}")


def _checked_times(problem: Problem, times: Any) -> Any:
    times = as_number("times", times, scalar=False).reshape(-1)
    start, horizon = problem.start, horizon_range(problem)[1]
    if not is_traced((times, start, horizon)):
        slack = 1e-12 * (abs(start) + horizon)
        if (
            not times.size
            or (np.diff(times) < 0).any()
            or times[0] < start - slack
            or times[-1] > start + horizon + slack
        ):
            raise InputError(f"times must increase and lie from {start:g} to {start + horizon:g}.")
    return times


def _span(problem: Problem, times: Array | None) -> tuple[Any, Any, Array]:
    start, end = problem.start, problem.start + horizon_range(problem)[1]
    times = jnp.linspace(start, end, _DEFAULT_TIMES) if times is None else times
    return start, end, jnp.where(times > end, end, jnp.where(times < start, start, times))


def _results(integrator: Integrator, path: Path, times: Array, end: Any) -> tuple[Any, ...]:
    """From a path that holds the values at `times`, then at the end."""
    problem = integrator.problem
    system = integrator.system()
    terminal = system.terminal_cost(end, path.values[-1]) + path.correction
    completed = path.code == int(Code.COMPLETED)
    undefined = completed & ~jnp.isfinite(terminal)
    rough = completed & (path.error > _AGE_TOLERANCE)
    code = first_of((undefined, Code.NOT_A_NUMBER), (rough, Code.INACCURATE), otherwise=path.code)
    subject = jnp.where(undefined, system.subjects().index("the terminal cost"), path.subject)
    status = system.status(code, jnp.where(undefined, end, path.time), subject)
    log = path.log if problem.pulses else None
    applied = jax.vmap(lambda t: integrator.controls.vector(problem, t))(times)
    raw, running = (
        path.values[:-1, : system.size],
        jnp.where(status.ok, path.values[-1, system.size], jnp.nan),
    )
    return status, times, raw, jax.vmap(system.series)(times, raw), applied, running, terminal, log


@compiled
def _run(integrator: Integrator, times: Array | None) -> tuple[Any, ...]:
    start, end, times = _span(integrator.problem, times)
    return _results(integrator, integrator.path(start, integrator.system().initial(), end, times), times, end)


def _follow(arguments: tuple[Integrator, Array | None]) -> tuple[Any, ...]:
    """By a loop of our own, which JAX differentiates forwards only."""
    integrator, times = arguments
    start, end, times = _span(integrator.problem, times)
    system = integrator.system()
    if is_age_structured(integrator.problem):
        stops = jnp.concatenate([jnp.stack([start]), times, jnp.stack([end])])
        path = system.follow(stops, stops.size - 1, lambda _: system.given_controls, None)
        return _results(integrator, path._replace(values=path.values[1:]), times, end)
    return _results(integrator, integrator.path(start, system.initial(), end, times), times, end)


_run_watchfully = reversible(compiled(_follow), kernel(_follow))
