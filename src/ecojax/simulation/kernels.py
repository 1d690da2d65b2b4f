"""All tuning of XLA. Nothing here changes a result."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from ecojax.core.values import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA cannot put these inside a single CPU kernel: they run in its runtime or in LAPACK.
_NEEDS_RUNTIME = (
    *("scatter", "sort", "top_k", "fft", "conv_", "random", "threefry", "debug", "ffi", "callback", "cum"),
    *("lu", "cholesky", "triangular", "qr", "geqrf", "householder", "eig", "svd", "schur", "tridiagonal"),
)
# Larger reductions, and matrix products, are handed to a library.
_LARGEST_REDUCTION = 4095
_LANES = 128
_NEEDS_HINT = jax.__version__.startswith("0.10.")
# On jax 0.10, the older code generator and the omission of two loop passes that LLVM repeats
# bring the time to compile a search down to a third.
_QUICK_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
_tightening = contextvars.ContextVar("tightening", default=False)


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


def _fits_one_kernel(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name.startswith(_NEEDS_RUNTIME) or name.endswith("callback"):
            return False
        largest = max((getattr(variable.aval, "size", 0) for variable in equation.invars), default=0)
        if name.startswith(("reduce_sum", "reduce_max", "reduce_min")) and largest > _LARGEST_REDUCTION:
            return False
        if name == "dot_general" and (largest > _LARGEST_REDUCTION or min(v.aval.ndim for v in equation.invars) > 1):
            return False
        if not all(map(_fits_one_kernel, jax.extend.core.jaxprs_in_params(equation.params))):
            return False
    return True


def one_by_one(function: Function) -> Function:
    """Under `vmap` on a CPU, run the members in turn: a batched loop waits for its slowest member."""

    def run(*args: Any) -> Any:
        traced = jax.jit(function)
        return jax.lax.platform_dependent(*args, cpu=jax.custom_batching.sequential_vmap(traced), default=traced)

    return cast(Function, run)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def kernel(function: Callable[..., Any], wide: bool = False) -> Callable[..., Any]:
    """`jit`, with fast `tight` loops. Known inputs give NumPy results. They cannot be differentiated.

    A `wide` kernel works on many members at once, and asks for the widest vector registers.
    """

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        with _setting(_tightening, _NEEDS_HINT):
            return function(*args)

    enclosed = jax.jit(one_by_one(run))

    @functools.cache
    def outermost() -> Any:
        # Only a jit that no other encloses may have compiler options.
        options = (_QUICK_COMPILE if _NEEDS_HINT else {}) | ({"xla_cpu_prefer_vector_width": 512} if wide else {})
        options = options if jax.default_backend() == "cpu" else {}
        return jax.jit(functools.wraps(function)(lambda *args: Packed.of(run(*args))), compiler_options=options)

    return lambda *args: enclosed(*args) if is_traced(args) or is_tracing() else outermost()(*args).unpack()


def tight(loop: Callable[[], Any]) -> Any:
    """`loop()`, compiled as one CPU kernel when it runs inside a `kernel`.

    jax 0.10 otherwise dispatches each operation of a small loop on its own, which is 15 to 20
    times slower. Later versions need no hint.
    """
    if not _tightening.get():
        return loop()
    with _setting(_tightening, False):
        closed, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def plain(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    @jax.jit
    def reading_all(*filled: Any) -> Any:
        # XLA aborts on a kernel argument that nothing reads, so each one is read into an extra result.
        given = iter(filled)
        inputs = [next(given) if c.size else jnp.zeros(c.shape, c.dtype) for c in closed.consts]
        return plain(*inputs), jnp.concatenate([jnp.ravel(value)[:1] for value in filled], dtype=float)

    def hinted(*inputs: Any) -> Any:
        results = reading_all(*(value for value in inputs if value.size))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        # The barrier keeps JAX from pruning that result, and with it the reads.
        return jax.lax.optimization_barrier(results)[0]

    cpu = hinted if _fits_one_kernel(closed.jaxpr) else plain
    return jax.tree.unflatten(
        jax.tree.structure(shapes), jax.lax.platform_dependent(*closed.consts, cpu=cpu, default=plain)
    )


def batch_sizes() -> tuple[int, int]:
    """How many members one call takes: by fixed steps, and by loops whose length differs between members."""
    return (2048, 8) if jax.default_backend() == "cpu" else (2**17, 1024)


def in_lanes(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function of a block of rows. A CPU wants blocks that stay in its cache, and a GPU all at once."""

    def blocks(rows: Any) -> Any:
        found = jax.lax.map(function, rows.reshape(-1, math.gcd(len(rows), _LANES), rows.shape[1]))
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found)

    return jax.lax.platform_dependent(rows, cpu=blocks, default=unhinted(function))


def each_member(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function of one row: in turn on a CPU, and through `vmap` elsewhere."""
    return jax.lax.platform_dependent(
        rows, cpu=lambda rows: jax.lax.map(function, rows), default=unhinted(jax.vmap(function))
    )


def unhinted(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`tight` loops cannot be differentiated or batched. Inside this they are plain loops."""

    def run(argument: Any) -> Any:
        with _setting(_tightening, False):
            return function(argument)

    return run


_probe = jax.jit(lambda: 0)


def is_tracing() -> bool:
    """Whether a caller's `jit` is recording, in which case even known inputs give unknown results."""
    return isinstance(_probe(), jax.core.Tracer)
