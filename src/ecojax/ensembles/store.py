"""Sweeps on disk: a folder with `sweep.json` and one NumPy `.npz` file for each finished chunk."""

import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.options import either
from ecojax.core.storage import new_file
from ecojax.tracing.jaxprs import without_addresses

FORMAT = 1
# A resumed sweep keeps the stored values of these, and all else must match.
_FREE = ("chunk", "ecojax", "traced_with", "labels", "series", "states")
_FUNCTIONS = "equations, costs or controls"
_WORDS = dict(
    probes=_FUNCTIONS,
    computation=_FUNCTIONS,
    varied="varied names",
    numbers="values or sample",
    noise="noise, paths or rule",
)
_FILE_SUFFIXES = (
    *(".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".gif", ".html"),
    *(".csv", ".tsv", ".txt", ".tex", ".xlsx", ".xls", ".json", ".toml", ".nc", ".h5", ".npz", ".parquet", ".mat"),
)


class Store:
    """The folder of a stored sweep."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.index = self.folder / "sweep.json"

    def header(self) -> dict[str, Any]:
        try:
            header = json.loads(self.index.read_text(encoding="utf-8"))
            version = int(header["format"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.folder} does not hold a sweep: it has no readable sweep.json.") from None
        if version > FORMAT:
            raise InputError(f"{self.folder} is in format {version}, from a later ecojax. Upgrade to open it.")
        return header

    def begin(self, header: dict[str, Any]) -> dict[str, Any]:
        """Start a new sweep, or check that the stored one is this one. Return the header in force."""
        if not self.index.exists():
            if self.folder.suffix.lower() in _FILE_SUFFIXES:
                raise InputError(
                    f"A sweep is kept in a folder, and {self.folder} looks like a file. Give a name such as "
                    f"{self.folder.with_suffix('')}."
                    + either(" For figures and tables, open it with ecojax.open_sweep.")
                )
            if self.folder.exists() and (
                not self.folder.is_dir() or any(".partial" not in p.name for p in self.folder.iterdir())
            ):
                raise InputError(f"{self.folder} exists and is not a sweep. Give a new or empty folder.")
            with new_file(self.index) as scratch:
                scratch.write_text(json.dumps(header, indent=1), encoding="utf-8")
        stored, header = self.header(), json.loads(json.dumps(header))
        stored["problem"] = [without_addresses(line) for line in stored.get("problem", [])]
        # Another version may trace the same functions in another way, and the first release stored no trace.
        unsure = all(stored.get(key) != header[key] for key in ("traced_with", "computation"))
        for key, value in ({"noise": None} | header).items():
            same = key in _FREE or stored.get(key) == value or (key == "computation" and unsure)
            same |= key == "starts" and key not in stored
            if key == "probes" and np.shape(stored.get(key, [])) == np.shape(value):
                same = np.allclose(stored[key], value, rtol=1e-9, atol=0)
            if not same:
                what = _WORDS.get(key, key)
                raise InputError(f"{self.folder} holds another sweep, which differs in its {what}. Give a new folder.")
        if unsure:
            warnings.warn(
                f"{self.folder} was begun by another version of ecojax or JAX, so its equations were compared near the "
                "initial values only. If you have edited them since, give a new folder.",
                stacklevel=3,
            )
        return stored

    def path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06d}.npz"

    def write(self, number: int, columns: Mapping[str, np.ndarray]) -> None:
        with new_file(self.path(number), overwrite=True) as scratch, open(scratch, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, column in columns.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, column, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())

    def read(self, number: int) -> dict[str, np.ndarray]:
        try:
            with np.load(self.path(number)) as archive:
                return dict(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path(number)} is missing or damaged. Remove it and run the sweep again to resume."
            ) from None
