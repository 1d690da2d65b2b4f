"""The folder in which commands keep compiled code."""

import contextlib
import glob
import os
import re
import tempfile
import warnings
from pathlib import Path

_UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)'"


def use_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder, if it can be written to."""
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_path("ecojax"))
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", _UNREADABLE)


def discard_damaged_entry(warning: str) -> bool:
    """JAX warns of an entry that it cannot read, and never replaces one. Returns whether this was that warning."""
    import jax

    if not (match := re.match(_UNREADABLE, warning)):
        return False
    # The warning names the function, but not which of its entries failed.
    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(match[1])}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True
