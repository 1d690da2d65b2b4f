"""Writing files without harming what is already there."""

import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from ecojax.core.errors import InputError
from ecojax.core.options import either


def require_free(path: str | os.PathLike[str], overwrite: bool = False) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or {either('remove it first', 'pass --force')}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe. Give the name of a file.")
    return path


def require_empty(folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or (not overwrite and any(folder.iterdir()))):
        anyway = either("overwrite=True", "--force")
        raise InputError(f"{folder} already exists and is not an empty folder. Choose another, or pass {anyway}.")


def _take_permissions(path: Path, old: os.stat_result) -> None:
    mode, new = stat.S_IMODE(old.st_mode), path.stat()
    try:
        if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
            os.chown(path, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
    except PermissionError:
        # The rights of the old file's group must not pass to another group.
        mode &= ~stat.S_IRWXG
    path.chmod(mode)


@contextlib.contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` once it is whole.

    A file that is replaced keeps its permissions, and a link goes on pointing to it.
    """
    path = require_free(path, overwrite)
    target = Path(os.path.realpath(path))
    # In a private folder, so that nobody can open it before it has its permissions.
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial") / path.name
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # On Windows the file would keep that folder's restrictions.
        scratch.parent.mkdir(0o777 if os.name == "nt" else 0o700)
        yield scratch
        if target.exists():
            _take_permissions(scratch, target.stat())
        require_free(path, overwrite)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        shutil.rmtree(scratch.parent, ignore_errors=True)
