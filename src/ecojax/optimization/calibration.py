"""Fitting an NLP to a schedule: scales from its replay, and a step short enough to agree with that replay."""

from typing import NamedTuple

from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.nlp import Iterate, Nlp, Scales
from ecojax.optimization.replay import FixedSteps, Ramps, Replay, by_fixed_steps, replay
from ecojax.optimization.setup import Setup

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
    return Ramps(*setup.space.ends(decisions, nlp.grid.tilts), setup.space.horizon(decisions[0]))


def _cost_of_a_nudge(setup: Setup, candidate: Candidate) -> Array:
    """A start may cost nothing only because it does nothing. This is the cost of a full move, if that is quadratic."""
    xp, (lower, upper) = namespace(candidate.mismatch), setup.space.box()
    nudge = _NUDGE * xp.where(xp.isfinite(upper - lower), upper - lower, candidate.nlp.scales.decisions)
    decisions = candidate.iterate.decisions
    cost = candidate.by_fixed_steps(decisions + xp.where(decisions + nudge > upper, -nudge, nudge)).cost
    return xp.where(xp.isfinite(cost), xp.abs(cost) / _NUDGE**2, 0)


def _scales(setup: Setup, candidate: Candidate, optimised: Array) -> Scales:
    xp, old, truth = namespace(candidate.mismatch), candidate.nlp.scales, candidate.replay
    cost = branch(~optimised & (truth.cost_size == 0), lambda: _cost_of_a_nudge(setup, candidate), truth.cost_size)
    scales = old._replace(cost=xp.where(cost > 0, cost, old.cost))
    if not setup.options.bounded:
        lower, upper = setup.space.box()
        origin = xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0))
        used = candidate.nlp.grid.spans[:, None] > 0
        extent = xp.where(used, xp.abs(candidate.iterate.decisions - origin), 0).max(axis=0)
        scales = scales._replace(decisions=xp.where(xp.isinf(upper - lower), xp.maximum(old.decisions, extent), 1.0))
    if setup.structure.owners:
        sizes = xp.maximum(truth.limits, truth.term_sizes)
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
    widest = nlp.grid.widths.max()
    present = xp.maximum(xp.ceil(widest / nlp.step - 1e-3), 1)
    most = xp.clip(_MOST_STEPS * widest, present, structure.depth) if structure.steps_are_free else present

    def try_count(trial: _StepTrial) -> _StepTrial:
        fixed = candidate._replace(nlp=nlp.replace(step=widest / trial.steps)).by_fixed_steps()
        final = (optimised * fixed.final_errors / nlp.scales.violations[structure.path_rows :]).max(initial=0.0)
        error = xp.maximum(xp.abs(fixed.cost - truth.cost) / nlp.scales.cost, final)
        error = xp.where(xp.isnan(error), xp.inf, error if structure.steps_are_free else error / _AGE_REPLAY_GAIN)
        agrees = (error <= allowed) & ((fixed.state_error <= _STATE_ERROR) | (not structure.steps_are_free))
        first = choose(trial.steps == present, (error, fixed.lagrangian), trial[2:])
        return _StepTrial(xp.where(agrees, trial.steps, xp.ceil(_STEP_GROWTH * trial.steps)), agrees, *first)

    untried = _StepTrial(present, xp.asarray(False), candidate.mismatch, candidate.lagrangian)
    found = repeat(lambda trial: ~trial.agrees & (trial.steps <= xp.maximum(most, present)), try_count, untried)
    step = xp.where(found.agrees & (found.steps > present), widest / found.steps, nlp.step)
    return candidate._replace(nlp=nlp.replace(step=step), mismatch=found.first_error, lagrangian=found.first_lagrangian)


def calibrated(setup: Setup, candidate: Candidate, optimised: Array) -> Candidate:
    """With its replay, and with the scales and the step that suit it. An optimum needs a finer step than a start."""
    xp = namespace(candidate.mismatch)
    truth = replay(candidate.nlp, ramps_of(setup, candidate.nlp, candidate.iterate.decisions))
    candidate = candidate._replace(replay=truth, mismatch=xp.full_like(candidate.mismatch, xp.inf))

    def fitted() -> Candidate:
        scaled = candidate._replace(nlp=candidate.nlp.replace(scales=_scales(setup, candidate, optimised)))
        return _with_agreeing_step(setup, scaled, optimised)

    return branch(truth.completed, fitted, candidate)
