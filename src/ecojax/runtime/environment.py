"""What importing ecojax asks of JAX. It does not import JAX, which keeps `ecojax --help` quick."""

import importlib.metadata
import os
import sys

# Below this many bytes for each pass, XLA compiles a loop as one CPU kernel. Its default of 1024 leaves our
# loops to be dispatched operation by operation. A larger value would take users' own large loops off their threads.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000"


def _turn_on_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def _keep_loops_whole() -> bool:
    """Set XLA's flag for small loops, and return whether it was set. No one `jit` takes it; jax 0.12 needs none."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" in flags or not importlib.metadata.version("jaxlib").startswith(("0.10.", "0.11.")):
        return False
    # XLA_FLAGS may also name a file.
    if flags.strip() and not flags.lstrip().startswith("--"):
        return False
    os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={_LOOP_OPTION}".strip()
    return True


_turn_on_float64()
FLAG_MAY_BE_LATE = _keep_loops_whole() and "jax" in sys.modules
