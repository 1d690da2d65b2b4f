"""Named numbers and arrays as one flat vector."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecojax.core.errors import InputError, unknown_name
from ecojax.core.groups import Groups
from ecojax.core.named import Named, label, stack
from ecojax.core.values import is_traced


@jax.tree_util.register_pytree_with_keys_class
class NamedArrays(Named):
    """Whole arrays by name, which also answer to the name of an entry, as in `x["S[old]"]`."""

    __slots__ = ("_groups",)
    _groups: Groups

    def __init__(self, entries: Mapping[str, object] | Iterable[tuple[str, object]], groups: Groups) -> None:
        super().__init__(entries)
        object.__setattr__(self, "_groups", groups)

    def __getitem__(self, name: str) -> Any:
        whole, place = (name, ()) if name in self else self._groups.locate(name)
        value = super().__getitem__(whole)
        if place and callable(value):
            raise InputError(f"'{whole}' is a function, so it has no entry to give.")
        return value[..., *place][()] if place else value

    def __reduce__(self) -> tuple[object, ...]:
        return NamedArrays, (vars(self), self._groups)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return list(vars(self).values()), (tuple(self), self._groups)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        return super().tree_flatten_with_keys()[0], (tuple(self), self._groups)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Iterable[object]) -> "NamedArrays":
        return cls(zip(static[0], values, strict=True), static[1])


def named_arrays(entries: Mapping[str, object] | Iterable[tuple[str, object]], groups: Groups) -> Named:
    return NamedArrays(entries, groups) if groups.arrays else Named(entries)


def shaped(what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check a value's shape. Only a scalar is broadcast, since anything else would be a guess at an orientation."""
    if value is None or np.shape(value) not in ((), shape):
        shown = value if value is None else f"an array of shape {np.shape(value)}"
        wanted = f"one number or an array of shape {shape}" if shape else "one number"
        raise InputError(f"{what} must be {wanted}, not {shown}.")
    if not shape:
        return jnp.asarray(value, dtype=float)
    return (jnp if is_traced(value) else np).broadcast_to(value + np.zeros(()), shape)


def flat(values: Iterable[ArrayLike]) -> Float[Array, " entries"]:
    """Join numbers and arrays into one float vector."""
    values = list(values)
    if not any(map(np.ndim, values)):
        return stack(values)
    return jnp.concatenate([jnp.ravel(jnp.asarray(value, dtype=float)) for value in values])


class Roster:
    """The layout of a flat vector: some names, in the order in which it holds their entries."""

    def __init__(self, groups: Groups, names: tuple[str, ...]) -> None:
        self.groups, self.names = groups, names
        self.shapes = [groups.shape(name) for name in names]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.begins = dict(zip(names, itertools.accumulate(self.sizes, initial=0), strict=False))
        self.size, self.has_arrays = sum(self.sizes), any(self.shapes)

    @functools.cached_property
    def entries(self) -> tuple[str, ...]:
        return tuple(entry for name in self.names for entry in self.groups.entries(name))

    def named(self, vector: Any) -> Named:
        """Name the leading entries of a vector, or of the last axis of an array."""
        if not self.has_arrays:
            # The reverse of indexing would pad each entry with zeros.
            is_vector = isinstance(vector, Array) and vector.ndim == 1 and vector.size
            return label(self.names, jnp.unstack(vector) if is_vector else _last_axis_first(vector))
        xp: ModuleType = jnp if isinstance(vector, Array) else np
        parts = xp.split(vector, list(itertools.accumulate(self.sizes)), axis=-1)
        arrays = (part.reshape(part.shape[:-1] + shape) for part, shape in zip(parts, self.shapes, strict=False))
        return NamedArrays(zip(self.names, arrays, strict=True), self.groups)

    def vector(self, values: Iterable[ArrayLike], what: str = "'{}'") -> Float[Array, " entries"]:
        """Join a value for each name into a vector. `what` is a template that describes a value in an error."""
        triples = zip(self.names, values, self.shapes, strict=True)
        return flat(shaped(what.format(name), value, shape) for name, value, shape in triples)

    def known_vector(self, values: Iterable[ArrayLike]) -> np.ndarray:
        """Join a value for each name into a NumPy vector, which compiles nothing."""
        parts = (np.broadcast_to(value, shape) for value, shape in zip(values, self.shapes, strict=True))
        return np.concatenate([(), *parts], axis=None, dtype=float)

    def spread(self, values: Sequence[object]) -> np.ndarray:
        """Repeat each name's value once for each of its entries."""
        return np.repeat(np.asarray(values), self.sizes, axis=0)

    def places(self, text: str, kind: str = "name") -> np.ndarray:
        """Return the places in the vector of a name or an entry, in the shape of its array."""
        name, place = (text, ()) if text in self.begins else self.groups.locate(text)
        if name not in self.begins:
            raise unknown_name(kind, name, self.names)
        shape = self.groups.shape(name)
        return np.asarray((self.begins[name] + np.arange(math.prod(shape))).reshape(shape)[place])


def _last_axis_first(values: Any) -> Any:
    if getattr(values, "ndim", 1) == 1:
        return values
    return (jnp if isinstance(values, Array) else np).moveaxis(values, -1, 0)


roster = functools.lru_cache(maxsize=256)(Roster)
