"""The coverage of the bounds that a report gives when only divergences fail."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.divergent import DIVERGENT

REFERENCE = {"draws": 50_000, "tune": 2000, "target_accept": 0.99}
BOUNDS = ("mean", "sd", "mass")


def coordinates(trace: Any, model: pm.Model) -> np.ndarray:
    """Give the draws of a model's free variables as it samples them: (draw, coordinate)."""
    columns = []
    for variable in model.free_RVs:
        values = trace.posterior[variable.name].to_numpy()
        values = values.reshape(values.shape[0] * values.shape[1], -1)
        transform = model.rvs_to_transforms[variable]
        assert transform is None or transform.name == "log"
        columns.append(values if transform is None else np.log(values))
    return np.hstack(columns)


def errors(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Give the worst error of a mean and of an sd, and the most mass beyond a last draw."""
    sd = truth.std(axis=0)
    beyond = [truth < draws.min(axis=0), truth > draws.max(axis=0)]
    return {
        "mean": float((abs(draws.mean(axis=0) - truth.mean(axis=0)) / sd).max()),
        "sd": float(abs(draws.std(axis=0) / sd - 1).max()),
        "mass": float(np.mean(beyond, axis=1).max()),
    }


def outcomes(setting: tuple[str, int]) -> list[dict[str, Any]]:
    """Check many runs of one model, and keep those that fail by divergences alone."""
    name, runs = setting
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case = DIVERGENT[name]
    model = case.model()
    [long_run] = study.nuts_runs(case.reference(), f"{name}, reference", 1, None, **REFERENCE)
    truth = coordinates(long_run, model)
    found = []
    for seed, trace in enumerate(study.nuts_runs(model, name, runs, None, **case.options)):
        report = az_nksd.check(trace, model, search=0, progressbar=False, random_seed=seed)
        facts = {cause["cause"]: cause["facts"] for cause in report.causes}
        if "errors not bounded" in facts:
            found.append({"model": name, "is_bounded": False})
        elif "errors bounded" in facts:
            true = errors(coordinates(trace, model), truth)
            run = {"model": name, "is_bounded": True}
            for what in BOUNDS:
                run |= {what: facts["errors bounded"][what], f"true {what}": true[what]}
            found.append(run)
    return found


def _row(label: str, runs: pd.DataFrame) -> list[Any]:
    bounded = runs[runs["is_bounded"]]
    if bounded.empty:
        return [label, len(runs), 0, *[""] * 2 * len(BOUNDS)]
    holds = [study.rate(bounded[f"true {what}"] <= bounded[what]) for what in BOUNDS]
    sizes = [f"{bounded[w].median():.2g} ({bounded[f'true {w}'].median():.2g})" for w in BOUNDS]
    return [label, len(runs), len(bounded), *holds, *sizes]


if __name__ == "__main__":
    args = study.arguments(__doc__, runs=60)
    results = study.on_all_cores(outcomes, [(name, args.runs) for name in DIVERGENT])
    table = pd.DataFrame([run for of_model in results for run in of_model])
    rows = [_row(str(name), runs) for name, runs in table.groupby("model", sort=False)]
    header = ["model", "only divergences fail", "given a bound"]
    header += [f"{what} holds, %" for what in BOUNDS]
    header += [f"{what}: median bound (truth)" for what in BOUNDS]
    study.publish("divergences", header, [*rows, _row("all", table)], args.write)
