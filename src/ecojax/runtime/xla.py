"""All tuning of the compiler. Nothing here changes a result by more than rounding."""

import contextlib
import contextvars
import functools
import math
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ecojax.runtime import devices
from ecojax.runtime.environment import FLAG_MAY_BE_LATE

# On jax 0.10, the older code generator and the omission of two loop passes that LLVM repeats
# bring the time to compile a search down to a third.
_QUICK_COMPILE: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


@functools.cache
def _warn_if_loops_are_split() -> None:
    """Warn if XLA had already read its flags when importing ecojax set the one for small loops."""
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, jnp.exp, x))
    if "xla_cpu_small_call" not in str(loop.lower(np.zeros(1000)).compile().as_text()):
        warnings.warn(
            "JAX was used before ecojax was imported, so solves will be many times slower. "
            "Restart Python, and import ecojax first.",
            stacklevel=2,
        )


_load = contextvars.ContextVar("load", default=math.inf)


@contextlib.contextmanager
def _under(load: float) -> Iterator[None]:
    token = _load.set(load)
    try:
        yield
    finally:
        _load.reset(token)


def drafts(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Compile without optimising, for work that is done once. It takes half the time, and runs 3 to 5 times slower."""
    return _under(0.0 if wanted else math.inf)


def workload(share: float) -> contextlib.AbstractContextManager[None]:
    """Say that each call of a draft takes this share of the time in which it could be compiled properly.

    It is compiled so once its calls add up to that. A clock would decide better, but not alike in every run.
    """
    return _under(share if is_drafting() else math.inf)


def present_load() -> float:
    return _load.get()


def is_drafting() -> bool:
    return present_load() < 1


def compiler_options(wide: bool, draft: bool) -> dict[str, object]:
    """Return the options for the device in use. `wide` asks for the widest vector registers."""
    if devices.in_use().platform != "cpu":
        return {}
    if FLAG_MAY_BE_LATE:
        _warn_if_loops_are_split()
    return compiler_options_for_the_cpu(wide, draft)


def compiler_options_for_the_cpu(wide: bool, draft: bool) -> dict[str, object]:
    quick = _QUICK_COMPILE if jax.__version__.startswith("0.10.") else {}
    if draft:
        return quick | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
    return quick | ({"xla_cpu_prefer_vector_width": 512} if wide else {})
