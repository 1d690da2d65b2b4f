"""The optimum on one grid: run an optimiser, hold its answer against the replay, and go again if that calls for it."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import calibrate
from ecojax.optimization.candidates.candidate import Candidate, working_on
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, repeat
from ecojax.optimization.local.reordering import follow_nodes
from ecojax.optimization.transcription.nlp import DUPLICATE, Effort, is_one_of


def run_optimisers(setup: Setup, candidate: Candidate, effort: Effort) -> Candidate:
    """Run the strategy's one optimiser; or its first-order method, and then Newton's if that is slow.

    `effort.last` limits Newton's method alone, whose steps are dear.
    """
    nlp, start, xp, cap = candidate.nlp, candidate.iterate, candidate.xp, setup.request.max_iterations
    first_order, newton = setup.strategy.first_order, setup.strategy.newton
    if first_order is None or newton is None:
        alone = effort if newton else effort._replace(last=cap)
        return candidate._replace(iterate=setup.strategy.first.run(nlp, start, alone))

    def by_gradients() -> Candidate:
        last = xp.minimum(start.iterations + setup.strategy.most_gradients, cap)
        is_proven = effort.warm | candidate.is_borrowing | bool(setup.dims.blocks)
        trial = xp.where(is_proven, last, xp.minimum(start.iterations + settings.GRADIENTS_FROM_A_START, cap))
        found = first_order.run(nlp, start, effort._replace(last=last, trial=trial))
        is_slow = ~found.ended(Code.CONVERGED, DUPLICATE) & (found.iterations < cap)

        def has_done_better() -> Array:
            return (setup.dims.sign * found.history[:, 0] < candidate.replay.cost).any()

        # Where SPG has solved one start, another is worth Newton's steps only if it has already done better.
        needs_newton = branch(is_slow & candidate.is_borrowing, has_done_better, is_slow)
        return candidate._replace(iterate=found, needs_newton=needs_newton)

    tried = branch(~candidate.needs_newton, by_gradients, candidate)

    def by_newton() -> Candidate:
        # An interior-point method does better from the start itself than from near the bounds, where SPG has gone.
        again = start._replace(iterations=tried.iterate.iterations, history=tried.iterate.history)
        last = xp.minimum(effort.last + again.iterations - start.iterations, cap)
        return tried._replace(iterate=newton.run(nlp, again, effort._replace(last=last)))

    return branch(tried.needs_newton, by_newton, tried) if setup.options.newton_takes_over else tried


def _optimising(candidate: Candidate) -> AbstractContextManager[None]:
    is_newton = candidate.xp is np and candidate.needs_newton
    return working_on(candidate, settings.RUNS_OF_NEWTON if is_newton else settings.RUNS_OF_GRADIENTS)


def expect_optimiser(setup: Setup, candidate: Candidate) -> None:
    """Start to compile the optimiser that is tried first."""
    strategy, effort = setup.strategy, Effort.cold(candidate.iterate, candidate.iterate.iterations)
    trial = effort.last if strategy.first_order and strategy.newton else None
    with _optimising(candidate):
        strategy.first.expect(candidate.nlp, candidate.iterate, effort._replace(trial=trial))


class _Round(NamedTuple):
    candidate: Candidate
    done: Array
    again: Array


def minimise(setup: Setup, candidate: Candidate, effort: Effort, evenly: Array | None = None) -> Candidate:
    """Optimise until the step and the scales that the optimiser worked with suit its answer.

    `effort.last` is how many Newton steps each round may take. `evenly` is for `follow_nodes`, where anchors move.
    """
    xp, cap = candidate.xp, setup.request.max_iterations

    def one_round(state: _Round) -> _Round:
        before = state.candidate
        last = xp.minimum(before.iterate.iterations + effort.last, cap)
        with _optimising(before):
            found = run_optimisers(setup, before, effort._replace(warm=effort.warm | (state.done > 0), last=last))
        given_up = _Round(found, state.done, xp.asarray(False))
        return branch(~found.iterate.ended(DUPLICATE), lambda: judge(state, found), given_up)

    def judge(state: _Round, found: Candidate) -> _Round:
        found = found if evenly is None else follow_nodes(setup, found, evenly)
        before, after = state.candidate, calibrate(setup, found, is_optimum=True)
        old, new, oversized = before.nlp.scales, after.nlp.scales, settings.OVERSIZED_SCALE
        shrunk = (new.cost < old.cost / oversized) | (new.violations < old.violations / oversized).any()
        shrunk |= (new.decisions < old.decisions / settings.OUTGROWN_UNIT).any()
        outgrown = (new.decisions > settings.OUTGROWN_UNIT * old.decisions).any()
        misjudged, capped = (shrunk | outgrown) & after.iterate.ended(Code.CONVERGED), after.iterate.iterations >= cap
        failure = first_of((capped, Code.MAX_ITERATIONS), (outgrown, Code.UNBOUNDED), otherwise=Code.STALLED)
        code = first_of((misjudged, failure), otherwise=after.iterate.code)
        may_go_on = after.replay.is_sound & ~capped & (state.done + 1 < settings.RESCALING_ROUNDS)
        # A later start has one try at leading somewhere better.
        may_go_on &= ~(effort.knows_an_optimum & after.iterate.ended(Code.MAX_ITERATIONS))
        if after.motion is not None:
            may_go_on &= ~after.motion.is_unsettled & ~is_one_of(code, Code.TOO_MANY_JUMPS)
        again = may_go_on & (misjudged | (after.nlp.steps < before.nlp.steps).any())
        return _Round(after.with_iterate(code=code), state.done + 1, again)

    return repeat(lambda state: state.again, one_round, _Round(candidate, xp.asarray(0), xp.asarray(True))).candidate
