"""One pass: check each fit, take its next step, and check again. Each result is kept in a file."""

import json
import os
import traceback
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import arviz_nksd as az_nksd
from benchmarks.calibration.outside import stan_bundle
from benchmarks.calibration.outside.fits import Capped, Fit
from benchmarks.calibration.outside.library_fits import LibraryCase
from benchmarks.calibration.outside.outcomes import Checked, Run
from benchmarks.calibration.outside.stan_fits import StanCase
from benchmarks.calibration.outside.steps import Step, read_step

Case = StanCase | LibraryCase


def read_run(path: Path) -> Run:
    """Read what `_keep` wrote."""
    fields = json.loads(path.read_text())
    second = fields["second"] and Checked(**fields["second"])
    return Run(**fields | {"first": Checked(**fields["first"]), "second": second})


def _keep(run: Run, folder: Path) -> Run:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{run.model}.json").write_text(json.dumps(asdict(run), indent=1))
    latest = run.second or run.first
    seconds = sum(os.times()[:4])
    print(f"{seconds:4.0f} s  {run.model} {run.step}: {latest.verdict} {latest.cause}", flush=True)
    return run


def _check(fit: Fit) -> Checked:
    try:
        report = az_nksd.check(*fit, progressbar=False)
        text = str(report)
    except az_nksd.NKSDError as error:
        return Checked("refusal", str(error))
    except Exception:
        return Checked("crash", traceback.format_exc())
    diagnosis = report.diagnosis or {"cause": "", "variables": []}
    return Checked(
        report.verdict, text, diagnosis["cause"], diagnosis["variables"], report.next_step
    )


def first_check(case: Case, folder: Path) -> Run:
    """Check a model's first fit, unless this pass has done so."""
    path = folder / f"{case.name}.json"
    if path.exists():
        return read_run(path)
    try:
        checked = _check(case.fit())
    except Capped:
        checked = Checked("capped")
    return _keep(Run(case.name, case.source, checked), folder)


def step_of(case: Case, run: Run) -> Step | None:
    """Read the next step that a first check printed."""
    cause = run.first.cause
    return read_step(run.first.next_step, cause, case.source == "stan", case.has_edit(cause))


def _is_open(run: Run) -> bool:
    """Tell whether a step is still to be taken. An edit may have been written since it was due."""
    return bool(run.first.cause) and (run.second is None or run.second.verdict == "no edit")


def follow(case: Case, run: Run, folder: Path) -> None:
    """Take a run's next step and check again, unless this pass has done so."""
    if not _is_open(run):
        return
    step = step_of(case, run)
    try:
        second = _check(case.fit(step)) if step else Checked("no edit")
    except Capped:
        second = Checked("capped")
    except az_nksd.NKSDError as error:
        second = Checked("refusal", str(error))
    except Exception as error:
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        is_ours = any(file.startswith(az_nksd.__path__[0]) for file in files)
        second = Checked("crash" if is_ours else "step fails", traceback.format_exc())
    _keep(replace(run, step=str(step or ""), second=second), folder)


def run_stan(cases: Sequence[StanCase], cache: Path, folder: Path) -> None:
    """Check all fits before any step is taken, so that the edited programs compile together."""
    stan_bundle.build(dict(case.program(Step()) for case in cases), cache / "programs")
    runs = {case: first_check(case, folder) for case in cases}
    steps = {case: step_of(case, run) for case, run in runs.items() if _is_open(run)}
    edited = dict(case.program(step) for case, step in steps.items() if step)
    stan_bundle.build(edited, cache / "programs")
    for case, run in runs.items():
        follow(case, run, folder)


def run_libraries(cases: Sequence[LibraryCase], folder: Path) -> None:
    """Take the models in turn. One that its library cannot fit here is left for another run."""
    for case in cases:
        try:
            run = first_check(case, folder)
        except Exception:
            print(f"{case.name} was not sampled.", traceback.format_exc(limit=-3), flush=True)
        else:
            follow(case, run, folder)
