"""A model: named states, controls and parameters, and the rates that join them."""

import dataclasses
import functools
import inspect
import re
import weakref
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Scalar

from ecojax.core.copies import unpickled_module, with_fields
from ecojax.core.entries import as_array
from ecojax.core.errors import InputError
from ecojax.core.groups import Groups
from ecojax.core.named import Named
from ecojax.core.values import Frozen, Table, as_number

if TYPE_CHECKING:
    from ecojax.core.problem import Problem

# How each living model was constructed, which its fields alone may not show.
_CALLS: dict[int, tuple[tuple[object, ...], dict[str, object]]] = {}


class Model(eqx.Module):
    """Base class of ODE models. Name the `states` and `controls`, and write `rates`.

    The fields are the parameters. One declared as `float` may also be given a function of time or
    a `Table`; `rates` then sees its value at `t`. One declared as `Callable` or `Table` is left
    for `rates` to call. Each entry of a field that holds a dict is a parameter of its own. A field
    that `__post_init__` derives from others follows them through `Problem.replace`.

    For a delay, read the states or controls at an earlier time: `x(t - self.tau).prey`, `u(t - 2).spray`.
    """

    states: ClassVar[tuple[str, ...]] = ()
    controls: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *arguments: object, **named: object) -> Self:
        model = super().__new__(cls, *arguments, **named)
        _CALLS[id(model)] = arguments, named
        weakref.finalize(model, _CALLS.pop, id(model), None)
        return model

    def rates(self, t: Scalar, x: Named, u: Named) -> Mapping[str, ArrayLike]:
        """Return the rate of change of each state, by name, at time `t`, states `x` and controls `u`."""
        if self.states:
            raise InputError(f"{type(self).__name__} needs a method rates(self, t, x, u).")
        return {}

    def infections(self, t: Scalar, x: Named, u: Named) -> Mapping[str, ArrayLike]:
        """Return the new-infection term of each infected state, by name. Only R0 needs this method."""
        return {}

    @property
    def _defined(self) -> tuple[str, ...]:
        """Return the names that a model file defines in terms of others, in its own order."""
        return ()

    @property
    def _base(self) -> "Problem | None":
        """Return the problem that an ensemble's members vary, whose jumps and lags stand for theirs; else None."""
        return None

    def __reduce__(self) -> tuple[object, ...]:
        return unpickled_module, (type(self), vars(self))


AnyModel = TypeVar("AnyModel", bound=Model)
_CALLED_BY_THE_MODEL = re.compile(r"(<class ')?[\w.]*(Callable|Table)('>|\[.*\])?")


@functools.lru_cache(maxsize=64)
def _fields(model_class: type) -> dict[str, bool]:
    """Return, for each parameter field, whether a function in it is to be read at the current time."""
    return {
        field.name: not _CALLED_BY_THE_MODEL.fullmatch(str(field.type))
        for field in dataclasses.fields(model_class)
        if not field.metadata.get("static")
    }


def _entries(model: Model) -> Iterator[tuple[str, Any, bool]]:
    for field, read_at_t in _fields(type(model)).items():  # type: ignore[arg-type]
        value = getattr(model, field)
        for name, entry in value.items() if isinstance(value, Mapping) else [(field, value)]:
            yield name, entry, read_at_t


def arguments_given(model: Model) -> dict[str, object]:
    """Return by name the arguments that the model's constructor was called with. A copy has none."""
    arguments, named = _CALLS.get(id(model), ((), {}))
    return dict(zip(inspect.signature(type(model)).parameters, arguments, strict=False)) | named


def parameters_of(model: Model) -> dict[str, Any]:
    return {name: value for name, value, _ in _entries(model)}


def with_parameters(model: AnyModel, values: Mapping[str, object]) -> AnyModel:
    """Return a copy of the model with some parameters replaced. Its `__init__` is not run again."""
    changed: dict[str, object] = {}
    for field in _fields(type(model)):  # type: ignore[arg-type]
        old = getattr(model, field)
        if isinstance(old, Mapping):
            changed[field] = type(old)({k: values.get(k, old[k]) for k in old})  # type: ignore[call-arg]
        elif field in values:
            changed[field] = values[field]
    return with_fields(model, **changed)


def parameters_read_at_t(model: Model) -> dict[str, Frozen | Table]:
    return {name: v for name, v, read in _entries(model) if read and isinstance(v, Frozen | Table)}


def at_time(model: AnyModel, t: ArrayLike) -> AnyModel:
    """Return the model with its time-dependent parameters read at `t`."""
    now = {name: function(t) for name, function in parameters_read_at_t(model).items()}
    return with_parameters(model, now) if now else model


def as_parameter(name: str, value: object, groups: Groups | None = None) -> Any:
    """Check a parameter's value, and convert it to a pytree of float arrays."""
    if groups is not None and name in groups.arrays:
        value = as_array(f"Parameter '{name}'", value, groups.arrays[name])
    if isinstance(value, Table) or value is None:
        return value
    if isinstance(value, eqx.Module):
        return jax.tree.map(lambda leaf: as_parameter(name, leaf), value)
    if callable(value):
        return Frozen(value)
    if isinstance(value, str | bool):
        raise InputError(
            f"Parameter '{name}' must be a number, not {value!r}. "
            "Declare a switch or a label with equinox.field(static=True)."
        )
    return as_number(f"Parameter '{name}'", value, scalar=False)


def checked_model(model: object, groups: Groups) -> Model:
    if isinstance(model, type):
        raise InputError(f"Pass an instance of the model, {model.__name__}(), not the class.")
    if not isinstance(model, Model):
        raise InputError(f"The model must be an instance of ecojax.Model, not {type(model).__name__}.")
    for kind in ("states", "controls"):
        names = getattr(model, kind)
        if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
            raise InputError(f'{kind} must be a tuple of names such as ("prey",), not {names!r}.')
    return with_parameters(model, {name: as_parameter(name, v, groups) for name, v in parameters_of(model).items()})
