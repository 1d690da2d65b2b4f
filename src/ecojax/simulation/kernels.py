"""Compiled functions of a problem, and which of them are kept in memory."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from ecojax.core.tracing import stamps_in
from ecojax.simulation.executable import Executable
from ecojax.simulation.lanes import Function, one_by_one
from ecojax.simulation.packing import Packed, can_be_packed, kinds_of
from ecojax.simulation.xla import compiler_options

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each holds some 8 MB and 100 memory maps, and Linux allows a process 65530 maps.
MOST_PROGRAMS = 96


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _analysed(analyse: Callable[..., object], structure: Any, shapes: tuple[tuple[int, ...], ...], _: bool) -> object:
    return analyse(*jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(shape, float) for shape in shapes]))


def remembered(analyse: Function) -> Function:
    """For a function of the structure and shapes of a problem alone, whose numbers it is not shown."""

    def call(*arguments: object) -> object:
        leaves, structure = jax.tree.flatten(arguments)
        return _analysed(analyse, structure, tuple(map(np.shape, leaves)), jax.config.read("jax_enable_x64"))

    return cast(Function, call)


class _Programs:
    """The compiled functions that were used last. JAX's own caches would keep thousands."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
        self._dropped = 0
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
        with self._lock:
            if (program := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return program
            if len(self._kept) >= MOST_PROGRAMS:
                getattr(self._kept.popitem(last=False)[1], "clear_cache", list)()
                self._dropped += 1
            # A dropped program leaves its traces, a sixth of its size, in the caches of diffrax and optimistix.
            if self._dropped >= 2 * MOST_PROGRAMS and not is_tracing():
                self.clear_with_all_traces()
            program = self._kept[key] = make()
            return program

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
        _analysed.cache_clear()

    def clear_with_all_traces(self) -> None:
        self.clear()
        self._dropped = 0
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()


_programs = _Programs()


def renew_stamps(tree: object) -> None:
    """Code traced now must not be kept under a stamp that outside values have left behind."""
    if any([stamp.renew() for stamp in stamps_in(tree)]):  # noqa: C419  (each one must be renewed)
        _programs.clear()


def _prepared(
    function: Callable[..., Result], arguments: Sequence[object], on_host: bool, wide: bool = False
) -> Callable[[], Result]:
    """The call, ready to be made."""
    static = tuple([argument if type(argument) in (bool, str) else None for argument in arguments])
    leaves, structure = jax.tree.flatten([a if s is None else None for a, s in zip(arguments, static, strict=True)])

    def applied(given: Sequence[object]) -> Result:
        return function(*(a if s is None else s for a, s in zip(given, static, strict=True)))

    def named(inner: Callable[..., Result]) -> Callable[..., Result]:
        inner.__name__ = function.__name__
        return inner

    arrays = None if is_tracing() else _plain_arrays(leaves)
    if arrays is None or not can_be_packed(kinds := kinds_of(arrays)):

        @named
        def flat(*leaves: jax.Array) -> Result:
            renew_stamps(given := structure.unflatten(leaves))
            return applied(given)

        # A batched loop would wait for its slowest member.
        nested = _programs.get(
            (function, on_host, static, structure), lambda: jax.jit(one_by_one(flat) if on_host else flat)
        )
        return lambda: nested(*leaves)

    float64, device = jax.enable_x64.value, jax.default_device.value
    call = function, on_host, static, structure, kinds

    def make() -> Executable:
        renew_stamps(arguments)
        unpacked = named(lambda vector: applied(Packed(vector, structure, kinds).unpack()))
        return Executable(unpacked, call, kinds, on_host, compiler_options(wide))

    program = _programs.get((call, float64, device), make)
    return lambda: program(np.concatenate([(), *arrays], axis=None, dtype=np.float64 if float64 else np.float32))


def _plain_arrays(leaves: Sequence[object]) -> list[np.ndarray] | None:
    try:
        return list(map(np.asarray, leaves))
    except TypeError:  # A tracer, or a random key.
        return None


def compiled(function: Function) -> Function:
    """`jax.jit` for a function of a problem. Arguments that are bools or strings are static."""
    return cast(Function, functools.wraps(function)(lambda *arguments: _prepared(function, arguments, False)()))


class kernel(Generic[Arguments, Result]):
    """`compiled`, for work that is not differentiated. Known inputs give NumPy results.

    A `wide` kernel works on many members at once.
    """

    def __init__(self, function: Callable[Arguments, Result], wide: bool = False) -> None:
        self.function, self.wide = function, wide

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return _prepared(self.function, arguments, True, self.wide)()

    def expect(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Start to compile for arguments of these shapes, and do not wait."""
        _prepared(self.function, arguments, True, self.wide)


@contextlib.contextmanager
def fresh_casts(needed: bool) -> Iterator[None]:
    """For work in another precision. While any trace holds a NumPy array, JAX keeps its first cast."""
    if needed:
        _programs.clear_with_all_traces()
    try:
        yield
    finally:
        if needed:
            _programs.clear_with_all_traces()


_probe = jax.jit(lambda: 0)
with jax.core.eval_context():
    _AT_TOP_LEVEL = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a caller's `jit` is recording, in which case even known inputs give unknown results."""
    return get_opaque_trace_state() != _AT_TOP_LEVEL and isinstance(_probe(), jax.core.Tracer)
