"""The backward sweep of differential dynamic programming, with exact second derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.optimization.transcription.grid import put, row_at
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.runtime.linear import matvec, solve_positive

Quadratic = tuple[Array, Array]
"""A gradient and a Hessian."""


class Sweep(NamedTuple):
    """A Newton step.

    Attributes:
        gains: for each interval, the step in the decisions (first column) and their feedback on the state.
        gain: twice the decrease that the quadratic model predicts.
        positive: whether the model is convex. If not, the sweep stopped early and the rest is void.
    """

    gains: Array
    gradient: Array
    costates: Array
    gain: Array
    positive: Array


def pull_back(
    function: Callable[[Array], Array], point: Array, slope: Array, bend: Callable[[Array], Array]
) -> Quadratic:
    """A quadratic model of `function`'s output, as one of its input. `bend` applies the model's Hessian."""

    def gradient(point: Array) -> Array:
        value, pull = jax.vjp(function, point)
        return pull(slope + bend(value - jax.lax.stop_gradient(value)))[0]

    return jax.vmap(lambda way: jax.jvp(gradient, (point,), (way,)), out_axes=(None, 0))(jnp.eye(point.size))


class Terms(NamedTuple):
    """What a Newton step minimises: the cost, plus separable terms in the rows (path, final) and in the decisions.

    The path rows bend by their `row_duals`, which vary less than their slopes do far from the central path.
    """

    cost_weight: Array
    row_slopes: tuple[Array, Array]
    row_duals: Array
    row_curvatures: tuple[Array, Array]
    slopes: Array
    curvatures: Array


def sweep_back(stages: Transcription, rollout: Rollout, terms: Terms) -> Sweep:
    cost_weight, row_slopes, row_duals, row_curvatures, slopes, curvatures = terms
    size, closing = rollout.nodes.shape[1], stages.rows.closing_count

    def cross(carry: tuple[Array, Quadratic, Sweep, Array]) -> tuple[Array, Quadratic, Sweep, Array]:
        k, value, sweep, checkpoints = carry
        z, before = row_at(rollout.decisions, k), row_at(rollout.nodes, k)

        def pull(step: Any, state: Array, model: Quadratic) -> Quadratic:
            def joint(point: Array) -> Array:
                return jnp.concatenate([step(point[:size], point[size:]), point[size:]])

            return pull_back(joint, jnp.concatenate([state, z]), model[0], lambda v: matvec(model[1], v))

        def add_rows(rows: Any, state: Array, part: slice, model: Quadratic) -> Quadratic:
            slope, curvature = row_at(row_slopes[0], k)[part], row_at(row_curvatures[0], k)[part]
            if not slope.size:
                return model
            point = jnp.concatenate([state, z])

            def values(point: Array) -> Array:
                return rows(k, point[:size], point[size:])

            hessian = pull_back(values, point, row_at(row_duals, k)[part], lambda v: curvature * v)[1]
            return model[0] + jax.vjp(values, point)[1](slope)[0], model[1] + hessian

        model = jnp.pad(value[0], (0, z.size)), jnp.pad(value[1], (0, z.size))
        model = add_rows(stages.closing, row_at(rollout.nodes, k + 1), slice(closing), model)
        model, checkpoints = stages.back_across(k, before, z, checkpoints, pull, model)
        slope, hessian = add_rows(stages.opening, before, slice(closing, None), model)

        right = jnp.column_stack([slope[size:] + row_at(slopes, k), hessian[size:, :size]])
        gains, positive = solve_positive(hessian[size:, size:] + jnp.diag(row_at(curvatures, k)), -right)
        change = jnp.sum(right[:, :, None] * gains[:, None, :], axis=0)
        curvature = hessian[:size, :size] + change[1:, 1:]
        value = slope[:size] + change[1:, 0], (curvature + curvature.T) / 2
        sweep = Sweep(
            put(sweep.gains, gains, k, 0),
            put(sweep.gradient, slope[size:], k, 0),
            put(sweep.costates, value[0], k, 0),
            sweep.gain - change[0, 0],
            positive & jnp.isfinite(change[0, 0]),
        )
        return k - 1, value, sweep, checkpoints

    def ending(state: Array) -> Array:
        cost, rows = stages.ending(state)
        return jnp.concatenate([cost[None], rows])

    slope = jnp.concatenate([cost_weight[None], row_slopes[1]])
    curvature = jnp.pad(row_curvatures[1], (1, 0))
    value = pull_back(ending, row_at(rollout.nodes, stages.grid.count), slope, lambda v: curvature * v)
    z = rollout.decisions
    costates = jnp.tile(value[0], (z.shape[0] + 1, 1))
    sweep = Sweep(jnp.zeros((*z.shape, 1 + size)), jnp.zeros_like(z), costates, jnp.zeros(()), jnp.array(True))
    carry = stages.grid.count - 1, value, sweep, stages.new_checkpoints()
    return jax.lax.while_loop(lambda c: (c[0] >= 0) & c[2].positive, cross, carry)[2]
