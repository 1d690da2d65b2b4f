"""A primal-dual interior-point method. A linear solver gives it each `Direction`: `riccati` or `sparse_newton`.

Trial points are simulated, so they always satisfy the dynamics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.status import RUNNING, Code, first_of
from ecojax.optimization.solvers.augmented_lagrangian import (
    LEAST_INVERSE_WEIGHT,
    RUNAWAY,
    Merit,
    Penalty,
    weighted_logs,
)
from ecojax.optimization.transcription.nlp import DUPLICATE, Effort, Iterate, Nlp, is_one_of
from ecojax.optimization.transcription.quadratic import Terms
from ecojax.optimization.transcription.shooting import Policy, Rollout, Transcription
from ecojax.runtime.linear import matvec
from ecojax.runtime.loops import row_at
from ecojax.runtime.precision import epsilon

_COLD_BARRIER, _WARM_BARRIER = 1e-2, 1e-6
_TO_BOUNDARY = 0.995
_DUAL_SAFEGUARD = 1e4
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e16
_BACKTRACKS = 12
_INVERSE_WEIGHT_WHEN_MET = 2e-7
# A soft limit that the controls reach only indirectly rounds their corners by a high root of its penalty.
_INVERSE_WEIGHT_AT_HIGH_ORDER = 2e-10
# To polish is to take the barrier this much lower, and to go on until no decision moves by more than this share of its
# range, nor the multipliers by this share of their sum, for at most so many steps.
_POLISHED_BARRIER, _POLISHED_MOVE, _POLISHING_STEPS = 1e-2, 1e-4, 40
# A decision is on its bound if it is this near it, and if its slack fell with the barrier (El-Bakry, Tapia and Zhang).
_ACTIVE_SLACK, _ACTIVE_DECAY = 1e-4, 0.25
# Of its dual, the slack of a control that is on its bound throughout.
_IDLE_SLACK = 1e-4


class Direction(NamedTuple):
    """A Newton step, with whichever of `feedback` and `correction` its linear solver has to keep it on course.

    Attributes:
        decrease: twice the decrease that the quadratic model predicts.
        is_convex: whether that model is. If not, the rest is void.
        feedback: the gains of the decisions on the state's departure from the present rollout.
        correction: the second-order correction, which goes with the square of the step's length.
    """

    step: Float[Array, "intervals columns"]
    gradient: Float[Array, "intervals columns"]
    costates: Float[Array, "nodes values"]
    decrease: Scalar
    is_convex: Bool[Array, ""]
    feedback: Float[Array, "intervals columns values"] | None = None
    correction: Float[Array, "intervals columns"] | None = None

    @classmethod
    def zero(cls, like: Iterate) -> "Direction":
        zeros = jnp.zeros_like(like.decisions)
        return cls(zeros, zeros, jnp.zeros_like(like.costates), jnp.zeros(()), jnp.array(False))

    def change(self, k: Array, fraction: Array, departure: Array) -> Array:
        """Return the change in one interval's decisions for this fraction of the step."""
        change = fraction * row_at(self.step, k)
        change += 0 if self.feedback is None else matvec(row_at(self.feedback, k), departure)
        return change if self.correction is None else change + row_at(self.correction, k) * fraction**2


class Point(NamedTuple):
    """Where the method stands.

    Attributes:
        earlier_slacks: those of the barrier problem before this one.
        polishing: how many steps have been taken since the cost converged.
        fresh: whether no step has been taken on this barrier problem yet.
        caution: the rounding of kinks that their curvature is taken from.
    """

    earlier_slacks: Float[Array, "2 intervals columns"]
    polishing: Int[Array, ""]
    fresh: Bool[Array, ""]
    caution: Scalar
    rollout: Rollout
    bound_duals: Float[Array, "2 intervals columns"]
    row_duals: Float[Array, "intervals rows"]
    penalty: Penalty
    damping: Scalar
    direction: Direction
    residual: Scalar
    code: Int[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, "iterations 2"]


class InteriorPoint:
    def __init__(self, nlp: Nlp, old: Iterate, effort: Effort) -> None:
        self.nlp, self.old, self.effort = nlp, old, effort
        self.stages = stages = nlp.transcription()
        self.merit = Merit(nlp, stages)
        self.is_duplicate = self.merit.duplicate_test(effort)
        self.bounded = jnp.isfinite(jnp.stack([stages.z_lower, stages.z_upper]))[:, None, :]
        self.outward = jnp.array([1.0, -1.0])[:, None, None]
        self.weights = jnp.where(stages.grid.used[:, None], stages.weights, 0)
        polished = jnp.maximum(_POLISHED_BARRIER * self.nlp.barrier, 10 * epsilon())
        self.least_barrier = jnp.where(effort.polish < 1, polished, self.nlp.barrier)

    def rounding(self, penalty: Penalty) -> Array:
        """Return how much to round the kinks. A kink is a pair of inequalities, which the barrier rounds too."""
        return jnp.maximum(penalty.barrier, 1e-7)

    def stages_at(self, penalty: Penalty) -> Transcription:
        return self.stages.round_kinks(self.rounding(penalty))

    def slacks(self, z: Array) -> Array:
        return jnp.where(self.bounded, jnp.stack([z - self.stages.z_lower, self.stages.z_upper - z]), 1.0)

    def value(self, rollout: Rollout, penalty: Penalty) -> Array:
        barrier = weighted_logs(self.weights, jnp.prod(self.slacks(rollout.decisions), axis=0))
        return self.merit.value(rollout, penalty) - penalty.barrier * barrier

    def row_curvature(self, slacks: Array, point: Point) -> Array:
        return 1 / (point.penalty.inverse_weight + jnp.where(self.merit.equality, 0, slacks / point.row_duals))

    def start(self, direction: Direction) -> Point:
        stages, old = self.stages, self.old
        barrier = jnp.where(self.effort.warm, _WARM_BARRIER, _COLD_BARRIER)
        margin = jnp.minimum(10 * barrier, 1e-3)
        z = jnp.clip(stages.scale(old.decisions), stages.z_lower + margin, stages.z_upper - margin)
        penalty = Penalty(self.merit.scaled_multipliers(old), barrier, barrier)
        rollout = self.stages_at(penalty).roll(z)
        return Point(
            earlier_slacks=self.slacks(z),
            polishing=jnp.array(0),
            fresh=jnp.array(True),
            caution=10 * self.rounding(penalty),
            rollout=rollout,
            bound_duals=self.bounded * barrier / self.slacks(z),
            row_duals=self.merit.estimates(rollout, penalty),
            penalty=penalty,
            damping=jnp.zeros(()),
            direction=direction,
            residual=jnp.zeros(()) + jnp.inf,
            code=jnp.array(RUNNING),
            iterations=old.iterations,
            history=old.history,
        )

    def stages_for_a_step(self, point: Point) -> Transcription:
        return self.stages.round_kinks(jnp.stack([self.rounding(point.penalty), point.caution]))

    def terms(self, point: Point) -> Terms:
        """Return the slopes and curvatures that the barrier problem adds to the cost."""
        merit, weights = self.merit, self.stages.weights
        multipliers, row_slacks = merit.response(merit.rows(point.rollout), point.penalty)
        slacks = self.slacks(point.rollout.decisions)
        return Terms(
            cost_weight=1 / merit.scales.cost,
            row_slopes=merit.row_weights(multipliers),
            row_duals=merit.row_weights(jnp.where(merit.equality, multipliers, point.row_duals))[0],
            row_curvatures=merit.row_weights(self.row_curvature(row_slacks, point) / merit.scales.constraints),
            slopes=-point.penalty.barrier * weights * jnp.sum(self.bounded * self.outward / slacks, axis=0),
            curvatures=weights * (jnp.sum(point.bound_duals / slacks, axis=0) + point.damping + 1e-12),
        )

    def policy(self, point: Point, fraction: Array) -> Policy:
        def decide(k: Array, state: Array) -> Array:
            z, departure = row_at(point.rollout.decisions, k), state - row_at(point.rollout.nodes, k)
            least, most = (_TO_BOUNDARY * (bound - z) for bound in (self.stages.z_lower, self.stages.z_upper))
            return z + jnp.clip(point.direction.change(k, fraction, departure), least, most)

        return decide

    def line_search(self, point: Point, old: Scalar) -> Point:
        """Backtrack along the Newton step from the `old` value, then move the duals and the damping to suit."""
        rounding = 100 * epsilon() * (1 + jnp.abs(old))

        def attempt(carry: tuple[Array, Rollout, Array]) -> tuple[Array, Rollout, Array]:
            fraction = carry[0] / 2
            rollout = self.stages_at(point.penalty).roll(point.rollout.decisions, self.policy(point, fraction))
            gain = old - self.value(rollout, point.penalty)
            enough = 1e-2 * fraction * point.direction.decrease - rounding
            return fraction, rollout, jnp.isfinite(gain) & (gain >= enough)

        first = jnp.array(2.0), point.rollout, jnp.array(False)
        fraction, rollout, accepted = jax.lax.while_loop(lambda c: ~c[2] & (c[0] > 2.0**-_BACKTRACKS), attempt, first)
        relaxed = jnp.where(point.damping > _LEAST_DAMPING, point.damping / 4, 0)
        damping = jnp.where(fraction == 1, relaxed, jnp.where(fraction < 0.1, self.more_damping(point), point.damping))
        caution = jnp.clip(point.caution * jnp.where(fraction == 1, 1 / 3, 4), self.rounding(point.penalty), 1)
        point = point._replace(caution=caution, fresh=jnp.array(False))
        moved = self.update_duals(point, rollout, fraction)._replace(rollout=rollout, damping=damping)
        return jax.lax.cond(accepted, lambda: moved, lambda: point._replace(damping=10 * self.more_damping(point)))

    def more_damping(self, point: Point) -> Array:
        return jnp.maximum(5 * point.damping, 0.1 * point.penalty.barrier)

    def update_duals(self, point: Point, rollout: Rollout, fraction: Array) -> Point:
        def safeguard(duals: Array, old: Array, primal: Array) -> Array:
            duals = jnp.maximum(duals, (1 - _TO_BOUNDARY) * old)
            return jnp.clip(duals, primal / _DUAL_SAFEGUARD, primal * _DUAL_SAFEGUARD)

        barrier, duals = point.penalty.barrier, point.bound_duals
        before, after = self.slacks(point.rollout.decisions), self.slacks(rollout.decisions)
        linear = duals + fraction * (barrier / before - duals) - duals / before * (after - before)
        bound_duals = self.bounded * safeguard(linear, duals, barrier / after)

        duals, before, after = point.row_duals, self.merit.rows(point.rollout), self.merit.rows(rollout)
        multipliers, slacks = self.merit.response(before, point.penalty)
        linear = duals + fraction * (multipliers - duals) + self.row_curvature(slacks, point) * (after - before)
        row_duals = safeguard(linear, duals, self.merit.response(after, point.penalty)[0])
        return point._replace(bound_duals=bound_duals, row_duals=jnp.where(self.merit.equality, 1.0, row_duals))

    def tighten(self, point: Point) -> Point:
        """Go on to the next, sharper barrier problem."""
        penalty = point.penalty
        multipliers = self.merit.estimates(point.rollout, penalty)
        barrier = jnp.maximum(penalty.barrier / 10, self.least_barrier)
        # A penalty greater than the constraints need would only add rounding errors.
        is_high_order = self.stages.rows.has_high_order & (self.effort.polish < 1)
        enough = jnp.where(is_high_order, _INVERSE_WEIGHT_AT_HIGH_ORDER, _INVERSE_WEIGHT_WHEN_MET)
        met = (penalty.inverse_weight <= enough) & (self.merit.infeasibility(point.rollout, penalty) <= 1)
        sharper = Penalty(multipliers, penalty.inverse_weight / jnp.where(met, 1, 10), barrier)
        slacks = jnp.where(barrier < 0.5 * penalty.barrier, self.slacks(point.rollout.decisions), point.earlier_slacks)
        point = point._replace(penalty=sharper, earlier_slacks=slacks, fresh=jnp.array(True))
        if self.stages.has_kinks:
            return point._replace(rollout=self.stages_at(sharper).roll(point.rollout.decisions))
        return point

    def iterate(self, point: Point, direction: Direction) -> Point:
        """Test for the end, or else step along the direction; and tighten if this barrier problem is solved."""
        penalty, value = point.penalty, self.value(point.rollout, point.penalty)
        size = 1 + jnp.abs(value - self.nlp.scales.constant / self.nlp.scales.cost)
        # Damping shortens the step without making the point optimal, so what it absorbs counts too.
        absorbed = point.damping * jnp.sqrt(jnp.sum(self.weights * direction.step**2))
        residual = jnp.where(direction.is_convex, jnp.maximum(direction.decrease, absorbed / 100) / size, jnp.inf)
        noise = (point.damping > 0) * self.nlp.stationarity / 100
        centred = residual <= jnp.maximum(penalty.barrier, noise)
        infeasibility = self.merit.infeasibility(point.rollout, penalty)
        gap = jnp.maximum(penalty.barrier, jnp.where(centred, 0, residual))
        good = (gap <= 1.01 * self.nlp.barrier) & (infeasibility <= 1)
        stuck, last = point.damping > _MOST_DAMPING, point.iterations + 1 >= self.effort.last
        still = jnp.max(jnp.where(self.weights > 0, jnp.abs(direction.step), 0)) <= _POLISHED_MOVE
        # Neighbouring rows of a path constraint trade their multipliers, which settle last.
        estimates = self.merit.estimates(point.rollout, penalty)
        gaps = jnp.where(self.merit.equality, 0, estimates - point.row_duals)
        drift, total = (jnp.abs(self.merit.row_weights(own)[0]).sum() for own in (gaps, 1 + jnp.abs(estimates)))
        still &= drift <= _POLISHED_MOVE * total
        sharpest = penalty.barrier <= 1.01 * self.least_barrier
        # The multipliers magnify what is left of the violation, so they are right only after a step.
        has_multipliers = ~(point.fresh & bool(self.stages.rows.all))
        polished = centred & sharpest & (still | (self.effort.polish >= 1)) & has_multipliers
        hopeless = penalty.inverse_weight <= jnp.where(stuck | last, 1e-6, LEAST_INVERSE_WEIGHT)
        code = first_of(
            (good & (polished | stuck | last | (point.polishing >= _POLISHING_STEPS)), Code.CONVERGED),
            (self.is_duplicate(point.rollout.decisions), DUPLICATE),
            (jnp.max(jnp.abs(point.rollout.decisions)) > RUNAWAY, Code.UNBOUNDED),
            (hopeless & (infeasibility > 100), Code.INFEASIBLE),
            (stuck & ~jnp.isfinite(direction.decrease), Code.NOT_A_NUMBER),
            (stuck, Code.STALLED),
            (last, Code.MAX_ITERATIONS),
        )
        history = self.merit.log_iteration(point.history, point.iterations, point.rollout, residual)
        point = point._replace(polishing=point.polishing + (good | (point.polishing > 0)), history=history)
        point = point._replace(direction=direction, residual=residual, code=code, iterations=point.iterations + 1)
        may_step = direction.is_convex & (code == RUNNING)
        damped = point._replace(damping=2 * self.more_damping(point))
        point = jax.lax.cond(may_step, lambda: self.line_search(point, value), lambda: damped)
        return jax.lax.cond(centred & (code == RUNNING) & ~(sharpest & good), self.tighten, lambda p: p, point)

    def result(self, point: Point) -> Iterate:
        """Return the iterate, with each decision that the barrier holds just off its bound put on it."""
        stages, z = self.stages, point.rollout.decisions
        slacks = self.slacks(z)
        widest = jnp.max(jnp.where(stages.decides, slacks, 0), axis=1, keepdims=True)
        # The method may stop before its first step at the last barrier, so that step counts as taken.
        ahead = jnp.minimum(slacks, self.slacks(z + point.direction.step))
        falls = ahead < _ACTIVE_DECAY * point.earlier_slacks
        decayed = falls & (slacks < _ACTIVE_SLACK * widest)
        pressed = slacks < jnp.minimum(point.bound_duals, 1e3 * self.least_barrier * widest)
        # A control that never leaves its bound has no wider slack to be judged by.
        is_near = falls & (slacks < _IDLE_SLACK * point.bound_duals) & is_one_of(point.code, Code.CONVERGED)
        is_idle = jnp.all(is_near | ~stages.decides, axis=1, keepdims=True) & stages.decides.any(axis=0)
        lower, upper = self.bounded & (pressed | (decayed & (self.effort.polish < 1)) | is_idle)
        z = jnp.where(lower, stages.z_lower, jnp.where(upper, stages.z_upper, z))
        rollout, found = point.rollout._replace(decisions=z), point.direction
        progress = point.residual, self.rounding(point.penalty), point.code, point.iterations, point.history
        return self.merit.iterate(rollout, point.penalty, found.gradient, found.costates, *progress)
