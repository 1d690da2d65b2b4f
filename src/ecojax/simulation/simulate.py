"""The verbs `simulate` and `cost`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.capabilities import SIMULATE_PATHS
from ecojax.core.cells import has_cells, refined
from ecojax.core.curves import AbstractCurves, Curves, Schedule
from ecojax.core.errors import InputError, require_between
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem, revised
from ecojax.core.readings import controls_of, has_free_horizon, horizon_range, states_of
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status, first_of
from ecojax.core.values import as_number, is_traced
from ecojax.events.pulses import Log
from ecojax.runtime.kernels import compiled, kernel
from ecojax.runtime.precision import is_single
from ecojax.runtime.reverse import undefined_where_nan
from ecojax.simulation.integrator import Integrator, default_solver, needs_own_loop
from ecojax.simulation.noisy.sampling import Sampling, require_no_sampling
from ecojax.simulation.noisy.simulate import AbstractPolicy, require_paths, simulate_paths
from ecojax.simulation.pulse_record import warn_of_idle_pulses, with_both_sides
from ecojax.simulation.trajectory import Trajectory, on_host
from ecojax.stepping.float32 import SingleKvaerno5
from ecojax.structure.controls import GivenControls, require_undelayed_rules
from ecojax.structure.lags import require_sound_lags
from ecojax.structure.schedule_table import is_table, read_schedule
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import has_free_steps, seems_stiff, series_names, with_states

_DEFAULT_TIMES, _RTOL = 201, 1e-8
# Of the finer of the two meshes. Extrapolating from both leaves far less.
_MESH_TOLERANCE, _MOST_CELLS = 1e-3, 6400
_PULSES_LOGGED, _GROWTH, _MOST_MEMORY = 64, 16, 16


class _Outcome(NamedTuple):
    """The arrays of one run. They are NumPy's unless it is traced."""

    status: Status
    time: Any
    states: Any
    series: Any
    controls: Any
    running_cost: Array
    terminal_cost: Array
    log: Log | None


class _AppliedControls(AbstractCurves):
    """The given controls at any time. A rule reads the `_states` then."""

    _names: tuple[str, ...] = eqx.field(static=True)
    _times: Array
    _values: Array
    _integrator: Integrator
    _states: Curves

    def _vector_at(self, t: Array) -> Array:
        problem, controls = self._integrator.problem, self._integrator.controls
        if controls.is_feedback and has_cells(problem):
            return Curves(self._names, self._times, self._values)._vector_at(t)
        return controls.vector(
            problem, t, states_of(problem).named(self._states._vector_at(t)) if controls.is_feedback else None
        )


def simulate(
    problem: Problem,
    controls: Any = None,
    *,
    times: Any = None,
    jumps: Any = None,
    rtol: float = _RTOL,
    atol: float | None = None,
    stiff: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    paths: int | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    below: Mapping[str, float] | None = None,
) -> Any:
    """Integrate the model with an adaptive diffrax solver. It composes with `jit`, `vmap` and `grad`.

    It returns a `Trajectory`. With noise, or under a `Policy`, it follows many paths and returns `Paths`.

    Args:
        problem: what to simulate. A free horizon is taken at its longest, or where a schedule ends.
        controls: a `Schedule`; a dict of numbers, functions of time or `Table`s; a function of
            time that returns a dict; or a data frame or the path of a table, as `Solution.to_csv` writes.
            A function of `(t, x)`, such as an equinox network, is a rule that reads the present states.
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
        paths: with noise, how many to follow: 10000, or at most 1e8.
        seed: their random seed, which is 0 by default.
        tolerance: the relative error that their steps may leave in a mean: 1e-3.
        below: a level for some states. The result then has the chance that each falls to it, and when.
    """
    require_problem(problem, "simulate")
    require_between("rtol", rtol, 1e-15, 0.1)
    _check_method(solver, adjoint)
    bare = untitled(problem)
    controls = read_schedule(problem, controls) if is_table(controls) else controls
    if problem._noise or isinstance(controls, AbstractPolicy):
        unusable = dict(
            rtol=None if rtol == _RTOL else rtol, atol=atol, stiff=stiff or None, solver=solver, adjoint=adjoint
        )
        require_paths(problem, SIMULATE_PATHS, controls if problem._noise else None, times, **unusable)
        rule = controls if isinstance(controls, AbstractPolicy) else GivenControls(problem, controls, jumps)
        times = None if times is None else _checked_times(bare, times)
        return simulate_paths(problem, rule, times, below, Sampling.of(paths, seed, tolerance))
    require_no_sampling(paths=paths, seed=seed, tolerance=tolerance, below=below)
    if has_free_horizon(problem):
        end = controls._times[-1] - problem.start if isinstance(controls, Schedule) else horizon_range(problem)[1]
        bare = revised(bare, horizon=end)
    times = None if times is None else _checked_times(bare, times)
    given = GivenControls(problem, controls, jumps)
    if not has_free_steps(problem) and not (solver is adjoint is atol is None):
        raise InputError("An age-structured model takes no solver, adjoint or atol. Its accuracy is set by cells.")
    require_sound_lags(bare)
    require_undelayed_rules(bare, given)
    switches = switches_of(bare, given)
    has_events = problem.pulses or has_delays(problem) or switches.crossed
    if has_events and not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
        raise InputError(
            "A model with pulses, delays or thresholds needs a solver with an error estimate. Leave out solver."
        )

    def integrator_for(bare: Problem, stiff: bool) -> Integrator:
        method = solver or (SingleKvaerno5() if stiff and is_single() else default_solver(stiff))
        return Integrator(
            bare,
            given,
            np.float64(rtol),
            None if atol is None else np.float64(require_between("atol", atol, 0, np.inf)),
            method,
            adjoint or diffrax.RecursiveCheckpointAdjoint(),
            own_loop=needs_own_loop(bare, switches, method),
            logged=_PULSES_LOGGED * bool(problem.pulses),
        )

    def remedy(integrator: Integrator, run: _Outcome) -> Integrator | None:
        """Return an integrator that may mend a known run, if there is one left to try."""
        is_implicit = isinstance(integrator.solver, diffrax.AbstractImplicitSolver)
        # Our own loop follows a population to extinction, and its implicit method is the surer one.
        may_do_better = (switches.roots or is_implicit) and not integrator.own_loop and solver is None
        if may_do_better and run.status.name in ("not_a_number", "too_many_steps"):
            return dataclasses.replace(integrator, own_loop=True)
        if run.log is not None and run.log.total > integrator.logged:
            return dataclasses.replace(integrator, logged=_GROWTH * integrator.logged)
        if run.status == "long_lag" and integrator.memory < _MOST_MEMORY:
            return dataclasses.replace(integrator, memory=_GROWTH * integrator.memory)
        if run.status == "inaccurate" and (finer := refined(integrator.problem, _MOST_CELLS)):
            return integrator_for(finer, is_implicit)
        may_stiffen = stiff is None and solver is None and not is_implicit
        return integrator_for(integrator.problem, True) if may_stiffen and seems_stiff(bare, run.status.code) else None

    run = _outcome(integrator := integrator_for(bare, bool(stiff)), times)
    while not is_traced(run.status.code) and (better := remedy(integrator, run)):
        run = _outcome(integrator := better, times)
    if has_cells(problem):
        problem = with_states(problem, run.states.shape[1])
    if run.log is not None and not is_traced(run):
        warn_of_idle_pulses(bare, run.log, run.time[-1], run.states[-1])
        if times is None and run.log.total:
            time, raw, amounts = with_both_sides(problem, run.log, run.time, run.states, run.controls)
            run = run._replace(time=time, states=raw, series=raw, controls=amounts)
    states = Curves(series_names(problem), run.time, run.series, None if has_cells(problem) else integrator)
    applied = _AppliedControls(controls_of(problem).entries, run.time, run.controls, integrator, states)
    costs = run.running_cost + run.terminal_cost, run.running_cost, run.terminal_cost
    return Trajectory(problem, run.status, run.time, states, applied, *costs, run.states, integrator, run.log)


def cost(problem: Problem, controls: Any = None, **options: Any) -> Any:
    """Return the cost of given controls: `simulate(problem, controls, **options).cost`. NaN if that fails."""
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


def _checked_times(problem: Problem, times: Any) -> Array:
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


def _run(integrator: Integrator, times: Array | None, reversible: bool) -> _Outcome:
    start, end, system = integrator.problem.start, integrator.end, integrator.system()
    times = jnp.linspace(start, end, _DEFAULT_TIMES) if times is None else times
    times = jnp.where(times > end, end, jnp.where(times < start, start, times))
    path = integrator.path(start, None, end, times, reversible)
    terminal = system.terminal_cost(end, path.values[-1]) + path.correction
    completed = path.code == int(Code.COMPLETED)
    undefined, rough = completed & ~jnp.isfinite(terminal), completed & (path.error > _MESH_TOLERANCE)
    code = first_of((undefined, Code.NOT_A_NUMBER), (rough, Code.INACCURATE), otherwise=path.code)
    subject = jnp.where(undefined, system.subjects().index("the terminal cost"), path.subject)
    status = system.status(code, jnp.where(undefined, end, path.time), subject)
    series, applied = (
        jax.vmap(function)(times, path.values[:-1]) for function in (system.series, system.given_controls)
    )
    running, log = jnp.where(status.ok, path.values[-1, system.size], jnp.nan), path.log if integrator.logged else None
    numbers = path.values[:-1, : system.size], series, applied, running, terminal
    states, series, applied, running, terminal = undefined_where_nan(numbers, integrator) if reversible else numbers
    return _Outcome(status, times, states, series, applied, running, terminal, log)


def _outcome(integrator: Integrator, times: Array | None) -> _Outcome:
    """Run once. Only traced arguments can need derivatives, and without them our own loop is a cheaper kernel."""
    if integrator.own_loop and not is_traced((integrator, times)):
        return on_host(kernel(_run)(integrator, times, False))
    return on_host(compiled(_run)(integrator, times, True))
