"""Draws that come as arrays or as one Dataset, and not as a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.order import stacked_dim
from arviz_nksd.adapters.traces.trace import Trace, for_a_tree
from arviz_nksd.runtime.arrays import Lazy, as_real
from arviz_nksd.runtime.errors import NKSDError

SAMPLE_DIMS = ("chain", "draw")
BARE = "nksd_bare_array"
"""An attribute of a posterior that was one array, so that it stays one through `thin` or a file."""


def is_bare(trace: Trace) -> bool:
    """Tell whether the draws were given as one array."""
    return bool(trace.data.attrs.get(BARE))


def as_trace(idata: Any, group: str) -> Any:
    """Wrap arrays, or one `group` of a trace, in a trace, without copying. Leave anything else."""
    if isinstance(idata, xr.DataTree) and idata.data_vars and not idata.children:
        idata = idata.to_dataset()
    if isinstance(idata, xr.DataArray):
        idata = idata.to_dataset(name=idata.name or "x").assign_attrs(idata.attrs)
    if isinstance(idata, xr.Dataset):
        return xr.DataTree.from_dict(for_a_tree({str(group): _unstacked(idata)}))
    labelled = isinstance(idata, xr.DataTree | pd.DataFrame | pd.Series)
    named = isinstance(idata, dict)
    if labelled or not (named or (hasattr(idata, "__array__") and hasattr(idata, "shape"))):
        return idata
    given = idata if named else {"x": idata}
    arrays = {n: as_real(f"idata[{n!r}]" if named else "idata", v) for n, v in given.items()}
    arrays = with_chains(arrays, named)
    posterior = plain_dataset(arrays).assign_attrs({} if named else {BARE: 1})
    return xr.DataTree.from_dict(for_a_tree({"posterior": posterior}))


def _unstacked(data: xr.Dataset) -> xr.Dataset:
    """Undo the stacking of ``az.extract``, if it kept every draw of every chain."""
    index = data.indexes.get(stacked_dim(data))
    if not isinstance(index, pd.MultiIndex) or not index.is_unique:
        return data
    is_whole = len(index) == np.prod(index.remove_unused_levels().levshape)
    return data.unstack(stacked_dim(data)) if is_whole else data


def with_chains(arrays: dict[str, Lazy], named: bool) -> dict[str, Lazy]:
    """Shape draws as (chain, draw, ...), or refuse them.

    They are one chain if any has a single axis, or if an array that is not `named` has two.
    """
    if any(array.ndim == 1 or (array.ndim == 2 and not named) for array in arrays.values()):
        arrays = {name: array[None] for name, array in arrays.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    leading = {shape[:2] for shape in shapes.values()}
    if len(leading) != 1 or any(len(shape) < 2 or 0 in shape for shape in shapes.values()):
        raise NKSDError(
            f"draws must not be empty, and must all start with the same (chain, draw) axes; got "
            f"the shapes {shapes}. For one chain, add an axis with array[None]."
        )
    for name in arrays:
        if not isinstance(name, str) or name in SAMPLE_DIMS:
            raise NKSDError(f"{name!r} cannot name a variable of a trace. Rename it.")
    return arrays


def plain_dataset(arrays: Mapping[str, Lazy]) -> xr.Dataset:
    """Give arrays shaped (chain, draw, ...) ArviZ's default dimensions and labels."""
    dims = {name: Layout.plain(name, array.shape[2:]).dims for name, array in arrays.items()}
    data = xr.Dataset({name: ((*SAMPLE_DIMS, *dims[name]), arrays[name]) for name in arrays})
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
