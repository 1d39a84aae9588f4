"""Five posteriors from posteriordb as PyMC models, and their Stan reference draws.

The data and draws are the work of the contributors to stan-dev/posteriordb. They are not part of
this project: every function takes the folder that holds ``posterior_database``.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

Data = dict[str, Any]


def _eight_schools(data: Data) -> None:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    z = pm.Normal("z", shape=8)
    pm.Normal("y", mu + tau * z, data["sigma"], observed=data["y"])


def _kidiq(data: Data) -> None:
    beta = pm.Flat("beta", shape=2)
    sigma = pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])


def _earnings(data: Data) -> None:
    beta = pm.Flat("beta", shape=2)
    sigma = pm.HalfFlat("sigma")
    pm.Normal("y", beta[0] + beta[1] * data["height"], sigma, observed=data["earn"])


def _ark(data: Data) -> None:
    order, y = int(data["K"]), data["y"]
    lagged = np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])
    alpha = pm.Normal("alpha", 0, 10)
    beta = pm.Normal("beta", 0, 10, shape=order)
    sigma = pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", alpha + lagged @ beta, sigma, observed=y[order:])


def _gp_regr(data: Data) -> None:
    x = data["x"]
    rho = pm.Gamma("rho", 25, 4)
    alpha = pm.HalfNormal("alpha", 2)
    sigma = pm.HalfNormal("sigma", 1)
    cov = alpha**2 * pm.math.exp(-((x[:, None] - x) ** 2) / (2 * rho**2)) + sigma * np.eye(len(x))
    pm.MvNormal("y", np.zeros(len(x)), cov=cov, observed=data["y"])


POSTERIORS: dict[str, tuple[str, Callable[[Data], None]]] = {
    "eight_schools": ("eight_schools-eight_schools_noncentered", _eight_schools),
    "kidiq": ("kidiq-kidscore_momiq", _kidiq),
    "earnings": ("earnings-earn_height", _earnings),
    "arK": ("arK-arK", _ark),
    "gp_regr": ("gp_pois_regr-gp_regr", _gp_regr),
}


def _read(folder: Path, part: str, name: str) -> Any:
    with zipfile.ZipFile(folder / "posterior_database" / part / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))


def build_model(folder: Path, name: str) -> pm.Model:
    """Build the model called `name` on its data."""
    posterior, define = POSTERIORS[name]
    data = _read(folder, "data/data", posterior.split("-")[0])
    with pm.Model() as model:
        define({key: np.asarray(value, dtype=float) for key, value in data.items()})
    return model


def reference_draws(folder: Path, name: str) -> xr.DataTree:
    """Read the Stan reference draws: 10 chains of 1,000."""
    chains = _read(folder, "reference_posteriors/draws/draws", POSTERIORS[name][0])
    posterior = xr.Dataset()
    for variable in dict.fromkeys(key.split("[")[0] for key in chains[0]):
        keys = [key for key in chains[0] if key.split("[")[0] == variable]
        values = np.array([[chain[key] for key in keys] for chain in chains]).transpose(0, 2, 1)
        array = xr.DataArray(values, dims=("chain", "draw", f"{variable}_dim_0"))
        posterior[variable] = array if "[" in keys[0] else array[..., 0]
    if name == "eight_schools":
        posterior["z"] = (posterior["theta"] - posterior["mu"]) / posterior["tau"]
    return xr.DataTree.from_dict({"posterior": posterior})
