"""Approximate fits, and the long NUTS runs that they are measured against."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.blocking import DictToArrayBijection
from scipy import optimize

FITS = [
    ("volatility", "ADVI"),
    ("radon", "ADVI"),
    ("batting", "ADVI"),
    ("two groups", "ADVI"),
    ("two groups", "Laplace"),
    ("eight schools", "full-rank ADVI"),
    ("clinics", "ADVI"),
    ("clinics", "Laplace"),
    ("radon slopes", "Pathfinder"),
]
"""Each is a model of `hierarchical.MODELS`, and the method that fits it."""
DRAWS = 4000
LONG_RUN = {"chains": 4, "draws": 5000, "target_accept": 0.95}


def variational(method: str, model: pm.Model) -> xr.DataTree:
    """Run ``pm.fit`` as users do."""
    fit = pm.fit(40_000, method=method, model=model, random_seed=0, progressbar=False)
    return fit.sample(DRAWS, random_seed=0)


def laplace(model: pm.Model) -> xr.DataTree:
    """Fit a normal at the top of the unconstrained density."""
    start = DictToArrayBijection.map(model.initial_point())
    logp, gradient = (
        DictToArrayBijection.mapf(f, model.initial_point())
        for f in (model.compile_logp(), model.compile_dlogp())
    )

    def slope(x: np.ndarray) -> np.ndarray:
        return -gradient(start._replace(data=x))

    top = optimize.minimize(lambda x: -logp(start._replace(data=x)), start.data, jac=slope).x
    curvature = optimize.approx_fprime(top, slope, 1e-6)
    covariance = np.linalg.inv((curvature + curvature.T) / 2)
    return as_trace(model, np.random.default_rng(0).multivariate_normal(top, covariance, DRAWS))


def pathfinder(model: pm.Model) -> xr.DataTree:
    """Run one path of BlackJAX's Pathfinder."""
    import jax
    from blackjax.vi import pathfinder
    from pymc.sampling.jax import get_jaxified_logp

    keys = jax.random.split(jax.random.key(0))
    start = [model.initial_point()[value.name] for value in model.value_vars]
    state, _ = pathfinder.approximate(keys[0], get_jaxified_logp(model), start, maxiter=200)
    draws, _ = pathfinder.sample(keys[1], state, DRAWS)
    return as_trace(model, np.hstack([np.reshape(x, (DRAWS, -1)) for x in draws]))


def as_trace(model: pm.Model, points: np.ndarray) -> xr.DataTree:
    """Constrain points of the model's value variables, as one chain."""
    start = DictToArrayBijection.map(model.initial_point())
    outputs = model.replace_rvs_by_values([*model.free_RVs, *model.deterministics])
    constrain = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    draws = [constrain(DictToArrayBijection.rmap(start._replace(data=x))) for x in points]
    posterior = xr.Dataset()
    for index, rv in enumerate((*model.free_RVs, *model.deterministics)):
        own = model.named_vars_to_dims.get(rv.name, [f"{rv.name}_dim_0"][: rv.ndim])
        posterior[rv.name] = ("chain", "draw", *own), np.array([[draw[index] for draw in draws]])
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(coords)})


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
