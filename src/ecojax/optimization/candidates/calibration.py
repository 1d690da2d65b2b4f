"""Fitting an NLP to a schedule: scales from its replay, and a step short enough to agree with that replay."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.optimization.candidates.event_nodes import Timing
from ecojax.optimization.candidates.replay import FixedSteps, Ramps, Replay, by_fixed_steps, gradients_at, replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.transcription.condition_rows import CLEARED_BLOCKS, CONDITION_BLOCKS
from ecojax.optimization.transcription.event_grid import anchors_around, latest, upcoming
from ecojax.optimization.transcription.grid import with_rows
from ecojax.optimization.transcription.nlp import Iterate, Nlp, Scales

# The share of the tolerance that the fixed steps may use up, and what is enough for a mere start.
_STEP_SHARE, _START_ERROR = 0.2, 1e-4
# Steps that cannot be shortened may use up this much. The rest is for the grid.
MOST_MISMATCH = 0.8
# A right cost can hide wrong states, which would give wrong gradients.
_STATE_ERROR = 1e-2
_STEP_GROWTH, _MOST_STEPS = 1.4, 2**16
# An age grid's replay starts from one twice as fine, whose error is this many times less.
_AGE_REPLAY_GAIN = 4
# An optimum must not take the scale of a constraint down faster than this, or the multipliers lose their meaning.
_FASTEST_SHRINKING = 0.1
# Below this share of its terms, a limit counts as 0.
_NEGLIGIBLE_LIMIT = 1e-9
_NUDGE = 0.01
# A schedule from which this share of the cost's scale is still to be had is no optimum, and that scale has hidden it.
_PLAIN_GAIN = 1e-3
# With fixed steps this far out, what the optimiser took for feasible says nothing.
_GROSS_MISMATCH = 0.01
# A condition stays false by this many tolerances of its size, until this share of the horizon before it turns true.
_CLEARANCE, _IMMINENT, _TOLERANCES_IMMINENT = 0.3, 1e-3, 10
# Errors in the times of events add up, and must stay within that clearance.
_SHARE_WITH_EVENTS, _SHORTEST_WITH_EVENTS = 0.05, 1e-3


class Strain(NamedTuple):
    """How an optimum stands to its grid's anchors.

    Attributes:
        is_unsettled: whether some have moved far, or would have moved further if they had had the room.
        distance: the furthest that one has moved, as a share of the horizon.
        may_leap: whether some are pressed against their neighbours, which with the timing `leap` they have passed.
    """

    is_unsettled: Array
    distance: Array
    may_leap: Array
    leap: Timing


class Candidate(NamedTuple):
    """A schedule on one grid, and what it leads to.

    Attributes:
        mismatch: between the fixed steps and the replay, relative. NaN while the step and the replay are borrowed.
        lagrangian: by the fixed steps.
        needs_newton: whether SPG has proved too slow.
    """

    nlp: Nlp
    iterate: Iterate
    replay: Replay
    mismatch: Array
    lagrangian: Array
    needs_newton: Array
    strain: Strain | None = None

    def by_fixed_steps(self, decisions: Array | None = None) -> FixedSteps:
        iterate = self.iterate
        multipliers = iterate.path_multipliers, iterate.final_multipliers
        return by_fixed_steps(
            self.nlp, iterate.decisions if decisions is None else decisions, multipliers, self.replay.values
        )

    @property
    def violation(self) -> Array:
        return relative_violation(self.replay, self.nlp)

    @property
    def steps_suffice(self) -> Array:
        return self.mismatch <= MOST_MISMATCH * self.nlp.tolerance

    @property
    def code(self) -> Array:
        return first_of(
            (~self.replay.completed, self.replay.code),
            (self.replay.jumped, Code.THRESHOLD),
            otherwise=self.iterate.code,
        )

    @property
    def converged(self) -> Array:
        return self.replay.completed & ~self.replay.jumped & (self.iterate.code == int(Code.CONVERGED))


def relative_violation(replayed: Replay, nlp: Nlp) -> Array:
    return (replayed.violations / nlp.scales.violations).max(initial=0.0)


def ramps_of(setup: Setup, nlp: Nlp, decisions: Array) -> Ramps:
    space = setup.space
    chosen = space.chosen(decisions[0]) if space.choices.size else None
    return Ramps(*space.ends(decisions, nlp.grid.tilts), space.horizon(decisions[0]), chosen)


def beats(rival: Candidate, best: Candidate, by: float = 0.0) -> Array:
    """A feasible schedule beats the rest, then the cheaper wins, `by` this share of the tolerance.

    Convergence only breaks ties.
    """
    xp, tolerance = namespace(best.mismatch), best.nlp.tolerance

    def standing(candidate: Candidate, handicap: float) -> tuple[Array, Array]:
        replayed = candidate.replay
        plausible = replayed.completed & (candidate.violation <= tolerance) & (candidate.mismatch < _GROSS_MISMATCH)
        feasible = candidate.converged | plausible
        cost = replayed.cost + (handicap - candidate.converged * 1.0) * tolerance * best.nlp.scales.cost
        rank = xp.where(feasible, 0, xp.where(replayed.completed, 1, 2))
        return rank, xp.where(feasible, cost, replayed.violations.max(initial=0.0))

    (rank, score), (best_rank, best_score) = standing(rival, by), standing(best, 0.0)
    return (rank < best_rank) | ((rank == best_rank) & (score < best_score))


def _is_feasible(candidate: Candidate) -> Array:
    return candidate.replay.completed & (candidate.violation <= candidate.nlp.tolerance)


def cheapest(setup: Setup, incumbent: Candidate, *others: Candidate) -> Candidate:
    """The cheapest that is feasible, by their replays alone. No answer that this incumbent clearly beats is an optimum.

    Where anchors move, a start may fail although it is sound, and another converge to something far worse.
    """
    for other in others if setup.structure.moves else ():
        wins = _is_feasible(other) & (~_is_feasible(incumbent) | (other.replay.cost < incumbent.replay.cost))
        incumbent = choose(wins, other, incumbent)
    return incumbent


def _armed(setup: Setup, candidate: Candidate) -> Candidate:
    """A condition that is false where a piece begins must stay so, but for just before it is due to turn true."""
    grid, excesses, xp = candidate.nlp.grid, candidate.replay.excesses, namespace(candidate.mismatch)
    if excesses is None or grid.plan is None:
        return candidate
    conditional = np.array(setup.space.kinds.conditional)
    own = np.maximum(np.cumsum(conditional) - 1, 0)
    excesses = excesses[:, own]
    begin, closes = anchors_around(grid)[0], np.arange(1, grid.nodes.size)[:, None]
    turns = with_rows(grid.marks.acting & grid.marks.loose[:, None], grid.nodes.size)
    due = upcoming(turns)[1:]
    # The anchor before an event does not hold it back either, so that it can come up to that and leap.
    last_anchor = grid.nodes[begin[xp.maximum(due - 1, 0)]]
    # A wider clearance takes longer to cross.
    window = xp.maximum(_IMMINENT, _TOLERANCES_IMMINENT * candidate.nlp.tolerance)
    is_near = (grid.nodes[due] - grid.nodes[closes] < window) | (last_anchor == grid.nodes[closes])
    is_imminent = xp.take_along_axis(turns, due, axis=0) & is_near
    # Nor may it turn true at a breakpoint, unless its pulse is to act there.
    is_false = latest(excesses[begin] < 0, -1) > latest(grid.marks.acting, -1)
    is_out_of_season = xp.isneginf(excesses[:-1])
    armed = conditional & is_false & ~is_imminent & ~is_out_of_season
    sizes = xp.where(xp.isfinite(excesses), xp.abs(excesses), 0).max(axis=0)
    # All through a short season the excess may be next to 0.
    terms = candidate.nlp.scales.constraints[setup.structure.rows_in("condition")[own]]
    sizes = xp.where(is_out_of_season.any(axis=0), terms, sizes)
    grid = grid._replace(plan=grid.plan._replace(clearances=_CLEARANCE * candidate.nlp.tolerance * sizes))
    return candidate._replace(nlp=candidate.nlp.replace(grid=grid.with_marks(armed=armed)))


def price_of_clearances(setup: Setup, best: Candidate) -> Array | float:
    """What it costs, relatively, to keep each pulse's condition a little clear of turning true."""
    conditional, plan = np.array(setup.space.kinds.conditional, dtype=bool), best.nlp.grid.plan
    if plan is None or not conditional.any():
        return 0.0
    rows = setup.structure.rows_in(*CLEARED_BLOCKS).reshape(-1, conditional.sum())
    prices = abs(best.iterate.path_multipliers.sum(axis=0))[rows]
    return (prices * plan.clearances[conditional]).sum() / best.nlp.scales.cost


def _cost_of_a_nudge(setup: Setup, candidate: Candidate) -> Array:
    """A start may cost nothing only because it does nothing. This is the cost of a full move, if that is quadratic."""
    xp, (lower, upper) = namespace(candidate.mismatch), setup.space.box()
    nudge = _NUDGE * xp.where(xp.isfinite(upper - lower), upper - lower, candidate.nlp.scales.decisions)
    decisions = candidate.iterate.decisions
    cost = candidate.by_fixed_steps(decisions + xp.where(decisions + nudge > upper, -nudge, nudge)).cost
    return xp.where(xp.isfinite(cost), xp.abs(cost) / _NUDGE**2, 0)


def _gain_in_reach(setup: Setup, candidate: Candidate) -> Array:
    """What is still to be had from a schedule that costs nothing, if its scale is the quadratic cost of a full move.

    Within very wide bounds that scale would hide any slope from the optimiser.
    """
    xp, (lower, upper) = namespace(candidate.mismatch), setup.space.box()
    nlp, iterate, options = candidate.nlp, candidate.iterate, setup.options
    gradients = xp.stack([iterate.gradient] * 2)
    # Newton's own gradient is from before it put the controls on their bounds.
    if setup.structure.blocks or options.optimizer == "newton" or (not options.optimizer and options.newton_takes_over):
        gradients = gradients_at(nlp, iterate.decisions, (iterate.path_multipliers, iterate.final_multipliers))
    room = xp.where(gradients < 0, upper - iterate.decisions, iterate.decisions - lower)
    gains = xp.nan_to_num(xp.abs(gradients)) * xp.where(xp.isinf(room), nlp.scales.decisions, room)
    free, constrained = xp.where(nlp.grid.used[:, None], gains, 0).sum(axis=(1, 2)) / nlp.scales.cost
    return nlp.scales.cost * xp.minimum(free**2, xp.where(constrained > _PLAIN_GAIN, _PLAIN_GAIN, 1))


def _scales(setup: Setup, candidate: Candidate, optimised: Array) -> Scales:
    xp, old, truth = namespace(candidate.mismatch), candidate.nlp.scales, candidate.replay
    cost = branch(~optimised & (truth.cost_size == 0), lambda: _cost_of_a_nudge(setup, candidate), truth.cost_size)
    cost = branch(optimised & (truth.cost_size == 0), lambda: _gain_in_reach(setup, candidate), cost)
    scales = old._replace(cost=xp.where(cost > 0, cost, old.cost))
    if not setup.options.bounded:
        lower, upper = setup.space.box()
        origin = xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0))
        used = candidate.nlp.grid.used[:, None]
        extent = xp.where(used, xp.abs(candidate.iterate.decisions - origin), 0).max(axis=0)
        scales = scales._replace(decisions=xp.where(xp.isinf(upper - lower), xp.maximum(old.decisions, extent), 1.0))
    if setup.structure.blocks:
        sizes = xp.maximum(truth.limits, truth.term_sizes)
        # A pulse's condition has no size where the time alone decides it.
        sizes = xp.where(
            (sizes == 0) & np.array([b in CONDITION_BLOCKS for b in setup.structure.blocks]), old.constraints, sizes
        )
        sizes = xp.where(
            optimised, xp.maximum(sizes, _FASTEST_SHRINKING * old.constraints), xp.where(sizes > 0, sizes, 1)
        )
        violations = xp.where(truth.limits > _NEGLIGIBLE_LIMIT * sizes, truth.limits, sizes)
        scales = scales._replace(constraints=sizes, violations=violations)
    return scales


class _StepTrial(NamedTuple):
    steps: Array
    agrees: Array
    first_error: Array
    first_lagrangian: Array


def _with_agreeing_step(setup: Setup, candidate: Candidate, optimised: Array) -> Candidate:
    """The mismatch stays that of the step which the candidate came with."""
    nlp, structure, truth, xp = candidate.nlp, setup.structure, candidate.replay, namespace(candidate.mismatch)
    allowed = xp.where(optimised, _STEP_SHARE * nlp.tolerance, xp.maximum(nlp.tolerance, _START_ERROR))
    has_events = any(setup.space.kinds.conditional)
    allowed, widest = allowed * (_SHARE_WITH_EVENTS if has_events else 1), nlp.grid.widths.max()
    present = xp.maximum(xp.ceil(widest / nlp.step - 1e-3), 1)
    most = xp.clip(_MOST_STEPS * widest, present, structure.depth) if structure.steps_are_free else present

    def try_count(trial: _StepTrial) -> _StepTrial:
        fixed = candidate._replace(nlp=nlp.replace(step=widest / trial.steps)).by_fixed_steps()
        final = (optimised * fixed.final_errors / nlp.scales.violations[structure.path_rows :]).max(initial=0.0)
        error = xp.maximum(xp.abs(fixed.cost - truth.cost) / nlp.scales.cost, final)
        error = xp.where(xp.isnan(error), xp.inf, error if structure.steps_are_free else error / _AGE_REPLAY_GAIN)
        agrees = error <= allowed
        if structure.steps_are_free:
            # A cycle's peaks may all lie between the nodes.
            peaks = xp.fmax(xp.abs(truth.values[:, : structure.states]).max(axis=0), xp.abs(truth.maxima))
            agrees &= (fixed.state_errors <= _STATE_ERROR * (peaks + 1e-28)).all()
        first = choose(trial.steps == present, (error, fixed.lagrangian), trial[2:])
        return _StepTrial(xp.where(agrees, trial.steps, xp.ceil(_STEP_GROWTH * trial.steps)), agrees, *first)

    untried = _StepTrial(present, xp.asarray(False), candidate.mismatch, candidate.lagrangian)
    found = repeat(lambda trial: ~trial.agrees & (trial.steps <= xp.maximum(most, present)), try_count, untried)
    step = xp.where(found.agrees & (found.steps > present), widest / found.steps, nlp.step)
    if has_events:
        # If the steps have missed an event, the two differ whatever the step. Shorter ones would not have.
        step = xp.where(
            optimised & candidate.converged & ~found.agrees & (step > _SHORTEST_WITH_EVENTS), step / 2, step
        )
    return candidate._replace(nlp=nlp.replace(step=step), mismatch=found.first_error, lagrangian=found.first_lagrangian)


def calibrate(setup: Setup, candidate: Candidate, optimised: Array) -> Candidate:
    """With its replay, and with the scales and the step that suit it. An optimum needs a finer step than a start."""
    xp = namespace(candidate.mismatch)
    truth = replay(candidate.nlp, ramps_of(setup, candidate.nlp, candidate.iterate.decisions))
    candidate = candidate._replace(replay=truth, mismatch=xp.full_like(candidate.mismatch, xp.inf))

    def fitted() -> Candidate:
        scaled = candidate._replace(nlp=candidate.nlp.replace(scales=_scales(setup, candidate, optimised)))
        return _with_agreeing_step(setup, _armed(setup, scaled), optimised)

    return branch(truth.completed, fitted, candidate)
