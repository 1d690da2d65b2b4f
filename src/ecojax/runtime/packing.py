"""A pytree as one float vector. Passing that to compiled code costs one transfer, not one for each leaf."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ecojax.core.values import is_traced

Kinds: TypeAlias = tuple[tuple[tuple[int, ...], str], ...]
"""The shape of each leaf, with NumPy's letter for its kind of number."""

_TYPES = dict(b=bool, i=int, f=float)


def can_be_packed(kinds: Kinds) -> bool:
    return all(kind in _TYPES for _, kind in kinds)


def kinds_of(arrays: Sequence[Array] | Sequence[np.ndarray]) -> Kinds:
    return tuple([(array.shape, array.dtype.kind) for array in arrays])


def size_of(kinds: Kinds) -> int:
    return sum(math.prod(shape) for shape, _ in kinds)


def _reader(begin: int, shape: tuple[int, ...], kind: str) -> Callable[[np.ndarray], object]:
    end = begin + math.prod(shape)
    if kind == "f":
        return (lambda vector: vector[begin:end].reshape(shape)) if shape else (lambda vector: vector[begin])
    if shape:
        return lambda vector: vector[begin:end].reshape(shape).astype(_TYPES[kind])
    scalar = np.dtype(_TYPES[kind]).type
    return lambda vector: scalar(vector[begin])


@functools.lru_cache(maxsize=256)
def _readers(kinds: Kinds) -> list[Callable[[np.ndarray], object]]:
    begins = itertools.accumulate((math.prod(shape) for shape, _ in kinds), initial=0)
    return [_reader(begin, *kind) for begin, kind in zip(begins, kinds, strict=False)]


@functools.partial(jax.tree_util.register_dataclass, data_fields=["vector"], meta_fields=["structure", "kinds"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree's leaves in one vector, with all that is needed to rebuild it."""

    vector: Array | np.ndarray
    structure: PyTreeDef
    kinds: Kinds

    @classmethod
    def of(cls, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        xp = jnp if is_traced(leaves) else np
        arrays = [xp.asarray(leaf) for leaf in leaves]
        kinds = tuple((shape, kind.replace("u", "i")) for shape, kind in kinds_of(arrays))
        return cls(xp.concatenate([array.ravel() for array in arrays], dtype=float), structure, kinds)

    def unpack(self) -> Any:
        if not isinstance(self.vector, jax.core.Tracer):
            vector = np.array(self.vector)
            return self.structure.unflatten([read(vector) for read in _readers(self.kinds)])
        parts = jax.lax.split(self.vector, [math.prod(shape) for shape, _ in self.kinds]) if self.kinds else []
        return self.structure.unflatten(
            part.reshape(shape).astype(_TYPES[kind]) for part, (shape, kind) in zip(parts, self.kinds, strict=True)
        )
