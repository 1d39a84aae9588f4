"""How well a sampler's settings are guessed from a trace that does not record them.

The limits under trial are `LIKELY_TARGETS` and `LONGEST_DIAGONAL_STEP`.
"""

import logging
from typing import Any

import numpy as np
import nutpie
import pymc as pm

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.run import USUAL, Run
from benchmarks import study
from benchmarks.models.hierarchical import MODELS
from benchmarks.models.mixed_models import HELD_OUT

TARGETS = (0.8, 0.9, 0.95, 0.99)
SAMPLERS = ("pymc", "nutpie", "numpyro")
HIERARCHIES = ("eight schools", "two groups", "radon")
MASSES = {"diag": "diagonal", "low_rank": "low rank"}
RUNS = 3


def acceptance_rate(sampler: str, name: str, target: float) -> float:
    """Give the mean acceptance rate of the median chain."""
    [rng] = study.generators((sampler, name, target), 1)
    options = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    if sampler == "numpyro":
        options["nuts"] = {"chain_method": "vectorized"}
    model = MODELS[name]()
    trace = pm.sample(
        500, model=model, nuts_sampler=sampler, target_accept=target, random_seed=rng, **options
    )
    column = "mean_tree_accept" if sampler == "nutpie" else "acceptance_rate"
    return float(trace.sample_stats[column].mean("draw").median())


def guess_targets(sampler: str) -> list[str]:
    """Give the range of acceptance rates at each target, and the runs whose guess is right."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cells = [sampler]
    for target in TARGETS:
        rates = [acceptance_rate(sampler, name, target) for name in HIERARCHIES]
        guesses = [Run(sampler=sampler, acceptance=rate).likely_target for rate in rates]
        right = sum((guess or USUAL["target_accept"]) == target for guess in guesses)
        cells.append(f"{min(rates):.3f} to {max(rates):.3f} ({right} of {len(rates)})")
    return cells


def is_dense_mass_advised(trace: Any, model: pm.Model) -> bool:
    """Tell whether `advise` has a row for the mass matrix."""
    return "dense mass" in {*az_nksd.advise(trace, model, progressbar=False)["change"]}


def guess_masses(name: str) -> np.ndarray:
    """Count, for each mass matrix, the runs that get that advice with and without their record."""
    model, counts = HELD_OUT[name](), np.zeros((len(MASSES), 2), int)
    compiled = nutpie.compile_pymc_model(model)
    quiet = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    for row, mass in enumerate(MASSES):
        for rng in study.generators((name, mass), RUNS):
            trace = nutpie.sample(compiled, seed=int(rng.integers(2**31)), adaptation=mass, **quiet)
            bare = trace.copy(deep=True)
            del bare["sample_stats"].attrs["inference_library_settings"]
            counts[row] += [is_dense_mass_advised(each, model) for each in (trace, bare)]
    return counts


if __name__ == "__main__":
    args = study.arguments(__doc__, parts=("target", "mass"))
    if "target" in args.only:
        rows = study.on_all_cores(guess_targets, SAMPLERS)
        study.publish("guessed target", ["sampler", *map(str, TARGETS)], rows, args.write)
    if "mass" in args.only:
        totals = np.sum(study.on_all_cores(guess_masses, list(HELD_OUT)), axis=0)
        runs = RUNS * len(HELD_OUT)
        rows = [[mass, runs, *own] for mass, own in zip(MASSES.values(), totals, strict=True)]
        header = ["mass matrix", "runs", "advised, with the record", "advised, without it"]
        study.publish("guessed mass", header, rows, args.write)
