"""Whether a linear system with delays is stable, by the argument principle.

The roots themselves need a grid whose size depends on the numbers. Counting them does not, so it works under `jit`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.runtime.precision import epsilon

_MOST_STEPS = 200_000


def has_no_growing_root(present: Array, delayed: Array, lags: Array) -> Array:
    """For `x' = present @ x + sum over k of delayed[k] @ x(t - lags[k])`. False if that cannot be shown.

    It follows the determinant's phase up a line just right of the imaginary axis, in steps too short to hide a turn.
    """
    size = len(present)

    def extent(matrix: Array) -> Array:
        """A bound on the sum of the eigenvalues' sizes that also holds for sums of matrices."""
        return jnp.sqrt(size * jnp.sum(jnp.abs(matrix) ** 2, axis=(-2, -1)))

    pace = extent(present) + extent(delayed).sum()
    margin = epsilon() ** 0.65 * pace / size

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        frequency, turned, last, count = carry
        root = margin + 1j * frequency
        matrix = root * jnp.eye(size) - present - jnp.sum(jnp.exp(-root * lags)[:, None, None] * delayed, axis=0)
        factors, swaps = jax.scipy.linalg.lu_factor(matrix)
        inverse = jax.scipy.linalg.lu_solve((factors, swaps), jnp.eye(size, dtype=matrix.dtype))
        phase = jnp.angle(jnp.diag(factors)).sum() + jnp.pi * jnp.sum(swaps != jnp.arange(size))
        own, felt = extent(inverse), extent(inverse @ delayed)
        # A delayed term changes no faster than its lag, and never by more than twice its size.
        step = jnp.maximum(0.9 / (own + felt @ lags), (0.9 - 2 * felt.sum()) / own)
        turned += jnp.where(count > 0, jnp.angle(jnp.exp(1j * (phase - last))), 0)
        return jnp.where(frequency > 2 * pace, jnp.inf, frequency + step), turned, phase, count + 1

    start = jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.array(0)
    frequency, turned, _, _ = jax.lax.while_loop(lambda c: jnp.isfinite(c[0]) & (c[3] < _MOST_STEPS), advance, start)
    # Each root on the right takes pi from the turn. What is left of it beyond the last frequency is under pi/4.
    return jnp.isinf(frequency) & (jnp.abs(size * jnp.pi / 2 - turned) < jnp.pi / 2)
