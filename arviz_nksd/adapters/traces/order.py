"""The order of the draws: what their labels show, and chain and draw axes that are swapped."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.runtime.arrays import Floats, Ints, Lazy, as_floats
from arviz_nksd.runtime.errors import NKSDError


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


LEAST_CHAINS = 50
"""Swapped axes are sought from this many chains on. Fewer could look alike by chance."""
NEIGHBOUR_RATIO = 0.5
"""The squared distance between neighbouring chains, as a share of that between other draws, below
which they are successive draws. More would catch faster samplers, and sometimes honest chains."""
CORNER_SHAPE = (1024, 16, 8)
"""The chains, draws and elements that are read. More would be surer, and slower with Dask."""


def require_chains_first(chains: int, length: int, arrays: Iterable[Lazy]) -> None:
    """Refuse draws whose "chains" follow on from one another.

    `arrays` are shaped (chain, draw, element), and are read only if chains outnumber draws.
    """
    if chains < LEAST_CHAINS or not 1 < length < chains:
        return
    advice = (
        "The first two axes seem to be swapped: emcee, for one, gives (draw, chain, ...). "
        "Exchange them with array.swapaxes(0, 1)."
    )
    read_as = f"These draws are read as {chains:,} chains of {length:,} draws"
    corner = tuple(slice(size) for size in CORNER_SHAPE)
    corners = [as_floats(array[corner]) for array in arrays]
    if corners and _runs_along_chains(np.concatenate(corners, axis=2)):
        raise NKSDError(f"{read_as}, but each chain follows on from the one before. {advice}")


def _runs_along_chains(x: Floats) -> bool:
    """Tell whether most elements move less to the next chain than to a far one or the next draw."""

    def mean_square(steps: Floats) -> Floats:
        return np.asarray((steps**2).mean(axis=(0, 1)))

    half = len(x) // 2
    with np.errstate(all="ignore"):
        to_next_chain = mean_square(np.diff(x, axis=0))
        to_far_chain = mean_square(x[:half] - x[-half:])
        to_next_draw = mean_square(np.diff(x, axis=1))
        follows_on = to_next_chain < NEIGHBOUR_RATIO * np.minimum(to_far_chain, to_next_draw)
        moving = to_far_chain > 0
        return bool(follows_on.sum() > moving.sum() / 2)
