"""How often `summary` raises an alarm on correct draws of known targets, given the model."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models import discrete, hard_targets, hierarchical, multimodal
from benchmarks.models.multimodal import as_trace
from benchmarks.models.targets import TARGETS, Rng, correct_draws, density_of_x

RUNS, SHAPE = 200, (4, 1000)
SIDE_RUNS = 50
"""Runs that also get the paper's test, which costs more than ours."""
RATES = ["pooled", "per chain", "any fail", "inconclusive"]
HEADER = ["runs", "ESS a chain", *RATES, "paper's signs"]
QUIET = {"search": 0, "progressbar": False}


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


def alarm_rates(traces: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Give a table row for traces with stored scores, and the summary of each trace."""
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
    by_paper = study.rate(np.array(paper) <= 0.05)
    return [len(tables), f"{np.median(sizes):.0f}", *rates(tables), by_paper], tables


def rates(tables: list[Any]) -> list[str]:
    """Give the columns from "pooled" to "inconclusive"."""
    p_values = np.array([table["p_value"] for table in tables])
    verdicts = np.array([table["verdict"] for table in tables])
    pooled, chains = p_values[:, -1], p_values[:, :-1]
    return [
        *(study.rate(p[p >= 0] <= 0.05) if (p >= 0).any() else "none" for p in (pooled, chains)),
        study.rate((verdicts == "fail").any(axis=1)),
        f"{100 * np.mean(verdicts == 'inconclusive'):.1f}",
    ]


def measure(setting: Setting) -> list[Any]:
    """Run one setting."""
    chains, length, dim = setting.shape
    target = TARGETS[setting.target](dim)
    draws = (
        correct_draws(rng, setting.shape, target, setting.sampler)
        for rng in study.generators(setting, RUNS if dim < 500 else RUNS // 2)
    )
    row, _ = alarm_rates(az_nksd.add_scores(as_trace(x=x), target.model(), **QUIET) for x in draws)
    return [setting.target, setting.sampler, f"{chains}x{length}", dim, *row]


Case = tuple[Any, Callable[[Rng], Any]]
"""A model, and a correct sampler for it."""


def mixture(masses: tuple[float, ...], dim: int, skew: bool, stay: float) -> Case:
    """Switch between modes about once in `stay` draws."""
    target = hard_targets.Mixture(masses, dim, skew)

    def draw(rng: Rng) -> Any:
        modes = hard_targets.switching(rng, SHAPE, masses, stay)
        return as_trace(x=target.in_modes(rng, modes, rho=0.5))

    return target.model(), draw


def plain(make: Callable[[int], Any], dim: int, sampler: str, gradient: bool = True) -> Case:
    """Draw from a `Target`, whose gradient may be withheld."""
    target = make(dim)
    model = target.model() if gradient else density_of_x(target.log_density)
    return model, lambda rng: as_trace(x=correct_draws(rng, (*SHAPE, dim), target, sampler))


def centred(groups: hard_targets.Groups) -> Case:
    """Draw exactly from a centred hierarchy."""
    model = hierarchical.schools(groups.effects, groups.errors, centred=True)
    return model, lambda rng: as_trace(**groups.exact_draws(rng, SHAPE))


def paired(build: Callable[[], Any], draw: Callable[..., Any]) -> Case:
    """Pair a model that has discrete variables with its sampler."""
    return build(), partial(draw, shape=SHAPE)


EIGHT_SCHOOLS = hard_targets.Groups(hierarchical.SCHOOL_EFFECTS, hierarchical.SCHOOL_ERRORS)
HARD: dict[str, Callable[[], Case]] = {
    "centred hierarchy of 100 groups, exact": partial(centred, hard_targets.hundred_groups()),
    "centred eight schools, exact": partial(centred, EIGHT_SCHOOLS),
    "Neal's funnel, d=10, exact": partial(plain, hard_targets.neals_funnel, 10, "independent"),
    "the same, AR(0.8)": partial(plain, hard_targets.neals_funnel, 10, "AR(0.8)"),
    "modes 50:50, d=1, switching every 2 draws": partial(mixture, (0.5, 0.5), 1, False, 2),
    "modes 70:30, d=10, skewed, every 50": partial(mixture, (0.7, 0.3), 10, True, 50),
    "modes 50:30:20, d=50, skewed, every 5": partial(mixture, (0.5, 0.3, 0.2), 50, True, 5),
    "modes 98:2, d=2, every 5": partial(mixture, (0.98, 0.02), 2, False, 5),
    "half-normals, d=3, AR(0.8)": partial(plain, hard_targets.half_normal, 3, "AR(0.8)"),
    "half-normals, d=30, independent": partial(plain, hard_targets.half_normal, 30, "independent"),
    "half-normals, d=100, independent": partial(
        plain, hard_targets.half_normal, 100, "independent"
    ),
    "banana with no gradient, d=2, Metropolis": partial(
        plain, TARGETS["banana"], 2, "Metropolis", False
    ),
    "counts and rare coins, exact": partial(
        paired, multimodal.counts_and_coins, multimodal.counts_and_coins_draws
    ),
    "change point, exact": partial(paired, multimodal.change_point, multimodal.change_point_draws),
    "30 latent classes, Gibbs": partial(paired, multimodal.latent_classes, multimodal.gibbs_draws),
    "20 labels that are almost certain, exact": partial(
        paired, discrete.rare_labels, discrete.rare_labels_draws
    ),
    "40 well-separated classes, Gibbs": partial(
        paired, discrete.separated_classes, discrete.separated_classes_draws
    ),
    "counts with a fixed sum, exact": partial(paired, discrete.fixed_sum, discrete.fixed_sum_draws),
    "independent coins, exact": partial(paired, discrete.coins, discrete.coins_draws),
    "dependent coins, exact": partial(paired, discrete.linked_coins, discrete.linked_coins_draws),
}


def measure_hard(name: str) -> list[Any]:
    """Run one target that the scores alone could not judge."""
    model, draw = HARD[name]()
    tables = [
        az_nksd.summary(draw(rng), model, random_seed=run, progressbar=False)
        for run, rng in enumerate(study.generators(name, RUNS))
    ]
    return [name, len(tables), *rates(tables)]


if __name__ == "__main__":
    args = study.arguments(__doc__, parts=("plain", "hard"))
    if "plain" in args.only:
        header = ["posterior", "sampler", "draws", "d", *HEADER]
        study.publish("false alarms", header, study.on_all_cores(measure, SETTINGS), args.write)
    if "hard" in args.only:
        rows = study.on_all_cores(measure_hard, list(HARD))
        study.publish("hard targets", ["posterior", "runs", *RATES], rows, args.write)
