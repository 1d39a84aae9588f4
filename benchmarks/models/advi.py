"""Mean-field ADVI at its best, which is the hardest case to catch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks.models.targets import Rng


def fit_advi(model: pm.Model, reference: xr.DataTree, seed: int) -> Callable[[Rng], Any]:
    """Fit ADVI, and give a function that draws 4x1000 from it, with stored scores.

    It starts at the reference draws' mean and conditional sd, since from PyMC's default start it
    does not get near the posteriors whose parameters are in the thousands.
    """
    stored = az_nksd.add_scores(reference, model, search=0)
    draws, scores = stored["posterior_nksd_draws"], stored["posterior_nksd_scores"]
    start = {name: x.mean(("chain", "draw")).to_numpy() for name, x in draws.items()}
    sd = {name: 1 / scores[name].std(("chain", "draw")).to_numpy() for name in start}
    fit = pm.fit(
        10_000, model=model, start=start, start_sigma=sd, random_seed=seed, progressbar=False
    )
    means, sds = fit.mean_data, fit.std_data

    def sample(rng: Rng) -> Any:
        values = {
            name: (draws[name].dims, rng.normal(means[name], sds[name], (4, 1000, *np.shape(x))))
            for name, x in start.items()
        }
        trace = xr.DataTree.from_dict({"posterior": xr.Dataset(values)})
        return az_nksd.add_scores(trace, model, search=0)

    return sample
