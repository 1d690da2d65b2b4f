"""Writing files without harming what is already there."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from ecojax.core.errors import InputError


def require_free(path: str | os.PathLike[str], overwrite: bool = False) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or remove it first.")
    return path


def require_empty(folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or (not overwrite and any(folder.iterdir()))):
        raise InputError(f"{folder} already exists and is not an empty folder. Choose another, or pass overwrite=True.")


@contextlib.contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """A scratch path that becomes `path` once it is whole."""
    path = require_free(path, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, require_free(path, overwrite))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
