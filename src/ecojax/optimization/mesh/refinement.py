"""Finer grids, until the cost is within the tolerance and then until the controls are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int, Scalar

from ecojax.core import progress
from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, is_known, repeat
from ecojax.optimization.local.moving_nodes import optimise_moving_nodes
from ecojax.optimization.mesh.review import (
    Review,
    control_tolerance,
    losses_at_switches,
    losses_within_intervals,
    on_finer_grid,
    review,
    wanted_subdivision,
)
from ecojax.optimization.transcription.grid import Subdivision, bisection
from ecojax.optimization.transcription.nlp import Effort


class Refinement(NamedTuple):
    """An optimum, with the estimates that its grids have given.

    Attributes:
        review: of its controls, unless they are held for periods.
        change: the relative change in the cost when every interval was last halved.
        grid_error: the relative error that the grid leaves in the cost.
        failures: on how many grids in a row the optimiser has failed.
        extra_grids: how much of their allowance the grids for the controls alone have used.
        polish: the `Effort.polish` of the last grid.
    """

    best: Candidate
    review: Review | None
    change: Scalar
    grid_error: Scalar
    failures: Int[Array, ""]
    extra_grids: Int[Array, ""]
    polish: Scalar

    @classmethod
    def of(cls, best: Candidate, grid_error: Scalar | float = np.inf) -> "Refinement":
        """Return the state of an optimum on a single grid."""
        xp = best.xp
        error, none = xp.full_like(best.step_error, grid_error), xp.asarray(0)
        return cls(best, None, error, error, none, none, xp.ones_like(error))

    @property
    def error(self) -> Array:
        return self.best.mismatch + self.grid_error + (0 if self.review is None else self.review.gains.sum())

    @property
    def is_accurate(self) -> Array:
        tolerance = self.best.nlp.tolerance
        return self.best.converged & (self.error <= tolerance) & (self.best.violation <= tolerance)


class _NextGrid(NamedTuple):
    """How to cut the present grid, whether its guess comes from the reconstruction, and whether it is wanted."""

    state: Refinement
    cuts: Subdivision
    follows_review: Array
    wanted: Array


def _has_failed(candidate: Candidate) -> Array:
    return ~candidate.converged | (candidate.violation >= settings.GROSS_VIOLATION)


def _next_grid(setup: Setup, state: Refinement) -> _NextGrid:
    """Choose the next grid, and apply the stopping rules: one is wanted for the cost, or else for the controls."""
    best, reviewed, xp = state.best, state.review, state.best.xp
    grid, accurate = best.nlp.grid, state.is_accurate
    # A traced grid cannot outgrow its arrays.
    most = max(setup.options.most_intervals, grid.spans.size) if is_known(grid.count) else grid.spans.size
    can_go_on = setup.may_iterate(best.iterate) & ~best.replay.jumped
    can_go_on &= ~best.iterate.ended(Code.UNBOUNDED, Code.TOO_MANY_JUMPS)
    # If the steps are at fault, no grid will help.
    for_cost = ~accurate & (state.failures < settings.FAILED_GRIDS) & best.steps_suffice & (2 * grid.count <= most)
    if reviewed is None:
        return _NextGrid(state, bisection(grid), xp.asarray(False), can_go_on & for_cost)

    # On its bounds a control is exact already, unless a constraint must be watched more closely there.
    improvable = (reviewed.controls.sides == 0).any(axis=1) | (reviewed.gains > 0)
    improvable |= xp.isinf(state.change) | (setup.dims.path_rows > 0)
    cuts = wanted_subdivision(reviewed, ~accurate & improvable)
    cuts = cuts._replace(pieces=xp.maximum(cuts.pieces, grid.used[: cuts.pieces.size]))
    count = cuts.pieces.sum()
    # Those cuts serve only an optimum whose controls are to be exact. Otherwise every interval is halved.
    usable = best.converged & setup.request.exact_controls & (setup.dims.steps_are_free and not setup.dims.is_periodic)
    usable &= count <= min(most, max(settings.INTERVALS_FOR_CONTROLS, grid.spans.size))
    # Once the cost is accurate, a grid is wanted if it is finer, or if the optimiser should go further on it.
    stopped_early = reviewed.stopping_error > control_tolerance(best.nlp.tolerance) / 3
    may_polish = stopped_early & (state.polish > settings.FINEST_POLISH)
    for_controls = accurate & usable & ((count > grid.count) | may_polish)
    for_controls &= (state.extra_grids < settings.GRIDS_FOR_CONTROLS) & (count <= setup.strategy.most_exact_intervals)
    cuts = choose(usable, cuts, bisection(grid))
    return _NextGrid(state, cuts, best.converged, can_go_on & (for_cost | for_controls))


def _capacity(setup: Setup, finer: _NextGrid) -> int:
    capacity, spare = finer.state.best.nlp.grid.spans.size, settings.SPARE_NODES * setup.dims.nodes_move
    while is_known(finer.cuts.pieces) and capacity < finer.cuts.pieces.sum() + spare:
        capacity *= settings.CAPACITY_GROWTH
    return capacity


def _next_polish(state: Refinement) -> Array:
    """Return the polish at which stopping would leave a tenth of the error that the controls are allowed."""
    if state.review is None:
        return state.polish
    best, error, xp = state.best, state.review.stopping_error, state.best.xp
    wanted = control_tolerance(best.nlp.tolerance) / 10
    enough = best.iterate.residual / best.nlp.stationarity * wanted / xp.maximum(error, 1e-30)
    return xp.where(error > wanted, xp.clip(enough, settings.FINEST_POLISH, state.polish), state.polish)


def _guess(setup: Setup, finer: _NextGrid) -> tuple[Candidate, Array]:
    """Return the coarse optimum on the finer grid, with its Lagrangian there.

    The reconstructed controls are mostly the better start. But unstable dynamics can turn their small difference into
    another path altogether, which leads to another optimum.
    """
    coarse, review, ramps = finer.state.best, finer.state.review, finer.state.best.ramps(setup.space)

    def from_lines(nodes: Array, opening: Array, closing: Array) -> tuple[Candidate, Array]:
        guess = on_finer_grid(setup, coarse, nodes, (opening, closing), finer.cuts, _capacity(setup, finer))
        return guess, guess.by_fixed_steps().lagrangian

    own = coarse.nlp.grid.nodes, ramps.opening, ramps.closing
    if review is None:
        return from_lines(*own)
    shape = review.controls
    smoothed = own[0] if setup.dims.is_periodic else shape.nodes, shape.opening, shape.closing
    found = from_lines(*choose(finer.follows_review, smoothed, own))
    has_strayed = found[1] > coarse.lagrangian + settings.STRAYED * coarse.nlp.scales.cost
    return branch(finer.follows_review & has_strayed, lambda: from_lines(*own), found)


def _gain_of_a_grid(setup: Setup, coarse: Candidate, fine: Candidate, predicted: Scalar) -> Scalar:
    """Return the relative change in the cost that a finer grid made. Its guess had the `predicted` Lagrangian."""
    xp, change = fine.xp, abs(fine.replay.cost - coarse.replay.cost)
    # The guess is the coarse optimum, and often a better schedule than that, so it shows best what halving gained.
    # That hides the error of a staircase, though, which the guess has too.
    change = change if setup.has_flat_controls else xp.fmin(change, xp.abs(fine.lagrangian - predicted))
    return xp.where(fine.converged & coarse.converged, change / fine.nlp.scales.cost, xp.inf)


def _refine_once(setup: Setup, finer: _NextGrid) -> Refinement:
    """Optimise on the next grid, and estimate the error that is left from what that changed."""
    state, coarse, xp = finer.state, finer.state.best, finer.state.best.xp
    (guess, predicted), was_accurate = _guess(setup, finer), state.is_accurate
    polish = xp.where(setup.request.exact_controls, _next_polish(state), 1.0)
    is_last_chance = state.failures + 1 >= settings.FAILED_GRIDS
    steps = xp.where(is_last_chance, setup.request.max_iterations, settings.NEWTON_STEPS)
    effort = Effort.cold(guess.iterate, xp.where(was_accurate, settings.STEPS_FOR_CONTROLS, steps))
    with progress.stage("refining to {} intervals", guess.nlp.grid.count):
        fine = optimise_moving_nodes(setup, guess, effort._replace(warm=coarse.converged, polish=polish))

    setup.keep(fine)
    change = _gain_of_a_grid(setup, coarse, fine, predicted)
    # The changes still to come sum to a geometric series, once two have shown that they shrink.
    ratio = change / state.change
    shrinks = xp.isfinite(state.change) & (ratio < 1)
    to_come = change * xp.clip(xp.where(shrinks, ratio / (1 - ratio), xp.inf), 1, settings.DISTRUST)
    # A grid for the controls alone halves only some intervals, so it can raise the estimates but not lower them.
    grid_error = xp.where(was_accurate, xp.maximum(state.grid_error, change), to_come + fine.nlp.replay_rtol)
    change = xp.where(was_accurate, xp.maximum(state.change, change), change)
    found, extra_grids, failures = None, state.extra_grids + was_accurate, _has_failed(fine) * (state.failures + 1)
    if state.review is not None:
        found = review(setup, fine, guess.iterate.decisions)
        # Controls that chatter get no better on any grid, so such a grid counts twice.
        is_stuck = found.error > xp.maximum(state.review.error / 2, control_tolerance(fine.nlp.tolerance))
        extra_grids = extra_grids + (was_accurate & is_stuck)
    refined = Refinement(fine, found, change, grid_error, failures, extra_grids, polish)
    # An answer that was good enough is not given up for one that failed, or for a worse local optimum.
    is_worse = fine.lagrangian > coarse.lagrangian + settings.CLEAR_GAP * fine.nlp.tolerance * fine.nlp.scales.cost
    lost = was_accurate & (~fine.converged | ~fine.steps_suffice | (is_worse & (not setup.dims.path_rows)))
    return choose(lost, state._replace(extra_grids=xp.asarray(settings.GRIDS_FOR_CONTROLS)), refined)


def _is_exact(setup: Setup) -> bool:
    """Return whether the grid limits neither the controls nor where the constraints are enforced."""
    is_watched = setup.dims.path_rows > setup.dims.rows_in("at_pulses").size and not setup.dims.is_discrete
    return bool(setup.stepwise.all()) and not is_watched


def _estimate_error(setup: Setup, best: Candidate) -> Refinement:
    """Estimate the error of a grid that the user chose, from a grid twice as coarse and from the Hamiltonian."""
    xp, grid, decisions = best.xp, best.nlp.grid, best.iterate.decisions
    if not (setup.space.ramps or setup.has_periods):
        index = xp.arange(len(decisions))
        partner = xp.minimum(index ^ 1, grid.count - 1)
        constants = decisions[:, setup.space.first_constant :]
        pairs = (index < grid.count) & ~grid.is_pinned[index | 1]
        decisions = xp.where(pairs[:, None], (decisions + decisions[partner]) / 2, decisions)
        decisions = setup.space.columns(decisions[:, : setup.space.controls], constants)
    coarser = best.with_iterate(decisions=decisions).by_fixed_steps()
    # The error falls with the square of the width, so the coarser grid's is four times this one's.
    grid_error = xp.abs(coarser.lagrangian - best.lagrangian) / (3 * best.nlp.scales.cost)
    if setup.has_arcs:
        losses = losses_at_switches(setup, best).sum() + losses_within_intervals(setup, best)
        grid_error = xp.maximum(grid_error, losses)
    # With fewer than two intervals to a season, no coarser grid tells what a finer one would gain.
    tells = (grid.count > 1) & (grid.widths.max() < xp.pi * setup.longest_step)
    grid_error = xp.where(tells | (not setup.has_arcs), grid_error, xp.inf)
    return Refinement.of(best, grid_error)


def refine(setup: Setup, best: Candidate) -> Refinement:
    """Optimise on finer grids until the stopping rules are met; or, on a given grid, only estimate the error."""
    if not setup.options.seeks_finer_grids:
        return _estimate_error(setup, best)
    xp, unknown = best.xp, best.xp.full_like(best.step_error, np.inf)
    first_review = review(setup, best, best.iterate.decisions) if setup.has_arcs else None
    grid_error = 0 * best.nlp.tolerance + best.nlp.replay_rtol if _is_exact(setup) else unknown
    failures, polish = _has_failed(best).astype(int), xp.full_like(unknown, settings.FIRST_POLISH)
    finer = _next_grid(setup, Refinement(best, first_review, unknown, grid_error, failures, xp.asarray(0), polish))
    return repeat(lambda finer: finer.wanted, lambda finer: _next_grid(setup, _refine_once(setup, finer)), finer).state
