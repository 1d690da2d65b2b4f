"""The `x` and `u` of a model with delays, which also give the values at earlier times; and its history."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ecojax.core.arguments import as_function
from ecojax.core.entries import as_array
from ecojax.core.errors import InputError, require_known
from ecojax.core.functions import Role, functions_of
from ecojax.core.groups import Groups
from ecojax.core.model import parameters_read_at_t
from ecojax.core.named import Named
from ecojax.core.roster import named_arrays
from ecojax.core.values import Frozen, Table, Written, as_number
from ecojax.tracing.jaxprs import RECALL

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


def _nearest_row(time: Array, times: Array, rows: Array) -> Array:
    if times.size == 1:
        return rows[0]
    gaps = jax.lax.stop_gradient(jnp.abs(times - time)).reshape(-1, *[1] * (rows.ndim - 1))
    nearest = gaps == gaps.min()
    return jnp.sum(jnp.where(nearest, rows * (1 / nearest.sum(dtype=rows.dtype)), 0), axis=0)


_nearest_row.__name__ = RECALL
_recall = jax.jit(_nearest_row)


class Earlier(NamedTuple):
    """Values at some earlier times. By default they are the present ones, as at an equilibrium.

    Attributes:
        rows: by name, an array with a row for each of the `times`.
        timed: the parameters that vary in time, which a model file may read with a delay too.
    """

    times: Float[Array, " lags"] | None = None
    rows: Named | None = None
    timed: Named | None = None


@jax.tree_util.register_pytree_node_class
class Recalling(Named):
    """States or controls with a past: `x.prey` is the present value, and `x(t - tau).prey` an earlier one."""

    __slots__ = ("_earlier", "_now")
    _now: Named
    _earlier: Earlier

    def __init__(self, now: Named, earlier: Earlier) -> None:
        super().__init__(now)
        object.__setattr__(self, "_now", now)
        object.__setattr__(self, "_earlier", earlier)

    def __getitem__(self, name: str) -> Any:
        return self._now[name]

    def __call__(self, time: ArrayLike) -> Named:
        time, (times, rows, timed) = jnp.asarray(time, dtype=float), self._earlier
        if time.ndim:
            raise InputError("x and u are read at one earlier time at once. For several lags, call them once for each.")
        if times is None or rows is None:
            times, rows = time[None], Named((k, jnp.asarray(v, dtype=float)[None]) for k, v in vars(self).items())
        values = {name: _recall(time, times, row) for name, row in vars(rows).items()}
        values |= {name: function(time) for name, function in vars(timed or Named()).items()}
        return named_arrays(values, getattr(self._now, "_groups") if type(self._now) is not Named else Groups())  # noqa: B009

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return [self._now, self._earlier], None

    @classmethod
    def tree_unflatten(cls, _: object, parts: Iterable[Any]) -> Recalling:
        return cls(*parts)


def with_values(named: Named, values: Sequence[object]) -> Named:
    """Return the states or controls with their present values replaced. Any earlier values stay."""
    if isinstance(named, Recalling):
        return Recalling(with_values(named._now, values), named._earlier)
    return jax.tree.unflatten(jax.tree.structure(named), values)


def held_at(named: Named, values: Mapping[str, Array]) -> Named:
    """Return the states or controls with some of them fixed at these values, now and at earlier times."""
    held = with_values(named, [values.get(name, named[name]) for name in named])
    if not isinstance(held, Recalling) or (rows := held._earlier.rows) is None:
        return held
    rows = Named((k, jnp.broadcast_to(values.get(k, row), row.shape)) for k, row in vars(rows).items())
    return Recalling(held._now, held._earlier._replace(rows=rows))


def timed_parameters(problem: Problem) -> Named:
    """Return a model file's parameters that vary in time. A model in Python calls such functions itself."""
    return Named(parameters_read_at_t(problem.model) if isinstance(problem.model, Written) else {})


def at_rest(problem: Problem, x: Named, u: Named) -> tuple[Named, Named]:
    """Give the states and controls a past in which they have always had their present values."""
    return Recalling(x, Earlier(timed=timed_parameters(problem))), Recalling(u, Earlier())


def has_delays(problem: Problem) -> bool:
    """Return whether any function reads an earlier time. A final constraint that does so is no delay."""
    problem = problem.model._base or problem
    if problem._stamp is not None and RECALL in problem._stamp.operations:
        return True
    code = problem.model, *(each.function for role, _, each in functions_of(problem) if role is not Role.FINAL)
    return any(isinstance(part, Written) and part._looks_back for part in code)


class _OfTimeAlone(NamedTuple):
    function: Frozen

    def __call__(self, t: Array, p: Named) -> ArrayLike:
        return self.function(t)


def as_history(history: object, groups: Groups, names: Sequence[str]) -> Named:
    """Check the `history` argument, and convert each entry to a number, a table or a function of `(t, p)`."""
    if not isinstance(history, Mapping | None):
        raise InputError("Give history by name, as in dict(prey=lambda t: 1 + t).")
    given = vars(Named(history or {}))
    require_known("state or control in history:", given, names)

    def entry(name: str, value: object) -> object:
        what = f"The history of '{name}'"
        if isinstance(value, Table) or not callable(value):
            return as_array(what, value, groups.arrays.get(name, ())) if value is not None else as_number(what, value)
        try:
            inspect.signature(value).bind("t", "p")
        except (TypeError, ValueError):
            return Frozen(_OfTimeAlone(as_function(what, value, "t")))  # type: ignore[arg-type]
        return Frozen(value)

    return Named((name, entry(name, value)) for name, value in given.items())


def history_of(problem: Problem, name: str, t: ArrayLike, p: Named) -> ArrayLike:
    """Return the value at time `t` of the history that the problem gives for this state or control."""
    given = problem.history[name]
    return given(t) if isinstance(given, Table) else given(t, p) if callable(given) else given
