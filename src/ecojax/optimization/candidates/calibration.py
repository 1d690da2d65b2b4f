"""Fitting an NLP to a schedule: scales from its replay, and a step short enough to agree with that replay."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.replay import gradients_at, replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, repeat
from ecojax.optimization.transcription.condition_rows import CLEARED_BLOCKS, CONDITION_BLOCKS
from ecojax.optimization.transcription.event_grid import anchors_around, latest, upcoming
from ecojax.optimization.transcription.grid import with_rows
from ecojax.optimization.transcription.nlp import Scales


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
    armed = conditional & is_false & ~is_imminent & ~is_out_of_season
    sizes = xp.where(xp.isfinite(excesses), xp.abs(excesses), 0).max(axis=0)
    # All through a short season the excess may be next to 0.
    terms = candidate.nlp.scales.constraints[setup.dims.rows_in("condition")[own]]
    clearances = settings.CLEARANCE * tolerance * xp.where(is_out_of_season.any(axis=0), terms, sizes)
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


def _cost_of_a_full_move(setup: Setup, candidate: Candidate) -> Array:
    """Return a scale for a start that costs nothing: the cost of a small move, extrapolated as if it were quadratic."""
    xp, (lower, upper), decisions = candidate.xp, setup.space.box(), candidate.iterate.decisions
    move = settings.PERTURBATION * xp.where(xp.isfinite(upper - lower), upper - lower, candidate.nlp.scales.decisions)
    moved = candidate.with_iterate(decisions=decisions + xp.where(decisions + move > upper, -move, move))
    cost = moved.by_fixed_steps().cost
    return xp.where(xp.isfinite(cost), xp.abs(cost) / settings.PERTURBATION**2, 0)


def _gain_in_reach(setup: Setup, candidate: Candidate) -> Array:
    """Return a scale for an optimum that costs nothing: what is still to be had from it.

    Within very wide bounds the cost of a full move would hide any slope from the optimiser.
    """
    xp, (lower, upper), nlp, iterate = candidate.xp, setup.space.box(), candidate.nlp, candidate.iterate
    gradients = xp.stack([iterate.gradient] * 2)
    # Newton's own gradient is from before it put the controls on their bounds.
    if setup.dims.blocks or (setup.strategy.newton and setup.options.newton_takes_over):
        gradients = gradients_at(nlp, iterate.decisions, iterate.multipliers)
    to_bound = xp.where(gradients < 0, upper - iterate.decisions, iterate.decisions - lower)
    gains = xp.nan_to_num(xp.abs(gradients)) * xp.where(xp.isinf(to_bound), nlp.scales.decisions, to_bound)
    free, constrained = xp.where(nlp.grid.used[:, None], gains, 0).sum(axis=(1, 2)) / nlp.scales.cost
    return nlp.scales.cost * xp.minimum(free**2, xp.where(constrained > settings.PLAIN_GAIN, settings.PLAIN_GAIN, 1))


def _scales(setup: Setup, candidate: Candidate, is_optimum: bool) -> Scales:
    """Return the scales that a candidate's replay calls for."""
    xp, old, truth = candidate.xp, candidate.nlp.scales, candidate.replay
    size_of_nothing = _gain_in_reach if is_optimum else _cost_of_a_full_move
    cost = branch(truth.cost_size == 0, lambda: size_of_nothing(setup, candidate), truth.cost_size)
    scales = old._replace(cost=xp.where(cost > 0, cost, old.cost))
    if not setup.options.bounded:
        lower, upper = setup.space.box()
        origin = xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0))
        extent = xp.where(candidate.nlp.grid.used[:, None], xp.abs(candidate.iterate.decisions - origin), 0).max(axis=0)
        scales = scales._replace(decisions=xp.where(xp.isinf(upper - lower), xp.maximum(old.decisions, extent), 1.0))
    if setup.dims.blocks:
        sizes = xp.maximum(truth.limits, truth.term_sizes)
        # A pulse's condition has no size where the time alone decides it.
        is_condition = np.array([block in CONDITION_BLOCKS for block in setup.dims.blocks])
        sizes = xp.where((sizes == 0) & is_condition, old.constraints, sizes)
        least = settings.FASTEST_SHRINKING * old.constraints
        sizes = xp.maximum(sizes, least) if is_optimum else xp.where(sizes > 0, sizes, 1)
        violations = xp.where(truth.limits > settings.NEGLIGIBLE_LIMIT * sizes, truth.limits, sizes)
        scales = scales._replace(constraints=sizes, violations=violations)
    return scales


class _StepTrial(NamedTuple):
    steps: Array
    agrees: Array
    first_error: Array
    first_lagrangian: Array


def _shorten_step(setup: Setup, candidate: Candidate, is_optimum: bool) -> Candidate:
    """Shorten the fixed step until it agrees with the replay, and note the error of the step that was used."""
    nlp, dims, truth, xp = candidate.nlp, setup.dims, candidate.replay, candidate.xp
    allowed = settings.STEP_SHARE * nlp.tolerance if is_optimum else xp.maximum(nlp.tolerance, settings.START_ERROR)
    has_events, widest = any(setup.space.kinds.conditional), nlp.grid.widths.max()
    allowed = allowed * (settings.SHARE_WITH_EVENTS if has_events else 1)
    present = xp.maximum(xp.ceil(widest / nlp.step - 1e-3), 1)
    most = xp.clip(settings.MOST_STEPS * widest, present, dims.depth) if dims.steps_are_free else present

    def try_count(trial: _StepTrial) -> _StepTrial:
        fixed = candidate.with_nlp(step=widest / trial.steps).by_fixed_steps()
        final = (is_optimum * fixed.final_errors / nlp.scales.violations[dims.path_rows :]).max(initial=0.0)
        error = xp.maximum(xp.abs(fixed.cost - truth.cost) / nlp.scales.cost, final)
        error = xp.where(xp.isnan(error), xp.inf, error if dims.steps_are_free else error / settings.AGE_REPLAY_GAIN)
        agrees = error <= allowed
        if dims.steps_are_free:
            # A cycle's peaks may all lie between the nodes.
            peaks = xp.abs(truth.values[:, : dims.states]).max(axis=0)
            peaks = xp.fmax(peaks, xp.abs(truth.maxima)) if dims.named_states == dims.states else peaks
            agrees &= (fixed.state_errors <= settings.STATE_ERROR * (peaks + 1e-28)).all()
        first = choose(trial.steps == present, (error, fixed.lagrangian), (trial.first_error, trial.first_lagrangian))
        return _StepTrial(xp.where(agrees, trial.steps, xp.ceil(settings.STEP_GROWTH * trial.steps)), agrees, *first)

    untried = _StepTrial(present, xp.asarray(False), candidate.step_error, candidate.lagrangian)
    found = repeat(lambda trial: ~trial.agrees & (trial.steps <= xp.maximum(most, present)), try_count, untried)
    step = xp.where(found.agrees & (found.steps > present), widest / found.steps, nlp.step)
    if has_events and is_optimum:
        # If the steps have missed an event, the two differ whatever the step. Shorter ones would not have.
        step = xp.where(candidate.converged & ~found.agrees & (step > settings.SHORTEST_WITH_EVENTS), step / 2, step)
    return candidate.with_nlp(step=step)._replace(step_error=found.first_error, lagrangian=found.first_lagrangian)


def calibrate(setup: Setup, candidate: Candidate, is_optimum: bool = False) -> Candidate:
    """Replay a candidate, and give it the scales and the step that suit it. An optimum needs a finer step."""
    xp, truth = candidate.xp, replay(candidate.nlp, candidate.ramps(setup.space))
    unknown, no = xp.full_like(candidate.step_error, xp.inf), xp.asarray(False)
    candidate = candidate._replace(replay=truth, step_error=unknown, is_borrowing=no, is_unoptimised=no)

    def fit() -> Candidate:
        scaled = candidate.with_nlp(scales=_scales(setup, candidate, is_optimum))
        return _shorten_step(setup, _arm_conditions(setup, scaled), is_optimum)

    return branch(truth.completed, fit, candidate)
