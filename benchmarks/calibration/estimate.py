"""How often the errors of `estimate` cover the exact values, and what it gains."""

import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models import real_models
from benchmarks.models.hierarchical import MODELS, SCHOOL_EFFECTS, SCHOOL_ERRORS, schools
from benchmarks.models.posteriors import POSTERIORS, build_model
from benchmarks.models.quadrature import exact_moments
from benchmarks.models.targets import TARGETS, correct_draws

RUNS, HARD_RUNS = 200, 100
LEAST_PASSED = 20
"""Fewer sharpened runs are not summed up."""
CAREFUL = [f"{name}, `target_accept=0.95`" for name in ("eight_schools", "hares", "dugongs")]
CURVES = {"hares": real_models.hares, "coal": real_models.coal, "dugongs": real_models.dugongs}
CENTRED = "eight_schools, centred"
NUTS_CASES = ["radon", *POSTERIORS, CENTRED, *CURVES, *CAREFUL]
HARD_CASES = [
    ("log-gamma", "independent", (4, 100, 500)),
    ("log-gamma", "independent", (4, 100, 150)),
    ("log-gamma", "AR(0.9)", (4, 1000, 100)),
    ("banana", "AR(0.95)", (4, 1000, 10)),
    ("Student-t", "independent", (4, 1000, 10)),
    ("Student-t", "Metropolis", (4, 1000, 3)),
    ("Student-t", "Metropolis", (4, 8000, 3)),
    ("Laplace", "AR(-0.5)", (4, 1000, 10)),
]
MOMENTS = {
    "log-gamma": (-np.euler_gamma, [np.pi / 6**0.5]),
    "banana": (0.0, [1.0, 1.5**0.5]),
    "Student-t": (0.0, [2**0.5]),
    "Laplace": (0.0, [2**0.5]),
}
"""Each target's mean, and its sds, which repeat along the coordinates."""
HEADER = ["passed", "means covered", "sds covered", "least covered (plain)", "`gain`"]
HEADER += ["measured gain, means", "measured gain, sds"]


class Runs(NamedTuple):
    """What `estimate` gave in many runs. The last axis of an error is (mean, sd)."""

    passed: np.ndarray
    gain: np.ndarray
    """(run, quantity)"""
    error: np.ndarray
    mcse: np.ndarray
    plain_error: np.ndarray
    plain_mcse: np.ndarray
    """That of ``az.mcse``."""

    @property
    def covered(self) -> np.ndarray:
        """Whether two standard errors reach the exact value."""
        return abs(self.error) <= 2 * self.mcse

    @property
    def measured_gain(self) -> np.ndarray:
        """The plain estimates' mean squared error over that of `estimate`, in runs that passed."""
        plain, own = (e[self.passed] ** 2 for e in (self.plain_error, self.error))
        return plain.sum(axis=0) / own.sum(axis=0)


def collect(traces: Iterable[Any], model: Any, exact: pd.DataFrame) -> Runs:
    """Compare `estimate`, and the plain means and sds, with the `exact` ones."""
    runs = []
    for trace in traces:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            table = az_nksd.estimate(trace, model, progressbar=False)
        arrays = [array.to_numpy() for array in trace.posterior.data_vars.values()]
        draws = np.dstack([array.reshape(*array.shape[:2], -1) for array in arrays])
        plain = np.column_stack([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)])
        truth = exact.loc[table.index].to_numpy()
        own, mcse = table[["mean", "sd"]].to_numpy(), table[["mcse_mean", "mcse_sd"]].to_numpy()
        passed = table.attrs["verdict"] == "pass"
        posterior = xr.Dataset({"x": (("chain", "draw", "element"), draws)})
        theirs = np.column_stack([az.mcse(posterior, method=m)["x"] for m in ("mean", "sd")])
        runs.append((passed, table["gain"].to_numpy(), own - truth, mcse, plain - truth, theirs))
    return Runs(*map(np.array, zip(*runs, strict=True)))


def describe(runs: Runs) -> list[str]:
    """Give the cells under `HEADER`."""
    cells = [f"{runs.passed.sum()}"]
    for shares in 100 * runs.covered.mean(axis=1).T:  # Only whole runs are independent.
        cells.append(f"{shares.mean():.1f} ± {1.96 * shares.std(ddof=1) / len(shares) ** 0.5:.1f}")
    if runs.passed.sum() < LEAST_PASSED:
        return [*cells, "", _round(np.median(runs.gain)), "", ""]
    own = runs.covered[runs.passed].mean(axis=0).ravel()
    plain = (abs(runs.plain_error) <= 2 * runs.plain_mcse)[runs.passed].mean(axis=0).ravel()
    cells.append(f"{100 * own.min():.0f} ({100 * plain[own.argmin()]:.0f})")
    cells.append(_round(np.median(runs.gain)))
    return cells + [f"{_round(np.median(g))} ({_round(g.min())})" for g in runs.measured_gain.T]


def _round(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,.10g}"


def build(folder: Path, name: str) -> Any:
    """Build the model of one of `NUTS_CASES`."""
    if name == CENTRED:
        return schools(SCHOOL_EFFECTS, SCHOOL_ERRORS, centred=True)
    name = name.split(",")[0]
    return build_model(folder, name) if name in POSTERIORS else (MODELS | CURVES)[name]()


def nuts_row(folder: Path, cache: Path, name: str) -> list[str]:
    """Measure one posterior."""
    model, options = build(folder, name), {"target_accept": 0.95} if name in CAREFUL else {}
    runs = partial(study.nuts_runs, model, ("estimate", name), RUNS, cache, **options)
    return [name, *describe(collect(runs(), model, exact_moments(next(runs()), model)))]


def hard_row(case: tuple[str, str, tuple[int, int, int]]) -> list[str]:
    """Run a sampler that is exactly right, on a target with known moments."""
    name, sampler, shape = case
    target, (mean, sds) = TARGETS[name](shape[2]), MOMENTS[name]
    labels = [f"x[{i}]" for i in range(shape[2])]
    exact = pd.DataFrame({"mean": mean, "sd": np.resize(sds, shape[2])}, labels)
    draws = (
        correct_draws(rng, shape, target, sampler) for rng in study.generators(case, HARD_RUNS)
    )
    runs = collect((az_nksd.from_arrays(x, target.score(x)) for x in draws), None, exact)
    return [f"{name}, {sampler}, {'x'.join(map(str, shape))}", *describe(runs)]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True, cache=True, parts=["nuts", "hard"])
    if "nuts" in args.only:
        rows = study.on_all_cores(partial(nuts_row, args.posteriordb, args.cache), NUTS_CASES)
        study.publish("estimate nuts", ["posterior", *HEADER], rows, args.write)
    if "hard" in args.only:
        rows = study.on_all_cores(hard_row, HARD_CASES)
        study.publish("estimate hard", ["draws", *HEADER], rows, args.write)
