"""The optimum when anchors move. In one round none can pass another, so rounds follow until none wants to."""

from typing import NamedTuple

from jax import Array

from ecojax.core.status import Code
from ecojax.optimization.candidates.calibration import Candidate, beats, calibrate, cheapest, relative_violation
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.local.minimise import minimise
from ecojax.optimization.local.reordering import change_event_count, swap_pressed_nodes
from ecojax.optimization.transcription.nlp import Effort

_MOST_ROUNDS = 400
# Of the tolerance, what a leap must gain.
_WORTH_A_LEAP = 1e-4
# A round that cannot meet the constraints within its room may still bring them within the next one's. It does not
# count as failed if it takes this share off their violation.
_FAILED_ROUNDS, _NEARER = 8, 0.01
_FAR_ON_THE_FLAT = 0.01
_NEWTON_STEPS_OF_A_NEIGHBOUR = 80


class _Journey(NamedTuple):
    """`before_leap` is where to go back to, if `has_leapt` and that leads to nothing better."""

    here: Candidate
    before_leap: Candidate
    has_leapt: Array
    has_failed: Array
    goes_on: Array
    rounds: Array
    failures: Array


def _unpriced(failed: Candidate) -> Candidate:
    """Set a failed candidate's multipliers to 0. Unmet constraints leave them so large that no step would follow."""
    xp, iterate = namespace(failed.mismatch), failed.iterate
    path, final = xp.zeros_like(iterate.path_multipliers), xp.zeros_like(iterate.final_multipliers)
    return failed._replace(iterate=iterate._replace(path_multipliers=path, final_multipliers=final))


def optimise_moving_nodes(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """Return the local optimum from a start. Where nodes move with events, minimise again until they have settled."""
    if not setup.structure.moves:
        return minimise(setup, start, effort)
    xp = namespace(start.mismatch)

    def one_round(journey: _Journey) -> _Journey:
        warm = xp.where(journey.rounds > 0, ~journey.has_failed, effort.warm)
        here = choose(journey.has_failed, _unpriced(journey.here), journey.here)
        found = minimise(setup, here, effort._replace(warm=warm), evenly=~effort.warm)
        strain = found.strain
        assert strain is not None
        is_broken = ~found.converged & (found.violation > found.nlp.tolerance)
        is_nearer = found.violation < (1 - _NEARER) * relative_violation(here.replay, found.nlp)
        failures = xp.where(found.converged | (is_broken & is_nearer), 0, journey.failures + 1)
        can_go_on = found.replay.completed & ~found.replay.jumped & (failures < _FAILED_ROUNDS)
        can_go_on &= (found.iterate.iterations < setup.request.max_iterations) & (journey.rounds < _MOST_ROUNDS)
        can_go_on &= found.iterate.code != int(Code.TOO_MANY_JUMPS)
        # Where the cost is flat, the anchors would go on chasing the errors of the fixed steps.
        gain = (journey.here.replay.cost - found.replay.cost) / found.nlp.scales.cost
        is_flat = (journey.rounds > 0) & journey.here.converged & found.converged & (strain.distance > _FAR_ON_THE_FLAT)
        is_unsettled = strain.is_unsettled & ~(is_flat & (gain < found.nlp.tolerance * strain.distance))
        # If it comes no nearer to the constraints, only a leap can help.
        is_unsettled &= ~(journey.has_failed & is_broken & ~is_nearer)
        code = xp.where(found.converged & is_unsettled & ~can_go_on, int(Code.MAX_ITERATIONS), found.iterate.code)
        found = found._replace(iterate=found.iterate._replace(code=code))

        has_arrived = ~(is_unsettled & can_go_on)
        has_gained = beats(found, journey.before_leap, _WORTH_A_LEAP) & (
            found.converged | ~journey.before_leap.converged
        )
        in_vain = journey.has_leapt & has_arrived & ~has_gained
        leaps = has_arrived & ~in_vain & can_go_on & strain.may_leap
        here = branch(leaps, lambda: calibrate(setup, swap_pressed_nodes(setup, found), xp.asarray(False)), found)
        goes_back = in_vain | (leaps & ~here.replay.completed)
        before_leap = choose(leaps, found, journey.before_leap)
        goes_on = ~goes_back & (leaps | ~has_arrived)
        here = choose(goes_back, before_leap, here)
        has_leapt = journey.has_leapt | leaps
        return _Journey(here, before_leap, has_leapt, ~found.converged, goes_on, journey.rounds + 1, failures)

    no, none = xp.asarray(False), xp.asarray(0)
    first = _Journey(start, start, no, no, ~no, none, none)
    return repeat(lambda journey: journey.goes_on, one_round, first).here


def optimise_start(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """Optimise from a start, unless it cannot be simulated or its events do not fit the grid."""
    fits = start.iterate.code != int(Code.TOO_MANY_JUMPS)
    # One that does not fit is still a schedule, and if it is the best there is the search goes again with more room.
    untried = start._replace(mismatch=namespace(start.mismatch).where(fits, start.mismatch, 0))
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
    xp, effort = namespace(best.mismatch), Effort.cold(best.iterate, _NEWTON_STEPS_OF_A_NEIGHBOUR)

    def try_next(state: _Recount) -> _Recount:
        start = change_event_count(setup, state.best, state.more)
        start = start._replace(iterate=start.iterate._replace(iterations=xp.asarray(0)))
        # The optimum's replay stands in, since a true run of this start would have the old number of events.
        found = optimise_start(setup, start, effort)
        wins = found.converged & (found.mismatch <= found.nlp.tolerance) & beats(found, state.best, _WORTH_A_LEAP)
        more = xp.where(wins, state.more, xp.where((state.more < 0) & ~state.has_gained, 1, 0))
        incumbent = choose(found.iterate.iterations > 0, cheapest(setup, state.incumbent, found), state.incumbent)
        return _Recount(choose(wins, found, state.best), incumbent, more, state.has_gained | wins)

    def is_worth_another(state: _Recount) -> Array:
        grid = state.best.nlp.grid
        return (state.more != 0) & state.best.converged & (grid.instants & (grid.marks.number < 0)).any()

    return repeat(is_worth_another, try_next, _Recount(best, incumbent, xp.asarray(-1), xp.asarray(False)))[:2]
