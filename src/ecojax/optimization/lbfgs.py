"""Limited-memory BFGS within bounds, as an optax transformation.

It is a two-metric projection (Bertsekas 1982): the decisions that rest on a bound take a gradient step, the others a
quasi-Newton one, and the line search follows the projection of that ray on the box.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from ecojax.optimization.spg import has_decreased, shortened
from ecojax.simulation.precision import epsilon

_MEMORY, _RECENT_VALUES = 8, 4
# Within this share of its range, a decision that is pressed towards a bound counts as on it.
_NEAR_A_BOUND = 1e-3
_LONGEST = 1e10


class QuasiNewtonState(NamedTuple):
    """The last accepted point, the line search that leaves from it, and the pairs that show the curvature.

    Attributes:
        moves: with `turns`, the changes in the point and in the gradient. Pair number k is in row k modulo their count.
        scale: of the initial inverse Hessian.
    """

    point: Array
    gradient: Array
    value: Array
    direction: Array
    fraction: Array
    recent_values: Array
    moves: Array
    turns: Array
    pairs: Array
    scale: Array

    def restarted(self) -> "QuasiNewtonState":
        """For another function, of about the same curvature."""
        return self._replace(value=self.value + jnp.inf, recent_values=jnp.full_like(self.recent_values, -jnp.inf))


def _two_loops(state: QuasiNewtonState, free: Array, metric: Array) -> tuple[Array, Array]:
    """The inverse Hessian of the free decisions times their gradient (Nocedal 1980), and its initial scale."""
    count = jnp.minimum(state.pairs, _MEMORY)

    def pair(age: Array) -> tuple[Array, Array]:
        place = (state.pairs - 1 - age) % _MEMORY
        return state.moves[place], state.turns[place]

    def backwards(age: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (rest, shares, inverses, scale), (move, turn) = carry, pair(age)
        turn = jnp.where(free, turn, 0)
        curvature, steepness = jnp.vdot(move, turn), jnp.vdot(turn, turn / metric)
        usable = curvature > epsilon() ** 0.5 * jnp.sqrt(steepness * jnp.vdot(move, metric * move))
        inverse = jnp.where(usable, 1 / curvature, 0)
        share = inverse * jnp.vdot(move, rest)
        scale = jnp.where(usable & jnp.isnan(scale), curvature / steepness, scale)
        return rest - share * turn, shares.at[age].set(share), inverses.at[age].set(inverse), scale

    nothing = jnp.zeros(_MEMORY)
    start = jnp.where(free, state.gradient, 0), nothing, nothing, jnp.array(jnp.nan, dtype=float)
    rest, shares, inverses, scale = jax.lax.fori_loop(0, count, backwards, start)
    # Where nothing has curved upwards, longer and longer steps are tried.
    scale = jnp.where(jnp.isnan(scale), jnp.minimum(state.scale * jnp.where(count > 0, 4, 1), _LONGEST), scale)

    def forwards(k: Array, step: Array) -> Array:
        age = count - 1 - k
        move, turn = pair(age)
        return step + (shares[age] - inverses[age] * jnp.vdot(turn, step)) * jnp.where(free, move, 0)

    return jax.lax.fori_loop(0, count, forwards, scale * rest / metric), scale


def bounded_lbfgs(lower: ArrayLike, upper: ArrayLike, metric: Array) -> optax.GradientTransformationExtraArgs:
    """For one array of parameters. It is used as `spectral_projected_gradient` is, and takes the same arguments."""

    def init(params: Array) -> QuasiNewtonState:
        zeros, one, past = jnp.zeros_like(params), jnp.ones(()), jnp.zeros((_MEMORY, *params.shape))
        recent = jnp.full(_RECENT_VALUES, -jnp.inf, dtype=float)
        return QuasiNewtonState(params, zeros, one * jnp.inf, zeros, one, recent, past, past, jnp.array(0), one)

    def with_direction(state: QuasiNewtonState) -> QuasiNewtonState:
        point, descent = state.point, -state.gradient / metric
        near = jnp.minimum(jnp.abs(jnp.clip(point + state.scale * descent, lower, upper) - point), _NEAR_A_BOUND)
        free = ~(((point - near <= lower) & (descent < 0)) | ((point + near >= upper) & (descent > 0)))
        step, scale = _two_loops(state, free, metric)
        return state._replace(direction=jnp.where(free, -step, scale * descent), scale=scale, fraction=jnp.ones(()))

    def update(gradient: Array, state: Any, params: Any = None, *, value: Array, **_: Any) -> Any:
        first, move, turn = jnp.isinf(state.value), params - state.point, gradient - state.gradient
        linear = jnp.minimum(jnp.vdot(state.gradient, move), 0)
        accepted = first | (has_decreased(value, state.recent_values, linear) & jnp.isfinite(jnp.vdot(move, turn)))
        # Written outside the branches, which would copy all the pairs.
        is_pair, place = accepted & ~first, state.pairs % _MEMORY
        moves, turns = (
            past.at[place].set(jnp.where(is_pair, new, past[place]))
            for past, new in ((state.moves, move), (state.turns, turn))
        )
        state = state._replace(moves=moves, turns=turns, pairs=state.pairs + is_pair)

        def advance() -> QuasiNewtonState:
            recent = jnp.append(state.recent_values[1:], value)
            found = with_direction(state._replace(point=params, gradient=gradient, value=value, recent_values=recent))
            return found._replace(moves=None, turns=None)

        def backtrack() -> QuasiNewtonState:
            return state._replace(
                fraction=shortened(state.fraction, value - state.value, linear), moves=None, turns=None
            )

        state = jax.lax.cond(accepted, advance, backtrack)._replace(moves=moves, turns=turns)
        return jnp.clip(state.point + state.fraction * state.direction, lower, upper) - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
