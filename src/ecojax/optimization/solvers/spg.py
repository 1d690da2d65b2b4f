"""The spectral projected gradient method (Birgin, Martinez and Raydan 2000), as an optax transformation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from ecojax.runtime.precision import epsilon

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST, _LONGEST = 1e-10, 1e10
# The longer of the two spectral steps is safe only when they nearly agree (Zhou, Gao and Dai 2006).
_ALIGNED = 0.8
_GROWTH = 1.3


class SpectralState(NamedTuple):
    """The last accepted point, and the line search that leaves from it."""

    point: PyTree
    gradient: PyTree
    value: Array
    direction: PyTree
    slope: Array
    fraction: Array
    recent_values: Array
    reach: Array


def has_decreased(value: Array, recent_values: Array, linear: Array) -> Array:
    """Apply Armijo's test against the worst of the recent values. `linear` is the change that the gradient predicts."""
    worst = jnp.max(recent_values)
    return value <= worst + 8 * epsilon() * jnp.abs(worst) + _SUFFICIENT_DECREASE * linear


def shorten_step(fraction: Array, change: Array, linear: Array) -> Array:
    """Return the next fraction of a step to try, from the parabola through a rejected one."""
    return fraction * jnp.clip(jnp.nan_to_num(-0.5 * linear / (change - linear)), 0.1, 0.5)


def spectral_projected_gradient(
    lower: PyTree, upper: PyTree, metric: PyTree = None, memory: int = 10, reach: ArrayLike = math.inf
) -> optax.GradientTransformationExtraArgs:
    """Return an optimiser that takes Barzilai-Borwein steps, projected on a box, with a non-monotone line search.

    Each `update` uses one value and gradient: it accepts or rejects the current parameters, and
    returns the way to the next ones to try. It needs `params` and the keyword `value`.

    Args:
        lower: the lower bounds, as a tree like the parameters.
        upper: the upper bounds.
        metric: positive weights of the inner product, as a tree like the parameters.
        memory: a point is accepted if it improves on the worst of this many accepted values.
        reach: how far any parameter may move in the first step. It grows with each step that is taken.
    """
    tree = optax.tree

    def init(params: PyTree) -> SpectralState:
        zeros, zero = tree.zeros_like(params), jnp.zeros(())
        recent = jnp.full(memory, -jnp.inf)
        return SpectralState(params, zeros, zero + jnp.inf, zeros, zero, zero + 1, recent, zero + reach)

    def update(gradient: PyTree, state: SpectralState, params: PyTree = None, *, value: Array, **_: object) -> PyTree:
        weights = tree.ones_like(params) if metric is None else metric
        first = jnp.isinf(state.value)
        linear = state.fraction * state.slope
        decreased = has_decreased(value, state.recent_values, linear)
        moved = tree.sub(params, state.point)
        curvature = tree.vdot(moved, tree.sub(gradient, state.gradient))

        def advance() -> SpectralState:
            turned = tree.mul(tree.sub(gradient, state.gradient), jax.tree.map(lambda move: move != 0, moved))
            long = tree.vdot(moved, tree.mul(weights, moved)) / curvature
            short = curvature / tree.vdot(turned, tree.div(turned, weights))
            spectral = jnp.where(curvature > 0, jnp.where(short < _ALIGNED * long, short, long), _LONGEST)
            length = jnp.where(first, 1.0, jnp.clip(spectral, _SHORTEST, _LONGEST))
            target = tree.add_scale(params, -length, tree.div(gradient, weights))
            direction = tree.sub(optax.projections.projection_box(target, lower, upper), params)
            slope, recent = tree.vdot(gradient, direction), jnp.concatenate([state.recent_values[1:], value[None]])
            fraction = jnp.fmin(1.0, state.reach / tree.norm(direction, "inf"))
            return SpectralState(params, gradient, value, direction, slope, fraction, recent, _GROWTH * state.reach)

        def backtrack() -> SpectralState:
            return state._replace(fraction=shorten_step(state.fraction, value - state.value, linear))

        state = jax.lax.cond(first | (decreased & jnp.isfinite(curvature)), advance, backtrack)
        return tree.sub(tree.add_scale(state.point, state.fraction, state.direction), params), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
