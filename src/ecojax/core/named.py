"""Values addressed by name."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.errors import unknown_name


@jax.tree_util.register_pytree_with_keys_class
class Named(Mapping[str, Any]):
    """An ordered, read-only mapping whose entries are also attributes: `x.prey` is `x["prey"]`.

    An entry hides a method of the same name, so the library reads entries through `vars`.
    """

    def __init__(self, entries: Mapping[str, Any] | Iterable[tuple[str, Any]] = ()) -> None:
        vars(self).update(vars(entries) if isinstance(entries, Named) else entries)

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise unknown_name("name", name, vars(self))
        return vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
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
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Named":
        return cls(zip(names, values, strict=True))


def label(names: Iterable[str], vector: Any) -> Named:
    """Name the entries of a vector."""
    return Named((name, vector[i]) for i, name in enumerate(names))


def stack(values: Iterable[Any]) -> Array:
    """A float vector from scalars, of which there may be none."""
    scalars = [jnp.asarray(value, dtype=float) for value in values]
    return jnp.stack(scalars) if scalars else jnp.zeros(0)
