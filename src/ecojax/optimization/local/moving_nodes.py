"""The optimum when anchors move. In one round none can pass another, so rounds follow until none wants to."""

from typing import NamedTuple

from jax import Array

from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import calibrate
from ecojax.optimization.candidates.candidate import Candidate, beats, update_incumbent
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, repeat
from ecojax.optimization.local.minimise import minimise
from ecojax.optimization.local.reordering import change_event_count, swap_pressed_nodes
from ecojax.optimization.transcription.nlp import Effort


class _Progress(NamedTuple):
    """Where the rounds stand. `before_swap` is where to go back to, if `has_swapped` and that gains nothing."""

    here: Candidate
    before_swap: Candidate
    has_swapped: Array
    has_failed: Array
    goes_on: Array
    rounds: Array
    failures: Array


def optimise_moving_nodes(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """Return the local optimum from a start. Where nodes move with events, minimise again until they have settled."""
    if not setup.dims.nodes_move:
        return minimise(setup, start, effort)
    xp, tolerance = start.xp, start.nlp.tolerance

    def one_round(last: _Progress) -> _Progress:
        warm = xp.where(last.rounds > 0, ~last.has_failed, effort.warm)
        # Unmet constraints leave the multipliers so large that no step would follow.
        path, final = (xp.where(last.has_failed, 0, part) for part in last.here.iterate.multipliers)
        here = last.here.with_iterate(path_multipliers=path, final_multipliers=final)
        found = minimise(setup, here, effort._replace(warm=warm), evenly=~effort.warm)
        motion = found.motion
        assert motion is not None
        is_broken = ~found.converged & (found.violation > tolerance)
        is_nearer = found.violation < (1 - settings.NEARER) * here.replay.violation(found.nlp)
        failures = xp.where(found.converged | (is_broken & is_nearer), 0, last.failures + 1)
        can_go_on = found.replay.is_sound & (failures < settings.FAILED_ROUNDS) & (last.rounds < settings.MOVING_ROUNDS)
        can_go_on &= setup.may_iterate(found.iterate) & ~found.iterate.ended(Code.TOO_MANY_JUMPS)
        # If it comes no nearer to the constraints, only a swap can help.
        is_unsettled = motion.is_unsettled & ~(last.has_failed & is_broken & ~is_nearer)
        found = found.fail_if(found.converged & is_unsettled & ~can_go_on, Code.MAX_ITERATIONS)

        has_arrived, before_swap = ~(is_unsettled & can_go_on), last.before_swap
        has_gained = beats(found, before_swap, settings.GAIN_OF_A_SWAP) & (found.converged | ~before_swap.converged)
        in_vain = last.has_swapped & has_arrived & ~has_gained
        swaps = has_arrived & ~in_vain & can_go_on & motion.may_swap
        here = branch(swaps, lambda: calibrate(setup, swap_pressed_nodes(setup, found)), found)
        goes_back, before_swap = in_vain | (swaps & ~here.replay.completed), choose(swaps, found, before_swap)
        here, goes_on = choose(goes_back, before_swap, here), ~goes_back & (swaps | ~has_arrived)
        has_swapped = last.has_swapped | swaps
        return _Progress(here, before_swap, has_swapped, ~found.converged, goes_on, last.rounds + 1, failures)

    no, none = xp.asarray(False), xp.asarray(0)
    return repeat(lambda last: last.goes_on, one_round, _Progress(start, start, no, no, ~no, none, none)).here


def optimise_start(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """Optimise from a start, unless it cannot be simulated or its events do not fit the grid."""
    fits = ~start.iterate.ended(Code.TOO_MANY_JUMPS)
    # One that does not fit is still a schedule, and if it is the best there is the search goes again with more anchors.
    untried = start._replace(is_unoptimised=start.is_unoptimised | ~fits)
    return branch(start.replay.completed & fits, lambda: optimise_moving_nodes(setup, start, effort), untried)


class _Recount(NamedTuple):
    best: Candidate
    incumbent: Candidate
    more: Array
    has_gained: Array


def optimise_event_count(setup: Setup, best: Candidate, incumbent: Candidate) -> tuple[Candidate, Candidate]:
    """Try fewer triggered pulses while that pays, and else more, since no optimiser can change their number.

    Return the best, and the cheapest of `incumbent` and all that were tried.
    """
    xp, effort = best.xp, Effort.cold(best.iterate, settings.NEWTON_STEPS_OF_A_CHALLENGER)

    def try_next(state: _Recount) -> _Recount:
        start = change_event_count(setup, state.best, state.more).with_iterate(iterations=xp.asarray(0))
        # The optimum's replay stands in, since a true run of this start would have the old number of events.
        found = optimise_start(setup, start, effort)
        wins = found.converged & (found.mismatch <= found.nlp.tolerance)
        wins &= beats(found, state.best, settings.GAIN_OF_A_SWAP)
        more = xp.where(wins, state.more, xp.where((state.more < 0) & ~state.has_gained, 1, 0))
        cheapest = update_incumbent(state.incumbent, found)
        incumbent = choose(found.iterate.iterations > 0, cheapest, state.incumbent)
        return _Recount(choose(wins, found, state.best), incumbent, more, state.has_gained | wins)

    def is_worth_another(state: _Recount) -> Array:
        return (state.more != 0) & state.best.converged & state.best.nlp.grid.is_triggered.any()

    last = repeat(is_worth_another, try_next, _Recount(best, incumbent, xp.asarray(-1), xp.asarray(False)))
    return last.best, last.incumbent
