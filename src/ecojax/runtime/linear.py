"""Small dense linear algebra in plain array operations. A LAPACK call would split the CPU kernel."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecojax.runtime.lanes import one_by_one

_LARGEST_BY_HAND = 24


def matvec(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    return jnp.sum(matrix * vector, axis=-1)


def _eliminate(matrix: Array, right: Array) -> Array:
    """Solve a linear system by Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(right.size)

    def clear_column(k: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
        lead = table[pivot] / table[pivot, k]
        table = jnp.where((rows == pivot)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], lead, table - table[:, k][:, None] * lead)

    return jax.lax.fori_loop(0, right.size, clear_column, jnp.column_stack([matrix, right]))[:, -1]


# A batched LAPACK call on a CPU waits for XLA's threads from inside one of them, so enough at once deadlock.
_factorise = one_by_one(jax.scipy.linalg.lu_factor)
_substitute = one_by_one(jax.scipy.linalg.lu_solve)
_substitute_transposed = one_by_one(lambda factors, right: jax.scipy.linalg.lu_solve(factors, right, trans=1))
symmetric_eigenvalues = one_by_one(jnp.linalg.eigvalsh)


def solve_linear(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    if right.size > _LARGEST_BY_HAND:
        factors = _factorise(jax.lax.stop_gradient(matrix))
        solve, transposed = (functools.partial(way, factors) for way in (_substitute, _substitute_transposed))
    else:
        solve, transposed = (functools.partial(_eliminate, table) for table in (matrix, matrix.T))
    return jax.lax.custom_linear_solve(
        lambda x: matvec(matrix, x), right, solve=lambda _, b: solve(b), transpose_solve=lambda _, b: transposed(b)
    )


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Array]:
    """Solve a symmetric system for several right sides, and also return whether it is positive definite."""
    size = matrix.shape[0]
    rows = jnp.arange(size)

    def clear_column(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, positive = carry
        lead = table[k] / table[k, k]
        return jnp.where((rows == k)[:, None], lead, table - table[:, k][:, None] * lead), positive & (table[k, k] > 0)

    carry = jnp.concatenate([matrix, right], axis=1), jnp.array(True)
    if size > _LARGEST_BY_HAND:
        carry = jax.lax.fori_loop(0, size, clear_column, carry)
    else:
        for k in range(size):
            carry = clear_column(k, carry)
    return carry[0][:, size:], carry[1]
