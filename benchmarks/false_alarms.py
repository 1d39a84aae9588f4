"""How often `summary` raises an alarm on correct draws of known targets."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import arviz as az
import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.targets import TARGETS, correct_draws

SIDE_RUNS = 100
"""Runs that also get the paper's test, which costs more than ours."""
HEADER = ["runs", "ESS a chain", "pooled", "per chain", "any fail", "inconclusive", "paper's signs"]


class Setting(NamedTuple):
    """A target, a sampler, and (chain, draw, dim)."""

    target: str
    sampler: str
    shape: tuple[int, int, int]


SETTINGS = [
    Setting("Gaussian", "independent", (1, 1000, 1)),
    Setting("Gaussian", "independent", (4, 1000, 10)),
    Setting("Gaussian", "independent", (32, 200, 10)),
    Setting("Gaussian", "independent", (4, 1000, 500)),
    Setting("Gaussian", "AR(-0.5)", (4, 250, 10)),
    Setting("Gaussian", "AR(0.5)", (32, 200, 1)),
    Setting("Gaussian", "AR(0.5)", (4, 250, 500)),
    Setting("Gaussian", "AR(0.8)", (1, 1000, 1)),
    Setting("Gaussian", "AR(0.8)", (4, 1000, 100)),
    Setting("Gaussian", "AR(0.8)", (1, 1000, 500)),
    Setting("Gaussian", "AR(0.9)", (4, 1000, 10)),
    Setting("Gaussian", "AR(0.9)", (4, 10_000, 10)),
    Setting("Gaussian", "Metropolis", (4, 1000, 1)),
    Setting("Gaussian", "Metropolis", (4, 1000, 10)),
    Setting("Gaussian", "Metropolis", (4, 10_000, 10)),
    Setting("Gaussian", "MALA", (4, 1000, 100)),
    Setting("ill-conditioned", "AR(0.5)", (4, 1000, 10)),
    Setting("ill-conditioned", "independent", (4, 1000, 100)),
    Setting("ill-conditioned", "AR(0.8)", (4, 1000, 100)),
    Setting("Student-t", "AR(0.8)", (1, 1000, 10)),
    Setting("Student-t", "MALA", (4, 1000, 10)),
    Setting("Student-t", "AR(-0.5)", (4, 250, 100)),
    Setting("Laplace", "Metropolis", (1, 1000, 1)),
    Setting("Laplace", "AR(0.5)", (4, 1000, 100)),
    Setting("banana", "independent", (4, 250, 10)),
    Setting("banana", "AR(0.8)", (4, 1000, 10)),
    Setting("banana", "MALA", (4, 1000, 10)),
    Setting("log-gamma", "AR(0.8)", (1, 1000, 100)),
]


def alarm_rates(traces: Iterable[Any]) -> list[Any]:
    """Give a table row for traces with stored scores."""
    tables, paper, sizes = [], [], []
    for run, trace in enumerate(traces):
        tables.append(az_nksd.summary(trace, random_seed=run, progressbar=False))
        if run < SIDE_RUNS:
            draws = trace["posterior_nksd_draws"].to_dataset()
            x, s = (
                np.dstack([trace[f"posterior_nksd_{group}"][name] for name in draws])
                for group in ("draws", "scores")
            )
            paper.append(
                az_nksd.ksd_test(
                    x, s, null="independent", n_bootstrap=99, progressbar=False
                ).p_value
            )
            sizes.append(az.ess(x[:, :, run % x.shape[2]]) / len(x))
    p_values = np.array([table["p_value"] for table in tables])
    verdicts = np.array([table["verdict"] for table in tables])
    pooled, chains = p_values[:, -1], p_values[:, :-1]
    return [
        len(tables),
        f"{np.median(sizes):.0f}",
        *(study.rate(p[p >= 0] <= 0.05) if (p >= 0).any() else "none" for p in (pooled, chains)),
        study.rate((verdicts == "fail").any(axis=1)),
        f"{100 * np.mean(verdicts == 'inconclusive'):.1f}",
        study.rate(np.array(paper) <= 0.05),
    ]


def measure(setting: Setting) -> list[Any]:
    """Run one setting."""
    chains, length, dim = setting.shape
    target = TARGETS[setting.target](dim)
    runs = 400 if dim >= 100 or length > 1000 or chains > 4 else 600
    draws = (
        correct_draws(rng, setting.shape, target, setting.sampler)
        for rng in study.generators(setting, runs)
    )
    rates = alarm_rates(az_nksd.from_arrays(x, target.score(x)) for x in draws)
    return [setting.target, setting.sampler, f"{chains}x{length}", dim, *rates]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    header = ["target", "sampler", "draws", "d", *HEADER]
    study.publish("false alarms", header, study.on_all_cores(measure, SETTINGS), write)
