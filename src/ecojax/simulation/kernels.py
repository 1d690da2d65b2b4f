"""Compiling, keeping compiled code, and all tuning of XLA. Nothing here changes a result."""

import collections
import contextlib
import dataclasses
import functools
import gc
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ecojax.core.environment import FLAG_MAY_BE_LATE
from ecojax.core.tracing import stamps_in
from ecojax.core.values import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Each holds some 20 MB and 240 memory maps, and Linux allows a process 65530 maps.
MOST_PROGRAMS = 32
_LANES = 128
# On jax 0.10, the older code generator and the omission of two loop passes that LLVM repeats
# bring the time to compile a search down to a third.
_QUICK_COMPILE: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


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
        self._kept: collections.OrderedDict[Hashable, jax.stages.Wrapped] = collections.OrderedDict()
        self._dropped = 0
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], jax.stages.Wrapped]) -> jax.stages.Wrapped:
        with self._lock:
            if (program := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return program
            if len(self._kept) >= MOST_PROGRAMS:
                self._kept.popitem(last=False)[1].clear_cache()  # type: ignore[attr-defined]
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


@functools.cache
def _warn_if_loops_are_split() -> None:
    """XLA reads its flags once, so the one that importing ecojax sets can come too late."""
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, jnp.exp, x))
    if "xla_cpu_small_call" not in str(loop.lower(np.zeros(1000)).compile().as_text()):
        warnings.warn(
            "JAX was used before ecojax was imported, so solves will be many times slower. "
            "Restart Python, and import ecojax first.",
            stacklevel=2,
        )


def _options(wide: bool) -> dict[str, object]:
    if jax.default_backend() != "cpu":
        return {}
    if FLAG_MAY_BE_LATE:
        _warn_if_loops_are_split()
    quick = _QUICK_COMPILE if jax.__version__.startswith("0.10.") else {}
    return quick | ({"xla_cpu_prefer_vector_width": 512} if wide else {})


def _jit(function: Callable[..., Any], arguments: Sequence[object], is_kernel: bool, wide: bool = False) -> Any:
    static = tuple(argument if isinstance(argument, bool | str) else None for argument in arguments)
    leaves, structure = jax.tree.flatten([a if s is None else None for a, s in zip(arguments, static, strict=True)])
    # Only a jit that no other encloses may have compiler options.
    outermost = not (is_traced(leaves) or is_tracing())

    def flat(*leaves: jax.Array) -> object:
        given = jax.tree.unflatten(structure, leaves)
        renew_stamps(given)
        results = function(*(a if s is None else s for a, s in zip(given, static, strict=True)))
        return Packed.of(results) if is_kernel and outermost else results

    def make() -> jax.stages.Wrapped:
        flat.__name__ = function.__name__
        if outermost:
            return jax.jit(flat, compiler_options=_options(wide))
        # A batched loop would wait for its slowest member.
        return jax.jit(one_by_one(flat) if is_kernel else flat)

    results = _programs.get((function, is_kernel, outermost, static, structure), make)(*leaves)
    return results.unpack() if is_kernel and outermost else results


def compiled(function: Function) -> Function:
    """`jax.jit` for a function of a problem. Arguments that are bools or strings are static."""
    return cast(Function, functools.wraps(function)(lambda *arguments: _jit(function, arguments, False)))


def kernel(function: Callable[..., Any], wide: bool = False) -> Callable[..., Any]:
    """`compiled`, for work that is not differentiated. Known inputs give NumPy results.

    A `wide` kernel works on many members at once, and asks for the widest vector registers.
    """
    return lambda *arguments: _jit(function, arguments, True, wide)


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


@functools.partial(jax.tree_util.register_dataclass, data_fields=["vector"], meta_fields=["structure", "kinds"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one float vector. Passing it to compiled code costs one transfer, not one for each leaf."""

    vector: Any
    structure: Any
    kinds: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        xp: Any = jnp if is_traced(leaves) else np
        leaves = [xp.asarray(leaf) for leaf in leaves]
        kinds = tuple((leaf.shape, {"b": bool, "f": float}.get(leaf.dtype.kind, int)) for leaf in leaves)
        return cls(xp.concatenate([leaf.ravel() for leaf in leaves], dtype=float), structure, kinds)

    def unpack(self) -> Any:
        sizes = [math.prod(shape) for shape, _ in self.kinds]
        if isinstance(self.vector, jax.core.Tracer):
            parts: Any = jax.lax.split(self.vector, sizes)
        else:
            vector, ends = np.asarray(self.vector), itertools.accumulate(sizes)
            parts = [vector[end - size : end] for end, size in zip(ends, sizes, strict=True)]
        leaves = [
            part.reshape(shape).astype(part.dtype if kind is float else kind)
            for part, (shape, kind) in zip(parts, self.kinds, strict=True)
        ]
        return jax.tree.unflatten(self.structure, [leaf if leaf.ndim else leaf[()] for leaf in leaves])


def one_by_one(function: Function) -> Function:
    """Under `vmap` on a CPU, run the members in turn. It has no reverse-mode derivative."""

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        traced = jax.jit(lambda *given: function(*given))
        return jax.lax.platform_dependent(*args, cpu=jax.custom_batching.sequential_vmap(traced), default=traced)

    return cast(Function, run)


def in_lanes(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function of a block of rows. A CPU wants blocks that stay in its cache, and a GPU all at once."""

    def blocks(rows: Any) -> Any:
        found = jax.lax.map(function, rows.reshape(-1, math.gcd(len(rows), _LANES), rows.shape[1]))
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found)

    return jax.lax.platform_dependent(rows, cpu=blocks, default=function)


def each_member(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function of one row: in turn on a CPU, and through `vmap` elsewhere."""
    return jax.lax.platform_dependent(rows, cpu=lambda rows: jax.lax.map(function, rows), default=jax.vmap(function))


_probe = jax.jit(lambda: 0)


def is_tracing() -> bool:
    """Whether a caller's `jit` is recording, in which case even known inputs give unknown results."""
    return isinstance(_probe(), jax.core.Tracer)
