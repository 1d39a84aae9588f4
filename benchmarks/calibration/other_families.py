"""Whether funnels of other families are named and cured, how fast, and with the right answer.

Everything is sampled by nutpie on one core, and times are CPU seconds.
"""

import logging
import warnings
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import nutpie
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.calibration.cure import QUIET, SEEDS, Form, figures
from benchmarks.models.other_families import CASES, Case

ROUNDS = 3
LEVELS = (0.02, 0.98)
LONG_RUN = {"draws": 5000, "target_accept": 0.99, "seed": 0, "save_warmup": False}
CLOSE = 2
"""A figure agrees with the reference if it is within this many combined Monte Carlo errors."""


class Outcome(NamedTuple):
    """What was measured on one model."""

    name: str
    named: list[bool]
    """For each run that failed as written, whether its true cause was given."""
    passed: list[bool]
    """For each loop whose first round failed, whether it ended in a pass."""
    gain: float
    divergences: tuple[int, int]
    """Those of all runs as written, and of all rewritten ones."""
    rewritten_errors: list[float]
    """Each figure of the rewritten runs, less the reference, in combined Monte Carlo errors."""
    loop_errors: list[float]
    """The same for the runs that the loop accepted."""

    @property
    def is_troubled(self) -> bool:
        """Whether most runs failed as written."""
        return len(self.named) > len(SEEDS) / 2


def _is_named(report: az_nksd.Report, case: Case) -> bool:
    diagnosis = report.diagnosis
    return diagnosis["cause"] == case.cause and case.effect in diagnosis["variables"]


def _figures_of_logs(trace: Any, scales: list[str]) -> np.ndarray:
    """Take logarithms, since a concentration's tail is too heavy for the error of its sd."""
    logs = np.log(trace.posterior.to_dataset()[scales])
    return figures(xr.DataTree.from_dict({"posterior": logs}), scales, LEVELS)


def _errors(traces: Any, reference: np.ndarray, scales: list[str]) -> list[float]:
    true_values, their_errors = reference
    errors = []
    for trace in traces:
        values, own_errors = _figures_of_logs(trace, scales)
        errors += ((values - true_values) / np.hypot(own_errors, their_errors)).tolist()
    return errors


def measure(name: str) -> Outcome:
    """Sample one model as written, in the loop, rewritten, and in its hand-written form."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    case = CASES[name]
    model = case.model()
    scalars = [rv.name for rv in model.free_RVs if rv.ndim == 0]
    scales = list(case.scales)

    written = Form(model, scalars)
    reports = [az_nksd.check(trace, model, progressbar=False) for trace in written.traces]
    with mock.patch.object(nutpie, "compile_pymc_model", cache(nutpie.compile_pymc_model)):
        runs = [
            az_nksd.sample_until_accepted(model, max_rounds=ROUNDS, random_seed=seed, **QUIET)
            for seed in SEEDS
        ]
    # For a trace that the loop cured, this is the form that it has compiled already.
    rewritten = Form(az_nksd.reparametrize(runs[0].idata, model, progressbar=False), scalars)
    by_hand = nutpie.compile_pymc_model(case.model(by_hand=True))
    long_run = nutpie.sample(by_hand, chains=4, cores=1, progress_bar=False, **LONG_RUN)
    reference = _figures_of_logs(long_run, scales)
    return Outcome(
        name=name,
        named=[_is_named(report, case) for report in reports if not report],
        passed=[bool(run) for run in runs if run.rounds["verdict"].iloc[0] != "pass"],
        gain=rewritten.per_second / written.per_second,
        divergences=(written.divergences, rewritten.divergences),
        rewritten_errors=_errors(rewritten.traces, reference, scales),
        loop_errors=_errors([run.idata for run in runs if run], reference, scales),
    )


def _count(events: list[bool]) -> str:
    return f"{sum(events)} of {len(events)}"


def _rate(events: list[bool]) -> str:
    return study.rate(events) if events else ""


def _are_close(errors: list[float]) -> list[bool]:
    return [abs(error) < CLOSE for error in errors]


def _row_of_a_model(outcome: Outcome) -> list[str]:
    case = CASES[outcome.name]
    label = outcome.name.replace("_", " ")
    errors = outcome.rewritten_errors + outcome.loop_errors
    return [
        f"{label} *" if case.is_held_out else label,
        case.kind,
        _count(outcome.named),
        _count(outcome.passed),
        f"{outcome.gain:.1f}",
        "{}, then {}".format(*outcome.divergences),
        _count(_are_close(errors)),
        f"{np.abs(errors).max():.1f}",
    ]


def _row_of_targets(label: str, outcomes: list[Outcome]) -> list[str]:
    of_the_troubled = [outcome.gain for outcome in outcomes if outcome.is_troubled]
    return [
        label,
        _rate([event for outcome in outcomes for event in outcome.named]),
        _rate([event for outcome in outcomes for event in outcome.passed]),
        f"{np.median(of_the_troubled):.1f}" if of_the_troubled else "",
        f"{min(outcome.gain for outcome in outcomes):.1f}",
        _rate(_are_close([error for outcome in outcomes for error in outcome.rewritten_errors])),
        _rate(_are_close([error for outcome in outcomes for error in outcome.loop_errors])),
    ]


def publish(outcomes: list[Outcome], write: bool) -> None:
    """Tabulate each model, and the targets."""
    header = ["model", "effect", "named", "loop passes", "gain", "divergences"]
    header += ["figures within two errors", "largest error"]
    study.publish("other families", header, map(_row_of_a_model, outcomes), write)

    parts = {
        "tuning": [outcome for outcome in outcomes if not CASES[outcome.name].is_held_out],
        "held out": [outcome for outcome in outcomes if CASES[outcome.name].is_held_out],
        "all": outcomes,
    }
    header = ["models", "named, %", "loop passes, %", "median gain, troubled", "least gain"]
    header += ["rewritten, within two errors, %", "accepted, within two errors, %"]
    rows = [_row_of_targets(label, part) for label, part in parts.items() if part]
    study.publish("other families targets", header, rows, write)


if __name__ == "__main__":
    arguments = study.arguments(__doc__, parts=CASES)
    publish(study.on_all_cores(measure, arguments.only), arguments.write)
