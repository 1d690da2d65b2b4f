"""Limits that several controls share, such as one supply of vaccine, as a model within each interval.

Their penalty is far steeper than a near-linear cost, and clipping one control to its bound breaks them. So a
quasi-Newton method takes them exactly, and learns only the curvature of the rest.
Arrays have a row for each interval.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.optimization.solvers.augmented_lagrangian import Merit, Penalty
from ecojax.optimization.transcription.constraints import Rows
from ecojax.optimization.transcription.shooting import Rollout
from ecojax.runtime.linear import solve_positive
from ecojax.runtime.precision import epsilon

_MOST_ROWS = 6
_SWEEPS, _MOST_TRIES = 4, 60


def shared_rows(rows: Rows) -> np.ndarray:
    """Return the places of the path rows that read the controls, if they are few.

    A row that reads states too moves with every earlier control, which a model within one interval cannot see.
    """
    chosen = np.flatnonzero(rows.reads_controls)
    return chosen if chosen.size <= _MOST_ROWS and not rows["opening"] else chosen[:0]


class SharedLimits(NamedTuple):
    """The rows' linear model: after a move d, their multipliers are max(pulls + slopes . d / inverse_weight, floors).

    The penalty's gradient is `weights` times the multipliers times `slopes`.
    """

    slopes: Float[Array, "intervals shared columns"]
    pulls: Float[Array, "intervals shared"]
    floors: Float[Array, " shared"]
    weights: Float[Array, "intervals 1"]
    inverse_weight: Scalar

    @classmethod
    def at(cls, merit: Merit, rollout: Rollout, penalty: Penalty) -> "SharedLimits | None":
        """Linearise the rows with the states held still, for the count of intervals times the merit."""
        stages = merit.stages
        if not (chosen := shared_rows(stages.rows)).size:
            return None

        def rows(z: Array, k: Array, after: Array) -> Array:
            return stages.closing(k, after, z)[chosen] / merit.scales.constraints[chosen]

        spans, nodes = stages.grid.spans[:, None], rollout.nodes
        slopes = jax.vmap(jax.jacrev(rows))(rollout.decisions, jnp.arange(spans.size), nodes[1:])
        slopes = jnp.where(stages.decides[:, None] & jnp.isfinite(slopes), slopes, 0)
        pulls = jnp.where(spans > 0, (penalty.multipliers + merit.rows(rollout) / penalty.inverse_weight)[:, chosen], 0)
        floors = jnp.where(merit.equality[chosen], -jnp.inf, 0.0)
        return cls(slopes, pulls, floors, stages.grid.count * spans, penalty.inverse_weight)

    def rise(self, move: Array) -> Array:
        return jnp.sum(self.slopes * move[:, None], axis=2) / self.inverse_weight

    def multipliers(self) -> Array:
        return jnp.maximum(self.pulls, self.floors)

    def gradient(self, multipliers: Array) -> Array:
        return self.weights * jnp.sum(self.slopes * multipliers[:, :, None], axis=1)

    def solve(self, active: Array, inverse: Array, gradient: Array) -> Array:
        """Solve with the Hessian of the `active` rows, plus a diagonal one whose `inverse` is given (Woodbury)."""
        slopes = jnp.where(active[:, :, None], self.slopes, 0)
        overlaps = jnp.sum(slopes[:, :, None] * (inverse[:, None] * slopes)[:, None], axis=3)
        matrices = jnp.eye(len(self.floors)) + overlaps * (self.weights / self.inverse_weight)[:, :, None]
        shares = jax.vmap(solve_positive)(matrices, (active * self.rise(inverse * gradient))[:, :, None])[0]
        return inverse * (gradient - self.gradient(shares[:, :, 0]))

    def nearest(self, move: Array, expected: Array, inverse: Array, least: Array, most: Array) -> tuple[Array, Array]:
        """Return the bounded move nearest to one that counted on the `expected` multipliers, and its multipliers.

        Each row in turn is a continuous knapsack problem, solved by a safeguarded Newton's method.
        """

        def settle(turn: Array, multipliers: Array) -> Array:
            j = turn % len(self.floors)
            slope = self.slopes[:, j]
            yielding = inverse * self.weights * slope
            free_of_it = move - inverse * self.gradient(multipliers.at[:, j].set(0) - expected)

            def excess(multiplier: Array) -> tuple[Array, Array]:
                wanted = free_of_it - yielding * multiplier[:, None]
                allowed = jnp.clip(wanted, least, most)
                pull = self.pulls[:, j] + jnp.sum(slope * allowed, axis=1) / self.inverse_weight
                give = jnp.sum(jnp.where(wanted == allowed, slope * yielding, 0), axis=1) / self.inverse_weight
                return multiplier - jnp.maximum(pull, self.floors[j]), 1 + jnp.where(pull > self.floors[j], give, 0)

            def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                multiplier, low, high, _, tries = carry
                gap, steepness = excess(multiplier)
                # The excess rises at least as fast as the multiplier, which bounds the root on its other side.
                low = jnp.maximum(low, multiplier - jnp.maximum(gap, 0))
                high = jnp.minimum(high, multiplier - jnp.minimum(gap, 0))
                better = multiplier - gap / steepness
                is_safe = (better >= low) & (better <= high) & (tries % 4 < 3)
                moving = jnp.abs(gap) > 100 * epsilon() * steepness * (1 + jnp.abs(multiplier))
                better = jnp.where(is_safe | ~moving, better, (low + high) / 2)
                return better, low, high, moving.any(), tries + 1

            far = jnp.full(len(move), jnp.inf, dtype=float)
            start: tuple[Array, ...] = multipliers[:, j], -far, far, jnp.array(True), jnp.array(0)
            return multipliers.at[:, j].set(jax.lax.while_loop(lambda c: c[3] & (c[4] < _MOST_TRIES), narrow, start)[0])

        turns = 1 if len(self.floors) == 1 else _SWEEPS * len(self.floors)
        multipliers = jax.lax.fori_loop(0, turns, settle, expected)
        return jnp.clip(move - inverse * self.gradient(multipliers - expected), least, most), multipliers
