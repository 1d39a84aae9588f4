"""Approximate fits, and the long NUTS runs that they are measured against."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

DRAWS = 4000
LONG_RUN = {"chains": 4, "draws": 10_000, "target_accept": 0.95}


def variational(method: str, model: pm.Model) -> xr.DataTree:
    """Run ``pm.fit`` as users do."""
    fit = pm.fit(40_000, method=method, model=model, random_seed=0, progressbar=False)
    return fit.sample(DRAWS, random_seed=0)


def laplace(model: pm.Model) -> xr.DataTree:
    """Fit a normal at the posterior's top."""
    from pymc_extras import fit_laplace

    with model:
        return fit_laplace(draws=DRAWS, random_seed=0, progressbar=False)


def pathfinder(model: pm.Model) -> xr.DataTree:
    """Run one path of Pathfinder. Resampling would repeat draws, so it is off."""
    from pymc_extras import fit_pathfinder

    sizes = {"num_paths": 1, "num_draws": DRAWS, "num_draws_per_path": DRAWS}
    return fit_pathfinder(
        model=model, importance_sampling=None, random_seed=0, progressbar=False, **sizes
    )


def long_run(model: pm.Model) -> xr.DataTree:
    """Run NUTS for long, with small steps."""
    import nutpie

    quiet = {"cores": 1, "progress_bar": False, "save_warmup": False}
    return nutpie.sample(nutpie.compile_pymc_model(model), seed=0, **LONG_RUN, **quiet)


METHODS: dict[str, Callable[[pm.Model], Any]] = {
    "ADVI": partial(variational, "advi"),
    "full-rank ADVI": partial(variational, "fullrank_advi"),
    "Laplace": laplace,
    "Pathfinder": pathfinder,
    "NUTS": long_run,
}


def cached_fit(cache: Path, name: str, method: str, model: pm.Model) -> xr.DataTree:
    """Give the draws of the model's variables, fitting only if `cache` does not have them."""
    path = cache / f"{name}, {method}.nc"
    if not path.exists():
        posterior = METHODS[method](model)["posterior"].to_dataset()
        posterior = posterior[[rv.name for rv in (*model.free_RVs, *model.deterministics)]]
        cache.mkdir(parents=True, exist_ok=True)
        posterior.drop_attrs().astype(np.float64).to_netcdf(path, engine="h5netcdf")
    return xr.DataTree.from_dict({"posterior": xr.load_dataset(path, engine="h5netcdf")})
