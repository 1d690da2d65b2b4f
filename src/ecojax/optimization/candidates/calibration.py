"""Fitting an NLP to a schedule: scales from its replay, and a step short enough to agree with that replay."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.scaling import pace_at_events, scales_for
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.transcription.condition_rows import CLEARED_BLOCKS
from ecojax.optimization.transcription.event_grid import anchors_around, latest, upcoming
from ecojax.optimization.transcription.grid import with_rows
from ecojax.optimization.transcription.nlp import Nlp


def _arm_conditions(setup: Setup, candidate: Candidate) -> Candidate:
    """Require each condition that is false where a piece begins to stay so, until just before it is due."""
    grid, excesses, tolerance, xp = candidate.nlp.grid, candidate.replay.excesses, candidate.nlp.tolerance, candidate.xp
    if excesses is None or grid.plan is None:
        return candidate
    conditional = np.array(setup.space.kinds.conditional)
    own = np.maximum(np.cumsum(conditional) - 1, 0)
    excesses = excesses[:, own]
    begin, closes = anchors_around(grid)[0], np.arange(1, grid.nodes.size)[:, None]
    turns = with_rows(grid.marks.acting & grid.marks.is_free[:, None], grid.nodes.size)
    due = upcoming(turns)[1:]
    # No row holds at the anchor before an event, so that the event can come up to that anchor and pass it.
    last_anchor = grid.nodes[begin[xp.maximum(due - 1, 0)]]
    window = xp.maximum(settings.IMMINENT, settings.TOLERANCES_IMMINENT * tolerance)
    is_near = (grid.nodes[due] - grid.nodes[closes] < window) | (last_anchor == grid.nodes[closes])
    is_imminent = xp.take_along_axis(turns, due, axis=0) & is_near
    # A condition may not turn true at a breakpoint, unless its pulse is to act there.
    is_false = latest(excesses[begin] < 0, -1) > latest(grid.marks.acting, -1)
    is_out_of_season = xp.isneginf(excesses[:-1])
    sizes = xp.where(xp.isfinite(excesses), xp.abs(excesses), 0).max(axis=0)
    sizes = xp.minimum(sizes, pace_at_events(candidate)[own])
    # All through a short season the excess may be next to 0.
    terms = candidate.nlp.scales.constraints[setup.dims.rows_in("condition")[own]]
    clearances = settings.CLEARANCE * tolerance * xp.where(is_out_of_season.any(axis=0), terms, sizes)
    # A pulse may leave the state on another's threshold, as where one switches on and the other off.
    is_leaving = (grid.nodes[closes] - grid.nodes[begin, None] < window) & (excesses[begin] > -clearances)
    armed = conditional & is_false & ~is_imminent & ~is_out_of_season & ~is_leaving
    plan = grid.plan._replace(clearances=clearances, marks=grid.marks._replace(armed=armed))
    return candidate.with_nlp(grid=grid._replace(plan=plan))


def price_of_clearances(setup: Setup, best: Candidate) -> Array | float:
    """Return what it costs, relatively, to keep each pulse's condition a little clear of turning true."""
    conditional, plan = np.array(setup.space.kinds.conditional, dtype=bool), best.nlp.grid.plan
    if plan is None or not conditional.any():
        return 0.0
    rows = setup.dims.rows_in(*CLEARED_BLOCKS).reshape(-1, conditional.sum())
    prices = abs(best.iterate.path_multipliers.sum(axis=0))[rows]
    return (prices * plan.clearances[conditional]).sum() / best.nlp.scales.cost


class _StepTrial(NamedTuple):
    """An NLP whose steps are to be tried, or have been and agree; and what the very first trial gave."""

    nlp: Nlp
    agrees: Array
    tried: Array
    first_error: Array
    first_lagrangian: Array


def _step_counts(nlp: Nlp) -> Array:
    return namespace(nlp.step).ceil(nlp.grid.widths / nlp.steps - 1e-3)


def _shorter_where_wrong(candidate: Candidate, gaps: Array, peaks: Array) -> Nlp:
    """Halve the steps of the intervals that add most to the error, and of their neighbours, to which that may move."""
    nlp, xp = candidate.nlp, candidate.xp
    # The costates turn a gap into an error in the cost, which stays the same until another is added.
    in_cost = xp.diff((candidate.iterate.costates[:, : gaps.shape[1]] * gaps).sum(axis=1)) / nlp.scales.cost
    in_states = xp.diff(xp.abs(gaps[:, : peaks.size]) / peaks, axis=0).max(axis=1, initial=0.0)
    added = xp.fmax(xp.abs(in_cost), in_states * settings.STEP_SHARE * nlp.tolerance / settings.STATE_ERROR)
    # After a step that fails, nothing is known of the later ones.
    fails = xp.diff(xp.isnan(gaps).any(axis=1) * 1) > 0
    added = xp.where(nlp.grid.used, xp.where(fails.any(), fails, xp.nan_to_num(added)), 0)
    is_wrong = xp.convolve(1.0 * (added >= settings.LARGE_LOCAL_ERROR * added.max()), xp.ones(3), "same") > 0
    halved = nlp.grid.widths / (2 * xp.maximum(_step_counts(nlp), 1))
    return nlp.replace(local_steps=xp.where(is_wrong & nlp.grid.used, halved, nlp.local_steps))


def _shorten_step(setup: Setup, candidate: Candidate, is_optimum: bool) -> Candidate:
    """Shorten the fixed steps until they agree with the replay, and note the error of those that were used."""
    nlp, dims, truth, xp = candidate.nlp, setup.dims, candidate.replay, candidate.xp
    allowed = settings.STEP_SHARE * nlp.tolerance if is_optimum else xp.maximum(nlp.tolerance, settings.START_ERROR)
    has_events, widest = any(setup.space.kinds.conditional), nlp.grid.widths.max()
    allowed = allowed * (settings.SHARE_WITH_EVENTS if has_events else 1)
    # A cycle's peaks may all lie between the nodes.
    peaks = xp.abs(truth.values[:, : dims.states]).max(axis=0)
    peaks = (xp.fmax(peaks, xp.abs(truth.maxima)) if dims.named_states == dims.states else peaks) + 1e-28

    def try_steps(trial: _StepTrial) -> _StepTrial:
        here = candidate._replace(nlp=trial.nlp)
        fixed = here.by_fixed_steps()
        final = (is_optimum * fixed.final_errors / nlp.scales.violations[dims.path_rows :]).max(initial=0.0)
        error = xp.maximum(xp.abs(fixed.cost - truth.cost) / nlp.scales.cost, final)
        error = xp.where(xp.isnan(error), xp.inf, error if dims.steps_are_free else error / settings.AGE_REPLAY_GAIN)
        agrees = error <= allowed
        if dims.steps_are_free:
            agrees &= (fixed.state_errors <= settings.STATE_ERROR * peaks).all()

        def shorter() -> Nlp:
            if fixed.gaps is not None:
                return _shorter_where_wrong(here, fixed.gaps, peaks)
            return trial.nlp.replace(step=widest / xp.ceil(settings.STEP_GROWTH * _step_counts(trial.nlp).max()))

        first = choose(trial.tried == 0, (error, fixed.lagrangian), (trial.first_error, trial.first_lagrangian))
        return _StepTrial(branch(~agrees, shorter, trial.nlp), agrees, trial.tried + 1, *first)

    def is_worth_trying(trial: _StepTrial) -> Array:
        counts = _step_counts(trial.nlp)
        are_few = (counts.max() <= dims.depth) & (counts.sum() <= settings.MOST_STEPS)
        # No step is short enough for a jump that it does not land on.
        return (trial.tried == 0) | (~trial.agrees & are_few & ~truth.jumped & dims.steps_are_free)

    untried = _StepTrial(nlp, xp.asarray(False), xp.asarray(0), candidate.step_error, candidate.lagrangian)
    found = repeat(is_worth_trying, try_steps, untried)
    nlp = choose(found.agrees, found.nlp, nlp)
    return candidate._replace(nlp=nlp, step_error=found.first_error, lagrangian=found.first_lagrangian)


def calibrate(setup: Setup, candidate: Candidate, is_optimum: bool = False, least_cost: ArrayLike = 0.0) -> Candidate:
    """Replay a candidate, and give it the scales and the step that suit it. An optimum needs a finer step."""
    xp, truth = candidate.xp, replay(candidate.nlp, candidate.ramps(setup.space))
    unknown, no = xp.full_like(candidate.step_error, xp.inf), xp.asarray(False)
    candidate = candidate._replace(replay=truth, step_error=unknown, is_borrowing=no, is_unoptimised=no)

    def fit() -> Candidate:
        scaled = candidate.with_nlp(scales=scales_for(setup, candidate, is_optimum, least_cost))
        return _shorten_step(setup, _arm_conditions(setup, scaled), is_optimum)

    return branch(truth.completed, fit, candidate)
