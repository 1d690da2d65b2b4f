"""Reverse-mode derivatives through loops of varying length, which JAX differentiates forwards only."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ecojax.core.errors import InputError


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def no_tangent(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if is_float(leaf) else np.zeros(jnp.shape(leaf), jax.dtypes.float0)


def change(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of the value."""
    return value - jax.lax.stop_gradient(value)


@jax.custom_jvp
def constant(tree: Any) -> Any:
    """For use inside a derivative rule that is right to first order only."""
    return tree


@constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("This has first derivatives only. For second ones, take differences of the first.")


def once_differentiable(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, constant(primals), tangents))
    return wrapped


def by_jacobian(function: Callable[[Any], Any], tree: Any, tangents: Any) -> Any:
    """The JVP of a float-valued function, as a product with its Jacobian in the perturbed leaves.

    That product can be transposed. It is formed only if the caller's result depends on it.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero) and is_float(leaves[i])
    }
    point, unravel = ravel_pytree({i: leaves[i] for i in moving})

    def of_vector(vector: Any) -> Any:
        moved = unravel(vector)
        return function(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    @jax.checkpoint
    def product(direction: Any) -> Any:
        return jax.tree.map(lambda jacobian: jacobian @ direction, jax.jacfwd(of_vector)(point))

    return product(ravel_pytree(moving)[0])


def reversible(function: Callable[[Any], Any], fast: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fast`, with the derivatives of `function`, which gives the same results, in both modes."""

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        results = wrapped(primals[0])
        leaves, structure = jax.tree.flatten(results)
        slopes = iter(
            by_jacobian(lambda tree: list(filter(is_float, jax.tree.leaves(function(tree)))), *primals, *tangents)
        )
        return results, jax.tree.unflatten(structure, [next(slopes) if is_float(x) else no_tangent(x) for x in leaves])

    wrapped = jax.custom_jvp(lambda tree: fast(tree))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@jax.custom_jvp
def without_derivative(values: jax.Array, marked: jax.Array) -> jax.Array:
    """Zero, but with a derivative of NaN in whatever moves a marked value. Forwards only."""
    return jnp.zeros(())


@without_derivative.defjvp
def _undefined(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, Any]) -> tuple[jax.Array, jax.Array]:
    return jnp.zeros(()), jnp.where(jnp.any(primals[1] & (tangents[0] != 0)), jnp.nan, 0.0)
