"""The verb `solve`."""

from typing import Any

import numpy as np

from ecojax.core.capabilities import SOLVE_PATHS
from ecojax.core.cells import refined
from ecojax.core.copies import with_fields
from ecojax.core.errors import require_between
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import states_of
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.core.values import is_traced
from ecojax.optimization import settings
from ecojax.optimization.candidates.capacity import with_more_anchors
from ecojax.optimization.candidates.setup import Optimizer, Request
from ecojax.optimization.candidates.starts import Guess, Guessed
from ecojax.optimization.derivative import differentiable
from ecojax.optimization.modes import first_modes, has_modes, with_modes
from ecojax.optimization.optimum import Optimum, trim_padding
from ecojax.optimization.request import prepare
from ecojax.optimization.search import Interrupted, run_search, traced_search
from ecojax.optimization.solution import Solution
from ecojax.optimization.transcription.nlp import OPTIMISER_FAILURES
from ecojax.optimization.under_noise import MOST_CVAR, require_smooth_paths, solve_with_noise
from ecojax.runtime.kernels import is_tracing
from ecojax.runtime.packing import Packed
from ecojax.runtime.xla import drafts, is_drafting
from ecojax.simulation.noisy.sampling import Sampling, require_no_sampling
from ecojax.simulation.noisy.simulate import require_paths
from ecojax.structure.controls import GivenControls
from ecojax.structure.noise import without_noise
from ecojax.systems.choose import (
    has_free_steps,
    seems_stiff,
    suits_implicit_steps,
)


def solve(
    problem: Problem,
    *,
    tolerance: float | None = None,
    intervals: int | None = None,
    starts: int | None = None,
    guess: Any = None,
    optimizer: Optimizer = None,
    max_iterations: int | None = None,
    stiff: bool | None = None,
    paths: int | None = None,
    seed: int | None = None,
    cvar: float | None = None,
) -> Any:
    """Find the best controls. It composes with `jit`, `vmap` and `grad`.

    It returns a `Solution`; or with noise a `NoisySolution`, which is the best fixed schedule for the mean cost.
    Derivatives of a solve that has not converged are NaN. Ctrl-C returns the best so far, if there is one, with the
    status `interrupted`.

    Args:
        problem: what to solve.
        tolerance: the relative error allowed in the cost and in the constraints: 1e-4, or 1e-3 with noise.
        intervals: solve on this grid and do not refine it. The result is then the optimum on that
            grid, and its `error` says how far that may be from the continuous one.
        starts: how many initial schedules to try. The first is mid-range, and the others are the best of many simple
            ones. By default there are 4, and more while they are cheap or find new optima; or 1 if there is a guess.
        guess: controls for the first start, in any form that `simulate` takes.
        optimizer: `"spg"` (spectral projected gradient), `"lbfgs"` (bounded quasi-Newton), `"newton"` (interior
            point) or any optax optimiser. The default is SPG, and Newton where there are constraints or SPG is
            slow; with more than 32 states and controls it is L-BFGS, which with delays takes the place of SPG.
        max_iterations: the cap for each start, over all its grids: 5000, 20000 with delays, or 50000 for L-BFGS.
        stiff: whether to use an implicit solver. By default that happens if the explicit one runs
            out of steps, except under `jit` or `vmap`.
        paths: with noise, how many fresh ones the result is judged on: 10000, or at most 1e8.
        seed: the random seed of all paths, which is 0 by default.
        cvar: with noise, a level such as 0.9, to optimise the mean of the worst 10% in place of the mean of all.
    """
    starts = 1 if starts is None and guess is not None else starts
    require_problem(problem, "solve")
    if problem._noise:
        unusable = dict(intervals=intervals, optimizer=optimizer, max_iterations=max_iterations, stiff=stiff or None)
        require_paths(problem, SOLVE_PATHS, guess, **unusable)
        require_smooth_paths(problem, SOLVE_PATHS)
        sampling, level = Sampling.of(paths, seed, tolerance), require_between("cvar", cvar or 0, 0, MOST_CVAR)
        plain = solve_to_the_end(without_noise(problem), starts=starts, guess=guess)
        with drafts(False):
            return solve_with_noise(problem, plain, sampling, level)
    require_no_sampling(paths=paths, seed=seed, cvar=cvar)
    tolerance = settings.TOLERANCE if tolerance is None else tolerance
    given = None if guess is None else Guessed(GivenControls(problem, guess))
    # Only arrays can be returned through a derivative's rule, so this leaves by the side.
    stiffness = []

    def find(arguments: tuple[Problem, Guess]) -> tuple[Request, Optimum]:
        request = prepare(arguments[0], tolerance, intervals, starts, optimizer, max_iterations, stiff)
        try:
            request, found = optimum(request, arguments[1], stiff is None)
        except Interrupted as stop:
            request, found = stop.request, stop.found
        stiffness.append(request.options.stiff)
        return request, trim_padding(found, arguments[0])

    arguments = untitled(problem), given
    found = differentiable(find)(arguments) if is_traced(arguments) else find(arguments)[1]
    return Solution(problem, found, stiffness[-1], float(tolerance))


def solve_to_the_end(problem: Problem, **options: Any) -> Solution:
    """Solve as one part of a longer task, which Ctrl-C must stop as a whole."""
    best = solve(problem, **options)
    if not is_traced(best.status.code) and best.status == "interrupted":
        raise KeyboardInterrupt
    return best


def _known_search(request: Request, guess: Guess) -> Optimum:
    """Search on numbers that are known, in whichever way answers soonest."""
    options = request.options
    is_quick = options.optimizer in (None, "spg") and not (
        options.switches or options.refine or options.stiff or options.has_cells or options.has_delays
    )
    if is_quick and request.grid.count <= settings.MOST_QUICK_INTERVALS and not is_drafting():
        # On one small grid the policy would take longer than its kernels, and is short enough to compile with them.
        found = traced_search(request.with_options(newton_takes_over=False), guess)
        # That code has no Newton's method, and only says that it was needed.
        if not found.used_newton:
            return found
    # With cells or many groups running takes far longer than compiling, so the code is worth optimising.
    has_many_groups = options.optimizer == "lbfgs" and bool(request.problem._groups.arrays)
    with drafts(is_drafting() and not (options.has_cells or has_many_groups)):
        return run_search(request, guess)


def _remedy(request: Request, found: Optimum, may_stiffen: bool) -> Request | None:
    """Return what to search with after a failure: more anchors, implicit steps, more cells or Newton's method."""
    problem, options, code = request.problem, request.options, found.status.code
    if code == Code.TOO_MANY_JUMPS and found.grid.plan is not None:
        return with_more_anchors(request)
    # With events, a mismatch is far likelier to be one that the steps missed.
    steps_disagree = code in OPTIMISER_FAILURES and bool(found.mismatch > settings.MOST_MISMATCH * request.tolerance)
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


def _with_code(found: Optimum, code: Code) -> Status:
    return with_fields(found.status, code=np.int64(code))


def _across_thresholds(request: Request, guess: Guess, refused: Optimum) -> Optimum:
    """Search again with a mode for each threshold. The answer stands if the problem itself bears out its cost."""
    problem, options, tolerance = request.problem, request.options, float(request.tolerance)
    modes, count = first_modes(problem), states_of(problem).size
    intervals = None if options.refine else int(request.grid.count)
    starts = options.starts if options.starts == options.most_starts else None
    hybrid = prepare(with_modes(problem, modes), tolerance, intervals, starts, stiff=options.stiff)
    hybrid = hybrid._replace(max_iterations=request.max_iterations, exact_controls=request.exact_controls)
    try:
        found = optimum(hybrid, guess if isinstance(guess, Guessed) else None, not options.stiff)[1]
    except Interrupted:
        raise Interrupted(request, refused._replace(status=_with_code(refused, Code.INTERRUPTED))) from None
    if not found.status.ok:
        return refused
    course, baseline, maxima = found.course.first_states(count), found.baseline[:, :count], found.maxima[:count]
    found = found._replace(course=course, baseline=baseline, maxima=maxima, modes=modes)
    found = found._replace(status=_with_code(refused, Code.CONVERGED))
    best = Solution(problem, trim_padding(found, problem), options.stiff, tolerance)
    gap = abs(best._simulated(best.problem, best.controls).cost - found.cost)
    return found if gap <= tolerance * found.cost_size else refused


def optimum(request: Request, guess: Guess, may_stiffen: bool) -> tuple[Request, Optimum]:
    """Search, and search again while that fails and has a remedy. Return the last request too."""
    if is_traced((request, guess)) or is_tracing():
        return request, traced_search(request, guess)
    problem = request.problem
    stiffens = may_stiffen and not request.options.stiff and seems_stiff(problem, Code.TOO_MANY_STEPS)
    curable = (Code.TOO_MANY_STEPS,) * stiffens + (Code.THRESHOLD,) * has_modes(problem)
    found = _known_search(request.with_options(curable=curable), guess)
    if found.status.code == Code.THRESHOLD and Code.THRESHOLD in curable:
        return request, _across_thresholds(request, guess, found)
    better = None if found.status.ok else _remedy(request, found, may_stiffen)
    return (request, found) if better is None else optimum(better, guess, may_stiffen)
