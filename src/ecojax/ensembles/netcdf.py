"""A sweep's dataset in NetCDF 3, the format that xarray can write with SciPy alone."""

import importlib.util
import json
import os
from typing import Any, Self

import numpy as np
import xarray as xr

from ecojax.core.errors import InputError


class Dataset(xr.Dataset):
    """An xarray dataset that can be written although its attribute `varied` is a list of names."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        plain = xr.Dataset(self.data_vars, self.coords, {key: _storable(value) for key, value in self.attrs.items()})
        better = [name for name in ("netCDF4", "h5netcdf") if importlib.util.find_spec(name)]
        if options.get("engine") == "scipy" or not better:
            plain = plain.rename({name: _as_scipy_spells(str(name)) for name in plain.variables})
        return plain.to_netcdf(*arguments, **options)

    def where(self, *arguments: Any, **options: Any) -> Self:
        # Other selections keep the class by themselves.
        found = super().where(*arguments, **options)
        return type(self)(found.data_vars, found.coords, found.attrs)


def _storable(value: object) -> object:
    """Convert an attribute for NetCDF 3, which has no lists of text and no integers beyond 32 bits."""
    if isinstance(value, list) and any(isinstance(item, str) for item in value):
        return json.dumps(value, ensure_ascii=False)
    return str(value) if isinstance(value, int) and value > np.iinfo(np.int32).max else value


def _as_scipy_spells(name: str) -> str:
    """Respell a name so that it is UTF-8 in the file, which SciPy reads and writes as if it were Latin-1."""
    return name if max(map(ord, name), default=0) < 256 else name.encode().decode("latin-1")


def _respelt(name: str) -> str:
    try:
        original = name.encode("latin-1").decode()
    except UnicodeError:
        return name
    return original if _as_scipy_spells(original) == name else name


def load(path: str | os.PathLike[str]) -> Dataset:
    try:
        found = restored(xr.load_dataset(path))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is neither a sweep's folder nor its NetCDF file. {error}") from None
    return Dataset(found.data_vars, found.coords, found.attrs)


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """Return a sweep's dataset with the names and attributes that it had before any writing to a file."""
    if "varied" not in dataset.attrs:
        raise InputError("This dataset is not the result of a sweep: it has no attribute 'varied'.")
    varied = dataset.attrs["varied"]
    if not (isinstance(varied, str) and varied.startswith("[")):
        return dataset
    varied = json.loads(varied)
    dataset = dataset.rename({name: _respelt(str(name)) for name in dataset.variables})
    return dataset.set_coords([name for name in varied if name in dataset]).assign_attrs(varied=varied)
