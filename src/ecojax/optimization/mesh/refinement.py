"""Finer grids, until the cost is within the tolerance and then until the controls are."""

from typing import NamedTuple

from jax import Array

from ecojax.core import progress
from ecojax.core.status import Code
from ecojax.optimization.candidates.calibration import Candidate, price_of_clearances, ramps_of, relative_violation
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, is_known, namespace, repeat
from ecojax.optimization.local.moving_nodes import optimise_moving_nodes
from ecojax.optimization.mesh.review import (
    Review,
    control_tolerance,
    lie_flat,
    losses_at_switches,
    on_finer_grid,
    review,
    wanted_subdivision,
)
from ecojax.optimization.transcription.grid import Subdivision, halving
from ecojax.optimization.transcription.nlp import Effort

# The error is taken as this many times the last change in the cost, until two changes show how fast they shrink.
_DISTRUST = 10.0
# A finer grid may cure a failure, such as a constraint that coarse controls cannot meet. After so many it has not.
_FAILED_GRIDS = 3
# A violation this large is a failure, whatever the optimiser says of its own nodes.
_GROSS_VIOLATION = 0.05
# The cost is settled by then, so the controls get a limited number of grids, Newton steps and intervals.
_GRIDS_FOR_CONTROLS, _STEPS_FOR_CONTROLS, _INTERVALS_FOR_CONTROLS = 6, 200, 6400
# With delays each jump has echoes, and a Newton step costs up to the cube of the intervals.
_INTERVALS_WITH_DELAYS = 700
_NEWTON_STEPS = 500
_FIRST_POLISH, _FINEST_POLISH = 0.1, 1e-5
# Larger arrays need new code, so they grow by much at once.
_GROWTH = 4
# For anchors that move into the horizon.
_SPARE_NODES = 8
# In tolerances, a gap between two costs that is more than the errors of both.
_CLEARLY = 3
# A guess that costs this share more than the schedule that it was drawn from has taken another path.
_STRAYED = 1e-3


class Refinement(NamedTuple):
    """An optimum, with the estimates that its grids have given.

    Attributes:
        review: of its controls, unless they are held for periods.
        change: the relative change in the cost when every interval was last halved.
        grid_error: the relative error that the grid leaves in the cost.
        failures: on how many grids in a row the optimiser has failed.
        extra_grids: how many have been made for the controls alone.
    """

    best: Candidate
    review: Review | None
    change: Array
    grid_error: Array
    failures: Array
    extra_grids: Array
    polish: Array

    @property
    def error(self) -> Array:
        return self.best.mismatch + self.grid_error + (0 if self.review is None else self.review.gains.sum())

    @property
    def is_accurate(self) -> Array:
        tolerance = self.best.nlp.tolerance
        return self.best.converged & (self.error <= tolerance) & (self.best.violation <= tolerance)


class _Plan(NamedTuple):
    """The next grid, and whether to go on to it."""

    state: Refinement
    cuts: Subdivision
    follows_review: Array
    wanted: Array


def _has_failed(candidate: Candidate) -> Array:
    return ~candidate.converged | (candidate.violation >= _GROSS_VIOLATION)


def _planned(setup: Setup, state: Refinement) -> _Plan:
    best, xp = state.best, namespace(state.change)
    grid, tolerance, accurate = best.nlp.grid, best.nlp.tolerance, state.is_accurate
    room = max(setup.options.most_intervals * is_known(grid.count), grid.spans.size)
    can_go_on = (best.iterate.iterations < setup.request.max_iterations) & ~best.replay.jumped
    can_go_on &= (best.iterate.code != int(Code.UNBOUNDED)) & (best.iterate.code != int(Code.TOO_MANY_JUMPS))
    # If the steps are at fault, no grid will help.
    for_cost = ~accurate & (state.failures < _FAILED_GRIDS) & best.steps_suffice & (2 * grid.count <= room)
    if state.review is None:
        return _Plan(state, halving(grid), xp.asarray(False), can_go_on & for_cost)

    # On its bounds a control is exact already, unless a constraint must be watched more closely there.
    improvable = (state.review.controls.sides == 0).any(axis=1) | (state.review.gains > 0)
    improvable |= xp.isinf(state.change) | (setup.structure.path_rows > 0)
    cuts = wanted_subdivision(state.review, ~accurate & improvable)
    cuts = cuts._replace(pieces=xp.maximum(cuts.pieces, grid.used[: cuts.pieces.size]))
    count = cuts.pieces.sum()
    usable = best.converged & setup.request.exact_controls & setup.structure.steps_are_free
    usable &= not setup.structure.is_periodic
    usable &= count <= min(room, max(_INTERVALS_FOR_CONTROLS, grid.spans.size))
    unpolished = (state.review.stopping_error > control_tolerance(tolerance) / 3) & (state.polish > _FINEST_POLISH)
    for_controls = accurate & usable & (state.extra_grids < _GRIDS_FOR_CONTROLS) & ((count > grid.count) | unpolished)
    if best.nlp.has_delays:
        for_controls &= count <= _INTERVALS_WITH_DELAYS
    return _Plan(state, choose(usable, cuts, halving(grid)), best.converged, can_go_on & (for_cost | for_controls))


def _capacity(setup: Setup, plan: _Plan) -> int:
    capacity = plan.state.best.nlp.grid.spans.size
    while is_known(plan.cuts.pieces) and capacity < plan.cuts.pieces.sum() + _SPARE_NODES * setup.structure.moves:
        capacity *= _GROWTH
    return capacity


def _next_polish(state: Refinement) -> Array:
    if state.review is None:
        return state.polish
    xp, best = namespace(state.polish), state.best
    wanted = control_tolerance(best.nlp.tolerance) / 10
    enough = best.iterate.residual / best.nlp.stationarity * wanted / xp.maximum(state.review.stopping_error, 1e-30)
    return xp.where(state.review.stopping_error > wanted, xp.clip(enough, _FINEST_POLISH, state.polish), state.polish)


def _guess(setup: Setup, plan: _Plan) -> tuple[Candidate, Array]:
    """Return the coarse optimum on the finer grid, with its Lagrangian there.

    The reconstructed controls are mostly the better start. But unstable dynamics can turn their small difference into
    another path altogether, which leads to another optimum.
    """
    coarse, review = plan.state.best, plan.state.review

    def from_lines(nodes: Array, opening: Array, closing: Array) -> tuple[Candidate, Array]:
        guess = on_finer_grid(setup, coarse, nodes, (opening, closing), plan.cuts, _capacity(setup, plan))
        return guess, guess.by_fixed_steps().lagrangian

    own = coarse.nlp.grid.nodes, *ramps_of(setup, coarse.nlp, coarse.iterate.decisions)[:2]
    if review is None:
        return from_lines(*own)
    shape = review.controls
    smoothed = own[0] if setup.structure.is_periodic else shape.nodes, shape.opening, shape.closing
    found = from_lines(*choose(plan.follows_review, smoothed, own))
    has_strayed = found[1] > coarse.lagrangian + _STRAYED * coarse.nlp.scales.cost
    return branch(plan.follows_review & has_strayed, lambda: from_lines(*own), found)


def _refined_once(setup: Setup, plan: _Plan) -> Refinement:
    state, coarse, xp = plan.state, plan.state.best, namespace(plan.wanted)
    guess, predicted = _guess(setup, plan)

    was_accurate = state.is_accurate
    polish = xp.where(setup.request.exact_controls, _next_polish(state), 1.0)
    last_chance = state.failures + 1 >= _FAILED_GRIDS
    steps = xp.where(
        was_accurate, _STEPS_FOR_CONTROLS, xp.where(last_chance, setup.request.max_iterations, _NEWTON_STEPS)
    )
    with progress.stage("refining to {} intervals", guess.nlp.grid.count):
        fine = optimise_moving_nodes(
            setup, guess, Effort(coarse.converged, steps, polish, xp.nan * guess.iterate.decisions)
        )

    # The guess is the coarse optimum, and often a better schedule than that, so it shows best what halving gained.
    # That hides the error of a staircase, though, which the guess has too.
    change = xp.abs(fine.replay.cost - coarse.replay.cost)
    change = change if lie_flat(setup) else xp.fmin(change, xp.abs(fine.lagrangian - predicted))
    change = xp.where(fine.converged & coarse.converged, change / fine.nlp.scales.cost, xp.inf)
    # The changes still to come sum to a geometric series, once two have shown that they shrink.
    ratio = change / state.change
    shrinks = xp.isfinite(state.change) & (ratio < 1)
    grid_error = change * xp.where(shrinks, xp.clip(ratio / (1 - ratio), 1, _DISTRUST), _DISTRUST)
    refined = Refinement(
        fine,
        None if state.review is None else review(setup, fine, guess.iterate.decisions),
        xp.where(was_accurate, xp.maximum(state.change, change), change),
        xp.where(was_accurate, xp.maximum(state.grid_error, change), grid_error + fine.nlp.replay_rtol),
        xp.where(_has_failed(fine), state.failures + 1, 0),
        state.extra_grids + was_accurate,
        polish,
    )
    if state.review is not None and refined.review is not None:
        # Controls that chatter get no better on any grid.
        stuck = refined.review.error > xp.maximum(state.review.error / 2, control_tolerance(fine.nlp.tolerance))
        refined = refined._replace(extra_grids=refined.extra_grids + (was_accurate & stuck))
    # An answer that was good enough is not given up for one that failed, or for a worse local optimum.
    is_worse = fine.lagrangian > coarse.lagrangian + _CLEARLY * fine.nlp.tolerance * fine.nlp.scales.cost
    lost = was_accurate & (~fine.converged | ~fine.steps_suffice | (is_worse & (not setup.structure.path_rows)))
    return choose(lost, state._replace(extra_grids=xp.asarray(_GRIDS_FOR_CONTROLS)), refined)


def _is_exact(setup: Setup) -> bool:
    """Whether the grid limits neither the controls nor where the constraints are enforced."""
    structure = setup.structure
    is_watched = structure.path_rows > structure.rows_in("at_pulses").size and not structure.is_discrete
    return bool(setup.stepwise.all()) and not is_watched


def _refined(setup: Setup, best: Candidate) -> Refinement:
    xp = namespace(best.mismatch)
    unknown = xp.full_like(best.mismatch, xp.inf)
    first_review = review(setup, best, best.iterate.decisions) if setup.has_arcs else None
    grid_error = 0 * best.nlp.tolerance + best.nlp.replay_rtol if _is_exact(setup) else unknown
    failures = _has_failed(best).astype(int)
    state = Refinement(
        best, first_review, unknown, grid_error, failures, xp.asarray(0), xp.full_like(unknown, _FIRST_POLISH)
    )
    plan = _planned(setup, state)
    return repeat(lambda plan: plan.wanted, lambda plan: _planned(setup, _refined_once(setup, plan)), plan).state


def _unrefined(setup: Setup, best: Candidate) -> Refinement:
    """On the grid that the user chose. Its error is estimated from the nearest decisions on one twice as coarse."""
    xp, grid, decisions = namespace(best.mismatch), best.nlp.grid, best.iterate.decisions
    if not (setup.space.ramps or setup.has_periods):
        index = xp.arange(len(decisions))
        partner = xp.minimum(index ^ 1, grid.count - 1)
        constants = decisions[:, setup.space.first_constant :]
        pairs = (index < grid.count) & ~grid.is_pinned[index | 1]
        decisions = xp.where(pairs[:, None], (decisions + decisions[partner]) / 2, decisions)
        decisions = setup.space.columns(decisions[:, : setup.space.controls], constants)
    coarser = best.by_fixed_steps(decisions)
    # The error falls with the square of the width, so the coarser grid's is four times this one's.
    grid_error = xp.abs(coarser.lagrangian - best.lagrangian) / (3 * best.nlp.scales.cost)
    if setup.has_arcs:
        grid_error = xp.maximum(grid_error, losses_at_switches(setup, best).sum())
    # With fewer than two intervals to a season, no coarser grid tells what a finer one would gain.
    tells = (grid.count > 1) & (grid.widths.max() < xp.pi * setup.longest_step)
    grid_error = xp.where(tells | (not setup.has_arcs), grid_error, xp.inf)
    none = xp.asarray(0)
    return Refinement(best, None, grid_error, grid_error, none, none, xp.ones_like(grid_error))


def refine(setup: Setup, best: Candidate) -> Refinement:
    return (_refined if setup.options.seeks_finer_grids else _unrefined)(setup, best)


def unless_beaten(setup: Setup, found: Refinement, incumbent: Candidate) -> Refinement:
    """If the incumbent is clearly better it is the answer, and the search has stalled."""
    if not setup.structure.moves:
        return found
    best, xp = found.best, namespace(found.change)
    tolerance, iterate = best.nlp.tolerance, best.iterate
    # The incumbent may owe a little to breaking a constraint within the tolerance, or to keeping no clearance.
    prices = xp.concatenate([xp.abs(iterate.path_multipliers).sum(axis=0), xp.abs(iterate.final_multipliers)])
    owed = (prices * incumbent.replay.violations).sum() + price_of_clearances(setup, best) * best.nlp.scales.cost
    allowed = _CLEARLY * (tolerance * best.nlp.scales.cost + xp.where(best.converged, owed, 0))
    is_feasible = incumbent.replay.completed & (relative_violation(incumbent.replay, best.nlp) <= tolerance)
    is_beaten = is_feasible & (incumbent.replay.cost < best.replay.cost - allowed)
    # These failures say more than that it stalled, and some call for another search.
    is_beaten &= best.converged | (best.code == int(Code.STALLED)) | (best.code == int(Code.INFEASIBLE))
    stalled = incumbent.iterate._replace(code=xp.full_like(incumbent.iterate.code, int(Code.STALLED)))
    beaten = found._replace(best=incumbent._replace(iterate=stalled), grid_error=xp.full_like(found.grid_error, xp.inf))
    return choose(is_beaten, beaten, found)


def final_code(setup: Setup, state: Refinement) -> Array:
    xp, best = namespace(state.change), state.best
    judged = state if setup.options.seeks_finer_grids else state._replace(grid_error=xp.zeros_like(state.change))
    capped = best.iterate.iterations >= setup.request.max_iterations
    code = xp.where(best.converged & ~judged.is_accurate, int(Code.INACCURATE), best.code)
    code = xp.where((code == int(Code.INACCURATE)) & capped & setup.options.refine, int(Code.MAX_ITERATIONS), code)
    # The user's constraints are met. It is a plan of events that is not, or the optimiser that has lost its way.
    code = xp.where((code == int(Code.INFEASIBLE)) & (best.violation <= best.nlp.tolerance), int(Code.STALLED), code)
    return xp.where((code == int(Code.MAX_ITERATIONS)) & ~capped, int(Code.STALLED), code)
