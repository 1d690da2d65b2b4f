"""Named functions of time: the states, controls and costates of a result."""

from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from ecojax.core.copies import assembled
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import by_array, entry_name
from ecojax.core.named import Named, places_of
from ecojax.core.values import Numbers, as_number, is_traced

# JAX compiles the taking of each entry, which for more than these would be felt.
_FEW_ENTRIES = 16


def by_entry(names: Sequence[str], values: Any) -> Named:
    """Name the entries along the last axis of an array."""
    if len(names) > _FEW_ENTRIES and not is_traced(values):
        values = np.asarray(values)
    return Named((name, values[..., i][()]) for i, name in enumerate(names))


class AbstractCurves(eqx.Module):
    """Named curves, read-only and dict-like: `curves["prey"]` or `curves.prey` on the grid, `curves(t)` anywhere.

    It lists entries such as `S[old]`. `curves.S` has all the groups, along its last axes.
    """

    _names: eqx.AbstractVar[tuple[str, ...]]
    _times: eqx.AbstractVar[Float[Array | np.ndarray, " times"]]
    _values: eqx.AbstractVar[Float[Array | np.ndarray, "times names"]]

    def _vector_at(self, t: Scalar) -> Float[Array, " names"]:
        raise NotImplementedError

    def __call__(self, t: Numbers) -> Named:
        """Return the values at a time, or at an array of times."""
        vectors = jnp.vectorize(self._vector_at, signature="()->(n)")(jnp.asarray(t, dtype=float))
        return by_entry(self._names, vectors)

    def __getitem__(self, name: str) -> Any:
        places = places_of(name, self._names)
        return self._values[..., places if places.ndim else int(places)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def keys(self) -> tuple[str, ...]:
        """Return the names of the curves."""
        return self._names

    def items(self) -> list[tuple[str, Any]]:
        """Return each name with its values."""
        return [(name, self[name]) for name in self._names]

    def __repr__(self) -> str:
        names = (name + f"[{len(entries)}]" * (entries != [name]) for name, entries in by_array(self._names).items())
        return f"{type(self).__name__}({', '.join(names)}; {self._times.shape[-1]} times)"


def interval_of(times: ArrayLike, t: Array) -> Array:
    """Return the index of the interval that holds `t`, ignoring repeats of the final time that pad a result."""
    times = jnp.asarray(times)
    last = jnp.searchsorted(times, times[-1], side="left") - 1
    return jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, jnp.maximum(last, 0))


class Curves(AbstractCurves):
    """Values on a grid, undefined (NaN) outside it.

    Between grid times they are joined by lines, unless `_resume(t0, vector, t)` can compute them.
    """

    _names: tuple[str, ...] = eqx.field(static=True)
    _times: Float[Array | np.ndarray, " times"]
    _values: Float[Array | np.ndarray, "times names"]
    _resume: Any = None

    def _vector_at(self, t: Scalar) -> Float[Array, " names"]:
        times, values = jnp.asarray(self._times), jnp.asarray(self._values)
        k = interval_of(times, t)
        slack = 1e-12 * (times[-1] - times[0])
        inside = (t >= times[0] - slack) & (t <= times[-1] + slack)
        if self._resume is None:
            vector = values[k] + (t - times[k]) / (times[k + 1] - times[k]) * (values[k + 1] - values[k])
        else:
            vector = self._resume(times[k], values[k], jnp.clip(t, times[0], times[-1]))
        return jnp.where(inside, vector, jnp.nan)


def _by_time(what: str, columns: Mapping[str, Numbers], count: int) -> Float[Array, "times names"]:
    arrays = [as_number(f"The {what} of '{name}'", columns[name], scalar=False) for name in columns]
    for name, array in zip(columns, arrays, strict=True):
        if array.shape[:1] not in ((count,), (max(count - 1, 1),)):
            raise InputError(f"The {what} of '{name}' has {len(array) if array.ndim else 1} values for {count} times.")
    xp: ModuleType = jnp if is_traced(arrays) else np
    return xp.concatenate(
        [array[np.minimum(np.arange(count), len(array) - 1)].reshape(count, -1) for array in arrays], axis=-1
    )


class Schedule(AbstractCurves):
    """Controls that change at given times. Each holds its value until the next time, unless it has `slopes`.

    `schedule["spray"]` or `schedule.spray` gives the values, and `schedule(t).spray` the value at `t`.

    Args:
        times: increasing times. The last value holds from the last time on.
        values: for each control, by name, one value for each time (or for each interval between them). A
            control over groups has a row of values for each time, or each of its entries is named, as `v[old]`.
        slopes: for some controls, likewise, the rate at which the control changes until the next time.
    """

    _names: tuple[str, ...] = eqx.field(static=True)
    _times: Float[Array | np.ndarray, " times"]
    _values: Float[Array | np.ndarray, "times names"]
    _slopes: Float[Array | np.ndarray, "times names"]

    def __init__(
        self, times: Numbers, values: Mapping[str, Numbers], slopes: Mapping[str, Numbers] | None = None
    ) -> None:
        shapes = {name: as_number(f"The schedule of '{name}'", values[name], scalar=False).shape for name in values}
        entries = {
            name: [entry_name(name, (f"#{k + 1}" for k in place)) for place in np.ndindex(shape[1:])]
            for name, shape in shapes.items()
        }
        self._names = tuple(entry for name in values for entry in entries[name])
        self._times = as_number("A schedule's times", times, scalar=False)
        count = self._times.size
        if self._times.ndim != 1 or not count or not (is_traced(times) or (np.diff(self._times) > 0).all()):
            raise InputError("A schedule's times must be a list of increasing times.")
        if not self._names:
            raise InputError("A schedule needs the values of at least one control.")
        require_known("control in slopes:", slopes or {}, values)
        self._values = _by_time("schedule", values, count)
        rises = {name: (slopes or {}).get(name, np.zeros(shape)) for name, shape in shapes.items()}
        self._slopes = _by_time("slopes", rises, count)
        if self._slopes.shape != self._values.shape:
            raise InputError("A schedule's slopes must have the same groups as its values.")
        if count > 1:
            # Past the last time a control holds still, at the end of its last ramp if it has no value of its own there.
            xp: ModuleType = jnp if is_traced((self._times, self._values, self._slopes)) else np
            has_last = np.array([shapes[name][0] == count for name in values for _ in entries[name]])
            reached = self._values[-2] + self._slopes[-2] * (self._times[-1] - self._times[-2])
            self._values = xp.vstack([self._values[:-1], xp.where(has_last, self._values[-1], reached)])
        self._slopes = self._slopes * (np.arange(count) < count - 1)[:, None]

    def _vector_at(self, t: Scalar) -> Float[Array, " names"]:
        times = jnp.asarray(self._times)
        k = jnp.maximum(jnp.searchsorted(times, t, side="right") - 1, 0)
        return jnp.asarray(self._values)[k] + jnp.asarray(self._slopes)[k] * jnp.maximum(t - times[k], 0)


def outlines(controls: AbstractCurves) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each control's times and values for drawing, with both sides of every jump."""
    times, values = np.asarray(controls._times), np.asarray(controls._values)
    if isinstance(controls, Schedule):
        closing = values[:-1] + np.asarray(controls._slopes)[:-1] * np.diff(times)[:, None]
        times, values = (
            np.repeat(times, 2)[1:-1],
            np.stack([values[:-1], closing], axis=1).reshape(2 * len(closing), -1 if len(controls) else 0),
        )
    return {name: (times, values[:, i]) for i, name in enumerate(controls)}


def ramped_schedule(names: tuple[str, ...], times: ArrayLike, values: ArrayLike, slopes: ArrayLike) -> Schedule:
    """Build a schedule, whose pieces may slope, from arrays that the library made and that need no checks."""
    return assembled(Schedule, dict(_names=names, _times=times, _values=values, _slopes=slopes))
