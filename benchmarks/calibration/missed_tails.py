"""Whether a pass of the loop can hide a neck that it does not rewrite, against quadrature."""

import logging
import warnings
from functools import cache
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd

import arviz_nksd as az_nksd
from arviz_nksd.cure import loop, remedies
from benchmarks import study
from benchmarks.models.known_necks import KNOWN_NECKS

QUIET = {"nuts_sampler": "nutpie", "chains": 4, "cores": 1, "progressbar": False, "search": 0}
FAR = 3
"""A share is off if it is this many Monte Carlo errors from the mass."""


def _without_rewriting(*arguments: object) -> list[remedies.Remedy]:
    return [each for each in remedies.remedies(*arguments) if not each.is_rewriting]


def outcomes(setting: tuple[str, int]) -> list[dict[str, object]]:
    """Run the loop many times on one model, which is compiled once."""
    name, runs = setting
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    neck = KNOWN_NECKS[name]
    model = neck.model()
    mass = neck.mass()
    found = []
    with (
        mock.patch.object(loop, "remedies", _without_rewriting),
        mock.patch.object(nutpie, "compile_pymc_model", cache(nutpie.compile_pymc_model)),
    ):
        for rng in study.generators(name, runs):
            run = az_nksd.sample_until_accepted(model, random_seed=rng, **QUIET)
            inside = neck.is_inside(run.idata).astype(float)
            error = np.asarray(az.mcse(inside, method="mean")).item() if inside.any() else 0.0
            causes = [cause["cause"] for cause in run.report.causes]
            found.append(
                {
                    "model": name,
                    "mass": mass,
                    "share": inside.mean(),
                    "passed": bool(run),
                    "withheld": "tail not confirmed" in causes,
                    "off": abs(inside.mean() - mass) > FAR * error,
                }
            )
    return found


def _row(label: str, runs: pd.DataFrame) -> list[object]:
    passes = runs[runs["passed"]]
    withheld = runs[runs["withheld"]]
    is_one_model = runs["model"].nunique() == 1
    return [
        label,
        f"{runs['mass'].iloc[0]:.3f}" if is_one_model else "",
        len(runs),
        len(passes),
        f"{passes['share'].mean():.3f}" if is_one_model and len(passes) else "",
        passes["off"].sum() if is_one_model or passes.empty else study.rate(passes["off"]) + "%",
        len(withheld),
        withheld["off"].sum(),
    ]


if __name__ == "__main__":
    args = study.arguments(__doc__, runs=40)
    results = study.on_all_cores(outcomes, [(name, args.runs) for name in KNOWN_NECKS])
    table = pd.DataFrame([run for of_model in results for run in of_model])
    rows = [_row(str(name), runs) for name, runs in table.groupby("model", sort=False)]
    header = ["model", "mass", "runs", "passes", "their mean share", "passes that are off"]
    header += ["inconclusive for the tail", "of those, off"]
    study.publish("missed tails", header, [*rows, _row("all", table)], args.write)
