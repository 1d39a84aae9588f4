"""Gathering single draws, from any chains, into new chains of every group that has them."""

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Ints

SOURCE_CHAIN, SOURCE_DRAW = "source_chain", "source_draw"
"""Coordinates that say where each of the draws that `thin` chose came from."""


def take_draws(trace: Trace, rows: Ints, with_sources: bool = False) -> dict[str, xr.Dataset]:
    """Give the groups at `rows` of the pooled draws, shaped (chain, draw).

    Warm-up groups are dropped, and prior and data groups are unchanged. As many chains as there
    were keep their labels. Only a single new chain can come `with_sources`.
    """
    dims, (chains, draws) = trace.sample_dims, np.divmod(rows, trace.length)
    shape = rows.shape[-len(dims) :]
    places = zip(dims, (chains, draws)[-len(dims) :], strict=True)
    picks = {dim: xr.Variable(dims, place.reshape(shape)) for dim, place in places}
    coords: dict[str, object] = {dim: np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    if len(rows) > 1:
        coords[dims[0]] = trace.chains
    if with_sources:
        coords[SOURCE_CHAIN] = dims[-1], trace.chains.to_numpy()[chains[0]]
        coords[SOURCE_DRAW] = dims[-1], trace.data.get_index(dims[-1]).to_numpy()[draws[0]]
    groups = {}
    for name, group in trace.groups.items():
        if _phase(name) == _phase(trace.name) and (beside := trace.beside(name)) is not None:
            old = [key for key, coord in beside.coords.items() if set(coord.dims) & set(dims)]
            groups[name] = beside.drop_vars(old).isel(picks).drop_encoding().assign_coords(coords)
        elif _phase(name) != "warmup":
            groups[name] = group
    return groups


def _phase(group: str) -> str:
    """Tell which draws a group belongs to, from ArviZ's naming."""
    if group.startswith("warmup_"):
        return "warmup"
    return "prior" if "prior" in group.split("_") and group != "log_prior" else "posterior"
