"""The augmented Lagrangian that both optimisers minimise, in scaled units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ecojax.optimization.transcription.nlp import Effort, Iterate, Nlp
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.runtime.loops import put
from ecojax.runtime.precision import epsilon, smallest_normal

LEAST_INVERSE_WEIGHT = 1e-13
# A decision this many times its natural unit is running away.
RUNAWAY = 1e12
# In the L2 norm: the relative distance within which two optima are one, and the least size of a control beside the
# largest.
_SAME_OPTIMUM, _IDLE_CONTROL = 0.005, 0.1


def optimality_residual(z: Array, gradient: Array, weights: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Return the L2 norm of the projected gradient step, or the gain that it promises if that is more.

    The gain matters when the bounds are far wider than the control, and every step looks short.
    """
    move = jnp.clip(-gradient / weights, lower - z, upper - z)
    return jnp.maximum(jnp.sqrt(jnp.sum(weights * move**2)), -jnp.sum(gradient * move))


def weighted_logs(weights: Array, slacks: Array) -> Scalar:
    """Return the weighted sum of the slacks' logarithms. The padding of a grid gets that of 1, which takes no time."""
    return jnp.sum(weights * jnp.log(jnp.where(weights > 0, slacks, 1)))


class Penalty(NamedTuple):
    """Multiplier estimates, the inverse of the quadratic penalty's weight, and the weight of the log barrier.

    Row arrays have one line for each interval and one column for each row. The final rows use the
    first line only, so that all rows are treated alike.
    """

    multipliers: Float[Array, "intervals rows"]
    inverse_weight: Scalar
    barrier: Scalar


class Merit:
    """Cost plus, for each row `c`, the least over slacks `s > 0` of

        y (c + s) + (c + s)^2 / (2 inverse_weight) - barrier log s.

    This is smooth and defined at infeasible points too. Without a barrier it is the classical
    augmented Lagrangian; for an equality `s` is zero.
    """

    def __init__(self, nlp: Nlp, stages: Transcription) -> None:
        self.tolerance, self.stages, self.scales = nlp.tolerance, stages, nlp.scales
        self.split, self.equality = stages.rows.path_count, stages.rows.equality
        path = stages.path_weights()
        first = jnp.arange(len(path))[:, None] == 0
        self.weights = jnp.concatenate([path, jnp.broadcast_to(first, (len(path), self.equality.size - self.split))], 1)

    def _table(self, path: Array, final: Array) -> Array:
        return jnp.concatenate([path, jnp.broadcast_to(final, (path.shape[0], final.size))], axis=1)

    def rows(self, rollout: Rollout) -> Array:
        return (self._table(rollout.path, rollout.final) - self.scales.easing) / self.scales.constraints

    def response(self, rows: Array, penalty: Penalty) -> tuple[Array, Array]:
        """Return the multipliers and slacks that these row values call for."""
        pull = penalty.multipliers + rows / penalty.inverse_weight
        product = penalty.barrier / penalty.inverse_weight
        larger = (jnp.abs(pull) + jnp.sqrt(pull**2 + 4 * product)) / 2
        smaller = product / jnp.maximum(larger, smallest_normal())
        multipliers, slacks = jnp.where(pull > 0, larger, smaller), jnp.where(pull > 0, smaller, larger)
        return jnp.where(self.equality, pull, multipliers), jnp.where(self.equality, 0, penalty.inverse_weight * slacks)

    def estimates(self, rollout: Rollout, penalty: Penalty) -> Array:
        """Return the first-order estimates of the multipliers at a rollout."""
        return self.response(self.rows(rollout), penalty)[0]

    def violations(self, rows: Array) -> Array:
        """Return by how much these scaled rows are broken, in the units that they are judged by."""
        return jnp.where(self.equality, jnp.abs(rows), rows) * self.scales.constraints / self.scales.violations

    def value(self, rollout: Rollout, penalty: Penalty) -> Array:
        multipliers, slacks = self.response(self.rows(rollout), penalty)
        old = penalty.multipliers
        quadratic = penalty.inverse_weight / 2 * (multipliers - old) * (multipliers + old)
        barrier = penalty.barrier * weighted_logs(self.weights, jnp.where(slacks > 0, slacks, 1))
        return rollout.cost / self.scales.cost + jnp.sum(self.weights * quadratic) - barrier

    def row_weights(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the merit's derivatives in the unscaled path rows and final rows."""
        weights = self.weights * multipliers / self.scales.constraints
        return weights[:, : self.split], weights[0, self.split :]

    def infeasibility(self, rollout: Rollout, penalty: Penalty) -> Array:
        """Return how far the rows are from feasible and complementary, where 1 is just good enough."""
        multipliers = self.estimates(rollout, penalty)
        gaps = penalty.inverse_weight * (multipliers - penalty.multipliers)
        worst = jnp.max(jnp.where(self.weights > 0, self.violations(self.rows(rollout)), 0), initial=0.0)
        cost_error = jnp.sum(self.weights * jnp.abs(multipliers * gaps))
        return jnp.maximum(worst, cost_error) / (0.01 * self.tolerance)

    def scaled_multipliers(self, iterate: Iterate) -> Array:
        multipliers = self._table(iterate.path_multipliers, iterate.final_multipliers)
        safe = jnp.where(self.weights > 0, self.weights, jnp.inf)
        return multipliers * self.scales.constraints / (self.scales.cost * safe)

    def log_iteration(self, history: Array, iteration: Array, rollout: Rollout, residual: Array) -> Array:
        return put(history, jnp.stack([self.stages.sign * rollout.cost, residual]), iteration)

    def residual(self, z: Array, gradient: Array) -> Array:
        return optimality_residual(z, gradient, self.stages.weights, self.stages.z_lower, self.stages.z_upper)

    def duplicate_test(self, effort: Effort) -> Callable[[Array], Array]:
        """Return a test of whether scaled decisions are so near the known optimum that they could lead to no other."""
        stages = self.stages
        weights, centre = jnp.where(stages.decides, stages.weights, 0), stages.scale(effort.known_optimum)
        sizes = jnp.sum(weights * (centre - stages.scale(stages.space.columns(stages.space.idle, 0.0))) ** 2, axis=0)
        # Against each control's own size, since its bounds may be far wider.
        metric = weights / (_SAME_OPTIMUM**2 * (sizes + _IDLE_CONTROL**2 * sizes.max()) + epsilon())
        return lambda z: effort.knows_an_optimum & (jnp.sum(metric * (z - centre) ** 2) < 1)

    def iterate(self, rollout: Rollout, penalty: Penalty, gradient: Array, costates: Array, *rest: Array) -> Iterate:
        """Return an iterate in the user's units. `rest` has its fields from the residual on."""
        cost, unit = self.scales.cost, self.stages.unit
        path, final = self.row_weights(self.estimates(rollout, penalty))
        gradient = gradient * cost / jnp.where(unit > 0, unit, jnp.nan)
        return Iterate(self.stages.in_force(rollout), path * cost, final * cost, costates * cost, gradient, *rest)
