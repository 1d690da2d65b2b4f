"""Controls that are on or off: from the relaxed optimum, round in several ways and optimise the switching times."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core import progress
from ecojax.core.status import Code
from ecojax.optimization.candidates.calibration import Candidate, beats, calibrate, cheapest
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.local.moving_nodes import optimise_start
from ecojax.optimization.local.regridding import first_timing, generic, regrid_start, without_closed_arcs
from ecojax.optimization.mesh.refinement import Refinement, refine, unless_beaten
from ecojax.optimization.on_off.needles import with_a_needle
from ecojax.optimization.on_off.rounding import first_switches
from ecojax.optimization.on_off.slots import MOST_ENUMERATED, improved_slots, rounded_slots
from ecojax.optimization.transcription.event_grid import controls_taken, filled
from ecojax.optimization.transcription.nlp import Effort

_NEWTON_STEPS = 200
_ROUNDINGS_PER_START = 2
_FEWEST_SWITCHES = 4
# Of the tolerance, what more switches must gain.
_WORTH_MORE_SWITCHES = 0.5
_MOST_REJECTED_CHANGES = 3


def _shares(setup: Setup, candidate: Candidate) -> Array:
    """Of each control's range, on each interval."""
    space, xp = setup.space, namespace(candidate.mismatch)
    span = xp.where(space.kinds.on_off & (space.upper > space.lower), space.upper - space.lower, 1)
    shares = (space.means(candidate.iterate.decisions) - xp.where(space.kinds.on_off, space.lower, 0)) / span
    return xp.clip(shares, 0, 1)


def _with_levels(setup: Setup, candidate: Candidate, levels: Array) -> Candidate:
    grid = candidate.nlp.grid.with_marks(levels=levels)
    iterate = candidate.iterate._replace(decisions=filled(setup.space, grid, candidate.iterate.decisions))
    return candidate._replace(nlp=candidate.nlp.replace(grid=grid), iterate=iterate)


def _rounded(setup: Setup, blank: Candidate, relaxed: Candidate, most: Array, index: Array) -> Candidate:
    space, kinds, xp, old = setup.space, setup.space.kinds, namespace(blank.mismatch), relaxed.nlp.grid
    timing = first_timing(setup, generic(space, relaxed.iterate.decisions[0, space.first_chosen :]))
    if kinds.switched.any():
        shares, horizon = _shares(setup, relaxed)[:, kinds.switched], space.horizon(timing.constants)
        switches, first = first_switches(old.nodes, shares, most, index, np.zeros(setup.options.switches))
        timing = timing._replace(switches=space.start + horizon * switches, first=first)
        timing = without_closed_arcs(timing, space.start, horizon)
    flat = old._replace(tilts=None if old.tilts is None else 0 * old.tilts)
    iterate = relaxed.iterate._replace(
        iterations=blank.iterate.iterations, history=blank.iterate.history, code=blank.iterate.code
    )
    start = regrid_start(setup, relaxed._replace(nlp=relaxed.nlp.replace(grid=flat), iterate=iterate), timing)
    if not kinds.slotted.any():
        return start
    grid = start.nlp.grid
    levels = rounded_slots(_shares(setup, start), controls_taken(space, grid), index)
    return _with_levels(setup, start, xp.where(kinds.slotted, levels, grid.marks.levels))


def _attempted(setup: Setup, start: Candidate) -> Candidate:
    return optimise_start(setup, start, Effort.cold(start.iterate, _NEWTON_STEPS))


def _optimised(setup: Setup, start: Candidate) -> Candidate:
    return _attempted(setup, calibrate(setup, start, namespace(start.mismatch).asarray(False)))


class _Descent(NamedTuple):
    best: Candidate
    floor: Array
    rejected: Array


def _with_best_slots(setup: Setup, start: Candidate) -> Candidate:
    xp, lowest = namespace(start.mismatch), -np.inf * namespace(start.mismatch).ones_like(start.mismatch)

    def changed(candidate: Candidate, floor: Array) -> tuple[Candidate, Array, Array]:
        levels, score, differs = improved_slots(candidate.nlp, candidate.iterate, floor)
        return _with_levels(setup, candidate, levels), score, differs

    def try_change(state: _Descent) -> _Descent:
        rival, score, differs = changed(state.best, state.floor)
        rival = branch(differs, lambda: _optimised(setup, rival), state.best)
        wins = differs & beats(rival, state.best, 1e-3)
        rejected = xp.where(wins, 0, xp.where(differs, state.rejected + 1, _MOST_REJECTED_CHANGES))
        return _Descent(choose(wins, rival, state.best), xp.where(wins, lowest, score), rejected)

    # The first changes mend the rounding, and need no optimiser to confirm them.
    iterate = start.iterate
    unpriced = iterate._replace(
        path_multipliers=0 * iterate.path_multipliers, final_multipliers=0 * iterate.final_multipliers
    )
    first = _Descent(_optimised(setup, changed(start._replace(iterate=unpriced), lowest)[0]), lowest, xp.asarray(0))
    return repeat(lambda state: state.rejected < _MOST_REJECTED_CHANGES, try_change, first).best


class _Needling(NamedTuple):
    best: Candidate
    may_try: Array
    tried: Array


def _with_needles(setup: Setup, best: Candidate, most: int) -> Candidate:
    """A control is given up once a new arc has gained it nothing."""
    xp = namespace(best.mismatch)

    def try_next(state: _Needling) -> _Needling:
        start, is_chosen, gain = with_a_needle(setup, state.best, state.may_try)
        start = start._replace(iterate=start.iterate._replace(iterations=xp.asarray(0)))
        promises = gain > state.best.nlp.tolerance
        found = branch(promises, lambda: _optimised(setup, start), state.best)
        wins = found.converged & beats(found, state.best, _WORTH_MORE_SWITCHES / 10)
        return _Needling(
            choose(wins, found, state.best), state.may_try & promises & (wins | ~is_chosen), state.tried + 1
        )

    first = _Needling(best, xp.ones(int(setup.space.kinds.switched.sum()), dtype=bool), xp.asarray(0))
    return repeat(lambda state: state.best.converged & state.may_try.any() & (state.tried < most), try_next, first).best


class _Roundings(NamedTuple):
    """The best so far, the signed cost that each has converged to or NaN, and what the last one gained."""

    best: Candidate
    incumbent: Candidate
    costs: Array
    gain: Array
    tried: Array


def _is_exhaustive(setup: Setup, state: _Roundings) -> Array:
    """Whether every pattern of slots has been tried, with nothing else to decide."""
    space, best, xp = setup.space, state.best, namespace(state.gain)
    if not space.kinds.slotted.all() or space.width > space.first_constant:
        return xp.asarray(False)
    return (state.tried > 0) & best.converged & (controls_taken(space, best.nlp.grid).sum() <= MOST_ENUMERATED)


def optimise_on_off(setup: Setup, blank: Candidate, relaxed: Candidate) -> tuple[Refinement, Array]:
    """Round a relaxed optimum to on and off, and optimise the switching times. Also return each rounding's cost.

    With no limit on the switches, their number doubles until that gains nothing.
    """
    xp, kinds, room = namespace(blank.mismatch), setup.space.kinds, setup.options.switches
    limit, tolerance = setup.structure.switches, blank.nlp.tolerance
    doubles = limit is None and bool(kinds.switched.any())
    count = int(np.log2(room / _FEWEST_SWITCHES)) + 1 if doubles else _ROUNDINGS_PER_START * setup.options.starts

    def try_next(state: _Roundings) -> _Roundings:
        most = _FEWEST_SWITCHES << state.tried if doubles else xp.asarray(limit or 0)
        with progress.stage("rounding {}", state.tried + 1):
            start = _rounded(setup, blank, relaxed, most, state.tried * (not doubles))
            start = calibrate(setup, start, xp.asarray(False))
            found = (_with_best_slots if kinds.slotted.any() else _attempted)(setup, start)
        is_first, scale = state.tried == 0, found.nlp.scales.cost
        best = choose(is_first | beats(found, state.best, _WORTH_MORE_SWITCHES / 10 * doubles), found, state.best)
        gain = xp.where(is_first | ~state.best.converged, xp.inf, (state.best.replay.cost - best.replay.cost) / scale)
        gap = xp.where(relaxed.converged & best.converged, (best.replay.cost - relaxed.replay.cost) / scale, xp.inf)
        costs = xp.where((xp.arange(count) == state.tried) & found.converged, found.replay.cost, state.costs)
        # A rounding that failed says nothing of what more switches would gain.
        gain = xp.minimum(xp.where(found.converged, gain, xp.inf), xp.abs(gap))
        return _Roundings(best, cheapest(setup, state.incumbent, start, found), costs, gain, state.tried + 1)

    def is_worth_another(state: _Roundings) -> Array:
        enough = _WORTH_MORE_SWITCHES * tolerance
        return (state.tried < count) & ((state.gain > enough) | (not doubles)) & ~_is_exhaustive(setup, state)

    none = xp.full(count, np.nan, dtype=tolerance.dtype)
    untried = _Roundings(blank, blank, none, xp.full_like(tolerance, np.inf), xp.asarray(0))
    state = repeat(is_worth_another, try_next, untried)
    best = state.best
    if kinds.switched.any():
        # With no limit, a relaxed cost that is within reach leaves nothing to gain, and chattering no end of it.
        is_open = (best.replay.cost - relaxed.replay.cost > tolerance * best.nlp.scales.cost) | ~relaxed.converged
        is_open &= (state.gain <= tolerance) | (not doubles)
        best = branch(is_open, lambda: _with_needles(setup, state.best, room * int(kinds.switched.sum()) + 1), best)
    found = unless_beaten(setup, refine(setup, best), state.incumbent)
    if not doubles:
        # Once every pattern has been tried, the other roundings would only do that again.
        costs = xp.where(xp.arange(count) < state.tried, state.costs, state.best.replay.cost)
        # Of each two roundings, one begins on and one off.
        costs = xp.fmin(costs[::2], costs[1::2])
        return found, xp.where(costs == state.best.replay.cost, best.replay.cost, costs)
    chatters = found.best.converged & (state.gain > tolerance)
    iterate = found.best.iterate._replace(code=xp.where(chatters, int(Code.CHATTERING), found.best.iterate.code))
    found = found._replace(
        best=found.best._replace(iterate=iterate), grid_error=xp.maximum(found.grid_error, state.gain)
    )
    return found, xp.where(found.best.converged, found.best.replay.cost, np.nan)[None]
