"""What may stand where a problem expects a number: a number, a function or a table."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from ecojax.core.copies import picklable
from ecojax.core.errors import InputError
from ecojax.core.options import either

Numbers: TypeAlias = ArrayLike | npt.ArrayLike
"""A number, an array, or anything that NumPy can make one of."""
Setting: TypeAlias = ArrayLike | Callable[..., ArrayLike]
"""A number, or a function that gives one from the parameters `p`."""


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_number(what: str, value: object, *, infinite: bool = False, scalar: bool = True) -> Any:
    """Check a float, an int or an array, and convert it to the one type that never makes a new value recompile."""
    if is_traced(value):
        number: Any = jnp.asarray(value, dtype=float)
    else:
        try:
            raw = np.asarray(value)
        except ValueError:
            raw = np.asarray(None)
        if raw.dtype.kind not in "iuf":
            raise InputError(f"{what} must be a number, not {value!r}.")
        number = raw.astype(float)
        if np.isnan(number).any() or not (infinite or np.isfinite(number).all()):
            raise InputError(f"{what} must be a {'' if infinite else 'finite '}number, not {value}.")
    if scalar and number.ndim:
        raise InputError(f"{what} must be one number, not an array. For many values use sweep{either(' or jax.vmap')}.")
    return number


class Written:
    """Base class of the models and functions that are made from text. They read nothing from outside."""

    @property
    def _looks_back(self) -> bool:
        """Return whether the text reads an earlier time."""
        raise NotImplementedError

    @property
    def _reads_history_of_definitions(self) -> bool:
        """Return whether the text tests an earlier time against the start, and so depends on the time for one lag."""
        return False


@jax.tree_util.register_static
class Frozen:
    """A user's function as part of a pytree's structure. A `Stamp` beside it stands for what it reads."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Callable[..., Any] = function.function if isinstance(function, Frozen) else function
        self._key: object = self.function
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = id(self.function)
            self._hash = hash(self._key)

    def __call__(self, *args: object) -> Any:
        return self.function(*args)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Frozen) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[object, ...]:
        return Frozen, (picklable(self.function),)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)


def as_setting(what: str, value: object, *, infinite: bool = False) -> Any:
    """Check a `Setting`, and convert it to a float array or a `Frozen` function."""
    return Frozen(value) if callable(value) else as_number(what, value, infinite=infinite)


class Table(eqx.Module):
    """A quantity known at some times (or ages), and held level before the first and after the last.

    Args:
        points: increasing times or ages.
        values: the quantity at each point. For an array over groups, the first axis runs over the points.
        steps: hold each value until the next point. By default the values are joined by lines.
    """

    points: Float[Array, " points"]
    values: Float[Array, " points *groups"]
    steps: bool = eqx.field(static=True)

    def __init__(self, points: Numbers, values: Numbers, *, steps: bool = False) -> None:
        self.points = as_number("A table's points", points, scalar=False)
        self.values = as_number("A table's values", values, scalar=False)
        self.steps = steps
        if self.points.ndim != 1 or self.points.shape != self.values.shape[:1] or not self.points.size:
            raise InputError(
                f"A table needs one value for each point; it has {self.points.size} points "
                f"and {len(self.values) if self.values.ndim else 1} values."
            )
        if not is_traced(self.points) and (np.diff(self.points) <= 0).any():
            raise InputError("A table's points must increase. Sort them and remove repeats.")

    def __call__(self, at: ArrayLike) -> Array:
        if not self.steps and self.values.ndim == 1:
            return jnp.interp(at, self.points, self.values)
        if not self.steps:
            place = jnp.interp(at, self.points, jnp.arange(self.points.size, dtype=float))
            left = jnp.clip(jnp.searchsorted(self.points, at, side="right") - 1, 0, max(self.points.size - 2, 0))
            first, last = (jnp.asarray(self.values)[jnp.minimum(left + k, self.points.size - 1)] for k in (0, 1))
            return first + jnp.reshape(place - left, jnp.shape(at) + (1,) * (self.values.ndim - 1)) * (last - first)
        return jnp.asarray(self.values)[jnp.maximum(jnp.searchsorted(self.points, at, side="right") - 1, 0)]
