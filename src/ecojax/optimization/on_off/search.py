"""Controls that are on or off: from the relaxed optimum, round in several ways and optimise the switching times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core import progress
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import calibrate
from ecojax.optimization.candidates.candidate import Candidate, beats, update_incumbent
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, repeat
from ecojax.optimization.local.moving_nodes import optimise_start
from ecojax.optimization.local.regridding import drop_closed_arcs, first_timing, perturb_constants, regrid_start
from ecojax.optimization.mesh.refinement import Refinement, refine
from ecojax.optimization.on_off.needles import insert_needle
from ecojax.optimization.on_off.rounding import first_switches
from ecojax.optimization.on_off.slots import improve_slots, round_slots
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import controls_taken, fill_decisions
from ecojax.optimization.transcription.nlp import Effort, Iterate
from ecojax.optimization.verdict import mark_chattering, prefer_incumbent


def _shares(space: DecisionSpace, candidate: Candidate) -> Float[Array, "intervals controls"]:
    """Return the share of its range at which each on-off control stands."""
    xp, on_off = candidate.xp, space.kinds.on_off
    span = xp.where(on_off & (space.upper > space.lower), space.upper - space.lower, 1)
    return xp.clip((space.means(candidate.iterate.decisions) - xp.where(on_off, space.lower, 0)) / span, 0, 1)


def _with_levels(space: DecisionSpace, candidate: Candidate, levels: Array) -> Candidate:
    grid = candidate.nlp.grid.with_marks(levels=levels)
    decisions = fill_decisions(space, grid, candidate.iterate.decisions)
    return candidate.with_nlp(grid=grid).with_iterate(decisions=decisions)


def _round(setup: Setup, blank: Iterate, relaxed: Candidate, most: Array, index: Array) -> Candidate:
    """Return rounding number `index` of a relaxed optimum, with at `most` so many switches, as a fresh start."""
    space, kinds, xp, old = setup.space, setup.space.kinds, relaxed.xp, relaxed.nlp.grid
    timing = first_timing(setup, perturb_constants(space, relaxed.constants(space)))
    if kinds.switched.any():
        shares, horizon = _shares(space, relaxed)[:, kinds.switched], space.horizon(timing.constants)
        switches, first = first_switches(old.nodes, shares, most, index, np.zeros(setup.options.switches))
        timing = timing._replace(switches=space.start + horizon * switches, first=first)
        timing = drop_closed_arcs(timing, space.start, horizon)
    start = relaxed.with_nlp(grid=old._replace(slopes=None if old.slopes is None else 0 * old.slopes))
    start = start.with_iterate(iterations=blank.iterations, history=blank.history, code=blank.code)
    start = regrid_start(setup, start, timing)
    if not kinds.slotted.any():
        return start
    levels = round_slots(_shares(space, start), controls_taken(space, start.nlp.grid), index)
    return _with_levels(space, start, xp.where(kinds.slotted, levels, start.nlp.grid.marks.levels))


def _optimise(setup: Setup, start: Candidate) -> Candidate:
    return optimise_start(setup, start, Effort.cold(start.iterate, settings.NEWTON_STEPS_OF_A_ROUNDING))


class _SlotSearch(NamedTuple):
    best: Candidate
    floor: Array
    rejected: Array


def _optimise_slots(setup: Setup, start: Candidate) -> Candidate:
    """Change the pattern of slots, and optimise the other decisions to suit, until that has stopped paying."""
    xp, most = start.xp, settings.MOST_REJECTED_CHANGES
    lowest = xp.full_like(start.step_error, -np.inf)

    def optimise_with(candidate: Candidate, levels: Array) -> Candidate:
        return _optimise(setup, calibrate(setup, _with_levels(setup.space, candidate, levels)))

    def try_change(state: _SlotSearch) -> _SlotSearch:
        levels, score, differs = improve_slots(state.best.nlp, state.best.iterate, state.floor)
        found = branch(differs, lambda: optimise_with(state.best, levels), state.best)
        wins = differs & beats(found, state.best, settings.GAIN_OF_SLOTS)
        rejected = xp.where(wins, 0, xp.where(differs, state.rejected + 1, most))
        return _SlotSearch(choose(wins, found, state.best), xp.where(wins, lowest, score), rejected)

    # The first changes mend the rounding, and need no optimiser to confirm them.
    path, final = start.iterate.multipliers
    start = start.with_iterate(path_multipliers=0 * path, final_multipliers=0 * final)
    mended = optimise_with(start, improve_slots(start.nlp, start.iterate, lowest)[0])
    return repeat(lambda state: state.rejected < most, try_change, _SlotSearch(mended, lowest, xp.asarray(0))).best


class _NeedleSearch(NamedTuple):
    best: Candidate
    may_try: Array
    tried: Array


def _open_new_arcs(setup: Setup, best: Candidate) -> Candidate:
    """Spend spare switches on new arcs. A control is given up once one has gained it nothing."""
    xp, controls = best.xp, int(setup.space.kinds.switched.sum())

    def try_next(state: _NeedleSearch) -> _NeedleSearch:
        start, is_chosen, gain = insert_needle(setup, state.best, state.may_try)
        start, promises = start.with_iterate(iterations=xp.asarray(0)), gain > state.best.nlp.tolerance
        found = branch(promises, lambda: _optimise(setup, calibrate(setup, start)), state.best)
        wins = found.converged & beats(found, state.best, settings.GAIN_OF_SWITCHES)
        may_try = state.may_try & promises & (wins | ~is_chosen)
        return _NeedleSearch(choose(wins, found, state.best), may_try, state.tried + 1)

    def is_worth_another(state: _NeedleSearch) -> Array:
        return state.best.converged & state.may_try.any() & (state.tried <= setup.options.switches * controls)

    return repeat(is_worth_another, try_next, _NeedleSearch(best, xp.ones(controls, dtype=bool), xp.asarray(0))).best


class _Roundings(NamedTuple):
    """The best rounding so far, the signed cost that each has converged to or NaN, and what the last one gained."""

    best: Candidate
    incumbent: Candidate
    costs: Array
    gain: Array
    tried: Array


def _is_exhaustive(space: DecisionSpace, state: _Roundings) -> Array:
    """Return whether every pattern of slots has been tried, with nothing else to decide."""
    if not space.kinds.slotted.all() or space.width > space.first_constant:
        return state.best.xp.asarray(False)
    are_few = controls_taken(space, state.best.nlp.grid).sum() <= settings.MOST_ENUMERATED
    return (state.tried > 0) & state.best.converged & are_few


def _at_stake(setup: Setup, relaxed: Candidate) -> Scalar:
    """Return the size against which more switches must gain: the cost, but for any constant far above all they do."""
    xp, cost = relaxed.xp, relaxed.replay.cost
    gain = xp.abs(replay(relaxed.nlp, relaxed.ramps(setup.space).at_rest(setup.space)).cost - cost)
    return xp.fmin(xp.abs(cost), settings.MOST_CONSTANT * gain)


def optimise_on_off(setup: Setup, blank: Candidate, relaxed: Candidate) -> tuple[Refinement, Array]:
    """Round a relaxed optimum to on and off, and optimise the switching times. Also return each start's cost.

    With no limit on the switches, their number doubles until that gains nothing.
    """
    xp, kinds, limit, tolerance = blank.xp, setup.space.kinds, setup.dims.switches, blank.nlp.tolerance
    doubles, count = limit is None and bool(kinds.switched.any()), settings.ROUNDINGS_PER_START * setup.options.starts
    count = int(np.log2(setup.options.switches / settings.FEWEST_SWITCHES)) + 1 if doubles else count

    at_stake = _at_stake(setup, relaxed) if doubles else 0.0

    def try_next(state: _Roundings) -> _Roundings:
        most = settings.FEWEST_SWITCHES << state.tried if doubles else xp.asarray(limit or 0)
        with progress.stage("rounding {}", state.tried + 1):
            start = calibrate(setup, _round(setup, blank.iterate, relaxed, most, state.tried * (not doubles)))
            found = (_optimise_slots if kinds.slotted.any() else _optimise)(setup, start)
        is_first, scale = state.tried == 0, xp.maximum(found.nlp.scales.cost, at_stake)
        best = choose(is_first | beats(found, state.best, settings.GAIN_OF_SWITCHES * doubles), found, state.best)
        setup.keep(best)
        gain = xp.where(is_first | ~state.best.converged, xp.inf, (state.best.replay.cost - best.replay.cost) / scale)
        gap = xp.where(relaxed.converged & best.converged, (best.replay.cost - relaxed.replay.cost) / scale, xp.inf)
        # A rounding that failed says nothing of what more switches would gain.
        gain = xp.minimum(xp.where(found.converged, gain, xp.inf), xp.abs(gap))
        incumbent = update_incumbent(state.incumbent, start, found)
        return _Roundings(best, incumbent, found.record_cost(state.costs, state.tried), gain, state.tried + 1)

    def is_worth_another(state: _Roundings) -> Array:
        has_gained = state.gain > settings.GAIN_OF_A_DOUBLING * tolerance
        return (state.tried < count) & (has_gained | (not doubles)) & ~_is_exhaustive(setup.space, state)

    none, unknown = xp.full(count, np.nan, dtype=tolerance.dtype), xp.full_like(tolerance, np.inf)
    state = repeat(is_worth_another, try_next, _Roundings(blank, blank, none, unknown, xp.asarray(0)))
    best = state.best
    if kinds.switched.any():
        # With no limit, a relaxed cost that is within reach leaves nothing to gain, and chattering no end of it.
        allowed = tolerance * xp.maximum(best.nlp.scales.cost, at_stake)
        is_open = (best.replay.cost - relaxed.replay.cost > allowed) | ~relaxed.converged
        is_open &= (state.gain <= tolerance) | (not doubles)
        best = branch(is_open, lambda: _open_new_arcs(setup, state.best), best)
    found = prefer_incumbent(setup, refine(setup, best), state.incumbent)
    if doubles:
        found = mark_chattering(found, state.gain)
        return found, xp.where(found.best.converged, found.best.replay.cost, np.nan)[None]
    # Once every pattern has been tried, the other roundings would only do that again.
    costs = xp.where(xp.arange(count) < state.tried, state.costs, state.best.replay.cost)
    costs = xp.fmin(costs[::2], costs[1::2])
    return found, xp.where(costs == state.best.replay.cost, best.replay.cost, costs)
