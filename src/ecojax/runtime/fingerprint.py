"""Keys under which compiled code may be kept between runs."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path

import diffrax
import equinox
import jax
import jaxlib
import lineax
import numpy as np
import optax
import optimistix
from jax.tree_util import PyTreeDef

from ecojax.core.values import Frozen
from ecojax.runtime import devices
from ecojax.tracing.jaxprs import digest_of
from ecojax.tracing.stamps import Stamp

_PACKAGE = Path(__file__).parent.parent
# Their versions stand for their code.
_LIBRARIES = (jax, jaxlib, np, diffrax, equinox, optax, optimistix, lineax)
_KNOWN_HOMES = {"builtins", "ecojax", *(library.__name__ for library in _LIBRARIES)}


class _ForeignError(Exception):
    """Raised on meeting something that only a trace can describe, such as a user's own function."""


def _hashed(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()


def _processor() -> object:
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        first = iter(lambda: file.readline().strip(), "")
        return [line for line in first if line.startswith(("model", "flags", "Features", "CPU ", "cpu family"))]
    # Where the features cannot be read, the code serves this machine alone.
    return platform.processor(), platform.node()


@functools.cache
def _machine(device: jax.Device) -> str:
    return _hashed(
        *(library.__version__ for library in _LIBRARIES),
        sys.version,
        platform.machine(),
        _processor(),
        device.client.platform_version,
        device.device_kind,
        device.id,
        os.environ.get("XLA_FLAGS"),
    )


@functools.cache
def _source() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).hexdigest()


# Now, since an upgrade may replace the files under a running process.
_source()


def _words(thing: object) -> Iterator[str]:
    if isinstance(thing, type):
        if thing.__module__.partition(".")[0] not in _KNOWN_HOMES or "<locals>" in thing.__qualname__:
            raise _ForeignError
        yield f"{thing.__module__}.{thing.__qualname__}"
    elif thing is None or type(thing) in (bool, int, float, str, bytes) or isinstance(thing, np.generic):
        yield repr(thing)
    elif isinstance(thing, PyTreeDef):
        yield from _words(thing.node_data())
        yield _hashed(*(_hashed(*_words(child)) for child in thing.children()))
    elif isinstance(thing, set | frozenset):
        yield repr(sorted(list(_words(entry)) for entry in thing))
    elif isinstance(thing, tuple | list):
        yield from _words(type(thing))
        yield str(len(thing))
        for entry in thing:
            yield from _words(entry)
    else:
        yield from _words(_parts(thing))


def _parts(thing: object) -> tuple[object, ...]:
    if isinstance(thing, dict):
        return dict, *thing.items()
    if isinstance(thing, Frozen):
        return Frozen, thing.function
    if isinstance(thing, Stamp) and thing.digest is not None:
        return Stamp, thing.digest
    if isinstance(thing, types.FunctionType) and Path(thing.__code__.co_filename).is_relative_to(_PACKAGE):
        code, cells = thing.__code__, [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__module__, code.co_qualname, list(code.co_positions()), cells, thing.__defaults__
    if hasattr(thing, "__dict__") and not isinstance(thing, Stamp | types.FunctionType | functools.partial):
        kind = type(thing)
        if kind.__module__.partition(".")[0] in ("ecojax", "diffrax", "equinox"):
            return kind, vars(thing)
    raise _ForeignError


def of_a_call(*call: object) -> str | None:
    """Return a key that needs no tracing, or None unless all the code is ours, as for model files and papers."""
    try:
        return _hashed(_machine(devices.in_use()), _source(), sorted(jax.config.values.items()), *_words(call))
    except (_ForeignError, RecursionError):
        return None


def of_a_program(traced: jax.stages.Traced, text: str, options: dict[str, object]) -> str | None:
    """Return a key from a program's lowered text, or None if it calls back into Python and so cannot be kept."""
    if "_callback" in text:
        return None
    # From jax 0.12 the text leaves out the values of large arrays, though they are saved with the code.
    constants = "jax.const" in text and digest_of(traced.jaxpr)
    # It also leaves out an argument that is not used, whose shape the code still checks.
    return _hashed(_machine(devices.in_use()), options, text, constants, str(traced.jaxpr.in_avals))
