"""Machine code for one function at one structure and shape of its arguments: from the cache, or else compiled."""

import concurrent.futures
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from ecojax.core import progress
from ecojax.runtime import cache, devices, fingerprint
from ecojax.runtime.packing import Kinds, Packed, size_of
from ecojax.runtime.xla import compiler_options, is_drafting, present_load


class _Results(NamedTuple):
    """How to read what the code returns: one packed vector, or with no `kinds` a list of leaves."""

    structure: PyTreeDef
    kinds: Kinds | None


_thread = threading.local()


def _note_a_hit(event: str, **_: object) -> None:
    if event.endswith("/compilation_cache/cache_hits"):
        _thread.served_by_jax = True


jax.monitoring.register_event_listener(_note_a_hit)


@functools.cache
def _compilers(process: int) -> concurrent.futures.Executor:
    """Return this process's compiler threads. XLA releases the GIL, so one kernel compiles while the next traces."""
    return concurrent.futures.ThreadPoolExecutor(4, "ecojax compiler")


def _loaded(key: str | None) -> jax.stages.Compiled | None:
    if isinstance(entry := cache.read(key), tuple):
        with contextlib.suppress(Exception):
            (code, takes, gives), device = entry, devices.in_use()
            return serialize_executable.deserialize_and_load(code, takes, gives, device.client, [device])
    return None


def _compiled(lowered: jax.stages.Lowered, options: dict[str, object], key: str | None) -> jax.stages.Compiled:
    _thread.served_by_jax = False
    code = lowered.compile(options)  # type: ignore[arg-type]
    # What JAX has loaded from a cache of its own would be saved without its machine code.
    if key is not None and not _thread.served_by_jax:
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            cache.write(key, serialize_executable.serialize(code))
    return code


def _survives_pickling(results: _Results) -> bool:
    """Return false if the results' structure holds an object that is compared by identity, as a module's may."""
    with contextlib.suppress(Exception):
        return bool(pickle.loads(pickle.dumps(results)) == results)
    return False


class _Source(NamedTuple):
    traced: jax.stages.Traced
    lowered: jax.stages.Lowered


class Executable:
    """Machine code for one device. Making one starts the compiler, and the first call waits for it.

    A draft (see `xla.py`) gives way to optimised code when it has done its share of work, or is called for more.

    Args:
        function: what to compile, as a function of the packed arguments.
        call: whatever decides what `function` computes.
        on_host: whether to return NumPy arrays, in one transfer.
        wide: whether to use the widest vector registers.
    """

    def __init__(
        self,
        function: Callable[[Array], object],
        call: Hashable,
        kinds: Kinds,
        on_host: bool,
        wide: bool,
        device: jax.Device,
    ) -> None:
        self._trace = functools.partial(self._traced, function, kinds, on_host)
        self._call, self._wide, self._device = call, wide, device
        self._source: _Source | None = None
        self._work, self._lock = 0.0, threading.Lock()
        self._prepare(is_drafting())

    def _prepare(self, draft: bool) -> None:
        with devices.placed_on(self._device):
            self._code = self._find(compiler_options(self._wide, draft))
        self._is_draft, self._source = draft, self._source if draft else None

    def _find(self, options: dict[str, object]) -> jax.stages.Compiled | concurrent.futures.Future[jax.stages.Compiled]:
        """Return the code from the cache, or else start to compile it."""
        keeps = cache.is_on()
        shortcut = fingerprint.of_a_call(self._call, options) if keeps else None
        if isinstance(entry := cache.read(shortcut), tuple) and (code := _loaded(entry[0])) is not None:
            self._results: _Results = entry[1]
            return code
        if self._source is None:
            with progress.stage("compiling"):
                self._source = _Source(traced := self._trace(), traced.lower())
        traced, lowered = self._source
        text = lowered.as_text() if keeps else ""
        key = fingerprint.of_a_program(traced, text, options) if keeps else None
        found = _loaded(key) or _compilers(os.getpid()).submit(_compiled, lowered, options, key)
        # Lowering is what loads LAPACK. Without it, code that calls LAPACK would crash the process.
        if key and shortcut and "custom_call" not in text and _survives_pickling(self._results):
            cache.write(shortcut, (key, self._results))
        return found

    def _traced(self, function: Callable[[Array], object], kinds: Kinds, on_host: bool) -> jax.stages.Traced:
        @functools.wraps(function)
        def flat(vector: Array) -> object:
            leaves, structure = jax.tree.flatten(function(vector))
            if not on_host:
                self._results = _Results(structure, None)
                return leaves
            packed = Packed.of([jnp.asarray(leaf) for leaf in leaves])
            self._results = _Results(structure, packed.kinds)
            return packed.vector

        return jax.jit(flat).trace(jax.ShapeDtypeStruct((size_of(kinds),), jnp.result_type(float)))

    def __call__(self, vector: np.ndarray) -> Any:
        with self._lock:
            self._work += present_load()
            if self._is_draft and self._work >= 1:
                self._prepare(draft=False)
            if isinstance(code := self._code, concurrent.futures.Future):
                with progress.stage("compiling"):
                    code = self._code = code.result()
        structure, kinds = self._results
        found = code(vector)
        return structure.unflatten(found) if kinds is None else Packed(found, structure, kinds).unpack()
