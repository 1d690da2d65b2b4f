"""Limited-memory BFGS within bounds, as an optax transformation.

As in L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), a projected gradient step shows which decisions rest on a bound. The
others take a quasi-Newton step, and the line search runs towards the projection of that.

Groups may differ in size a millionfold, which is more than a few pairs can learn. So now and then a move is a short
probe, which finds the stiffness of each column.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecojax.optimization.solvers.shared_limits import SharedLimits
from ecojax.optimization.solvers.spg import has_decreased, shorten_step
from ecojax.runtime.precision import epsilon

Product = Callable[[Array], Array]
Limits = SharedLimits | None
_MEMORY, _RECENT_VALUES, _PAIRS_TO_A_PROBE = 8, 4, 20
_LARGEST_SCALE, _SOFTEST = 1e6, 1e-12


class QuasiNewtonState(NamedTuple):
    """The last accepted point, the line search that leaves from it, and the pairs that show the curvature.

    Attributes:
        multipliers: of any shared limits, at that point.
        moves: with `turns`, the changes in the point and in the gradient, less that due to the shared limits. Pair
            number k is in row k modulo their count.
        scale: of the initial inverse Hessian, which is this over the `stiffness` of each column.
    """

    point: Array
    gradient: Array
    multipliers: Array
    value: Array
    direction: Array
    fraction: Array
    recent_values: Array
    moves: Array
    turns: Array
    pairs: Array
    scale: Array
    stiffness: Array
    is_probing: Array

    def restart(self) -> "QuasiNewtonState":
        """Return the state for another function, of about the same curvature."""
        return self._replace(value=self.value + jnp.inf, recent_values=jnp.full_like(self.recent_values, -jnp.inf))


def _two_loops(state: QuasiNewtonState, gradient: Array, free: Array, known_turn: Product, initial: Product) -> Array:
    """Return the inverse Hessian of the free decisions times their gradient (Nocedal 1980)."""
    count = jnp.minimum(state.pairs, _MEMORY)

    def pair(age: Array) -> tuple[Array, Array]:
        place = (state.pairs - 1 - age) % _MEMORY
        move = jnp.where(free, state.moves[place], 0)
        return move, jnp.where(free, state.turns[place] + known_turn(move), 0)

    def backwards(age: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (rest, shares, inverses), (move, turn) = carry, pair(age)
        curvature = jnp.sum(move * turn)
        usable = curvature > epsilon() ** 0.25 * jnp.sqrt(jnp.sum(turn**2) * jnp.sum(move**2))
        inverse = jnp.where(usable, 1 / curvature, 0)
        share = inverse * jnp.sum(move * rest)
        return rest - share * turn, shares.at[age].set(share), inverses.at[age].set(inverse)

    start: tuple[Array, ...] = jnp.where(free, gradient, 0), jnp.zeros(_MEMORY), jnp.zeros(_MEMORY)
    rest, shares, inverses = jax.lax.fori_loop(0, count, backwards, start)

    def forwards(k: Array, step: Array) -> Array:
        age = count - 1 - k
        move, turn = pair(age)
        return step + (shares[age] - inverses[age] * jnp.sum(turn * step)) * move

    return jax.lax.fori_loop(0, count, forwards, initial(rest))


def _quasi_newton_move(state: QuasiNewtonState, least: Array, most: Array, metric: Array, limits: Limits) -> Array:
    """Return the quasi-Newton move between `least` and `most`; or, if that is no descent, the projected gradient's."""
    inverse, gradient = state.scale / (metric * state.stiffness), state.gradient
    if limits is None:
        cautious = jnp.clip(-inverse * gradient, least, most)
        free = (cautious > least) & (cautious < most)
        step = _two_loops(state, gradient, free, jnp.zeros_like, lambda rest: inverse * rest)
        bold = jnp.where(free, jnp.clip(-step, least, most), cautious)
    else:
        cautious, multipliers = limits.nearest(-inverse * gradient, state.multipliers, inverse, least, most)
        free, active = (cautious > least) & (cautious < most), multipliers > limits.floors

        def after(move: Array) -> Array:
            return jnp.where(active, limits.pulls + limits.rise(move), 0)

        def known_turn(move: Array) -> Array:
            return limits.gradient(active * limits.rise(move))

        forced = jnp.where(free, 0, cautious)
        pulled = gradient + limits.gradient(after(forced) - state.multipliers)
        step = _two_loops(state, pulled, free, known_turn, lambda rest: limits.solve(active, free * inverse, rest))
        bold = limits.nearest(forced - step, after(forced - step), free * inverse, least, most)[0]
    return jnp.where(jnp.sum(gradient * bold) < 0, bold, cautious)


def bounded_lbfgs(
    lower: Array, upper: Array, metric: Array, shared_rows: int = 0
) -> optax.GradientTransformationExtraArgs:
    """Return L-BFGS for one array of parameters. It is used as `spectral_projected_gradient` is.

    With `shared_rows`, `update` also takes the keyword `limits`, for that many in each row of the parameters.
    """

    probe = epsilon() ** (1 / 3)

    def init(params: Array) -> QuasiNewtonState:
        zeros, one, past = jnp.zeros_like(params), jnp.ones(()), jnp.zeros((_MEMORY, *params.shape))
        recent, none = jnp.full(_RECENT_VALUES, -jnp.inf, dtype=float), jnp.zeros((len(params), shared_rows))
        search = params, zeros, none, one * jnp.inf, zeros, one, recent
        return QuasiNewtonState(*search, past, past, jnp.array(0), one, jnp.ones_like(params[0]), jnp.array(False))

    def initial_scale(state: QuasiNewtonState) -> Array:
        """Return the scale by the latest pair. Where nothing has curved upwards, longer and longer steps are tried."""
        move, turn = (past[(state.pairs - 1) % _MEMORY] for past in (state.moves, state.turns))
        curvature = jnp.sum(move * turn)
        steepness = jnp.sum(jnp.where(move != 0, turn**2 / (metric * state.stiffness), 0))
        return jnp.minimum(jnp.where(curvature > 0, curvature / steepness, 4 * state.scale), _LARGEST_SCALE)

    def probe_stiffness(gradient: Array, turn: Array) -> Array:
        """Return the curvature of each column. One whose cost is linear has none, and goes by its slope."""
        sizes = jnp.sqrt(jnp.sum(((turn / probe) ** 2 + gradient**2) / metric, axis=0) / jnp.sum(metric[:, 0]))
        return jnp.where(jnp.isfinite(sizes).all() & sizes.any(), jnp.maximum(sizes, _SOFTEST * sizes.max()), 1)

    def update(
        gradient: Array, state: QuasiNewtonState, params: Array, *, value: Array, limits: Limits = None, **_: object
    ) -> tuple[Array, QuasiNewtonState]:
        first, move, turn = jnp.isinf(state.value), params - state.point, gradient - state.gradient
        multipliers = state.multipliers if limits is None else limits.multipliers()
        turn -= 0 if limits is None else limits.gradient(multipliers - state.multipliers)
        linear = jnp.minimum(jnp.sum(state.gradient * move), 0)
        is_probe = ~first & state.is_probing
        accepted = has_decreased(value, state.recent_values, linear) & jnp.isfinite(jnp.sum(move * turn))
        accepted = first | (accepted & ~is_probe)
        is_pair, place = accepted & ~first, state.pairs % _MEMORY
        moves = state.moves.at[place].set(jnp.where(is_pair, move, state.moves[place]))
        turns = state.turns.at[place].set(jnp.where(is_pair, turn, state.turns[place]))
        recent = jnp.append(state.recent_values[1:], value)
        news = dict(point=params, gradient=gradient, multipliers=multipliers, value=value, recent_values=recent)
        state = state._replace(
            **{name: jnp.where(accepted, new, getattr(state, name)) for name, new in news.items()},
            fraction=jnp.where(accepted | is_probe, 1, shorten_step(state.fraction, value - state.value, linear)),
            moves=moves,
            turns=turns,
            pairs=state.pairs + is_pair,
            stiffness=jnp.where(is_probe, probe_stiffness(state.gradient, turn), state.stiffness),
            is_probing=first | (is_pair & ((state.pairs + 1) % _PAIRS_TO_A_PROBE == 0)),
        )
        goes_on = (accepted | is_probe) & ~state.is_probing
        state = state._replace(scale=jnp.where(goes_on & (state.pairs > 0), initial_scale(state), state.scale))
        if limits is not None:
            # After a probe they are of a point just beside.
            limits = limits._replace(pulls=limits.pulls + limits.rise(state.point - params))
        direction = jax.lax.cond(
            goes_on,
            lambda: _quasi_newton_move(state, lower - state.point, upper - state.point, metric, limits),
            lambda: jnp.where(state.is_probing, jnp.where(params + probe > upper, -probe, probe), state.direction),
        )
        target = jnp.clip(state.point + state.fraction * direction, lower, upper)
        return target - params, state._replace(direction=direction)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
