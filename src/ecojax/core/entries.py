"""The values of arrays over groups: as users give them, and with single entries replaced."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecojax.core.errors import InputError, located
from ecojax.core.groups import Index, shape_of
from ecojax.core.named import Named
from ecojax.core.values import Frozen, Table, as_number, as_setting, is_traced

_MOST_LISTED = 5


class Amended(eqx.Module):
    """A function of the parameters whose entries are overridden by `values` wherever `given` is positive."""

    function: Frozen
    given: Float[Array, "*groups"]
    values: Float[Array, "*groups"]

    def __call__(self, p: Named) -> Array:
        values = self.function(p)
        return (jnp if is_traced((self, values)) else np).where(self.given > 0, self.values, values)


def order_of(labels: Sequence[str], index: Index, what: str = "the labels") -> list[int]:
    """Return where each of the index's labels stands in `labels`, which must hold each once and no other."""
    for label, count in Counter(labels).items():
        if label not in index.labels:
            index.position(label)
            raise InputError(f"'{label}' is not a label of '{index.root}'. Write {index.labels[int(label) - 1]}.")
        if count > 1:
            raise InputError(f"{what} have '{label}' {count} times.")
    places = {label: i for i, label in enumerate(labels)}
    if missing := [label for label in index.labels if label not in places]:
        more = f", and {len(missing) - 1} more" * (len(missing) > 1)
        raise InputError(f"{what} lack the group '{missing[0]}' of '{index.root}'{more}.")
    return [places[label] for label in index.labels]


def _by_labels(value: Any, indices: Sequence[Index]) -> Any:
    """Put a dict, a pandas object or an xarray one in the order of the groups."""
    if isinstance(value, Mapping) and indices:
        rows = list(value.values())
        return [_by_labels(rows[i], indices[1:]) for i in order_of(list(map(str, value)), indices[0])]
    axes = [value.get_index(dim) for dim in value.dims] if hasattr(value, "get_index") else getattr(value, "axes", ())
    if len(axes) != len(indices) or not axes:
        return value
    array = np.asarray(value)
    for k, (axis, index) in enumerate(zip(axes, indices, strict=True)):
        is_unlabelled = type(axis).__name__ == "RangeIndex" and axis.start == 0
        array = array if is_unlabelled else array.take(order_of(list(map(str, axis)), index), axis=k)
    return array


def as_array(what: str, value: object, indices: Sequence[Index], *, infinite: bool = False) -> Any:
    """Convert a value to an array with an entry for each group. A function or a table is left as it is."""
    shape = shape_of(indices)
    if isinstance(value, Table) and value.values.shape[1:] not in ((), shape):
        raise InputError(f"{what} needs a table with values of shape {shape} at each time.")
    if callable(value) or value is None:
        return value
    with located(what):
        value = _by_labels(value, indices)
    array = as_number(what, value, infinite=infinite, scalar=False)
    if array.shape not in ((), shape):
        over = ", ".join(index.name for index in indices)
        raise InputError(
            f"{what} must be one number, or have the shape {shape} of its groups ({over}), not {array.shape}."
        )
    return array if array.shape else array + np.zeros(shape)


def as_array_setting(what: str, value: object, indices: Sequence[Index], *, infinite: bool = False) -> Any:
    if isinstance(value, Amended):
        return value
    if not indices or callable(value):
        return as_setting(what, value, infinite=infinite)
    return as_array(what, value, indices, infinite=infinite)


def with_entry(old: Any, shape: tuple[int, ...], place: tuple[int, ...], value: Array) -> Any:
    """Return an array, or a function of the parameters that gives one, with the entry at `place` replaced."""
    chosen = np.zeros(shape, dtype=bool)
    chosen[place] = True
    if isinstance(old, Frozen):
        old = Amended(old, np.zeros(shape), np.zeros(shape))  # type: ignore[arg-type]
    if isinstance(old, Amended):
        return Amended(old.function, old.given + chosen, with_entry(old.values, shape, place, value))
    return (jnp if is_traced((old, value)) else np).where(chosen, value, old)


def in_brief(value: object) -> str:
    """Describe an array, a table or a function in a few words."""
    if isinstance(value, Amended):
        return f"{value.function}, with some entries set"
    if not isinstance(value, np.ndarray):
        return "a table" if isinstance(value, Table) else str(value)
    if value.min() == value.max():
        return f"{value.min():.7g}" + " each" * bool(value.ndim)
    if value.ndim == 1 and value.size <= _MOST_LISTED:
        return f"[{', '.join(f'{entry:.7g}' for entry in value)}]"
    return f"{' x '.join(map(str, value.shape))} values from {value.min():.4g} to {value.max():.4g}"
