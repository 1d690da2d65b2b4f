"""diffrax solvers whose step is straight-line code, so that a loop over them is one small kernel."""

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.runtime.linear import solve_linear
from ecojax.runtime.precision import epsilon

# Stages are read this far inside the step, so that a jump at its edge is seen from the right side.
_INSET = 1e-11


def _inside(fraction: float) -> float:
    return min(max(fraction, _INSET), 1 - _INSET)


def _stage_time(t0: ArrayLike, h: ArrayLike, fraction: ArrayLike) -> Array:
    t = jnp.asarray(t0 + fraction * h)
    if epsilon() < _INSET:
        return t
    # In float32 the inset is rounded away, so keep a few representable numbers from each edge.
    margin = jax.lax.stop_gradient(jnp.minimum(2 * epsilon() * (jnp.abs(t0) + h), h / 4))
    return t + jax.lax.stop_gradient(jnp.clip(t, t0 + margin, t0 + h - margin) - t)


class AbstractPlainSolver(diffrax.AbstractSolver):
    """A one-step method with no state of its own."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def advance(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, Array | None]:
        raise NotImplementedError

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        y1, error = self.advance(terms, t0, t1 - t0, y0, args)
        return y1, error, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful


def combine(weights: Sequence[float], slopes: list[Any]) -> Any:
    terms = [float(weight) * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return sum(terms[1:], terms[0])


class UnrolledRungeKutta(AbstractPlainSolver):
    """An explicit Runge-Kutta method from its Butcher tableau. `dense_weights` has a row for each power of time."""

    nodes: tuple[float, ...] = eqx.field(static=True)
    couplings: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    weights: tuple[float, ...] = eqx.field(static=True)
    error_weights: tuple[float, ...] | None = eqx.field(static=True)
    accuracy: int = eqx.field(static=True)
    dense_weights: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return self.accuracy

    def first_slope(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        """The first stage of a step. Beside that step it costs nothing, since XLA merges the two."""
        return terms.vf(_stage_time(t0, t1 - t0, _inside(0.0)), y0, args)

    def stage_times(self, t0: Array, h: Array) -> Array:
        return _stage_time(t0, h, np.array([_inside(node) for node in (0.0, *self.nodes)]))

    def slopes(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any, first: Array | None = None) -> list[Array]:
        slopes = [terms.vf(_stage_time(t0, h, _inside(0.0)), y0, args) if first is None else first]
        for node, coupling in zip(self.nodes, self.couplings, strict=True):
            slopes.append(terms.vf(_stage_time(t0, h, _inside(node)), y0 + h * combine(coupling, slopes), args))
        return slopes

    def advance(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, Array | None]:
        return self.from_slopes(h, y0, self.slopes(terms, t0, h, y0, args))

    def from_slopes(self, h: Array, y0: Array, slopes: list[Array]) -> tuple[Array, Array | None]:
        error = None if self.error_weights is None else h * combine(self.error_weights, slopes)
        return y0 + h * combine(self.weights, slopes), error


RK4 = UnrolledRungeKutta(
    (0.5, 0.5, 1.0),
    ((0.5,), (0, 0.5), (0, 0, 1.0)),
    (1 / 6, 1 / 3, 1 / 3, 1 / 6),
    None,
    4,
    ((1, 0, 0, 0), (-1.5, 1, 1, -0.5), (2 / 3, -2 / 3, -2 / 3, 2 / 3)),
)

_TSIT5 = diffrax.Tsit5.tableau
TSIT5 = UnrolledRungeKutta(
    tuple(_TSIT5.c.tolist()),
    tuple(tuple(row.tolist()) for row in _TSIT5.a_lower),
    tuple(_TSIT5.b_sol.tolist()),
    tuple(_TSIT5.b_error.tolist()),
    5,
    # Tsitouras (2011), multiplied out.
    (
        (1, 0, 0, 0, 0, 0, 0),
        (-2.763706197274824, 0.1317, 3.93029623689475, -12.411077166933666, 37.50931341651105, -27.89652628919728, 1.5),
        (2.913255461821911, -0.2234, -5.941033872131503, 30.338188630282303, -88.1789048947664, 65.09189467479366, -4),
        (-1.05308849772902, 0.1017, 2.490627285651252, -16.548102889244895, 47.37952196281928, -34.87065786149661, 2.5),
    ),
)

RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, _inside(1.0)])
_POWERS = np.arange(1, 4)
# Collocation: each row integrates 1, t and t^2 exactly from 0 to its node.
_RADAU = (RADAU_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(RADAU_NODES[:, None] ** (_POWERS - 1))
_NEWTON_ITERATIONS, _BEFORE_ZERO = 25, 1e-6


class Radau(AbstractPlainSolver):
    """Three-stage Radau IIA: implicit, L-stable and of order 5. A step that cannot be solved gives NaN."""

    def order(self, terms: Any) -> int:
        return 5

    def advance(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, None]:
        return y0 + self.gains(terms, t0, h, y0, args)[-1], None

    def gains(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> Array:
        """Of each stage over `y0`."""
        nodes = RADAU_NODES.copy()  # JAX would keep the first cast of a shared array, whatever the precision.

        def residual(flat: Array) -> Array:
            gains = flat.reshape(3, -1)
            slopes = jax.vmap(lambda c, gain: terms.vf(_stage_time(t0, h, c), y0 + gain, args))(nodes, gains)
            return (gains - h * jnp.sum(_RADAU[:, :, None] * slopes, axis=1)).ravel()

        def newton(function: Any, guess: Array) -> Array:
            def iterate(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                flat, _, count = state
                value, linear = jax.linearize(function, flat)
                change = solve_linear(jax.vmap(linear, out_axes=1)(jnp.eye(flat.size)), value)
                size = jnp.abs(first := jnp.tile(y0, 3)) + jnp.abs(flat) + 1e-6 * jnp.max(jnp.abs(flat))
                # A saturating rate is steep only near 0, and an iteration would leap over that. So it pauses there.
                pause = _BEFORE_ZERO * first
                pauses = ((first + flat - 2 * pause) * first > 0) & ((first + flat - change) * first < 0)
                moved = jnp.where(pauses, pause - first, flat - change)
                return moved, jnp.any(jnp.abs(change) > epsilon() ** 0.5 * size), count + 1

            start = (guess, jnp.array(True), 0)
            flat, moving, _ = jax.lax.while_loop(lambda s: s[1] & (s[2] < _NEWTON_ITERATIONS), iterate, start)
            return jnp.where(moving, jnp.nan, flat)

        def solve_tangent(linear: Any, right: Array) -> Array:
            return solve_linear(jax.vmap(linear, out_axes=1)(jnp.eye(right.size)), right)

        return jax.lax.custom_root(residual, jnp.zeros(3 * y0.size), newton, solve_tangent).reshape(3, -1)


class PositiveRadau(Radau):
    """Radau's method, for steps that cannot shorten. Of the first `size` entries, none goes below 0 that must not.

    A saturating rate such as s/(K + s) has a pole just below 0, with false solutions of the step beyond it. So below 0
    the rates are taken as the mirror image of those above, which is smooth and pushes back.
    """

    size: int = eqx.field(static=True)

    def advance(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, None]:
        def rate_when_empty(is_own: Array) -> Array:
            t, y = _stage_time(t0, h, _inside(0.0)), jnp.where(is_own, 0, y0)
            return jnp.sum(jnp.where(is_own, terms.vf(t, y, args), 0))

        when_empty = jax.lax.stop_gradient(jax.vmap(rate_when_empty)(jnp.eye(self.size, y0.size, dtype=bool)))
        stays_positive = jnp.pad(when_empty >= 0, (0, y0.size - self.size)) & (y0 >= 0)

        def mirrored(t: Any, y: Array, args: Any) -> Array:
            sides = jnp.where(stays_positive & (y < 0), jnp.array([[0], [-1]]) * y, y)
            at_zero, above = jax.vmap(lambda y: terms.vf(t, y, args))(sides)
            return 2 * at_zero - above

        y1 = super().advance(diffrax.ODETerm(mirrored), t0, h, y0, args)[0]
        return jnp.where(stays_positive & (y1 < 0), 0, y1), None


class CheckedRadau(AbstractPlainSolver):
    """Three Radau steps, checked against two.

    Checking against one step would see the trace of every fast transient that follows a jump in
    the control, and the step size would collapse to resolve it.
    """

    def order(self, terms: Any) -> int:
        return 5

    def advance(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, Array]:
        return self.substeps(terms, t0, h, y0, args)[:2]

    def substeps(self, terms: Any, t0: Any, h: Any, y0: Array, args: Any) -> tuple[Array, Array, Array]:
        """Also the solution after each half, then after each third."""

        def substep(y: Array, part: Array) -> tuple[Array, Array]:
            begin, length = part
            y, _ = Radau().advance(terms, t0 + begin * h, length * h, jnp.where(begin == 0, y0, y), args)
            return y, y

        parts = jnp.array([[0, 1 / 2], [1 / 2, 1 / 2], [0, 1 / 3], [1 / 3, 1 / 3], [2 / 3, 1 / 3]])
        y1, reached = jax.lax.scan(substep, y0, parts)
        # A long step damps a fast growth as it does a fast decay, and both sequences then agree on 0.
        growth = h * terms.vf(_stage_time(t0, h, _inside(0.0)), y0, args) * jnp.sign(y0)
        quenched = (growth > jnp.abs(y0)) & (jnp.abs(y1) < jnp.abs(y0) / 10)
        return y1, jnp.where(quenched, y0, y1 - reached[1]), reached
