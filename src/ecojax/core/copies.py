"""Copying and pickling equinox modules and users' functions."""

import dataclasses
import functools
import pickle
from typing import TypeVar

import equinox as eqx
import jax

AnyModule = TypeVar("AnyModule", bound=eqx.Module)


def assembled(kind: type[AnyModule], fields: dict[str, object]) -> AnyModule:
    """Build a module without its `__init__`. `copy.copy` would leave it in equinox's list of unfinished ones."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def with_fields(module: AnyModule, /, **fields: object) -> AnyModule:
    """Return a copy of a module with some fields replaced. Its `__init__` is not run again."""
    return assembled(type(module), vars(module) | fields)


def _whole_class(kind: type[AnyModule]) -> type[AnyModule]:
    """Return the class, or a subclass of it if unpickling has left it without its fields.

    cloudpickle fills a class from a script after equinox has fixed its fields, so it drops them on entering `jit`.
    """
    names = [field.name for field in dataclasses.fields(kind)]
    kept = vars(jax.tree.map(lambda leaf: leaf, assembled(kind, dict.fromkeys(names, 0.0))))
    return kind if set(kept) >= set(names) else _subclass_of(kind)


@functools.lru_cache(maxsize=64)
def _subclass_of(kind: type[AnyModule]) -> type[AnyModule]:
    namespace: dict[str, object] = dict(__module__=kind.__module__, __qualname__=kind.__qualname__)
    if not kind.__dataclass_params__.init:  # type: ignore[attr-defined]
        namespace["__init__"] = kind.__init__
    return type(kind)(kind.__name__, (kind,), namespace)  # type: ignore[misc]


def unpickled_module(kind: type[AnyModule], fields: dict[str, object]) -> AnyModule:
    def mended(value: object) -> object:
        return unpickled_module(type(value), vars(value)) if isinstance(value, eqx.Module) else value

    def mend_within(value: object) -> object:
        if isinstance(value, dict):
            return type(value)({key: mend_within(entry) for key, entry in value.items()})
        return type(value)(map(mend_within, value)) if type(value) in (list, tuple) else mended(value)  # type: ignore[call-arg, call-overload]

    return assembled(_whole_class(kind), {name: mend_within(value) for name, value in fields.items()})


class _ByValue:
    def __init__(self, functions: object) -> None:
        self.functions = functions

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.functions),)


def picklable(functions: object) -> object:
    """Return an object that unpickles to `functions`: themselves if `pickle` can name them, and else their code."""
    try:
        pickle.dumps(functions)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _ByValue(functions)
    return functions
