"""The verb `solve`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ecojax.core.capabilities import DISCRETE_TIME, TRACED_NEWTON, require
from ecojax.core.choices import chosen_entries
from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import controls_of, has_cost, has_free_horizon, horizon_range, idle_controls, states_of
from ecojax.core.stamping import untitled
from ecojax.core.status import Code
from ecojax.core.values import is_traced
from ecojax.events.pulses import require_moments_within
from ecojax.optimization.candidates.capacity import anchor_capacity, switch_capacity, with_more_anchors
from ecojax.optimization.candidates.setup import Optimizer, Options, Request
from ecojax.optimization.candidates.starts import Guess
from ecojax.optimization.derivative import differentiable
from ecojax.optimization.flow import known
from ecojax.optimization.mesh.review import MOST_EXACT_CONTROLS
from ecojax.optimization.optimum import Optimum, trim_padding
from ecojax.optimization.search import run_search, traced_search
from ecojax.optimization.settings import MOST_MISMATCH
from ecojax.optimization.solution import Solution
from ecojax.optimization.transcription.grid import first_grid, pad_grid, periodic_grid
from ecojax.optimization.transcription.layout import has_plan, kinds_of, needs_periodic_grid
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.runtime.kernels import is_tracing, kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.xla import drafts, is_drafting
from ecojax.structure.controls import GivenControls
from ecojax.structure.lags import known_lags, lags_of, require_sound_lags
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import has_free_steps, is_age_structured, suits_implicit_steps, system_of

FIRST_INTERVALS, _MOST_INTERVALS = 100, 25_600
_USUAL_REFINEMENT, _REFINEMENT_FOR_THE_COST = 8, 4
_AGE_REFINEMENT, _MOST_AGE_INTERVALS, _MOST_CELLS = 4, 3200, 3200
_DEFAULT_STARTS = 4
# L-BFGS also takes the constrained problems that are too large for Newton, in many more and cheaper steps.
_USUAL_CAP, _USUAL_LBFGS_CAP = 5000, 50_000
# A Newton step costs the cube of the states and controls. Above the first number it is only the last resort.
_QUICK_FOR_NEWTON, _LARGEST_FOR_NEWTON = 32, 120
_MOST_QUICK_INTERVALS = 1000


def solve(
    problem: Problem,
    *,
    tolerance: float = 1e-4,
    intervals: int | None = None,
    starts: int | None = None,
    guess: Any = None,
    optimizer: Optimizer = None,
    max_iterations: int | None = None,
    stiff: bool | None = None,
) -> Solution:
    """Find the best controls. It composes with `jit`, `vmap` and `grad`.

    Derivatives of a solve that has not converged are NaN.

    Args:
        problem: what to solve.
        tolerance: the relative error allowed in the cost and in the constraints.
        intervals: solve on this grid and do not refine it. The result is then the optimum on that
            grid, and its `error` says how far that may be from the continuous one.
        starts: how many initial schedules to try: 4, or 1 if there is a guess. The first is mid-range.
        guess: controls for the first start, in any form that `simulate` takes.
        optimizer: `"spg"` (spectral projected gradient), `"lbfgs"` (bounded quasi-Newton), `"newton"` (interior
            point) or any optax optimiser. The default is SPG, and Newton where there are constraints or SPG is
            slow; with more than 32 states and controls it is L-BFGS, which with delays takes the place of SPG.
        max_iterations: the cap for each start, over all its grids: 5000, 20000 with delays, or 50000 for L-BFGS.
        stiff: whether to use an implicit solver. By default that happens if the explicit one runs
            out of steps, except under `jit` or `vmap`.
    """
    starts = (_DEFAULT_STARTS if guess is None else 1) if starts is None else starts
    require_problem(problem, "solve")
    given = None if guess is None else (GivenControls(problem, guess), None)
    stiffness = []

    def find(arguments: tuple[Problem, Guess]) -> tuple[Request, Optimum]:
        request = prepare(arguments[0], tolerance, intervals, starts, optimizer, max_iterations, stiff)
        request, found = optimum(request, arguments[1], stiff is None)
        stiffness.append(request.options.stiff)
        return request, trim_padding(found, arguments[0])

    arguments = untitled(problem), given
    found = differentiable(find)(arguments) if is_traced(arguments) else find(arguments)[1]
    return Solution(problem, found, stiffness[-1], float(tolerance))


def prepare(
    problem: Problem,
    tolerance: float = 1e-4,
    intervals: int | None = None,
    starts: int = _DEFAULT_STARTS,
    optimizer: Optimizer = None,
    max_iterations: int | None = None,
    stiff: bool | None = None,
) -> Request:
    """Check the options of `solve`, and choose what they leave open."""
    if not (problem.bounds or problem.choose or has_free_horizon(problem)):
        raise InputError(
            "The model has no controls, so there is nothing to choose. Add one, name a constant to choose, or use "
            "simulate."
        )
    if not has_cost(problem):
        raise InputError("The problem has no cost. Give a running cost, a terminal cost or both.")
    if not (optimizer in (None, "spg", "lbfgs", "newton") or isinstance(optimizer, optax.GradientTransformation)):
        raise InputError(f"optimizer must be 'spg', 'lbfgs', 'newton' or an optax optimiser, not {optimizer!r}.")
    tolerance = require_between("tolerance", tolerance, finest_tolerance(), 0.1)
    traced = is_traced(problem) or is_tracing()
    problem, is_planned = untitled(problem), has_plan(untitled(problem))
    require_moments_within(problem)
    require_sound_lags(problem)
    is_discrete = has_free_horizon(problem) and roles_of(problem).is_discrete
    require(problem, "solve", {TRACED_NEWTON: optimizer == "newton" and traced, DISCRETE_TIME: is_discrete})
    spare, switches = anchor_capacity(problem, traced), switch_capacity(problem)
    grid = first_grid(
        problem, _first_intervals(problem) if intervals is None else require_count("intervals", intervals, most=10**6)
    )
    size, exact = int(grid.count) + spare, has_exact_controls(problem)
    if needs_periodic_grid(problem) and intervals is None and problem.periods is None and not traced:
        lags = np.asarray(known_lags(problem))[lags_of(problem).of_controls]  # type: ignore[union-attr]
        grid = periodic_grid(lags / float(horizon_range(problem)[1]), int(grid.count))
    if intervals is None and not (is_planned and _needs_no_grid(problem)):
        # Unused room costs time in every iteration, and a traced search cannot come back for more.
        room = _USUAL_REFINEMENT if exact else _REFINEMENT_FOR_THE_COST
        room = room * (1 + (tolerance < 1e-5 or traced)) if has_free_steps(problem) else _AGE_REFINEMENT
        # Other periods, or another horizon, then mostly find their code compiled.
        size = room * (size if problem.periods is None else -(-size // 32) * 32)
    if is_planned:
        instants = spare * bool(problem.pulses or roles_of(problem).moments)
        size += instants + switches * int(kinds_of(problem).switched.sum())
    grid = pad_grid(grid, size)
    limits = [limit for table in (problem.bounds, problem.choose) for name in table for limit in table[name]]
    plain = [limit for limit in limits if isinstance(limit, np.ndarray | Array) and not is_traced(limit)]
    unbounded = not all(np.isfinite(limit).all() for limit in plain)
    bounded = not unbounded and len(plain) == len(limits)
    chosen = _default_optimizer(problem, unbounded, traced) if optimizer is None else optimizer
    usual = _USUAL_LBFGS_CAP if chosen == "lbfgs" else _USUAL_CAP * (1 + 3 * has_delays(problem))
    cap = usual if max_iterations is None else require_count("max_iterations", max_iterations, most=10**7)
    options = Options(
        optimizer=chosen,
        newton_may_retry=optimizer is None
        and chosen == "lbfgs"
        and _size(problem) <= _LARGEST_FOR_NEWTON
        and not has_delays(problem),
        bounded=bounded,
        aged=is_age_structured(problem),
        stiff=bool(stiff),
        refine=intervals is None,
        starts=require_count("starts", starts, most=1000),
        history=max(cap, usual),
        breakpoints=spare,
        switches=switches,
        step_capacity=StepCapacity.of(problem, _size(problem), size),
        most_intervals=_MOST_AGE_INTERVALS if is_age_structured(problem) else _MOST_INTERVALS,
    )
    return Request(Packed.of(problem), options, grid, known(tolerance), known(cap), known(exact))


def finest_tolerance() -> float:
    return 1e-10 if jax.config.read("jax_enable_x64") else 1e-4


def has_exact_controls(problem: Problem) -> bool:
    """Whether the grid is refined for the sake of the controls too."""
    return controls_of(problem).size <= MOST_EXACT_CONTROLS


def _size(problem: Problem) -> int:
    return states_of(problem).size + controls_of(problem).size + len(chosen_entries(problem))


def _default_optimizer(problem: Problem, unbounded: bool, traced: bool) -> Optimizer:
    """A traced search cannot come back for Newton, so it is the more ready to begin with it."""
    if is_age_structured(problem):
        return "spg"
    if has_delays(problem):
        return "lbfgs" if traced or _size(problem) > _QUICK_FOR_NEWTON else None
    if _size(problem) > (_LARGEST_FOR_NEWTON if traced and not problem._groups.arrays else _QUICK_FOR_NEWTON):
        return "lbfgs"
    has_constants = has_free_horizon(problem) or problem.choose or problem.on_off or any(p.when for p in problem.pulses)
    is_hard = problem.constraints or has_constants or unbounded or _starts_at_a_root(problem, traced)
    return "newton" if is_hard else None


@kernel
def _has_a_base_of_zero(problem: Problem) -> Array:
    system, switches = system_of(problem), switches_of(problem)
    inputs = [*system.numbers, problem.start, system.initial()[: system.size], idle_controls(problem)]
    bases = switches.program.run(inputs, [root.inputs[0] for root in switches.roots])
    return jnp.stack([jnp.any(base == 0) for base in bases]).any()


def _starts_at_a_root(problem: Problem, traced: bool) -> bool:
    """With no drug yet, c^n has no usable gradient. An interior-point method never stands there."""
    return bool(switches_of(untitled(problem)).roots and (traced or _has_a_base_of_zero(untitled(problem))))


def _needs_no_grid(problem: Problem) -> bool:
    """Whether no control and no constraint would gain by nodes between the anchors."""
    roles = roles_of(problem)
    is_watched = any(c.kind == "always" and not roles.is_sudden(c.name) for c in problem.constraints)
    is_watched |= any(pulse.when for pulse in problem.pulses)
    return roles.amounts >= set(problem.bounds) and (roles.is_discrete or not is_watched)


def _first_intervals(problem: Problem) -> int:
    """For an age-structured model, a number that puts the grid's nodes on its steps where it can."""
    model: Any = problem.model
    if roles_of(problem).is_discrete and _needs_no_grid(problem):
        return 1
    if not is_age_structured(problem) or is_traced(lengths := (horizon_range(problem)[1], model.max_age)):
        return FIRST_INTERVALS
    steps = int(np.ceil(model.cells * lengths[0] / lengths[1] - 1e-9))
    fitting = [steps // each for each in range(1, 33) if steps % each == 0 and steps // each >= FIRST_INTERVALS]
    return min(fitting, default=FIRST_INTERVALS)


def _known_search(request: Request, guess: Guess) -> Optimum:
    options = request.options
    is_quick = options.optimizer in (None, "spg") and not (
        options.switches or options.refine or options.stiff or options.aged or options.has_delays
    )
    if is_quick and request.grid.count <= _MOST_QUICK_INTERVALS and not is_drafting():
        # On one small grid the policy would take longer than its kernels, and is short enough to compile with them.
        found = traced_search(request.with_options(newton_takes_over=False), guess)
        if not found.used_newton:
            return found
    # An age grid or many groups make even a first solve long, and their code is no larger.
    has_many_groups = options.optimizer == "lbfgs" and bool(request.problem._groups.arrays)
    with drafts(is_drafting() and not (options.aged or has_many_groups)):
        return run_search(request, guess)


def optimum(request: Request, guess: Guess, may_stiffen: bool) -> tuple[Request, Optimum]:
    """Search. If that fails, search again with whichever may help: an implicit solver, more age cells or Newton."""
    if is_traced((request, guess)) or is_tracing():
        return request, traced_search(request, guess)
    found = _known_search(request, guess)
    code = found.status.code
    if code == Code.CONVERGED:
        return request, found
    problem = request.problem
    # With events, a mismatch is far likelier to be one that the steps missed.
    has_events = any(pulse.when for pulse in problem.pulses)
    steps_fail = code in (Code.TOO_MANY_STEPS, Code.LONG_LAG) or (
        code <= Code.INFEASIBLE and found.mismatch > MOST_MISMATCH * request.tolerance and not has_events
    )
    if code == Code.TOO_MANY_JUMPS and found.grid.plan is not None and (roomier := with_more_anchors(request)):
        return optimum(roomier, guess, may_stiffen)
    if is_age_structured(problem):
        model: Any = problem.model
        if code in (Code.BLOW_UP, Code.NOT_A_NUMBER) and may_stiffen and model.states:
            return optimum(request.with_options(stiff=True), guess, False)
        if steps_fail and code == Code.INACCURATE and request.options.refine and 2 * model.cells <= _MOST_CELLS:
            return optimum(
                request._replace(packed=Packed.of(problem.replace(cells=2 * model.cells))), guess, may_stiffen
            )
    elif steps_fail and may_stiffen and suits_implicit_steps(problem):
        return optimum(request.with_options(stiff=True), guess, False)
    elif request.options.newton_may_retry and (Code.INACCURATE <= code <= Code.INFEASIBLE or code == Code.NOT_A_NUMBER):
        return optimum(request.with_options(optimizer="newton", newton_may_retry=False), guess, may_stiffen)
    return request, found
