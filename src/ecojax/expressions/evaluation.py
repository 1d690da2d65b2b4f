"""The value of a tree. What is known already is computed by NumPy, and so is a constant in compiled code."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.groups import Index, shape_of
from ecojax.expressions.tree import (
    AT,
    COMPARISONS,
    INTEGRAL,
    UNARY,
    Call,
    Entry,
    Reduction,
    Subscript,
    Tree,
    Whole,
    names_in,
)

# Above this many terms a sum of products is a matrix product, whose derivatives need no array of all the terms.
_FEW_TERMS = 1024


def _namespace(*values: object) -> Any:
    return jnp if any(isinstance(value, Array) for value in values) else np


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


@functools.cache
def _operations(xp: Any) -> dict[str, Callable[..., Any]]:
    def power(base: Any, exponent: Any) -> Any:
        # A whole power is defined for a negative base, and so are its derivatives.
        whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
        return xp.asarray(base, dtype=float) ** (int(exponent) if whole else exponent)

    def truth(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *values: xp.asarray(function(*values), dtype=float)

    return {
        **{name: getattr(xp, name) for name in UNARY},
        **{name: truth(compare) for name, compare in COMPARISONS.items()},
        "+": _fold(operator.add),
        "*": _fold(operator.mul),
        "/": xp.divide,
        "negate": operator.neg,
        "^": power,
        "min": _fold(xp.minimum),
        "max": _fold(xp.maximum),
        "mod": xp.mod,
        "and": truth(_fold(xp.logical_and)),
        "or": truth(_fold(xp.logical_or)),
    }


def _shielded(value: Any, taken: Any) -> Any:
    """The branch not taken may be undefined, and its NaN must not reach a derivative."""
    if not isinstance(value, Array) or taken is None:
        return value
    if np.ndim(taken):
        value = jnp.broadcast_to(value, np.broadcast_shapes(value.shape, taken.shape))
    return jnp.where(taken, value, jax.lax.stop_gradient(value))


def _shifted(array: Any, axis: int, offset: int) -> Any:
    xp, size = _namespace(array), array.shape[axis]
    offset = max(-size, min(size, offset))
    kept = array[(slice(None),) * axis + (slice(max(offset, 0), size + min(offset, 0)),)]
    return xp.pad(kept, [(max(-offset, 0), max(offset, 0)) if k == axis else (0, 0) for k in range(array.ndim)])


def _factors(tree: Tree, divides: bool = False) -> Iterator[tuple[Tree, bool]]:
    if isinstance(tree, Call) and tree.function in ("*", "/"):
        for k, factor in enumerate(tree.arguments):
            yield from _factors(factor, divides != (tree.function == "/" and k > 0))
    else:
        yield tree, divides


class _Scope(NamedTuple):
    """Where a subtree is evaluated. A value has the last of these axes, of length 1 where it does not vary.

    Attributes:
        axes: the index that runs along each, the innermost sum's first; None for one that is fixed.
        taken: the groups in which the value is used, if a conditional uses it only in some.
    """

    values: Mapping[str, Any]
    axes: tuple[Index | None, ...] = ()
    taken: Any = None

    def of(self, tree: Tree) -> Any:
        if isinstance(tree, Call):
            if tree.function == "if":
                return self._conditional(*tree.arguments)
            if tree.function == AT:
                return self._recalled(*tree.arguments)
            if tree.function == INTEGRAL:
                return _shielded(self.values["integral"](self._replace(taken=None).of(tree.arguments[1])), self.taken)
            arguments = [self.of(argument) for argument in tree.arguments]
            return _operations(_namespace(*arguments))[tree.function](*arguments)
        if isinstance(tree, str | Entry):
            return _shielded(self.values[tree] if isinstance(tree, str) else self._entry(tree), self.taken)
        if isinstance(tree, Index):
            return self._aligned(np.arange(1.0, tree.size + 1), [tree])
        if isinstance(tree, Reduction):
            return self._reduced(tree)
        return self._whole(tree) if isinstance(tree, Whole) else tree

    def _recalled(self, read: Tree, when: Tree) -> Any:
        """Each group may have a time of its own."""
        name, times, found = names_in(read)[0], self._replace(taken=None).of(when), None
        for place in np.ndindex(np.shape(times)):
            value = self._replace(values={name: self.values[AT](name, times[place] if place else times)}).of(read)
            is_own = np.zeros(np.shape(times), dtype=bool)
            is_own[place] = True
            found = value if found is None else jnp.where(is_own, value, found)
        return found

    def _aligned(self, array: Any, indices: list[Index]) -> Any:
        places = [self.axes.index(index) for index in indices]
        shape = [index.size if index and k in places else 1 for k, index in enumerate(self.axes)]
        return array.transpose(np.argsort(places).tolist()).reshape(shape[min(places) :])

    def _entry(self, entry: Entry) -> Any:
        value = self.values[entry.name]
        xp = _namespace(value)
        array = xp.broadcast_to(value, shape_of(entry.over))
        if not all(part.running for part in entry.subscripts):
            array = array[tuple(slice(None) if part.running else part.offset for part in entry.subscripts)]
        running = [part for part in entry.subscripts if part.running]
        for axis, part in enumerate(running):
            array = _shifted(array, axis, part.offset) if part.offset else array
        indices: list[Any] = [part.running for part in running]
        distinct = list(dict.fromkeys(indices))
        if len(distinct) < len(indices):
            array = xp.einsum(array, [distinct.index(index) for index in indices], list(range(len(distinct))))
        return self._aligned(array, distinct) if distinct else array

    def _conditional(self, condition: Tree, first: Tree, second: Tree) -> Any:
        holds = self.of(condition) != 0

        def branch(tree: Tree, taken: Any) -> Any:
            if np.ndim(taken):
                return self._replace(taken=taken if self.taken is None else taken & self.taken).of(tree)
            shielded = {name: _shielded(self.values[name], taken) for name in names_in(tree)}
            shielded[AT] = lambda name, time: _shielded(self.values[AT](name, time), taken)
            return self._replace(values={**self.values, **shielded}).of(tree)

        values = branch(first, holds), branch(second, _namespace(holds).logical_not(holds))
        return _namespace(holds, *values).where(holds, *values)

    def _reduced(self, tree: Reduction) -> Any:
        inner = self._replace(axes=(tree.running, *self.axes))
        rank, size = len(inner.axes), tree.running.size
        if tree.function == "prod":
            terms = inner.of(tree.body)
            return terms.prod(axis=0) if np.ndim(terms) == rank else terms**size
        # Factors of one shape are multiplied first, so that C[i,j]*I[j]/N[j] divides once for each j.
        alike: dict[tuple[int, ...], Any] = {}
        for factor, divides in _factors(tree.body):
            value = inner.of(factor)
            if (before := alike.get(np.shape(value))) is None:
                alike[np.shape(value)] = _namespace(value).divide(1, value) if divides else value
            else:
                alike[np.shape(value)] = _namespace(before, value).divide(before, value) if divides else before * value
        summed = [value for shape, value in alike.items() if len(shape) == rank]
        outside = [value for shape, value in alike.items() if len(shape) < rank]
        return functools.reduce(operator.mul, outside, _sum_of_products(summed) if summed else float(size))

    def _whole(self, whole: Whole) -> Any:
        shape = shape_of(whole.over)
        owners = np.zeros(shape, dtype=int)
        for k, part in enumerate(whole.parts):
            owners[reached_by(part.subscripts)] = k
        array = np.array([part.body if isinstance(part.body, float) else 0.0 for part in whole.parts])[owners]
        for k, (subscripts, body) in enumerate(whole.parts):
            if not isinstance(body, float):
                owns, reach = owners == k, reached_by(subscripts)
                taken = None if owns[reach].all() else owns
                value = _Scope(self.values, tuple(part.running for part in subscripts), taken).of(body)
                xp = _namespace(array, value)
                array = xp.broadcast_to(value, shape) if owns.all() else xp.where(owns, value, array)
        return array


def _sum_of_products(factors: list[Any]) -> Any:
    """Over the first axis."""
    xp, shape = _namespace(*factors), np.broadcast_shapes(*(factor.shape for factor in factors))
    if len(factors) == 1 or math.prod(shape) <= _FEW_TERMS:
        return functools.reduce(operator.mul, factors).sum(axis=0)
    operands: list[Any] = []
    for factor in factors:
        axes = [k for k, size in enumerate(factor.shape) if size > 1 or k == 0]
        operands += [factor.reshape([factor.shape[k] for k in axes]), axes]
    return xp.einsum(*operands, [k for k, size in enumerate(shape) if k and size > 1]).reshape(shape[1:])


def reached_by(subscripts: tuple[Subscript, ...]) -> tuple[Any, ...]:
    """The entries that the left side of an equation names, as a NumPy index."""
    indices = list(dict.fromkeys(part.running for part in subscripts if part.running))
    grids = dict(zip(indices, np.indices(shape_of(indices), sparse=True), strict=True))
    return tuple(grids[part.running] if part.running else part.offset for part in subscripts)


@np.errstate(all="ignore")
def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    return _Scope(values).of(tree)
