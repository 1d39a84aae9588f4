"""The order in which draws were sampled, as far as their labels show it."""

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.runtime.types import Ints


def stacked_dim(data: xr.Dataset) -> str | None:
    """Find the dimension into which chains and draws were stacked, as by ``az.extract``."""
    if "draw" in data.coords and data["draw"].ndim == 1 and "draw" not in data.dims:
        return str(data["draw"].dims[0])
    return None


def sampling_order(data: xr.Dataset, dim: str, kept: Ints | None) -> Ints | None:
    """Sort the positions `kept` along `dim` by their labels. With None, all are kept.

    Labels that repeat show no order: they come from runs that were joined, or from resampling.
    """
    index = data.get_index(dim)
    if dim == stacked_dim(data):
        names = [name for name in ("chain", "draw") if name in data.coords]
        keys = [data[name].to_numpy() for name in names if data[name].dims == (dim,)]
    else:
        keys = [index.get_level_values(level).to_numpy() for level in range(index.nlevels)]
    if kept is not None:
        keys = [key[kept] for key in keys]
    if keys[-1].dtype.kind not in "iufMm":
        return kept
    labels = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    if labels.is_monotonic_increasing or not labels.is_unique:
        return kept
    order = np.asarray(labels.argsort())
    return order if kept is None else kept[order]
