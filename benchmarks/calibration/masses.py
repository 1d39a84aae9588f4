"""How often the mass of an unvisited tail, with its error, covers the truth on real funnels."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.real_models import FUNNELS

RUNS = 60
LONG_RUN = {"draws": 50_000, "target_accept": 0.995}
"""Of the non-centred form, whose scales have the same posterior."""
BATCHES = 100
"""The stretches of the long run whose scatter gives its error."""


def long_run(cache: Path, name: str) -> xr.Dataset:
    """Give the draws that stand for the truth."""
    [trace] = study.nuts_runs(FUNNELS[name](False), (name, "long"), 1, cache, **LONG_RUN)
    return trace["posterior"].to_dataset()


def true_mass(where: str, truth: xr.Dataset, draws: xr.Dataset) -> tuple[float, float]:
    """Give the share of the long run that lies beyond the draws in the named place, and its error.

    All runs share that error, and it can be as large as `mass_se`.
    """
    words = where.split()
    side = -1 if "below" in words else 1
    name, _, index = next(w for w in words if w.partition("[")[0] in draws).partition("[")
    own, true = (side * data[name].to_numpy() for data in (draws, truth))
    if index:
        own, true = (values[:, :, int(index[:-1])] for values in (own, true))
    beyond = true > own.max(axis=(0, 1))
    shares = beyond.reshape(*true.shape[:2], -1).any(axis=2).reshape(BATCHES, -1).mean(axis=1)
    return float(shares.mean()), float(stats.sem(shares))


def measure(cache: Path, name: str) -> list[Any]:
    """Run NUTS with its defaults on the centred form, and check each run's heaviest tail."""
    model, truth, found = FUNNELS[name](True), long_run(cache, name), []
    for run, trace in enumerate(study.nuts_runs(model, (name, "centred"), RUNS, cache)):
        table = az_nksd.regions(trace, model, random_seed=run, progressbar=False)
        for tail in table[table["kind"] == "tail"].head(1).itertuples():
            true = true_mass(tail.where, truth, trace["posterior"].to_dataset())
            found.append((tail.mass, tail.mass_se, *true))
    mass, error, true, true_error = np.transpose(found)
    low, middle, high = np.quantile(mass / true, [0.1, 0.5, 0.9])
    return [
        name,
        f"{len(found)} of {RUNS}",
        f"{np.median(true):.4f} ± {np.median(true_error):.4f}",
        f"{middle:.2f} ({low:.2f} to {high:.2f})",
        f"{np.median(error / mass):.2f}",
        study.rate(abs(mass - true) <= 2 * np.hypot(error, true_error)),
    ]


if __name__ == "__main__":
    args = study.arguments(__doc__, cache=True, parts=FUNNELS)
    header = ["model", "runs with a tail", "its true mass", "mass / true", "`mass_se` / mass"]
    rows = study.on_all_cores(partial(measure, args.cache), args.only)
    study.publish("tail masses", [*header, "2 se cover"], rows, args.write)
