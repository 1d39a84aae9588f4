"""Does a failing report name the true cause, and does its next step work?"""

import pickle
import zlib
from pathlib import Path
from typing import Any

import pymc as pm

from benchmarks.study import nuts_runs

SEEDS, CHAINS = 3, 4
SAMPLERS = ("nutpie", "pymc")
PYMC = {"tune": 500, "draws": 500, "nuts": {"max_treedepth": 8}}
"""PyMC's own NUTS takes a quarter of an hour for one default run on a ridge, so it is cut short."""


def fits(model: Any, name: str, sampler: str, cache: Path, **options: Any) -> list[Any]:
    """Sample a model once for each seed, or read those runs from the cache."""
    key = (name, sampler, sorted(options.items()))
    if sampler == "nutpie" and isinstance(model, pm.Model):
        return list(nuts_runs(model, key, SEEDS, cache, **options))
    seed = zlib.crc32(str(key).encode())
    if not (path := cache / f"{seed}.pickle").exists():
        settings = (PYMC if sampler == "pymc" else {}) | options
        settings |= {"chains": SEEDS * CHAINS, "cores": 1, "random_seed": seed}
        settings |= {"progressbar": False, "compute_convergence_checks": False}
        if isinstance(model, pm.Model):
            try:
                trace = pm.sample(model=model, nuts_sampler=sampler, **settings)
            except pm.exceptions.SamplingError:  # A jittered start lay beyond a hard bound.
                trace = pm.sample(model=model, nuts_sampler=sampler, init="adapt_diag", **settings)
        else:
            trace = model.fit(inference_method=sampler, **settings)
        path.write_bytes(pickle.dumps(trace))
    # The chains are independent, so one call, which compiles once, serves all seeds.
    trace = pickle.loads(path.read_bytes())
    return [
        trace.isel(chain=slice(run, None, SEEDS), missing_dims="ignore") for run in range(SEEDS)
    ]
