"""Fields that a model's `__post_init__` or `__init__` derives from others, and keeping them current."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import Any, Literal

import jax
import numpy as np

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.model import AnyModel, Model, arguments_given
from ecojax.core.values import is_traced

Fields = dict[str, Any]


def _as_typed(field: dataclasses.Field[object], value: object) -> object:
    """Return a field's number as the user gave it, before it became a float array."""
    if not isinstance(value, np.ndarray) or value.ndim:
        return value
    return int(value) if field.type in (int, "int") and float(value).is_integer() else float(value)


def _arguments(model: Model) -> Fields:
    """Return the model's values of the fields that its constructor takes."""
    taken = inspect.signature(type(model)).parameters
    return {f.name: _as_typed(f, getattr(model, f.name)) for f in dataclasses.fields(model) if f.name in taken}


def _constructed(model: Model, arguments: Fields, held: Collection[str] = ()) -> Fields:
    """Run the constructor, and return the fields in the order last set. Those in `held` keep the model's values.

    The constructor runs on a stand-in, since equinox fails on a traced value in a field with `init=False`.
    """
    kind = type(model)

    class Draft:
        __class__ = property(lambda _: kind)  # type: ignore[assignment]

        def __getattr__(self, name: str) -> object:
            found = inspect.getattr_static(kind, name)
            return found.__get__(self, kind) if hasattr(found, "__get__") else found

        def __setattr__(self, name: str, value: object) -> None:
            vars(self).pop(name, None)
            vars(self)[name] = getattr(model, name) if name in held else value

    kind.__init__(draft := Draft(), **arguments)  # type: ignore[arg-type]
    converters = {
        field.name: field.metadata.get("converter") or (lambda same: same) for field in dataclasses.fields(kind)
    }
    return {
        name: converters[name](getattr(draft, name)) for name in {**vars(draft), **converters} if name in converters
    }


def _attempt(model: Model, arguments: Fields) -> Fields | None:
    try:
        return _constructed(model, arguments)
    except Exception:  # The constructor is the user's, and may refuse a value in any way.
        return None


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, int | float | np.ndarray | np.number | jax.Array) and not isinstance(leaf, bool)


def _same(first: object, second: object) -> bool:
    ones, others = ([leaf for leaf in jax.tree.leaves(tree) if _is_number(leaf)] for tree in (first, second))
    return len(ones) == len(others) and all(
        np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)
        for one, other in zip(ones, others, strict=True)
    )


def _nudged(model: Model, arguments: Fields, name: str) -> tuple[object, Fields] | None:
    """Return another value of one argument that the constructor accepts, and the fields that then result."""
    for factor, shift in ((1, 1), (0.9, 0), (1, 0.01)):
        value = jax.tree.map(lambda x, a=factor, b=shift: a * x + b if _is_number(x) else x, arguments[name])
        if not _same(value, arguments[name]) and (fields := _attempt(model, arguments | {name: value})):
            return value, fields
    return None


@dataclasses.dataclass(frozen=True)
class Derivation:
    """What a model's constructor does with its arguments, found by trying it.

    Attributes:
        fields: those that it derives, each after those that it uses.
        sources: the arguments that they were seen to depend on.
        held: those that it would derive, but which have been replaced.
        obstacle: why it cannot be run again on the model's own fields, if it cannot.
    """

    fields: tuple[str, ...] = ()
    sources: frozenset[str] = frozenset()
    held: frozenset[str] = frozenset()
    obstacle: Literal["", "rewrites an argument", "drops an argument"] = ""

    @classmethod
    def of(cls, model: Model) -> "Derivation":
        if model.__dataclass_params__.init and not hasattr(model, "__post_init__"):  # type: ignore[attr-defined]
            return cls()
        arguments, current, taken = _arguments(model), vars(model), inspect.signature(type(model)).parameters
        parameters = [field.name for field in dataclasses.fields(model) if not field.metadata.get("static")]
        if is_traced(model):
            return cls(tuple(name for name in parameters if name not in arguments), frozenset(arguments))
        given = arguments_given(model)
        for name in arguments:
            if taken[name].default is None and given.get(name) is None:
                filled = _attempt(model, arguments | {name: None})
                arguments[name] = None if filled and _same(filled[name], current[name]) else arguments[name]
        dropped = {name: value for name, value in given.items() if name not in arguments}
        arguments |= dropped
        if (plain := _attempt(model, arguments)) is None:
            return cls()
        nudged = {
            name: found for name in parameters if name in arguments and (found := _nudged(model, arguments, name))
        }
        altered = {name for name, (value, fields) in nudged.items() if not _same(fields[name], value)}
        rewritten = {name for name in altered if not _same(nudged[name][1][name], plain[name])}
        computed = {name for name in parameters if arguments.get(name) is None} | (altered - rewritten)
        derived = [
            k for k in plain if k in computed and current[k] is not None and (rewritten or _same(plain[k], current[k]))
        ]
        sources = {name for name, (_, fields) in nudged.items() if not all(_same(fields[k], plain[k]) for k in derived)}
        obstacle: Any = "rewrites an argument" if rewritten else "drops an argument" if dropped else ""
        return cls(tuple(derived), frozenset(sources), obstacle=obstacle)

    def renewed(self, old: Model, new: AnyModel) -> tuple[AnyModel, "Derivation"]:
        """Return `new` with its derived fields recomputed, and its derivation. A replaced field is derived no more."""
        changed = {name for name, value in vars(new).items() if not _is_kept(value, getattr(old, name))}
        following = tuple(name for name in self.fields if name not in changed)
        rest = dataclasses.replace(self, fields=following, held=self.held | (changed & set(self.fields)))
        if not following or not changed:
            return new, rest
        blanks = {k for k, v in inspect.signature(type(new)).parameters.items() if v.default is None}
        if not self.obstacle:
            # JAX's errors for NumPy, math or a Python if on a traced value are TypeErrors.
            with contextlib.suppress(TypeError):
                fields = _constructed(new, _arguments(new) | dict.fromkeys(blanks & set(following)), rest.held)
                return with_fields(new, **{name: fields[name] for name in following}), rest
        if stale := changed & self.sources:
            cause = f"{type(new).__name__} derives {_listed(following)} from {_listed(stale)} when it is made"
            if self.obstacle != "drops an argument":
                raise InputError(
                    f"{cause}, in a way that cannot be repeated here. Compute that in rates or in a property, with "
                    "jax.numpy."
                )
            # Such a constructor may be no more than another way to give the parameters.
            warnings.warn(
                f"{cause}, with an argument that is not a field, so the derived values stay as they are. For them "
                "to follow, keep every argument as a field.",
                stacklevel=3,
            )
        return new, rest


def _is_kept(new: object, old: object) -> bool:
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        return all(new[name] is old[name] for name in new)
    return new is old


def _listed(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names))
