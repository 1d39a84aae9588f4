"""Traces and models that are named by a path."""

import os
import runpy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from arviz_nksd.adapters.traces.cmdstan import find_files, from_cmdstan, output_trace
from arviz_nksd.adapters.traces.cmdstan_csv import read_chain
from arviz_nksd.runtime.errors import NKSDError

HDF5_SIGNATURE = b"\x89HDF"


def read_paths(idata: Any) -> Any:
    """Make a trace of the CmdStan files that paths or patterns name. Leave anything else."""
    given = idata if isinstance(idata, list | tuple) else [idata]
    if not all(isinstance(path, str | os.PathLike) for path in given):
        return idata
    paths = list(map(Path, given))
    return _read_cmdstan(paths) if any(map(_is_csv, paths)) else idata


def open_files(paths: Sequence[Path], lazily: bool) -> xr.DataTree:
    """Open one trace, or CmdStan's files."""
    if not any(map(_is_csv, paths)):
        if len(paths) > 1:
            raise NKSDError(
                f"Pass one trace, or CmdStan's CSV files; got {len(paths)} other files."
            )
        return open_file(paths[0], lazily)
    if lazily:
        raise NKSDError("--dask applies to netCDF and Zarr. CmdStan's files are read whole.")
    return _read_cmdstan(paths)


def _read_cmdstan(paths: Sequence[Path]) -> xr.DataTree:
    """Read CmdStan's ordinary output, or else its diagnostic files, which give scores."""
    files = find_files(paths)
    chains = []
    for file in files:
        chains.append(read_chain(file))
        if chains[-1].dim:
            return from_cmdstan(files)
    return output_trace(chains)


def _is_csv(path: Path) -> bool:
    """Tell by how a file starts, or else by its name."""
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(32)
    if start.startswith(HDF5_SIGNATURE):
        return False
    is_named_csv = path.name.lower().endswith((".csv", ".csv.gz")) and not path.is_dir()
    return is_named_csv or b"stan_version" in start


def open_file(path: Path, lazily: bool) -> xr.DataTree:
    """Open a netCDF file or a Zarr folder, whatever its name ends in."""
    if not path.exists():
        raise NKSDError(f"{path} does not exist.")
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise NKSDError(f"{path} is a folder, but not a Zarr store.")
        engine = "zarr"
        extras = ["zarr"]
    else:
        with path.open("rb") as file:
            if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
                raise NKSDError(f"{path} is not a netCDF-4 file. Save the trace with to_netcdf.")
        engine = "h5netcdf"
        extras = []
    if lazily:
        extras.append("dask")
    for extra in extras:
        if find_spec(extra) is None:
            raise NKSDError(f"Reading {path} this way needs the {extra} package. Install it.")
    try:
        return xr.open_datatree(path, engine=engine, chunks={} if lazily else None)
    except Exception as error:  # Each backend has errors of its own.
        raise NKSDError(f"{path} cannot be read, and may be truncated: {error}") from error


@contextmanager
def load_model(reference: str | None) -> Iterator[Any]:
    """Run ``file.py`` of ``file.py:name``, and give the model that `name` is or returns.

    While the model is in use, its code can import the file's neighbours, as a script can.
    """
    if reference is None:
        yield None
        return
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise NKSDError(f"--model takes file.py:name; got {reference!r}.")
    if not Path(file).is_file():
        raise NKSDError(f"The model file {file} does not exist.")
    folder = str(Path(file).resolve().parent)
    sys.path.insert(0, folder)
    try:
        yield _run_file(file, name)
    finally:
        sys.path.remove(folder)


def _run_file(file: str, name: str) -> Any:
    advice = ""
    try:
        model = runpy.run_path(file, run_name="arviz_nksd_model").get(name)
        if callable(model) and not hasattr(model, "free_RVs"):
            advice = (
                f" (from calling {name}() for a model; if it is a log density or a NumPyro model, "
                "name a Density or NumPyroModel that wraps it)"
            )
            model = model()
    except (Exception, SystemExit) as error:
        raise NKSDError(f"{file} raised {type(error).__name__}: {error}{advice}") from error
    if model is None:
        raise NKSDError(f"{file} defines no model {name!r}, or function that returns one.")
    return model
