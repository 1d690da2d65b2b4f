"""The folder in which compiled code outlives the process. Any failure here costs no more than compiling again.

An entry is a program, and loading it runs it. So each is sealed with a secret that only the user can read, and whoever
else can write to the folder, or to one above it, cannot make an entry that is loaded.
"""

import contextlib
import hashlib
import hmac
import os
import pickle
import secrets
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs

MOST_BYTES = 500 * 2**20
_SUFFIX, _SECRET = ".ecojax", "secret"
# No other private file of the user's, whose content might be known, can pass for the secret.
_SECRET_MARK = b"ecojax cache secret\n"
_IS_WINDOWS = os.name == "nt"


class _Store(NamedTuple):
    folder: Path
    secret: bytes

    def seal(self, key: str, content: bytes) -> bytes:
        return hmac.digest(self.secret, key.encode() + content, "sha256")


def _secret_in(folder: Path) -> bytes | None:
    """Return the user's secret, which is made on first use; or None if anyone else could know it."""
    path = folder / _SECRET
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        _put(path, _SECRET_MARK + secrets.token_bytes(32))
    # The open file is judged, since its name could come to mean another in the meantime.
    with path.open("rb") as file:
        status, secret = os.fstat(file.fileno()), file.read()
    is_private = _IS_WINDOWS or (status.st_uid == os.getuid() and not status.st_mode & 0o077)
    return secret if is_private and secret.startswith(_SECRET_MARK) else None


def _store() -> _Store | None:
    chosen, of_jax = os.environ.get("ECOJAX_CACHE", ""), os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        own, local = platformdirs.user_cache_path("ecojax"), of_jax and "://" not in of_jax
        folder = Path(chosen or (Path(of_jax, "ecojax") if local else own)).expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        # Windows does not tell Python who may read a file, but keeps the user's own folder private.
        secret = _secret_in(own if _IS_WINDOWS else folder)
    except (OSError, RuntimeError):
        return None
    return _Store(folder, secret) if secret else None


def is_on() -> bool:
    return _store() is not None


def _put(path: Path, content: bytes) -> None:
    """Write a file for the user alone. A reader sees all of it or none."""
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as scratch:
        scratch.write(content)
    os.replace(scratch.name, path)


def read(key: str | None) -> object:
    """Return the entry under a key, or None if there is none or it does not bear the user's seal."""
    if key is None or (store := _store()) is None:
        return None
    with contextlib.suppress(Exception):
        path = store.folder / (key + _SUFFIX)
        data, size = path.read_bytes(), hashlib.sha256().digest_size
        if hmac.compare_digest(data[:size], store.seal(key, data[size:])):
            path.touch()
            return pickle.loads(data[size:])
    return None


def write(key: str | None, entry: object) -> None:
    if key is None or (store := _store()) is None:
        return
    with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
        content = pickle.dumps(entry)
        _put(store.folder / (key + _SUFFIX), store.seal(key, content) + content)
        _evict(store.folder)


def _evict(folder: Path) -> None:
    """Delete the least recently used entries until the rest fit in `MOST_BYTES`."""
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    free_bytes = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        free_bytes -= size
        if free_bytes < 0:
            path.unlink(missing_ok=True)
