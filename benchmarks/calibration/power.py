"""How often `summary` finds wrong draws, beside R-hat and ESS, and the smallest error it finds."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.advi import fit_advi
from benchmarks.models.faults import FAULTS, one_chain_shifted, one_wrong
from benchmarks.models.posteriors import build_model, reference_draws

RUNS, ADVI_FITS, THRESHOLD_RUNS = 100, 5, 20


def classical_flags(trace: Any) -> list[bool]:
    """Tell whether R-hat is above 1.01, and whether ESS is below 400."""
    criteria = az_nksd.check(trace, alpha=None).criteria
    return [criteria[name]["verdict"] == "fail" for name in ("r_hat", "ess")]


def power(folder: Path, name: str) -> list[Any]:
    """Run one fault, or ADVI on one posterior."""
    if name in FAULTS:
        makers = [FAULTS[name]]
    else:
        model, reference = build_model(folder, name), reference_draws(folder, name)
        makers = [fit_advi(model, reference, seed) for seed in range(ADVI_FITS)]
        name = f"mean-field ADVI, {name}"
    events = []
    for run, rng in enumerate(study.generators(name, RUNS)):
        trace = makers[run % len(makers)](rng)
        pooled = az_nksd.summary(trace, random_seed=run).loc["pooled"]
        events.append(
            [pooled["p_value"] <= 0.05, pooled["verdict"] == "fail", *classical_flags(trace)]
        )
    return [name, *map(study.rate, np.transpose(events))]


def shifted_chain() -> list[str]:
    """Count how often the shifted chain fails, and how often any other does."""
    events = []
    for run, rng in enumerate(study.generators("shifted chain", 4 * RUNS)):
        trace = one_chain_shifted(rng)
        fails = az_nksd.summary(trace, random_seed=run)["verdict"].to_numpy() == "fail"
        events.append([fails[0], fails[1:4].any(), *classical_flags(trace)])
    return list(map(study.rate, np.transpose(events)))


def smallest_error(setting: tuple[int, int]) -> list[Any]:
    """Bisect each run for the error at which p reaches 0.05, and give the 80th percentile."""
    length, dim = setting
    row: list[Any] = [f"4x{length}", dim]
    for kind in ("mean", "sd"):
        thresholds = []
        for rng in study.generators((setting, kind), THRESHOLD_RUNS):
            seed, low, high = rng.integers(2**31), 0.005, 0.5
            for _ in range(6):
                error = (low * high) ** 0.5
                fault = {"shift": error} if kind == "mean" else {"scale": 1 + error}
                trace = one_wrong(np.random.default_rng(seed), dim, length=length, **fault)
                found = az_nksd.summary(trace).loc["pooled", "p_value"] <= 0.05
                low, high = (low, error) if found else (error, high)
            thresholds.append(high)
        low, high = stats.quantile_test(thresholds, p=0.8).confidence_interval()
        row.append(f"{np.quantile(thresholds, 0.8):.3f} ({low:.3f}\N{EN DASH}{high:.3f})")
    return row


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True, parts=("faults", "chain", "smallest"))
    flags = ["R-hat > 1.01", "ESS < 400"]
    if "faults" in args.only:
        names = ["kidiq", "earnings", "arK", *FAULTS]
        rows = study.on_all_cores(partial(power, args.posteriordb), names)
        study.publish(
            "power", ["fault", "pooled p ≤ 0.05", "pooled fails", *flags], rows, args.write
        )
    if "chain" in args.only:
        header = ["that chain fails", "another chain fails", *flags]
        study.publish("shifted chain", header, [shifted_chain()], args.write)
    if "smallest" in args.only:
        rows = study.on_all_cores(smallest_error, list(product((250, 1000, 4000), (1, 10, 100))))
        header = ["draws", "d", "mean error, in sd", "sd too large by"]
        study.publish("smallest error", header, rows, args.write)
