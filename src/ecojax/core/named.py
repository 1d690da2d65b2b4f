"""Values addressed by name."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecojax.core.errors import InputError, UnknownNameError, unknown_name
from ecojax.core.groups import Index, split_entry


@jax.tree_util.register_pytree_with_keys_class
class Named(Mapping[str, Any]):
    """An ordered, read-only mapping whose entries are also attributes: `x.prey` is `x["prey"]`.

    Entries such as `S[young]` and `S[old]` also answer together, as the array `S`.
    An entry hides a method of the same name, so the library reads entries through `vars`.
    """

    def __init__(self, entries: Mapping[str, object] | Iterable[tuple[str, object]] = ()) -> None:
        vars(self).update(vars(entries) if isinstance(entries, Named) else entries)

    def __getitem__(self, name: str) -> Any:
        if name in vars(self):
            return vars(self)[name]
        places, values = places_of(name, tuple(vars(self))), list(vars(self).values())
        if not places.ndim:
            return values[places]
        chosen = [values[i] for i in places.flat]
        if len(set(map(np.shape, chosen))) > 1:
            return Named((entry, vars(self)[entry]) for entry in np.array(tuple(vars(self)))[places].flat)
        stacked = (jnp if any(isinstance(value, Array) for value in chosen) else np).stack(chosen, axis=-1)
        return stacked.reshape(stacked.shape[:-1] + places.shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"'{name}' is read-only. To change a problem, use problem.replace({name}=...).")

    def __contains__(self, name: object) -> bool:
        return name in vars(self)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{name}={value}" for name, value in vars(self).items()) + ")"

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(vars(self).values()), tuple(vars(self))

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(k), v) for k, v in vars(self).items()], tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[object]) -> "Named":
        return cls(zip(names, values, strict=True))


def places_of(name: str, entries: Sequence[str]) -> np.ndarray:
    """Return where a name stands among the entries. For a whole array, such as `S`, the places are in its shape."""
    if name in entries:
        return np.asarray(entries.index(name))

    def entries_of(whole: str) -> dict[int, list[str]]:
        starts = f"{whole}[", f"{whole} ["
        return {
            i: parts[1]
            for i, k in enumerate(entries)
            if str(k).startswith(starts) and (parts := split_entry(k))[0] == whole
        }

    # A constraint's own name may end in a subscript.
    whole, subscripts = (name, []) if entries_of(name) else split_entry(str(name))
    found = entries_of(whole)
    axes = [tuple(dict.fromkeys(labels)) for labels in zip(*found.values(), strict=False)]
    if not found or math.prod(map(len, axes)) != len(found) or len(subscripts) not in (0, len(axes)):
        raise unknown_name("name", name, entries if found else dict.fromkeys(split_entry(k)[0] for k in entries))
    try:
        place = tuple(Index(whole, whole, axis).position(part) for axis, part in zip(axes, subscripts, strict=False))
    except InputError as error:
        raise UnknownNameError(str(error)) from None
    return np.asarray(np.reshape(list(found), tuple(map(len, axes)))[place])


def label(names: Iterable[str], vector: Any) -> Named:
    """Name the entries of a vector."""
    return Named((name, vector[i]) for i, name in enumerate(names))


def stack(values: Iterable[ArrayLike]) -> Float[Array, " values"]:
    """Stack scalars, of which there may be none, into a float vector."""
    scalars = [jnp.asarray(value, dtype=float) for value in values]
    return jnp.stack(scalars) if scalars else jnp.zeros(0)
