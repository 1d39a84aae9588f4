"""The CPU time until a run is accepted: at real size, and beside the loop's simpler rivals.

Everything is sampled by nutpie on one core. Every compilation and every check counts. PyTensor gets
an empty compile cache, so that no rewritten model is left in it from an earlier run.
"""

import logging
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from threading import Event
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models import real_size
from benchmarks.models.troubled import CASES
from benchmarks.timing.clock import cpu_seconds

QUIET = {"nuts_sampler": "nutpie", "chains": 4, "cores": 1, "progressbar": False}
CURABLE = {"funnel", "wrong form", "unscaled predictor", "failed warm-up"}
RIVALS: dict[str, dict[str, Any]] = {
    "more draws": {"draws": 4000},
    "`target_accept=0.99`": {"target_accept": 0.99},
    "low-rank mass": {"nuts": {"adaptation": "low_rank"}},
}
CAP = 3
"""A rival gets this many times the loop's time. If it has no pass by then, it counts as that."""
SECONDS_BETWEEN_INTERRUPTS = 5
"""An interrupt is repeated, since one that meets a finaliser is lost."""
GROWTH = 4
"""A rival that fails tries again with this many times the draws."""


def _quietly() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")


def timed_loop(fit: Callable[[], Any]) -> tuple[Any, float, list[tuple[float, float]]]:
    """Give the run, its CPU seconds, and when each call of the sampler began and ended."""
    calls = []
    plain = pm.sample

    def sample(*arguments: Any, **options: Any) -> Any:
        began = time.process_time() - start
        idata = plain(*arguments, **options)
        calls.append((began, time.process_time() - start))
        return idata

    start = time.process_time()
    with mock.patch.object(pm, "sample", sample), az_nksd.until_accepted() as runs:
        fit()
    return runs[-1], time.process_time() - start, calls


def at_real_size(name: str) -> list[Any]:
    """Time the loop against its own first call of ``pm.sample``, whose compile cache is warm."""
    _quietly()
    build = real_size.MODELS[name]
    brief = build()  # It fills the sampler's compile cache, and that of this package's own loops.
    az_nksd.check(real_size.sample(brief, draws=400, tune=50, chains=1), brief, progressbar=False)
    model = build()
    run, seconds, calls = timed_loop(lambda: real_size.sample(model, random_seed=1))
    sampling = calls[0][1] - calls[0][0]
    remedies = [change.partition(": ")[2] for change in run.rounds["change"][1:]]
    done = ["rewritten" if text.startswith("Repar") else text.rstrip(".") for text in remedies]
    label = f"{name} *" if name in real_size.HELD_OUT else name
    figures = f"{sampling:.0f}", f"{seconds / sampling:.2f}"
    return [
        label,
        run.rounds["cause"][1] or "passes",
        "; ".join(done),
        run.report.verdict,
        *figures,
    ]


@contextmanager
def _for_at_most(seconds: float) -> Iterator[Event]:
    """Interrupt the block once it has had this much CPU time, and set the event that is given.

    The event is needed since nutpie returns its draws when it is interrupted.
    """
    is_over = Event()

    def interrupt(*_: object) -> None:
        is_over.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, SECONDS_BETWEEN_INTERRUPTS)
    try:
        yield is_over
    except (KeyboardInterrupt, Exception):  # An interrupted sampler may fail as it tidies up.
        if not is_over.is_set():
            raise
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _time_to_a_pass(model: pm.Model, options: dict[str, Any], allowed: float) -> float:
    """Sample with ever more draws. Give infinity if no run passes in the time that is allowed."""
    options = {"draws": 1000, "compute_convergence_checks": False, **QUIET, **options}
    start = time.process_time()
    with _for_at_most(allowed) as is_over:
        while not is_over.is_set():
            trace = pm.sample(model=model, **options)
            if not is_over.is_set() and az_nksd.check(trace, model, progressbar=False).passed:
                return time.process_time() - start
            options["draws"] *= GROWTH
    return np.inf


def _first_round(model: pm.Model, options: dict[str, Any]) -> None:
    """Sample and check, as anyone must who is to learn that a remedy is needed."""
    trace = pm.sample(model=model, compute_convergence_checks=False, **options)
    az_nksd.check(trace, model, progressbar=False)


def beside_rivals(setting: tuple[str, int, bool]) -> dict[str, Any]:
    """Run the loop on a troubled model. Each rival starts from the same failed first round."""
    _quietly()
    name, seed, has_rivals = setting
    case = CASES[name]
    options = {**QUIET, **case.options, "random_seed": seed}
    if has_rivals:  # Whoever came first would pay for compiling the model as it is written.
        _first_round(case.model(), options)
    model = case.model()
    run, seconds, calls = timed_loop(lambda: pm.sample(model=model, **options))
    found = {"model": name, "rounds": len(run.rounds), "passed": bool(run), "seconds": seconds}
    if not has_rivals or (run and len(calls) == 1):
        return found
    model = case.model()
    first_round = cpu_seconds(partial(_first_round, model, options))
    for rival, changes in RIVALS.items():
        allowed = max(CAP * seconds - first_round, 1e-3)
        later = _time_to_a_pass(model, {"random_seed": seed, **changes}, allowed)
        found[rival] = first_round + later
    return found


def failing_runs(seeds: int, has_rivals: bool) -> pd.DataFrame:
    """Give the runs that fail by default, and that a sampler can cure."""
    names = [name for name, case in CASES.items() if case.causes and {*case.causes} <= CURABLE]
    names.remove("squared_age")
    settings = [(name, seed, has_rivals) for seed in range(1, seeds + 1) for name in names]
    table = pd.DataFrame(study.on_all_cores(beside_rivals, settings))
    return table[(table["rounds"] > 1) | ~table["passed"]]


def troubled(seeds: int, write: bool) -> None:
    """Count the failing runs that the loop turns into a pass."""
    table = failing_runs(seeds, has_rivals=False)
    passes = f"{table['passed'].sum()} of {len(table)}"
    row = [passes, study.rate(table["passed"]), f"{table['seconds'].median():.0f}"]
    study.publish("loop", ["ends in a pass", "%", "median seconds"], [row], write)


def rivals(write: bool) -> None:
    """Tell how the simpler remedies fare beside the loop, with one seed."""
    raced = failing_runs(1, has_rivals=True)
    passes = f"{raced['passed'].sum()} of {len(raced)}"
    rows = [["the loop", passes, f"{raced['seconds'].median():.0f}", "1"]]
    times = {rival: raced[rival] for rival in RIVALS}
    times["the quickest of these"] = raced[list(RIVALS)].min(axis=1)
    for rival, seconds in times.items():
        capped = np.minimum(seconds, CAP * raced["seconds"])
        ratios = (capped / raced["seconds"]).where(raced["passed"], 0)
        passes = f"{np.isfinite(seconds).sum()} of {len(raced)}"
        rows.append([rival, passes, f"{capped.median():.0f}", f"{ratios.median():.1f}"])
    header = ["", "ends in a pass", "median seconds", "median time / the loop's"]
    study.publish("loop's rivals", header, rows, write)


if __name__ == "__main__":
    args = study.arguments(__doc__, parts=["troubled", "rivals", *real_size.MODELS], runs=3)
    compile_cache = tempfile.TemporaryDirectory()
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={compile_cache.name}"
    if "troubled" in args.only:
        troubled(args.runs, args.write)
    if "rivals" in args.only:
        rivals(args.write)
    if names := [name for name in args.only if name in real_size.MODELS]:
        header = [
            "model",
            "first round",
            "later rounds",
            "verdict",
            "`pm.sample`, s",
            "loop / that",
        ]
        rows = study.on_all_cores(at_real_size, names)
        study.publish("loop at real size", header, rows, args.write)
