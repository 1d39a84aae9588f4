"""How reliable `parameters`, `trajectory` and `compare` are, and `summary` on heavy tails."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models import targets
from benchmarks.models.advi import fit_advi
from benchmarks.models.faults import against_normal
from benchmarks.models.posteriors import build_model, reference_draws
from benchmarks.models.targets import Rng, autoregressive

RUNS = 200


def ranks_first(correlation: float, rng: Rng) -> bool:
    """Shift one parameter of 100 by 0.3 sd."""
    target = targets.correlated_gaussian((1 - correlation) * np.eye(100) + correlation)
    x = target.from_normal(autoregressive(rng, (4, 1000, 100), 0.5)) + 0.3 * (np.arange(100) == 42)
    return az_nksd.parameters(az_nksd.from_arrays(x, target.score(x))).index[0] == "x[42]"


def blames_correct_draws(rng: Rng) -> bool:
    """Look for any significant parameter among 100 correct, skewed ones."""
    target = targets.log_gamma(100)
    x = targets.correct_draws(rng, (4, 1000, 100), target, "AR(0.5)")
    return az_nksd.parameters(az_nksd.from_arrays(x, target.score(x)))["p_adjusted"].min() <= 0.05


def correct_chain(what: str, dim: int, rho: float, rng: Rng) -> bool:
    """Follow the first of four correct chains."""
    trace = against_normal(autoregressive(rng, (4, 1000, dim), rho))
    chain = az_nksd.trajectory(trace).isel(row=0)
    above = (chain["ksd"] > chain["upper"]).to_numpy()
    return {"end": above[-1], "anywhere": above.any(), "discard": chain["discard"].item() > 0}[what]


def transient_removed(coordinates: int, rho: float, rng: Rng) -> bool:
    """Start one chain of four 20 sd away, in some of 10 parameters."""
    x = autoregressive(rng, (4, 1000, 10), rho)
    x[0, :, :coordinates] += 20 * rho ** np.arange(1000)[:, None]
    return 20 * rho ** az_nksd.trajectory(against_normal(x)).attrs["suggested_discard"] < 1


def steps_ranked(rng: Rng) -> bool:
    """Rank five Langevin step sizes."""
    steps = (0.002, 0.02, 0.3, 2.0, 3.5)
    fits = {s: against_normal(targets.unadjusted_langevin(rng, (4, 1000, 10), s)) for s in steps}
    rank = az_nksd.compare(fits)["rank"]
    return rank[0.002] > rank[0.02] > rank[0.3] < rank[2.0] < rank[3.5]


def shorter_wins(rng: Rng) -> bool:
    """Compare two exact fits of different length."""
    fits = {n: against_normal(rng.standard_normal((4, n, 10))) for n in (250, 2500)}
    return az_nksd.compare(fits).index[0] == 250


def heavy_tails_fail(shape: float, rng: Rng) -> bool:
    """Test exact, untransformed Gamma draws, whose scores have a Pareto k of 1 / shape."""
    x = rng.gamma([shape, 30], size=(4, 1000, 2))
    table = az_nksd.summary(az_nksd.from_arrays(x, np.array([shape - 1, 29]) / x - 1))
    return "fail" in set(table["verdict"])


def funnel_fails(rng: Rng) -> bool:
    """Test exact draws of Neal's funnel."""
    v, z = 3 * rng.standard_normal((4, 1000, 1)), rng.standard_normal((4, 1000, 9))
    scores = np.dstack([(z**2 - 1).sum(-1, keepdims=True) / 2 - v / 9, -z * np.exp(-v / 2)])
    table = az_nksd.summary(az_nksd.from_arrays(np.dstack([v, z * np.exp(v / 2)]), scores))
    return "fail" in set(table["verdict"])


EVENTS: dict[str, Callable[[Rng], bool]] = {
    "`parameters` ranks first the 1 of 100 that is 0.3 sd off, AR(0.5)": partial(ranks_first, 0),
    "the same, all correlations 0.8": partial(ranks_first, 0.8),
    "`parameters` gives any p ≤ 0.05 on 100 correct log-gamma ones": blames_correct_draws,
    "a correct AR(0.8) chain, d=10, ends above its band": partial(correct_chain, "end", 10, 0.8),
    "the same is above it anywhere": partial(correct_chain, "anywhere", 10, 0.8),
    "the same gets a discard": partial(correct_chain, "discard", 10, 0.8),
    "independent draws, d=1, are above the band anywhere": partial(correct_chain, "anywhere", 1, 0),
    "the discard leaves under 1 sd of a 20 sd start, AR(0.9)": partial(transient_removed, 10, 0.9),
    "the same, far in only 1 of 10 parameters": partial(transient_removed, 1, 0.9),
    "`compare` orders Langevin steps 0.002, 0.02, 0.3, 2, 3.5 as a V": steps_ranked,
    "`compare` puts 1,000 exact draws ahead of 10,000 (fair is 50)": shorter_wins,
    "any test fails on exact draws, scores with Pareto k = 0.33": partial(heavy_tails_fail, 3),
    "the same, k = 0.5": partial(heavy_tails_fail, 2),
    "the same, k = 0.67": partial(heavy_tails_fail, 1.5),
    "the same, k = 0.91": partial(heavy_tails_fail, 1.1),
    "any test fails on exact draws of Neal's funnel, d=10": funnel_fails,
}


def measure(name: str) -> list[str]:
    """Count one event."""
    return [name, study.rate([EVENTS[name](rng) for rng in study.generators(name, RUNS)])]


def advi_ratios(folder: Path) -> list[list[str]]:
    """Set the estimated sd ratios of ADVI on arK beside those from the reference draws."""
    model, reference = build_model(folder, "arK"), reference_draws(folder, "arK")
    truth = az_nksd.add_scores(reference, model)["posterior_nksd_draws"].to_dataset()
    gaps, ratios = [], []
    for seed, rng in enumerate(study.generators("arK ratios", 10)):
        trace = fit_advi(model, reference, seed)(rng)
        sds = [data.std(("chain", "draw")) for data in (trace["posterior"].to_dataset(), truth)]
        ratio = np.hstack(
            [sds[0][name] / sds[1][name] for name in ("alpha", "beta", "sigma_log__")]
        )
        gaps.append(abs(az_nksd.parameters(trace).sort_index()["sd_ratio"] - ratio).max())
        ratios.append(ratio)
    return [[f"{np.min(ratios):.2f} to {np.max(ratios):.2f}", f"{max(gaps):.3f}"]]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True)
    study.publish(
        "workflow", ["event", "% of runs"], study.on_all_cores(measure, list(EVENTS)), args.write
    )
    header = ["sd ratios from the reference draws", "largest error of the estimates, 10 fits"]
    study.publish("advi ratios", header, advi_ratios(args.posteriordb), args.write)
