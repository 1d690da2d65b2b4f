"""The limits of the arithmetic in force.

`jnp.finfo(float)` describes float64 even while JAX computes in float32. Ask when tracing and not on
import, since a sweep may change the precision.
"""

import contextlib

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Its multiples modulo 1 spread evenly, and never coincide.
GOLDEN = (5**0.5 - 1) / 2


def epsilon() -> float:
    """Return the gap between 1 and the next number."""
    return 2.0**-52 if jax.enable_x64.value else 2.0**-23


def smallest_normal() -> float:
    """Return the smallest positive number that is not flushed to zero."""
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def finest_rtol() -> float:
    """Return the relative tolerance below which a step's error estimate is rounding noise."""
    return 20 * epsilon()


def is_single() -> bool:
    return epsilon() > 1e-10


def separation() -> float:
    """Return the least share by which a jump's time moves while it is differentiated. Twice that is the most."""
    return 2e-5 if is_single() else 1e-9


def full_products() -> contextlib.AbstractContextManager[object]:
    """Return a context in which matrix products keep all their digits. In float32 a GPU would keep only three."""
    return jax.default_matmul_precision("highest") if is_single() else contextlib.nullcontext()


def margin_of(start: ArrayLike, horizon: ArrayLike) -> Array:
    """Return how far steps keep from a jump: more than the rounding in its time, and far below any tolerance."""
    return (4 if is_single() else 32) * epsilon() * jax.lax.stop_gradient(jnp.abs(start) + horizon)
