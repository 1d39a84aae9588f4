"""Traces and models that are named by a path."""

import runpy
import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from arviz_nksd.runtime.errors import NKSDError

HDF5_SIGNATURE = b"\x89HDF"


def open_file(path: Path, lazily: bool) -> xr.DataTree:
    """Open a netCDF file or a Zarr folder, whatever its name ends in."""
    if not path.exists():
        raise NKSDError(f"{path} does not exist.")
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise NKSDError(f"{path} is a folder, but not a Zarr store.")
        engine, extras = "zarr", ["zarr"]
    else:
        with path.open("rb") as file:
            if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
                raise NKSDError(f"{path} is not a netCDF-4 file. Save the trace with to_netcdf.")
        engine, extras = "h5netcdf", []
    for extra in (*extras, *["dask"] * lazily):
        if find_spec(extra) is None:
            raise NKSDError(f"Reading {path} this way needs the {extra} package. Install it.")
    try:
        return xr.open_datatree(path, engine=engine, chunks={} if lazily else None)
    except Exception as error:  # Each backend has errors of its own.
        raise NKSDError(f"{path} cannot be read, and may be truncated: {error}") from error


def load_model(reference: str) -> Any:
    """Run ``file.py`` of ``file.py:name``, and give the model that `name` is or returns."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise NKSDError(f"--model takes file.py:name; got {reference!r}.")
    if not Path(file).is_file():
        raise NKSDError(f"The model file {file} does not exist.")
    folder = str(Path(file).resolve().parent)
    sys.path.insert(0, folder)  # As for a script, so that it can import its neighbours.
    try:
        with redirect_stdout(sys.stderr):
            names = runpy.run_path(file, run_name="arviz_nksd_model")
            model = names.get(name)
            if callable(model) and not hasattr(model, "free_RVs"):
                model = model()
    except (Exception, SystemExit) as error:
        raise NKSDError(f"{file} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if model is None:
        raise NKSDError(f"{file} defines no model {name!r}, or function that returns one.")
    return model
