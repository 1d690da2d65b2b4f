"""The folder in which compiled code outlives the process. Any failure here costs no more than compiling again."""

import contextlib
import hashlib
import os
import pickle
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 500 * 2**20
_SUFFIX = ".ecojax"


def _folder() -> Path | None:
    """Its entries are code, so it will not do if others can write to it."""
    chosen, of_jax = os.environ.get("ECOJAX_CACHE", ""), os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        local = of_jax and "://" not in of_jax
        folder = Path(chosen or (Path(of_jax, "ecojax") if local else platformdirs.user_cache_path("ecojax")))
        folder = folder.expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def is_on() -> bool:
    return _folder() is not None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str | None) -> object:
    """None if there is no such entry, or if it is damaged."""
    if key is None or (folder := _folder()) is None:
        return None
    with contextlib.suppress(Exception):
        path = folder / (key + _SUFFIX)
        data, size = path.read_bytes(), hashlib.sha256().digest_size
        if data[:size] == _seal(key, data[size:]):
            path.touch()
            return pickle.loads(data[size:])
    return None


def write(key: str | None, entry: object) -> None:
    """A reader sees the whole entry or none."""
    if key is None or (folder := _folder()) is None:
        return
    with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
        content = pickle.dumps(entry)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as scratch:
            scratch.write(_seal(key, content) + content)
        os.replace(scratch.name, folder / (key + _SUFFIX))
        _evict(folder)


def _evict(folder: Path) -> None:
    """Those that were used least recently go first."""
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
