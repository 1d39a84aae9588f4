"""The time of `parameters`, with its exact chains, against that of ``pm.sample``."""

from functools import partial
from pathlib import Path

import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.fits import FITS, cached_fit
from benchmarks.models.hierarchical import MODELS
from benchmarks.timing.clock import race, show

TIMED = [fit for fit in FITS[1:] if fit[1] in ("ADVI", "Pathfinder")]


def timing(cache: Path, setting: tuple[str, str]) -> list[str]:
    """Time `parameters` against ``pm.sample``, both with a warm compile cache."""
    name, method = setting
    model = MODELS[name]()
    fit = cached_fit(cache, name, method, model)
    ours, theirs = race(
        partial(az_nksd.parameters, fit, model, progressbar=False),
        partial(pm.sample, model=model, chains=4, cores=2, progressbar=False, random_seed=0),
        rounds=1,
    )
    return [f"{name}, {method}", show(theirs), f"{ours / theirs:.2f}"]


if __name__ == "__main__":
    args = study.arguments(__doc__, cache=True)
    rows = [timing(args.cache, setting) for setting in TIMED]
    study.publish("errors time", ["fit", "`pm.sample`", "`parameters` / that"], rows, args.write)
