"""How often `summary` raises an alarm on real NUTS runs, and its verdict on Stan's draws."""

from functools import partial
from pathlib import Path
from typing import Any

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.calibration.false_alarms import HEADER, QUIET, alarm_rates
from benchmarks.models import real_models
from benchmarks.models.hierarchical import MODELS
from benchmarks.models.posteriors import POSTERIORS, build_model, reference_draws

RUNS = 100
HIERARCHICAL = ["radon", "batting", "two groups"]
CLASSICS = {
    "hares": real_models.hares,
    "coal": real_models.coal,
    "dugongs": real_models.dugongs,
    "seeds": partial(real_models.seeds, centred=False),
    "pilots": partial(real_models.pilots, centred=False),
}


def fails_with_no_stuck_chain(table: Any) -> bool:
    """Tell whether a run fails although no chain stood still. One that did is no false alarm."""
    failed = {cause["cause"] for cause in table.attrs["causes"] if cause["verdict"] == "fail"}
    return bool(failed) and not failed & {"stalled", "frozen"}


def measure(folder: Path, runs: int, name: str) -> list[Any]:
    """Run one posterior, with nutpie's defaults and 4x1000 draws."""
    model = build_model(folder, name) if name in POSTERIORS else (MODELS | CLASSICS)[name]()
    # With the default, batting diverges, and does miss part of its funnel.
    options = {"target_accept": 0.95} if name == "batting" else {}
    traces = study.nuts_runs(model, name, runs, cache=None, **options)
    rates, tables = alarm_rates(az_nksd.add_scores(trace, model, **QUIET) for trace in traces)
    rates.append(study.rate([fails_with_no_stuck_chain(table) for table in tables]))
    if name not in POSTERIORS:
        return [name, *rates, ""]
    stan = az_nksd.summary(reference_draws(folder, name), model)
    verdict = f"{(stan['verdict'] == 'pass').sum()} of {len(stan)}"
    return [name, *rates, verdict]


if __name__ == "__main__":
    names = [*HIERARCHICAL, *POSTERIORS, *CLASSICS]
    args = study.arguments(__doc__, posteriordb=True, parts=names, runs=RUNS)
    if args.write and args.only != names:
        raise SystemExit("--write replaces the whole table, so it cannot be used with --only.")
    rows = study.on_all_cores(partial(measure, args.posteriordb, args.runs), args.only)
    header = ["posterior", *HEADER, "fail with no stuck chain", "Stan's draws: tests that pass"]
    study.publish("nuts", header, rows, args.write)
