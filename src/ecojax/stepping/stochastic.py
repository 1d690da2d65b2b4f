"""A diffrax solver for Ito equations, whose step is straight-line code and needs the noise only in products.

The drift takes half a step by RK4, the noise a whole one by Platen's explicit scheme (Kloeden and Platen 1992, section
15.1), and the drift the other half. Means are then of second order in the step if there is one noise, or if each acts
on states of its own, and otherwise of first order. Without noise they are of fourth order. Every total that the
equations conserve is conserved.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ecojax.stepping.solvers import RK4

Vectors = Float[Array, "entries *paths"]
Increments = Float[Array, "noises *paths"]
Response = Callable[[Increments], Vectors]


class NoiseTerm(diffrax.AbstractTerm):
    """The term G(t, y) dW over one step, for a G that is known by its products.

    Attributes:
        product: a function `(t, y, dW)`.
        increments: those of the Wiener processes over the step.
    """

    product: Callable[[Scalar, Vectors, Increments], Vectors]
    increments: Increments

    def vf(self, t: Any, y: Vectors, args: object) -> Response:
        return lambda increments: self.product(t, y, increments)

    def contr(self, t0: Any, t1: Any, **_: object) -> Increments:
        return self.increments

    def prod(self, vf: Response, control: Increments) -> Vectors:
        return vf(control)


class Splitting(diffrax.AbstractItoSolver):
    """Strang's splitting of `MultiTerm(drift, noise)`.

    Attributes:
        signs: a random 1 or -1 for each noise, along which the scheme probes how the noise depends on the states.
        vanishes: for each entry, whether its noise is 0 where it is 0. No noise then takes it across 0.
    """

    signs: Increments | float = 1.0
    vanishes: Bool[Array, "entries 1"] | bool = False
    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.ODETerm, diffrax.AbstractTerm]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def strong_order(self, terms: Any) -> float:
        return 0.5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        (drift, noise), middle = terms.terms, (t0 + t1) / 2

        def half(k: Array, y: Vectors) -> Vectors:
            y = self.by_drift(drift, jnp.where(k, middle, t0), jnp.where(k, t1, middle), y, args)
            return jax.lax.cond(k == 0, lambda: self.by_noise(noise, t0, t1, y, args), lambda: y)

        # A loop, so that the model's code stands once for both halves.
        y1 = jax.lax.fori_loop(0, 2, half, y0)
        return y1, None, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful

    def by_drift(self, drift: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Vectors, args: object) -> Vectors:
        """Take a step without noise. A population that overshoots 0 stops there, unless its rate at 0 is negative."""
        y1 = RK4.step(drift, t0, t1, y0, args, None, False)[0]
        has_crossed = self.vanishes & (y0 >= 0) & (y1 < 0)

        def stopped() -> Vectors:
            at_zero = jnp.where(has_crossed, 0, y1)
            return jnp.where(has_crossed & (drift.vf(t1, at_zero, args) >= 0), 0, y1)

        return jax.lax.cond(has_crossed.any(), stopped, lambda: y1)

    def by_noise(self, noise: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: Vectors, args: object) -> Vectors:
        """Take a step without drift, with the noise as it is in the middle of the step."""
        t, root, increments = (t0 + t1) / 2, jnp.sqrt(t1 - t0), noise.contr(t0, t1)
        if not jnp.size(increments):
            return y0

        def response(y: Vectors, increments: Increments) -> Vectors:
            return noise.vf_prod(t, y, args, increments)

        probe = response(y0, jnp.broadcast_to(self.signs * root, jnp.shape(increments)))
        squares = self.signs * (increments**2 - root**2) / root
        beside = response(y0 + probe, increments + squares) + response(y0 - probe, increments - squares)
        y1 = y0 + response(y0, increments) / 2 + beside / 4
        may_stop = self.vanishes & (y0 * y1 <= 0) & (y1 != 0)

        def stopped() -> Vectors:
            # A noise that comes and goes need not vanish at 0 just now.
            has_crossed = may_stop & (response(jnp.where(may_stop, 0, y0), increments) == 0)
            # The noises that took an entry across 0 are taken back, so the other entries keep their share of any total.
            blame = jax.vjp(lambda increments: response(y0, increments), increments)[1]
            sizes = response(y0, *blame(has_crossed.astype(y0.dtype)))
            counts = has_crossed & (sizes > 0)
            y = y1 - response(y0, *blame(jnp.where(counts, y1 / jnp.where(counts, sizes, 1), 0)))
            return jnp.where(has_crossed | (self.vanishes & ~may_stop & (y0 * y < 0)), 0, y)

        return jax.lax.cond(may_stop.any(), stopped, lambda: y1)
