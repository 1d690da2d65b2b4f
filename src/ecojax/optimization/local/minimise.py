"""The optimum on one grid: run an optimiser, hold its answer against the replay, and go again if that calls for it."""

from typing import NamedTuple

from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.optimization.candidates.calibration import Candidate, calibrate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, is_known, namespace, repeat
from ecojax.optimization.local.reordering import follow_nodes
from ecojax.optimization.solvers.first_order import Method, descend
from ecojax.optimization.solvers.interior_point import newton
from ecojax.optimization.transcription.nlp import REJOINED, Effort, Iterate, Nlp, Scales
from ecojax.runtime.xla import drafts, is_drafting

# What SPG may spend before Newton takes over: on the first start, and once SPG itself has found an optimum.
_GRADIENTS_FROM_A_START, _GRADIENTS_ONCE_PROVEN = 60, 300
# With delays Newton's steps are far dearer, so L-BFGS has a try at constraints too, and goes on longer if it does well.
_GRADIENTS_WITH_ROWS, _GRADIENTS_WITH_DELAYS = 400, 1500
_MOST_ROUNDS = 12
# Whatever the model, about so many steps of a draft take as long as compiling it properly.
_STEPS_FOR_A_DRAFT = 150_000
# A stop proves nothing if it was judged in units this much too large, or a control this much beyond its unit.
_OVERSIZED_SCALE, _OUTGROWN_UNIT = 5, 100


def _method(setup: Setup) -> Method:
    return Method(
        setup.options.optimizer or ("lbfgs" if setup.options.has_delays else "spg"), not setup.options.bounded
    )


def _newton(nlp: Nlp, start: Iterate, effort: Effort) -> Iterate:
    if not nlp.has_delays:
        return newton(nlp, start, effort)
    # It takes a while to import SciPy's sparse matrices.
    from ecojax.optimization.solvers.delayed_interior_point import delayed_newton

    return delayed_newton(nlp, start, effort)


def _optimised(setup: Setup, candidate: Candidate, effort: Effort) -> Candidate:
    """Run the chosen optimiser; or by default the gradient method, and Newton's if that is slow.

    `effort.last` limits Newton's method alone, whose steps are dear.
    """
    nlp, start, chosen = candidate.nlp, candidate.iterate, setup.options.optimizer
    xp, cap = namespace(candidate.mismatch), setup.request.max_iterations
    if chosen == "newton":
        return candidate._replace(iterate=_newton(nlp, start, effort))
    if chosen is not None:
        return candidate._replace(iterate=descend(nlp, start, effort._replace(last=cap), _method(setup)))

    def by_gradients() -> Candidate:
        borrowed = xp.isnan(candidate.mismatch)
        has_rows = bool(setup.structure.blocks)
        most = (
            _GRADIENTS_WITH_ROWS if has_rows else _GRADIENTS_WITH_DELAYS if nlp.has_delays else _GRADIENTS_ONCE_PROVEN
        )
        last = xp.minimum(start.iterations + most, cap)
        trial = xp.where(
            effort.warm | borrowed | has_rows, last, xp.minimum(start.iterations + _GRADIENTS_FROM_A_START, cap)
        )
        found = descend(nlp, start, effort._replace(last=last, trial=trial), _method(setup))
        slow = (found.code > int(Code.CONVERGED)) & (found.iterations < cap)
        # Where SPG has solved one start, a rival is worth Newton's steps only if it has already done better.
        slow = branch(
            slow & borrowed, lambda: (setup.structure.sign * found.history[:, 0] < candidate.replay.cost).any(), slow
        )
        return candidate._replace(iterate=found, needs_newton=slow)

    tried = branch(~candidate.needs_newton, by_gradients, candidate)

    def by_newton() -> Candidate:
        # An interior-point method does better from the start itself than from near the bounds, where SPG has gone.
        again = start._replace(iterations=tried.iterate.iterations, history=tried.iterate.history)
        last = xp.minimum(effort.last + again.iterations - start.iterations, cap)
        return tried._replace(iterate=_newton(nlp, again, effort._replace(last=last)))

    return branch(tried.needs_newton, by_newton, tried) if setup.options.newton_takes_over else tried


def _is_brief(candidate: Candidate) -> bool:
    """Whether a draft of the optimiser will still do. The work so far is the best guess at what is to come."""
    if not (is_drafting() and is_known(candidate.mismatch)):
        return False
    steps = max(int(candidate.nlp.grid.count), 1 / float(candidate.nlp.step))
    return steps * max(int(candidate.iterate.iterations), _GRADIENTS_FROM_A_START) < _STEPS_FOR_A_DRAFT


def expect_optimiser(setup: Setup, candidate: Candidate) -> None:
    """Start to compile the one that is tried first."""
    effort = Effort(
        candidate.needs_newton, candidate.iterate.iterations, candidate.mismatch, candidate.iterate.decisions
    )
    with drafts(_is_brief(candidate)):
        if setup.options.optimizer == "newton":
            if not candidate.nlp.has_delays:
                newton.expect(candidate.nlp, candidate.iterate, effort)
        else:
            trial = effort.last if setup.options.optimizer is None else None
            descend.expect(candidate.nlp, candidate.iterate, effort._replace(trial=trial), _method(setup))


def _were_wrong(old: Scales, new: Scales) -> tuple[Array, Array]:
    """Whether the cost or a constraint has shrunk far below its scale, and whether a control has outgrown its own."""
    shrunk = (new.cost < old.cost / _OVERSIZED_SCALE) | (new.violations < old.violations / _OVERSIZED_SCALE).any()
    return shrunk, (new.decisions > _OUTGROWN_UNIT * old.decisions).any()


class _Round(NamedTuple):
    candidate: Candidate
    done: Array
    again: Array


def minimise(setup: Setup, candidate: Candidate, effort: Effort, evenly: Array | None = None) -> Candidate:
    """Optimise until the step and the scales that the optimiser worked with suit its answer.

    `effort.last` is how many Newton steps each round may take. `evenly` is for `follow_nodes`, where anchors move.
    """
    xp, cap = namespace(candidate.mismatch), setup.request.max_iterations

    def one_round(state: _Round) -> _Round:
        before = state.candidate
        last = xp.minimum(before.iterate.iterations + effort.last, cap)
        with drafts(_is_brief(before)):
            found = _optimised(setup, before, effort._replace(warm=effort.warm | (state.done > 0), last=last))
        given_up = _Round(found, state.done, xp.asarray(False))
        return branch(found.iterate.code != REJOINED, lambda: judged(state, found), given_up)

    def judged(state: _Round, found: Candidate) -> _Round:
        found = found if evenly is None else follow_nodes(setup, found, evenly)
        before, after = state.candidate, calibrate(setup, found, xp.asarray(True))
        shrunk, outgrown = _were_wrong(before.nlp.scales, after.nlp.scales)
        misjudged = (shrunk | outgrown) & (after.iterate.code == int(Code.CONVERGED))
        capped = after.iterate.iterations >= cap
        code = first_of(
            (misjudged & capped, Code.MAX_ITERATIONS),
            (misjudged & outgrown, Code.UNBOUNDED),
            (misjudged, Code.STALLED),
            otherwise=after.iterate.code,
        )
        may_go_on = after.replay.completed & ~after.replay.jumped & ~capped & (state.done + 1 < _MOST_ROUNDS)
        # A rival has one try at leading somewhere better.
        may_go_on &= xp.isnan(effort.leader[0, 0]) | (after.iterate.code != int(Code.MAX_ITERATIONS))
        if after.strain is not None:
            may_go_on &= ~after.strain.is_unsettled & (code != int(Code.TOO_MANY_JUMPS))
        again = may_go_on & (misjudged | (after.nlp.step < before.nlp.step))
        return _Round(after._replace(iterate=after.iterate._replace(code=code)), state.done + 1, again)

    return repeat(lambda state: state.again, one_round, _Round(candidate, xp.asarray(0), xp.asarray(True))).candidate
