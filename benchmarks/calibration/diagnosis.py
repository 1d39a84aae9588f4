"""How often a failing report names the true cause, and how often its next step works.

It needs the `benchmarks` extra. PyMC's own NUTS takes most of the time, about two hours of a core.
"""

import logging
import math
import pickle
import zlib
from collections import Counter
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pymc as pm

import arviz_nksd as az_nksd
from arviz_nksd.api.check import ASSESSMENTS
from benchmarks.models import held_out, reported  # noqa: F401  # They join the gallery.
from benchmarks.models.troubled import CASES
from benchmarks.study import arguments, nuts_runs, on_all_cores, publish, rate

FAULTS = ("not identified", "label switching", "improper posterior", "hard bound", "jump")
NAMED = (*FAULTS, "unscaled predictor", "failed warm-up", "funnel", "wrong form")
SPECIFIC = (*NAMED, "ridge", "too short", "missed mode", "mismatch")
"""The causes that claim more than a symptom, and so can be wrong."""
MOST_DRAWS = 6000
SEEDS, CHAINS = 3, 4
SAMPLERS = ("nutpie", "pymc")
PYMC = {"tune": 500, "draws": 500, "nuts": {"max_treedepth": 8}}
"""PyMC's own NUTS takes a quarter of an hour for one default run on a ridge, so it is cut short."""


def fits(model: Any, name: str, sampler: str, cache: Path, **options: Any) -> list[Any]:
    """Sample a model once for each seed, or read those runs from the cache."""
    key = (name, sampler, sorted(options.items()))
    if sampler == "nutpie" and isinstance(model, pm.Model):
        return list(nuts_runs(model, key, SEEDS, cache, **options))
    seed = zlib.crc32(str(key).encode())
    if not (path := cache / f"{seed}.pickle").exists():
        settings = deepcopy(PYMC if sampler == "pymc" else {}) | options  # PyMC writes to them.
        settings |= {"chains": SEEDS * CHAINS, "cores": 1, "random_seed": seed}
        settings |= {"progressbar": False, "compute_convergence_checks": False}
        if isinstance(model, pm.Model):
            try:
                trace = pm.sample(model=model, nuts_sampler=sampler, **settings)
            except pm.exceptions.SamplingError:  # A jittered start lay beyond a hard bound.
                trace = pm.sample(model=model, nuts_sampler=sampler, init="adapt_diag", **settings)
        else:
            trace = model.fit(inference_method=sampler, **settings)
        path.write_bytes(pickle.dumps(trace))
    # The chains are independent, so one call, which compiles once, serves all seeds.
    trace = pickle.loads(path.read_bytes())
    return [
        trace.isel(chain=slice(run, None, SEEDS), missing_dims="ignore") for run in range(SEEDS)
    ]


class Outcome(NamedTuple):
    """What became of one run."""

    model: str
    sampler: str
    cause: str | None
    """None if it passed."""
    after: str | None = None
    """The same for the cured model, if the cause was true."""
    steps: int = 0
    """The number of next steps after which it passed; 0 if two were not enough."""


def cause_of(report: az_nksd.Report) -> str | None:
    """Give the name that leads a report."""
    return report.diagnosis and report.diagnosis["cause"]


def second_step(report: az_nksd.Report, sampler: str) -> dict[str, Any] | None:
    """Give the sampler's options that a report advises; None if it advises something else."""
    changes = ASSESSMENTS[report].diagnosis.changes
    options = dict(changes[0].options) if changes else {}
    if "draws" in options:  # They are rounded up, so that the seeds can share their runs.
        draws = 2000 * math.ceil(options["draws"] / 2000)
        return {"draws": draws} if draws <= MOST_DRAWS else None
    if "mass" in options:
        return {"adaptation": "low_rank"} if sampler == "nutpie" else {"init": "jitter+adapt_full"}
    return {"target_accept": 0.99} if "target_accept=0.99" in report.next_step else None


def follow(name: str, cache: Path, samplers: list[str]) -> list[Outcome]:
    """Check each run of a model. If the cause is true, make the edit, and follow one more step."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case, outcomes = CASES[name], []
    model, cured = case.model(), case.causes and case.model(cured=True)
    check, settings = partial(az_nksd.check, progressbar=False), {"draws": 1000} | (case.cure or {})
    settings |= {"target_accept": 0.99} if "funnel" in case.causes else {}  # As the step says.
    for sampler in samplers:
        again = partial(fits, cured, f"{name} cured", sampler, cache)
        for seed, trace in enumerate(fits(model, name, sampler, cache, **case.options)):
            outcome = Outcome(name, sampler, cause_of(check(trace, model)))
            if outcome.cause in case.causes:
                report = check(again(**settings)[seed], cured)
                outcome = outcome._replace(after=cause_of(report), steps=int(report.passed))
                if not report.passed and (more := second_step(report, sampler)):
                    passed = check(again(**settings | more)[seed], cured).passed
                    outcome = outcome._replace(steps=2 * passed)
            outcomes.append(outcome)
    return outcomes


def figures(outcomes: list[Outcome]) -> list[Any]:
    """Count the models and their failing runs, and give the rates among those runs."""
    failing = [run for run in outcomes if run.cause]
    is_true = [run.cause in CASES[run.model].causes for run in failing]
    is_wrong = [r.cause in SPECIFIC and not true for r, true in zip(failing, is_true, strict=True)]
    passes = [[run.steps in steps for run in failing] for steps in ((1,), (1, 2))]
    models = len({run.model for run in outcomes})
    return [models, len(failing), *map(rate, (is_true, is_wrong, *passes))]


def main() -> None:
    """Run the study, and print its tables."""
    options = arguments(__doc__, parts=SAMPLERS, cache=True)
    by_model = on_all_cores(
        partial(follow, cache=options.cache, samplers=options.only), list(CASES)
    )
    outcomes = [outcome for runs in by_model for outcome in runs]
    troubled = [run for run in outcomes if CASES[run.model].causes]
    sound = [run for run in outcomes if not CASES[run.model].causes]
    parts = {"tuning": False, "held out": True}
    rows = [
        [
            f"{part}, {sampler}",
            *figures(
                [
                    r
                    for r in troubled
                    if (CASES[r.model].is_held_out, r.sampler) == (is_held_out, sampler)
                ]
            ),
        ]
        for part, is_held_out in parts.items()
        for sampler in options.only
    ]
    rows.append(["all", *figures(troubled)])
    rows += [
        [cause, *figures([r for r in troubled if CASES[r.model].causes[0] == cause])]
        for cause in NAMED
    ]
    header = ["troubled models", "models", "failing runs", "true cause leads, %", "wrong cause, %"]
    publish("diagnosis", [*header, "passes after one step, %", "after two, %"], rows, options.write)

    rows = []
    for part, is_held_out in parts.items():
        runs = [run for run in sound if CASES[run.model].is_held_out == is_held_out]
        told = Counter(run.cause for run in runs if run.cause)
        listed = ", ".join(f"{cause} {count}" for cause, count in told.most_common()) or "none"
        named = rate([run.cause in NAMED for run in runs])
        rows.append([part, len({run.model for run in runs}), len(runs), named, listed])
    header = [
        "sound models",
        "models",
        "runs",
        "a fault or a form is blamed, %",
        "causes of failing runs",
    ]
    publish("diagnosis of sound models", header, rows, options.write)


if __name__ == "__main__":
    main()
