"""Tools for derivative rules of our own, above all for those that must work in both forward and reverse mode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from ecojax.core.errors import InputError

FIRST_ONLY = "has first derivatives only. For second ones, take differences of the first."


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
    raise InputError(f"This {FIRST_ONLY}")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order(refusal: str, tree: PyTree) -> PyTree:
    """Return results that have first derivatives only. Second ones raise an `InputError` with these words."""
    return tree


@first_order.defjvp
def _first_order(refusal: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    def refuse(*_: PyTree) -> PyTree:
        raise InputError(refusal)

    unchanged = jax.custom_jvp(lambda tree: tree)
    unchanged.defjvp(refuse)
    return unchanged(primals[0]), tangents[0]


def undefined_where_nan(results: PyTree, inputs: PyTree) -> PyTree:
    """Return the results, of which each that is NaN then has the derivative NaN in all the inputs."""
    leaves = filter(is_float, jax.tree.leaves(inputs))
    zero = sum(jnp.sum(change(jnp.where(jnp.isfinite(leaf), leaf, 0))) for leaf in leaves)
    return jax.tree.map(lambda result: result + zero * jnp.where(jnp.isnan(result), jnp.nan, 0), results)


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


_Flat = Callable[[Sequence[jax.Array], Sequence[jax.Array]], list[jax.Array]]


class _Linear(NamedTuple):
    """A map that is linear in its last arguments, after `fixed` others, with its transpose and its results' shapes."""

    function: _Flat
    transpose: _Flat
    fixed: int
    shapes: tuple[tuple[int, ...], ...]

    def __call__(self, *arguments: jax.Array) -> list[jax.Array]:
        return self.function(arguments[: self.fixed], arguments[self.fixed :])


def linear_map(
    function: Callable[[PyTree, PyTree], PyTree],
    transpose: Callable[[PyTree, PyTree], PyTree],
    fixed: PyTree,
    vector: PyTree,
    like: PyTree,
) -> PyTree:
    """Return `function(fixed, vector)`, which is shaped `like` that pytree. In reverse mode JAX calls `transpose`.

    JAX's own `linear_call` does the same, but cannot be batched, and traces both functions whichever is needed.
    """
    of_fixed: Any
    outer: Any
    of_fixed, inner, outer = map(jax.tree.structure, (fixed, vector, like))

    def flat(function: Callable[[PyTree, PyTree], PyTree], takes: Any) -> _Flat:
        return lambda fixed, vector: jax.tree.leaves(function(of_fixed.unflatten(fixed), takes.unflatten(vector)))

    shapes = tuple(map(jnp.shape, jax.tree.leaves(like)))
    linear = _Linear(flat(function, inner), flat(transpose, outer), of_fixed.num_leaves, shapes)
    return outer.unflatten(_linear.bind(*jax.tree.leaves((fixed, vector)), linear=linear))


def _transposed(cotangents: Sequence[Any], *arguments: Any, linear: _Linear) -> list[jax.Array | None]:
    shapes = tuple(a.aval.shape if ad.is_undefined_primal(a) else a.shape for a in arguments[linear.fixed :])
    other = _Linear(linear.transpose, linear.function, linear.fixed, shapes)
    found = _linear.bind(*arguments[: linear.fixed], *map(ad.instantiate_zeros, cotangents), linear=other)
    pairs = zip(arguments, [None] * linear.fixed + found, strict=True)
    return [cotangent if ad.is_undefined_primal(argument) else None for argument, cotangent in pairs]


def _differentiated(arguments: Sequence[jax.Array], tangents: Sequence[Any], linear: _Linear) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    point = {i: arguments[i] for i in moving}
    return jax.jvp(lambda new: linear(*(new.get(i, old) for i, old in enumerate(arguments))), (point,), (moving,))


def _batched(arguments: Sequence[jax.Array], axes: Sequence[int | None], linear: _Linear) -> Any:
    size = next(argument.shape[axis] for argument, axis in zip(arguments, axes, strict=True) if axis is not None)
    own = [i for i in range(linear.fixed) if axes[i] is not None]

    def over_members(function: _Flat) -> _Flat:
        def batch(fixed: Sequence[jax.Array], vector: Sequence[jax.Array]) -> list[jax.Array]:
            def member(given: tuple[dict[int, jax.Array], Sequence[jax.Array]]) -> list[jax.Array]:
                return function([given[0].get(i, shared) for i, shared in enumerate(fixed)], given[1])

            # Members with loops of their own lengths take turns, since side by side each step would copy its tables.
            members = {i: fixed[i] for i in own}, vector
            return jax.lax.map(member, members) if own else jax.vmap(member)(members)

        return batch

    def leading(i: int) -> jax.Array:
        if (axis := axes[i]) is not None:
            return jnp.moveaxis(arguments[i], axis, 0)
        return arguments[i] if i < linear.fixed else jnp.broadcast_to(arguments[i], (size, *arguments[i].shape))

    shapes = tuple((size, *shape) for shape in linear.shapes)
    batched = _Linear(over_members(linear.function), over_members(linear.transpose), linear.fixed, shapes)
    return _linear.bind(*map(leading, range(len(arguments))), linear=batched), [0] * len(shapes)


_linear = Primitive("ecojax_linear_map")
_linear.multiple_results = True
_linear.def_impl(lambda *arguments, linear: linear(*arguments))
_linear.def_abstract_eval(lambda *given, linear: [jax.core.ShapedArray(s, given[-1].dtype) for s in linear.shapes])
mlir.register_lowering(_linear, mlir.lower_fun(_linear.impl, multiple_results=True))
ad.primitive_transposes[_linear], ad.primitive_jvps[_linear] = _transposed, _differentiated
batching.primitive_batchers[_linear] = _batched
