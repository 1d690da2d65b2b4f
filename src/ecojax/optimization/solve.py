"""The verb `solve`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ecojax.core.capabilities import DISCRETE_TIME, TRACED_NEWTON, require
from ecojax.core.cells import has_cells, refined
from ecojax.core.choices import chosen_entries
from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import controls_of, has_cost, has_free_horizon, horizon_range, idle_controls, states_of
from ecojax.core.stamping import untitled
from ecojax.core.status import Code
from ecojax.core.values import is_traced
from ecojax.events.pulses import require_moments_within
from ecojax.optimization import settings
from ecojax.optimization.candidates.capacity import anchor_capacity, switch_capacity, with_more_anchors
from ecojax.optimization.candidates.setup import Optimizer, Options, Request
from ecojax.optimization.candidates.starts import Guess
from ecojax.optimization.derivative import differentiable
from ecojax.optimization.flow import known
from ecojax.optimization.mesh.review import MOST_EXACT_CONTROLS
from ecojax.optimization.optimum import Optimum, trim_padding
from ecojax.optimization.search import run_search, traced_search
from ecojax.optimization.solution import Solution
from ecojax.optimization.transcription.grid import first_grid, pad_grid, periodic_grid
from ecojax.optimization.transcription.layout import has_plan, kinds_of, needs_periodic_grid
from ecojax.optimization.transcription.nlp import OPTIMISER_FAILURES
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.runtime.kernels import is_tracing, kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.xla import drafts, is_drafting
from ecojax.structure.controls import GivenControls
from ecojax.structure.lags import known_lags, lags_of, require_sound_lags
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import (
    equations_of,
    has_free_steps,
    is_age_structured,
    seems_stiff,
    suits_implicit_steps,
    system_of,
)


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
    starts = (settings.STARTS if guess is None else 1) if starts is None else starts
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
    starts: int = settings.STARTS,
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
        # Unused capacity costs time in every iteration, and a traced search cannot come back for more.
        growth = settings.REFINEMENT if exact and has_free_steps(problem) else settings.REFINEMENT_FOR_THE_COST
        growth *= 2 if (tolerance < 1e-5 or traced) and has_free_steps(problem) else 1
        # Other periods, or another horizon, then mostly find their code compiled.
        size = growth * (size if problem.periods is None else -(-size // 32) * 32)
    if is_planned:
        instants = spare * bool(problem.pulses or roles_of(problem).moments)
        size += instants + switches * int(kinds_of(problem).switched.sum())
    grid = pad_grid(grid, size)
    limits = [limit for table in (problem.bounds, problem.choose) for name in table for limit in table[name]]
    plain = [limit for limit in limits if isinstance(limit, np.ndarray | Array) and not is_traced(limit)]
    unbounded = not all(np.isfinite(limit).all() for limit in plain)
    bounded = not unbounded and len(plain) == len(limits)
    chosen = _default_optimizer(problem, unbounded, traced) if optimizer is None else optimizer
    usual = settings.LBFGS_ITERATIONS if chosen == "lbfgs" else settings.ITERATIONS * (1 + 3 * has_delays(problem))
    cap = usual if max_iterations is None else require_count("max_iterations", max_iterations, most=10**7)
    suits_newton = _size(problem) <= settings.LARGEST_FOR_NEWTON and not has_delays(problem)
    options = Options(
        optimizer=chosen,
        newton_may_retry=optimizer is None and chosen == "lbfgs" and suits_newton,
        bounded=bounded,
        has_cells=has_cells(problem),
        stiff=bool(stiff),
        refine=intervals is None,
        starts=require_count("starts", starts, most=1000),
        history=max(cap, usual),
        breakpoints=spare,
        switches=switches,
        step_capacity=StepCapacity.of(problem, _size(problem), size),
        most_intervals=settings.MOST_INTERVALS if has_free_steps(problem) else settings.MOST_INTERVALS_ON_CELLS,
    )
    return Request(Packed.of(problem), options, grid, known(tolerance), known(cap), known(exact))


def finest_tolerance() -> float:
    return 1e-10 if jax.config.read("jax_enable_x64") else 1e-4


def has_exact_controls(problem: Problem) -> bool:
    """Return whether the grid is refined for the sake of the controls too."""
    return controls_of(problem).size <= MOST_EXACT_CONTROLS


def _size(problem: Problem) -> int:
    states = equations_of(problem).size if has_cells(problem) else states_of(problem).size
    return states + controls_of(problem).size + len(chosen_entries(problem))


def _default_optimizer(problem: Problem, unbounded: bool, traced: bool) -> Optimizer:
    """Return the optimiser to begin with. A traced search cannot come back for Newton, so it is readier to start so."""
    if not has_free_steps(problem):
        return "spg"
    if has_delays(problem):
        return "lbfgs" if traced or _size(problem) > settings.QUICK_FOR_NEWTON else None
    if _size(problem) > (
        settings.LARGEST_FOR_NEWTON if traced and not problem._groups.arrays else settings.QUICK_FOR_NEWTON
    ):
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
    """Return whether a root is taken of 0, as in c^n before any dose. Only an interior-point method keeps off that."""
    return bool(switches_of(untitled(problem)).roots and (traced or _has_a_base_of_zero(untitled(problem))))


def _needs_no_grid(problem: Problem) -> bool:
    """Return whether no control and no constraint would gain by nodes between the anchors."""
    roles = roles_of(problem)
    is_watched = any(c.kind == "always" and not roles.is_sudden(c.name) for c in problem.constraints)
    is_watched |= any(pulse.when for pulse in problem.pulses)
    return roles.amounts >= set(problem.bounds) and (roles.is_discrete or not is_watched)


def _first_intervals(problem: Problem) -> int:
    """Return the size of the first grid. An age-structured model's nodes are put on its steps where they can be."""
    model: Any = problem.model
    if roles_of(problem).is_discrete and _needs_no_grid(problem):
        return 1
    if not is_age_structured(problem) or is_traced(lengths := (horizon_range(problem)[1], model.max_age)):
        return settings.FIRST_INTERVALS
    steps = int(np.ceil(model.cells * lengths[0] / lengths[1] - 1e-9))
    fitting = [
        steps // each for each in range(1, 33) if steps % each == 0 and steps // each >= settings.FIRST_INTERVALS
    ]
    return min(fitting, default=settings.FIRST_INTERVALS)


def _known_search(request: Request, guess: Guess) -> Optimum:
    options = request.options
    is_quick = options.optimizer in (None, "spg") and not (
        options.switches or options.refine or options.stiff or options.has_cells or options.has_delays
    )
    if is_quick and request.grid.count <= settings.MOST_QUICK_INTERVALS and not is_drafting():
        # On one small grid the policy would take longer than its kernels, and is short enough to compile with them.
        found = traced_search(request.with_options(newton_takes_over=False), guess)
        if not found.used_newton:
            return found
    # Cells or many groups make even a first solve long, and their code is no larger.
    has_many_groups = options.optimizer == "lbfgs" and bool(request.problem._groups.arrays)
    with drafts(is_drafting() and not (options.has_cells or has_many_groups)):
        return run_search(request, guess)


def _remedy(request: Request, found: Optimum, may_stiffen: bool) -> Request | None:
    """Return what to search with after a failure: more anchors, implicit steps, more cells or Newton's method."""
    problem, options, code = request.problem, request.options, found.status.code
    if code == Code.TOO_MANY_JUMPS and found.grid.plan is not None:
        return with_more_anchors(request)
    # With events, a mismatch is far likelier to be one that the steps missed.
    steps_disagree = code in OPTIMISER_FAILURES and found.mismatch > settings.MOST_MISMATCH * request.tolerance
    steps_disagree = steps_disagree and not any(pulse.when for pulse in problem.pulses)
    are_too_long = steps_disagree and has_free_steps(problem) and suits_implicit_steps(problem)
    if may_stiffen and not options.stiff and (are_too_long or seems_stiff(problem, code)):
        return request.with_options(stiff=True)
    if (
        steps_disagree
        and code == Code.INACCURATE
        and options.refine
        and (finer := refined(problem, settings.MOST_CELLS))
    ):
        return request._replace(packed=Packed.of(finer))
    if options.newton_may_retry and code in (*OPTIMISER_FAILURES, Code.NOT_A_NUMBER):
        return request.with_options(optimizer="newton", newton_may_retry=False)
    return None


def optimum(request: Request, guess: Guess, may_stiffen: bool) -> tuple[Request, Optimum]:
    """Search, and search again while that fails and has a remedy. Return the last request too."""
    if is_traced((request, guess)) or is_tracing():
        return request, traced_search(request, guess)
    found = _known_search(request, guess)
    better = None if found.status.ok else _remedy(request, found, may_stiffen)
    return (request, found) if better is None else optimum(better, guess, may_stiffen)
