"""How near `parameters` and `tolerance` come to the errors that long NUTS runs show."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from benchmarks import study
from benchmarks.models.fits import FITS, cached_fit
from benchmarks.models.hierarchical import MODELS

SEEDS, SEEDS_IF_LARGE = 5, 1
FIGURES = ["mean_error", "sd_ratio"]
STEIN_ALONE = {"max_rhat": None, "min_ess": None, "progressbar": False}


def true_errors(fit: Any, long_run: Any, model: pm.Model) -> pd.DataFrame:
    """Set a fit's means and sds against those of a long run, worst first."""
    scored, reference = (Request(progressbar=False).load(t, model) for t in (fit, long_run))
    x, truth = (np.concatenate(each.whole.draws) for each in (scored, reference))
    error, ratio = (x.mean(0) - truth.mean(0)) / truth.std(0), x.std(0) / truth.std(0)
    table = pd.DataFrame({"mean_error": error, "sd_ratio": ratio}, scored.labels(scored.columns))
    return table.iloc[np.argsort(-np.hypot(error, 2**0.5 * np.log(ratio)))]


def largest(gaps: list[pd.DataFrame]) -> str:
    """Give the largest gap of all, or a dash if there is none."""
    values = pd.concat(gaps).to_numpy()
    return f"{abs(values).max():.2f}" if values.size else "\N{EN DASH}"


def measure(cache: Path, setting: tuple[str, str]) -> tuple[list[Any], list[Any]]:
    """Give one fit's row for `parameters`, and its row for `tolerance`."""
    name, method = setting
    model = MODELS[name]()
    fit = cached_fit(cache, name, method, model)
    truth = true_errors(fit, cached_fit(cache, name, "NUTS", model), model)
    size = (truth["mean_error"].abs().max(), (truth["sd_ratio"] - 1).abs().max())
    below = [(0.95 * size[0], 2 * size[1]), (2 * size[0], 0.95 * size[1])]
    seeds = range(SEEDS if len(truth) < 1000 else SEEDS_IF_LARGE)
    gaps, covered, named, bounds, fixed, wrongly, rightly = [], [], [], [], [], [], []
    for seed in seeds:
        table = az_nksd.parameters(fit, model, random_seed=seed, progressbar=False)
        named.append(table.index[0] in truth.index[:2])
        exact, bound = table[~table["lower_bound"]], table[table["lower_bound"]]
        gaps.append(exact[FIGURES] - truth.loc[exact.index])
        covered += list(
            abs(gaps[-1]).to_numpy() <= 2 * exact[["mean_error_se", "sd_ratio_se"]].to_numpy()
        )
        bounds.append(len(bound) / len(table))
        fixed += list(
            (abs(bound[FIGURES] - [0, 1]) <= abs(truth.loc[bound.index] - [0, 1]) + 0.15).to_numpy()
        )
        accepts = partial(az_nksd.check, fit, model, random_seed=seed, **STEIN_ALONE)
        wrongly.append(accepts(tolerance=below[seed % 2], search=0).passed)
        rightly.append(accepts(tolerance=(2 * size[0], 2 * size[1])).passed)
    stored = az_nksd.add_scores(fit, model, progressbar=False)
    alone = az_nksd.parameters(stored)
    unmarked = alone[~alone["rough"]]
    wrongly += [az_nksd.check(stored, tolerance=bound, **STEIN_ALONE).passed for bound in below]
    worst = f"`{truth.index[0]}`: {truth.iloc[0, 0]:+.2f}, {truth.iloc[0, 1]:.2f}"
    errors = [
        *(f"{name}, {method}", len(truth), worst, f"{sum(named)} of {len(seeds)}", largest(gaps)),
        f"{100 * np.mean(covered):.0f}" if covered else "\N{EN DASH}",
        f"{100 * np.mean(bounds):.0f}" + (f" ({100 * np.mean(fixed):.0f} hold)" if fixed else ""),
        f"{len(unmarked)}: {largest([unmarked[FIGURES] - truth.loc[unmarked.index]])}",
    ]
    passes = [f"{sum(events)} of {len(events)}" for events in (wrongly, rightly)]
    return errors, [f"{name}, {method}", f"{size[0]:.2f}, {size[1]:.2f}", *passes]


if __name__ == "__main__":
    args = study.arguments(__doc__, cache=True)
    errors, tolerances = zip(*study.on_all_cores(partial(measure, args.cache), FITS), strict=True)
    header = ["fit", "d", "truly worst", "named first", "largest gap", "2 se cover, %"]
    header += ["lower bounds, %", "scores alone: not rough, and their largest gap"]
    study.publish("errors", header, errors, args.write)
    header = ["fit", "true errors", "passes at 0.95 of them", "passes at twice"]
    study.publish("tolerance", header, tolerances, args.write)
