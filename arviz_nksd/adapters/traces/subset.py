"""Gathering single draws, from any chains, into new chains of every group that has them."""

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Ints

SOURCE_CHAIN = "source_chain"
SOURCE_DRAW = "source_draw"
"""Coordinates that say where each of the draws that `thin` chose came from."""


def take_draws(trace: Trace, rows: Ints, with_sources: bool = False) -> dict[str, xr.Dataset]:
    """Give the groups at `rows` of the pooled draws, shaped (chain, draw).

    Warm-up groups are dropped, and prior and data groups are unchanged. As many chains as there
    were keep their labels. Only a single new chain can come `with_sources`.
    """
    dims = trace.sample_dims
    draw_dim = dims[-1]
    chains, draws = np.divmod(rows, trace.length)
    shape = rows.shape[-len(dims) :]
    picks = {}
    if len(dims) == 2:
        picks[dims[0]] = xr.Variable(dims, chains)
    picks[draw_dim] = xr.Variable(dims, draws.reshape(shape))
    coords: dict[str, object] = {dim: np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    if len(rows) > 1:
        coords[dims[0]] = trace.chains
    if with_sources:
        coords[SOURCE_CHAIN] = (draw_dim, trace.chains.to_numpy()[chains[0]])
        coords[SOURCE_DRAW] = (draw_dim, trace.data.get_index(draw_dim).to_numpy()[draws[0]])
    groups = {}
    for name, group in trace.groups.items():
        aligned = trace.beside(name) if _phase(name) == _phase(trace.name) else None
        if aligned is not None:
            old = [key for key, coord in aligned.coords.items() if set(coord.dims) & set(dims)]
            groups[name] = aligned.drop_vars(old).isel(picks).drop_encoding().assign_coords(coords)
        elif _phase(name) != "warmup":
            groups[name] = group
    return groups


def _phase(group: str) -> str:
    """Tell which draws a group belongs to, from ArviZ's naming."""
    if group.startswith("warmup_"):
        return "warmup"
    return "prior" if "prior" in group.split("_") and group != "log_prior" else "posterior"
