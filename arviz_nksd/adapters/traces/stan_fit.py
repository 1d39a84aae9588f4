"""PyStan's fit as a trace, and ArviZ's names for the statistics of Stan's sampler."""

import sys
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.bare import plain_dataset
from arviz_nksd.runtime.arrays import Floats

STATS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


def is_stan_fit(idata: Any) -> bool:
    """Tell whether `idata` is what a PyStan model's ``sample`` returns."""
    return "stan.fit" in sys.modules and isinstance(idata, sys.modules["stan.fit"].Fit)


def read_stan_fit(fit: Any) -> xr.DataTree:
    """Give the draws and the sampler's statistics, with any saved warm-up apart."""

    def by_chain(name: str, shape: list[int]) -> Floats:
        values = fit[name].reshape(*shape, -1, fit.num_chains)
        return np.moveaxis(values, (-1, -2), (0, 1))

    shapes = zip(fit.param_names, fit.dims, strict=True)
    groups: dict[str, dict[str, Any]] = {
        "posterior": {name: by_chain(name, shape) for name, shape in shapes if 0 not in shape},
        "sample_stats": {
            name: by_chain(column, []).astype(kind)
            for column, (name, kind) in STATS.items()
            if column in fit.sample_and_sampler_param_names
        },
    }
    warmup = -(-fit.num_warmup // fit.num_thin) if fit.save_warmup else 0
    phases = {"": slice(warmup, None), **({"warmup_": slice(warmup)} if warmup else {})}
    return xr.DataTree.from_dict(
        {
            prefix + group: plain_dataset({name: a[:, draws] for name, a in arrays.items()})
            for prefix, draws in phases.items()
            for group, arrays in groups.items()
        }
    )
