"""The first step of a search: optimise from each start on the first grid, and keep the best."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core import progress
from ecojax.core.status import Code
from ecojax.events.pulses import Log
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import calibrate
from ecojax.optimization.candidates.candidate import Candidate, NodeMotion, beats, distinct_costs, update_incumbent
from ecojax.optimization.candidates.forward_dp import programmed_decisions, suits_dynamic_programming
from ecojax.optimization.candidates.replay import Replay, log_capacity
from ecojax.optimization.candidates.scaling import units_for
from ecojax.optimization.candidates.screening import (
    Screen,
    beat_the_best,
    can_screen,
    next_schedule,
    simulate_all,
    unscreened,
    visit,
)
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.candidates.starts import make_milder, scan_constants
from ecojax.optimization.flow import branch, choose, repeat
from ecojax.optimization.local.moving_nodes import optimise_event_count, optimise_start
from ecojax.optimization.local.regridding import first_timing, regrid_start
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.nlp import DUPLICATE, Effort, Iterate, Nlp, Scales, is_one_of


def blank_candidate(setup: Setup, grid: Grid) -> Candidate:
    """Return a candidate of the right shape, on which nothing has been tried."""
    request, dims, space, xp = setup.request, setup.dims, setup.space, setup.xp
    units = units_for(space, setup.sizes)
    capacity, rows, conditions = grid.spans.size, len(dims.blocks), sum(space.kinds.conditional)

    def full(value: float, *shape: int) -> Array:
        return xp.full(shape, value, dtype=units.dtype)

    zero, no, none = full(0), xp.asarray(False), xp.asarray(0)
    if setup.options.refine and not (space.ramps or setup.has_periods):
        grid = grid._replace(slopes=full(0, capacity, space.controls))
    # Anchors that move have no one grid, and the times of events need the finer steps.
    step = request.grid.widths.max() / (1 + bool(conditions)) if dims.nodes_move else grid.widths.max()
    step, scales = (
        xp.minimum(step, setup.longest_step),
        Scales(units, full(1), zero, full(1, rows), full(1, rows), full(0, rows)),
    )
    nlp = Nlp(request.packed, grid, step, scales, request.tolerance, setup.options.stiff)
    if setup.options.stiff and dims.steps_are_free and not (dims.has_plan or setup.options.has_delays):
        nlp = nlp.replace(local_steps=full(1, capacity))
    iterate = Iterate(
        decisions=full(0, capacity, space.width),
        path_multipliers=full(0, capacity, dims.path_rows),
        final_multipliers=full(0, rows - dims.path_rows),
        costates=full(np.nan, capacity + 1, dims.values + dims.held),
        gradient=full(np.nan, capacity, space.width),
        residual=full(np.nan),
        rounding=zero,
        code=xp.asarray(int(Code.MAX_ITERATIONS)),
        iterations=none,
        history=full(np.nan, setup.options.history, 2),
    )
    nothing = Replay(
        values=full(0, capacity + 1, dims.values),
        cost=zero,
        terminal_cost=zero,
        violations=full(0, rows),
        maxima=full(0, dims.series),
        code=xp.asarray(int(Code.NOT_A_NUMBER)),
        time=zero,
        subject=none,
        jumped=no,
        least_cost_size=zero,
        varying_cost=zero,
        limits=full(0, rows),
        term_sizes=full(0, rows),
    )
    if conditions:
        log = Log.empty(full(np.nan, log_capacity(grid)), dims.pulse_count, dims.states, space.controls)
        nothing = nothing._replace(log=log, excesses=full(0, capacity + 1, conditions))
    motion = NodeMotion(no, no, first_timing(setup, units[space.first_chosen :])) if dims.nodes_move else None
    needs_newton = xp.asarray(setup.strategy.first_order is None)
    blank = Candidate(nlp, iterate, nothing, full(np.inf), zero, needs_newton, no, no, motion)
    return blank.with_nlp(step_capacity=setup.options.step_capacity)


def _calibrate_start(setup: Setup, start: Candidate, least_cost: Array) -> Candidate:
    """Calibrate a start. One that cannot be simulated is made milder."""

    def attempt(state: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        (candidate, attempts), decisions = state, state[0].iterate.decisions
        decisions = branch(attempts > 0, lambda: make_milder(setup.space, decisions), decisions)
        candidate = candidate.with_iterate(decisions=decisions)
        candidate = regrid_start(setup, candidate) if setup.dims.nodes_move else candidate
        return calibrate(setup, candidate, least_cost=least_cost), attempts + 1

    def is_worth_another(state: tuple[Candidate, Array]) -> Array:
        replayed, attempts = state[0].replay, state[1]
        # Milder controls do not cure stiffness. A singularity may lie beyond a constraint, or beyond a shorter horizon.
        has_strayed = (replayed.violations[: setup.dims.path_rows] > 0).any()
        curable = ~is_one_of(replayed.code, Code.TOO_MANY_STEPS) | setup.space.free_horizon | has_strayed
        return (attempts == 0) | (~replayed.completed & curable & (attempts <= settings.RETREATS))

    return repeat(is_worth_another, attempt, (start, start.xp.asarray(0)))[0]


class Starts(NamedTuple):
    """The best start, the signed cost that each has converged to or NaN, how many have been tried, and which won.

    The `iterations` and the `work` are those of all the starts. One of them may have been `programmed`.
    """

    best: Candidate
    incumbent: Candidate
    costs: Float[Array, " starts"]
    tried: Int[Array, ""]
    winner: Int[Array, ""]
    screen: Screen
    iterations: Int[Array, ""]
    work: Scalar
    programmed: Bool[Array, ""]


def _work_of(setup: Setup, found: Candidate) -> Scalar:
    """Return about what a start has cost, in gradients of one state over one step."""
    steps = found.xp.maximum(found.nlp.grid.count, 1 / found.nlp.step)
    is_dear = found.needs_newton | setup.options.stiff
    return found.iterate.iterations * steps * setup.dims.values * found.xp.where(is_dear, settings.WORK_OF_NEWTON, 1)


def _start_from(setup: Setup, blank: Candidate, starts: Starts, decisions: Array) -> Candidate:
    """Return a start at these decisions, with scales and a step of its own, or with the best one's."""
    dims, best, is_first, xp = setup.dims, starts.best, starts.tried == 0, blank.xp
    start = blank.with_iterate(decisions=decisions)._replace(needs_newton=best.needs_newton)
    if dims.nodes_move and setup.space.choices.size:
        start = branch(~is_first, lambda: scan_constants(setup, start, starts.tried), start)
    # SPG within bounds hardly minds its scales, so a later start saves a replay by borrowing them.
    is_plain = not (dims.blocks or dims.has_thresholds or dims.nodes_move or setup.space.choices.size)
    lower, upper = setup.space.box()
    borrows = best.converged & ~best.needs_newton & is_plain & (best.nlp.scales.decisions == upper - lower).all()
    borrowing = start._replace(nlp=best.nlp, replay=best.replay, is_borrowing=xp.asarray(True))
    # A start that costs next to nothing by chance would otherwise be given needlessly short steps.
    least_cost = best.replay.completed * best.nlp.scales.cost
    return branch(~borrows, lambda: _calibrate_start(setup, start, least_cost), borrowing)


def _count_optima(starts: Starts) -> Array:
    best = starts.best
    return best.xp.isfinite(distinct_costs(starts.costs, best.nlp.scales.cost, best.nlp.tolerance)).sum()


def _is_worth_programming(setup: Setup, starts: Starts) -> Array:
    return ~starts.programmed & (_count_optima(starts) > 1) & suits_dynamic_programming(setup)


def _is_worth_another(setup: Setup, starts: Starts) -> Array:
    """Return whether to go on: for so many starts to each optimum, while they are cheap, or if a schedule beats all."""
    best, options = starts.best, setup.options
    failed = starts.tried - best.xp.isfinite(starts.costs).sum()
    is_blind = can_screen(setup) & best.xp.isinf(starts.screen.costs).all() & (failed < settings.FAILED_STARTS)
    due = best.xp.maximum(options.starts * _count_optima(starts), is_blind * settings.BLIND_STARTS)
    wanted = starts.tried < best.xp.maximum(options.starts, due * (starts.iterations < settings.ITERATIONS_OF_STARTS))
    wanted |= best.converged & (starts.work < settings.WORK_OF_CHEAP_STARTS)
    wanted |= beat_the_best(starts.screen, best).any() | _is_worth_programming(setup, starts)
    return wanted & ~is_one_of(best.code, *options.curable) & (starts.tried < options.most_starts)


def multistart(setup: Setup, blank: Candidate, guess: Array | None) -> Starts:
    """Optimise from each start. Where conditions set pulses off, then try the best with fewer or more of them."""
    xp, count, none = blank.xp, setup.options.most_starts, blank.xp.asarray(0)
    # On a grid that the user chose there is no later one on which to go on.
    cold = Effort.cold(blank.iterate, settings.NEWTON_STEPS if setup.options.refine else setup.request.max_iterations)

    def try_next(starts: Starts) -> Starts:
        best, screen, is_first = starts.best, starts.screen, starts.tried == 0
        place = next_schedule(screen, best, explores=(starts.tried % 2 == 0) & ~is_first & can_screen(setup))
        decisions = screen.schedules.one(place).decisions(setup.space, blank.nlp.grid)
        decisions = decisions if guess is None else choose(is_first, guess, decisions)
        programmes = _is_worth_programming(setup, starts)
        if count > 2 and suits_dynamic_programming(setup):
            decisions = branch(programmes, lambda: programmed_decisions(setup, best), decisions)
        start = _start_from(setup, blank, starts, decisions)
        effort = cold._replace(
            last=xp.where(xp.isfinite(starts.costs).any(), settings.NEWTON_STEPS_OF_A_CHALLENGER, cold.last),
            knows_an_optimum=best.converged & (not setup.dims.nodes_move),
            known_optimum=best.iterate.decisions,
        )
        with progress.stage("start {}", starts.tried + 1):
            found = optimise_start(setup, start, effort)
        dearest = xp.where(is_first, np.inf, settings.DEAREST_START * starts.work / xp.maximum(starts.tried, 1))
        work = starts.work + xp.minimum(_work_of(setup, found), dearest).astype(starts.work.dtype)
        iterations = starts.iterations + found.iterate.iterations
        incumbent = update_incumbent(starts.incumbent, start, found)
        found = choose(found.iterate.ended(DUPLICATE), best, found)
        if setup.dims.has_thresholds:
            # The optimiser is blind to what a start gains by crossing one, and may have thrown that away.
            untouched = start._replace(is_unoptimised=xp.asarray(True))
            found = choose(start.replay.jumped & beats(untouched, found), untouched, found)
        if count > 1:
            if can_screen(setup):
                goes_on = is_first & ~is_one_of(found.code, *setup.options.curable)
                screen = branch(goes_on, lambda: simulate_all(setup, found), screen)
            is_simple = ~programmes & (~is_first | (guess is None))
            is_tried = screen.is_tried | ((xp.arange(screen.ranks.size) == place) & is_simple)
            screen = visit(setup, visit(setup, screen, start), found)._replace(is_tried=is_tried)
        best, winner = choose(is_first | beats(found, best), (found, starts.tried), (best, starts.winner))
        setup.keep(best)
        costs, best = found.record_cost(starts.costs, starts.tried), best._replace(needs_newton=found.needs_newton)
        return Starts(
            best, incumbent, costs, starts.tried + 1, winner, screen, iterations, work, starts.programmed | programmes
        )

    unknown, zero = xp.full(count, np.nan, dtype=blank.step_error.dtype), xp.zeros_like(blank.step_error)
    untried = Starts(blank, blank, unknown, none, none, unscreened(setup, setup.sizes), none, zero, xp.asarray(False))
    starts = repeat(lambda starts: _is_worth_another(setup, starts), try_next, untried)
    if not any(setup.space.kinds.conditional):
        return starts
    best, incumbent = optimise_event_count(setup, starts.best, starts.incumbent)
    return starts._replace(best=best, incumbent=incumbent)
