"""All tuning of the compiler. Nothing here changes a result by more than rounding."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from ecojax.core.environment import FLAG_MAY_BE_LATE

# On jax 0.10, the older code generator and the omission of two loop passes that LLVM repeats
# bring the time to compile a search down to a third.
_QUICK_COMPILE: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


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


def compiler_options(wide: bool) -> dict[str, object]:
    """`wide` asks for the widest vector registers."""
    if jax.default_backend() != "cpu":
        return {}
    if FLAG_MAY_BE_LATE:
        _warn_if_loops_are_split()
    quick = _QUICK_COMPILE if jax.__version__.startswith("0.10.") else {}
    return quick | ({"xla_cpu_prefer_vector_width": 512} if wide else {})
