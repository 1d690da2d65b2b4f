"""The optimum when anchors move. In one round none can pass another, so rounds follow until none wants to."""

from typing import NamedTuple

from jax import Array

from ecojax.core.status import Code
from ecojax.optimization.calibration import Candidate, beats, calibrated, cheapest, relative_violation
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.minimise import minimised
from ecojax.optimization.nlp import Effort
from ecojax.optimization.settling import leapt, recounted
from ecojax.optimization.setup import Setup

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
    """Constraints that could not be met leave multipliers so large that no step would follow."""
    xp, iterate = namespace(failed.mismatch), failed.iterate
    path, final = xp.zeros_like(iterate.path_multipliers), xp.zeros_like(iterate.final_multipliers)
    return failed._replace(iterate=iterate._replace(path_multipliers=path, final_multipliers=final))


def travelled(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """`minimised`, for any grid."""
    if not setup.structure.moves:
        return minimised(setup, start, effort)
    xp = namespace(start.mismatch)

    def one_round(journey: _Journey) -> _Journey:
        warm = xp.where(journey.rounds > 0, ~journey.has_failed, effort.warm)
        here = choose(journey.has_failed, _unpriced(journey.here), journey.here)
        found = minimised(setup, here, effort._replace(warm=warm), evenly=~effort.warm)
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
        here = branch(leaps, lambda: calibrated(setup, leapt(setup, found), xp.asarray(False)), found)
        goes_back = in_vain | (leaps & ~here.replay.completed)
        before_leap = choose(leaps, found, journey.before_leap)
        goes_on = ~goes_back & (leaps | ~has_arrived)
        here = choose(goes_back, before_leap, here)
        has_leapt = journey.has_leapt | leaps
        return _Journey(here, before_leap, has_leapt, ~found.converged, goes_on, journey.rounds + 1, failures)

    no, none = xp.asarray(False), xp.asarray(0)
    first = _Journey(start, start, no, no, ~no, none, none)
    return repeat(lambda journey: journey.goes_on, one_round, first).here


def attempted(setup: Setup, start: Candidate, effort: Effort) -> Candidate:
    """`travelled`, if the start can be simulated and its anchors fit the grid."""
    fits = start.iterate.code != int(Code.TOO_MANY_JUMPS)
    # One that does not fit is still a schedule, and if it is the best there is the search goes again with more room.
    untried = start._replace(mismatch=namespace(start.mismatch).where(fits, start.mismatch, 0))
    return branch(start.replay.completed & fits, lambda: travelled(setup, start, effort), untried)


class _Recount(NamedTuple):
    best: Candidate
    witness: Candidate
    more: Array
    has_gained: Array


def with_best_count(setup: Setup, best: Candidate, witness: Candidate) -> tuple[Candidate, Candidate]:
    """The cost jumps with the number of events, which no optimiser changes. So try fewer while that pays, else more.

    Also the cheapest of `witness` and all that is tried.
    """
    xp, effort = namespace(best.mismatch), Effort.cold(best.iterate, _NEWTON_STEPS_OF_A_NEIGHBOUR)

    def try_next(state: _Recount) -> _Recount:
        start = recounted(setup, state.best, state.more)
        start = start._replace(iterate=start.iterate._replace(iterations=xp.asarray(0)))
        # The optimum's replay stands in, since a true run of this start would have the old number of events.
        found = attempted(setup, start, effort)
        wins = found.converged & (found.mismatch <= found.nlp.tolerance) & beats(found, state.best, _WORTH_A_LEAP)
        more = xp.where(wins, state.more, xp.where((state.more < 0) & ~state.has_gained, 1, 0))
        witness = choose(found.iterate.iterations > 0, cheapest(setup, state.witness, found), state.witness)
        return _Recount(choose(wins, found, state.best), witness, more, state.has_gained | wins)

    def is_worth_another(state: _Recount) -> Array:
        grid = state.best.nlp.grid
        return (state.more != 0) & state.best.converged & (grid.instants & (grid.marks.number < 0)).any()

    return repeat(is_worth_another, try_next, _Recount(best, witness, xp.asarray(-1), xp.asarray(False)))[:2]
