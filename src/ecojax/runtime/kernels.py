"""Compiled functions of a problem, and which of them are kept in memory."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from ecojax.core.stamping import require_unchanged
from ecojax.core.values import is_traced
from ecojax.runtime import devices
from ecojax.runtime.executable import Executable
from ecojax.runtime.lanes import Function, one_by_one
from ecojax.runtime.packing import Packed, can_be_packed, kinds_of
from ecojax.runtime.precision import full_products

Result = TypeVar("Result")

# Each holds some 8 MB and 100 memory maps, and Linux allows a process 65530 maps.
MOST_PROGRAMS = 96


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _analysed(
    analyse: Callable[..., object], structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...], _: bool
) -> object:
    kind = jax.dtypes.canonicalize_dtype(float)
    with full_products():
        return analyse(*jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(shape, kind) for shape in shapes]))


def remembered(analyse: Function) -> Function:
    """Cache an analysis by the structure and shapes of its arguments. It is not shown their numbers."""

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

    def __contains__(self, key: Hashable) -> bool:
        return key in self._kept

    def get(self, key: Hashable, make: Callable[[], Callable[..., Result]]) -> Callable[..., Result]:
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

    def clear_with_all_traces(self) -> None:
        with self._lock:
            self._kept.clear()
        _analysed.cache_clear()
        self._dropped = 0
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()


_programs = _Programs()


class _Call(Generic[Result]):
    """One call of a function: what its code depends on, and its numbers.

    Attributes:
        arrays: the leaves, if they are known and can be packed.
        device: the CPU, unless the function is batched or is part of a caller's program.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        arguments: Sequence[object],
        on_host: bool,
        batched: bool = False,
        wide: bool = False,
    ) -> None:
        self.function, self.arguments, self.on_host, self.wide = function, arguments, on_host, wide
        self.static = tuple([argument if type(argument) in (bool, str) else None for argument in arguments])
        moving = [a if s is None else None for a, s in zip(arguments, self.static, strict=True)]
        self.leaves, self.structure = jax.tree.flatten(moving)
        tracing = is_tracing()
        self.arrays = None if tracing else _plain_arrays(self.leaves)
        is_part = tracing or (self.arrays is None and is_traced(self.leaves))
        self.device = devices.in_use() if batched or is_part else devices.cpu()
        self.side_by_side = (batched or is_part) and devices.is_accelerator(self.device)
        self.kinds = kinds_of(self.arrays or [])
        self.key: tuple[Hashable, ...] = function, on_host, self.static, self.structure, self.side_by_side
        if self.arrays is None or not can_be_packed(self.kinds):
            self.arrays = None
        else:
            self.key += (self.kinds, jax.enable_x64.value, self.device.platform, self.device.id)

    def _made(self) -> Callable[..., Result]:
        # What is kept must not hold the call's numbers.
        function, static, structure, kinds = self.function, self.static, self.structure, self.kinds

        def applied(given: Sequence[object]) -> Result:
            with full_products():
                return function(*(a if s is None else s for a, s in zip(given, static, strict=True)))

        def of_leaves(*leaves: jax.Array) -> Result:
            require_unchanged(given := jax.tree.unflatten(structure, leaves))
            return applied(given)

        def of_vector(vector: jax.Array) -> Result:
            return applied(Packed(vector, structure, kinds).unpack())

        of_leaves.__name__ = of_vector.__name__ = function.__name__
        if self.arrays is None:
            # A batched loop would wait for its slowest member.
            return jax.jit(one_by_one(of_leaves) if self.on_host and not self.side_by_side else of_leaves)
        require_unchanged(self.arguments)
        return Executable(of_vector, self.key, kinds, self.on_host, self.wide, self.device)

    def program(self) -> Callable[..., Result]:
        return _programs.get(self.key, self._made)

    def result(self) -> Result:
        if self.arrays is None:
            with devices.placed_on(self.device):
                return self.program()(*self.leaves)
        dtype = np.float64 if jax.enable_x64.value else np.float32
        return self.program()(np.concatenate([(), *self.arrays], axis=None, dtype=dtype))


def _plain_arrays(leaves: Sequence[object]) -> list[np.ndarray] | None:
    try:
        return list(map(np.asarray, leaves))
    except TypeError:  # A tracer, or a random key.
        return None


def compiled(function: Function) -> Function:
    """Compile a function of a problem, as `jax.jit` would. Arguments that are bools or strings are static."""
    return cast(Function, functools.wraps(function)(lambda *arguments: _Call(function, arguments, False).result()))


class kernel(Generic[Result]):
    """A compiled function of a problem that is not to be differentiated. Known inputs give NumPy results.

    Args:
        function: what to compile.
        batched: whether it takes a batch of members, and so runs on the device in use. Any other runs on the CPU.
        wide: whether a CPU has those members in its vector lanes.
    """

    def __init__(self, function: Callable[..., Result], batched: bool = False, wide: bool = False) -> None:
        self.function, self.batched, self.wide = function, batched, wide

    def _call(self, arguments: Sequence[object]) -> _Call[Result]:
        return _Call(self.function, arguments, True, self.batched, self.wide)

    def __call__(self, *arguments: object) -> Result:
        return self._call(arguments).result()

    def is_ready(self, *arguments: object) -> bool:
        """Return whether the kernel has been called or expected with arguments of these shapes."""
        return self._call(arguments).key in _programs

    def expect(self, *arguments: object) -> None:
        """Start to compile for arguments of these shapes, and do not wait."""
        self._call(arguments).program()


@contextlib.contextmanager
def fresh_casts(needed: bool) -> Iterator[None]:
    """Clear all traces around work in another precision, since JAX keeps the first cast of an array they hold."""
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
    """Return whether a caller's `jit` is recording, in which case even known inputs give unknown results."""
    return get_opaque_trace_state() != _AT_TOP_LEVEL and isinstance(_probe(), jax.core.Tracer)
