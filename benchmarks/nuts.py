"""How often `summary` raises an alarm on real NUTS runs, and its verdict on Stan's draws."""

from functools import partial
from pathlib import Path
from typing import Any

import nutpie

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.false_alarms import HEADER, QUIET, alarm_rates
from benchmarks.hierarchical import MODELS
from benchmarks.posteriors import POSTERIORS, build_model, reference_draws

RUNS = 100
HIERARCHICAL = ["radon", "batting", "two groups"]


def measure(folder: Path, name: str) -> list[Any]:
    """Run one posterior, with nutpie's defaults and 4x1000 draws."""
    model = MODELS[name]() if name in HIERARCHICAL else build_model(folder, name)
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    if name == "batting":  # With the default it diverges, and does miss part of its funnel.
        options["target_accept"] = 0.95
    traces = (
        nutpie.sample(compiled, seed=int(rng.integers(2**31)), **options)
        for rng in study.generators(name, RUNS)
    )
    rates = alarm_rates(az_nksd.add_scores(trace, model, **QUIET) for trace in traces)
    if name in HIERARCHICAL:
        return [name, *rates, ""]
    stan = az_nksd.summary(reference_draws(folder, name), model)
    verdict = f"{(stan['verdict'] == 'pass').sum()} of {len(stan)}"
    return [name, *rates, verdict]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True)
    rows = study.on_all_cores(partial(measure, args.posteriordb), [*HIERARCHICAL, *POSTERIORS])
    study.publish("nuts", ["posterior", *HEADER, "Stan's draws: tests that pass"], rows, args.write)
