"""The verb `solve`."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
import optax

from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.problem import Problem, has_free_horizon, require_problem, untitled
from ecojax.core.status import Code
from ecojax.core.values import is_traced
from ecojax.optimization.assess import replay
from ecojax.optimization.findings import Findings, findings_of
from ecojax.optimization.grid import Grid, first_grid, padded
from ecojax.optimization.search import Search, begin, carry_on
from ecojax.optimization.solution import Solution, solution_of
from ecojax.optimization.trial import Plan, Task
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.kernels import Packed, is_tracing, one_by_one

_FIRST_INTERVALS = 100
_USUAL_REFINEMENT, _FURTHEST_REFINEMENT = 16, 256
_DEFAULT_STARTS = 4


def solve(
    problem: Problem,
    *,
    tolerance: float = 1e-4,
    intervals: int | None = None,
    starts: int | None = None,
    guess: Any = None,
    optimizer: Literal["spg", "newton"] | optax.GradientTransformation | None = None,
    max_iterations: int = 5000,
    stiff: bool | None = None,
) -> Solution:
    """Find the best controls. It composes with `jit`, `vmap` and `grad`.

    Args:
        problem: what to solve.
        tolerance: the relative error allowed in the cost and in the constraints.
        intervals: solve on this grid and do not refine it. The result is then the optimum on that
            grid, and its `error` says how far that may be from the continuous one.
        starts: how many initial schedules to try: 4, or 1 if there is a guess. The first is mid-range.
        guess: controls for the first start, in any form that `simulate` takes.
        optimizer: `"spg"` (spectral projected gradient), `"newton"` (interior point) or any optax
            optimiser. The default is SPG, and Newton where there are constraints or SPG is slow.
        max_iterations: the cap for each start, over all its grids.
        stiff: whether to use an implicit solver. By default that happens if the explicit one runs
            out of steps, except under `jit` or `vmap`.
    """
    task, grid, count = prepare(problem, tolerance, intervals, starts, guess, optimizer, max_iterations, stiff)
    given = None if guess is None else GivenControls(problem, guess)
    task, search = find(task, grid, count, given, stiff is None)
    return solution_of(problem, conclude(task, search), task.plan.stiff, float(tolerance))


def prepare(
    problem: Problem,
    tolerance: float = 1e-4,
    intervals: int | None = None,
    starts: int | None = None,
    guess: Any = None,
    optimizer: Any = None,
    max_iterations: int = 5000,
    stiff: bool | None = None,
) -> tuple[Task, Grid, int]:
    """Check the options of `solve`, and turn them into a task, a first grid and a number of starts."""
    require_problem(problem)
    if not problem.bounds and not has_free_horizon(problem):
        raise InputError("The model has no controls, so there is nothing to choose. Add one, or use simulate.")
    if problem.running_cost is None and problem.terminal_cost is None:
        raise InputError("The problem has no cost. Give a running cost, a terminal cost or both.")
    if not (optimizer in (None, "spg", "newton") or isinstance(optimizer, optax.GradientTransformation)):
        raise InputError(f"optimizer must be 'spg', 'newton' or an optax optimiser, not {optimizer!r}.")
    finest = 1e-10 if jax.config.read("jax_enable_x64") else 1e-4
    tolerance = require_between("tolerance", tolerance, finest, 0.1)
    cap = require_count("max_iterations", max_iterations, most=10**7)
    if starts is None:
        starts = _DEFAULT_STARTS if guess is None else 1
    if intervals is None:
        grid = first_grid(problem, _FIRST_INTERVALS)
        grid = padded(grid, _USUAL_REFINEMENT * int(grid.count))
    else:
        grid = first_grid(problem, require_count("intervals", intervals, most=10**6))
    plan = Plan(len(problem.initial), bool(stiff), intervals is None, optimizer, max(cap, 5000))
    return Task(Packed.of(untitled(problem)), plan, np.asarray(tolerance), np.asarray(cap)), grid, require_count("starts", starts)


def _search(task: Task, grid: Grid, starts: Any, guess: GivenControls | None) -> Search:
    return carry_on(task, begin(task, grid, starts), guess)


def find(task: Task, grid: Grid, starts: int, guess: GivenControls | None, may_stiffen: bool) -> tuple[Task, Search]:
    """Search; then, unless traced, try the remedies that need new code to be compiled."""
    if is_traced((task, guess)) or is_tracing():
        return task, one_by_one(_search)(task, grid, np.zeros(starts), guess)
    search = _search(task, grid, np.zeros(starts), guess)
    code = int(search.code)
    if code == Code.CONVERGED:
        return task, search
    steps_fail = code == Code.TOO_MANY_STEPS or (code <= Code.INFEASIBLE and float(search.best.mismatch) > task.tolerance)
    if steps_fail and may_stiffen:
        implicit = task._replace(plan=dataclasses.replace(task.plan, stiff=True))
        return find(implicit, grid, starts, guess, False)
    if code == Code.INACCURATE and task.plan.refine and not steps_fail:
        search = carry_on(task, _with_room(search, _FURTHEST_REFINEMENT * int(grid.count)), guess)
    return task, search


def _with_room(search: Search, capacity: int) -> Search:
    """The same search, able to go on to finer grids."""
    best = search.best
    extra = capacity - best.grid.spans.size

    def pad(array: Any) -> np.ndarray:
        return np.pad(array, ((0, extra), (0, 0)), mode="edge")

    over_time = {name: pad(getattr(best.iterate, name)) for name in ("decisions", "path_multipliers", "costates", "gradient")}
    best = best._replace(
        grid=padded(best.grid, capacity),
        iterate=best.iterate._replace(**over_time),
        replay=best.replay._replace(values=pad(best.replay.values)),
    )
    return search._replace(best=best, unfinished=np.asarray(True))


def conclude(task: Task, search: Search) -> Findings:
    baseline = replay(task, search.best.grid, search.best.iterate.decisions, np.asarray(True))
    return findings_of(task, search, baseline)
