"""The study's two tables: the rates of the first and the last pass, and their failing runs."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.calibration.outside.outcomes import HELPED, SPECIFIC, Run, misleads, outcome
from benchmarks.calibration.outside.passes import read_run
from benchmarks.models.outside_labels import TRUE_CAUSES
from benchmarks.study import publish, rate

SOURCES = ("stan", "bambi", "pymc-marketing", "pymc-extras", "causalpy")
PASSES = ("first", "last")


def _true_causes(run: Run) -> Sequence[str]:
    return TRUE_CAUSES.get(run.model, ())


def _share(events: Sequence[bool]) -> str:
    return f"{sum(events)}, {rate(events)}" if events else ""


def figures(runs: Sequence[Run], listed: int) -> dict[str, object]:
    """Count the runs of one pass, and give the rates among those that fail."""
    sampled = [run for run in runs if run.was_sampled]
    failing = [run for run in runs if run.is_failing]
    outcomes = [outcome(run, _true_causes(run)) for run in failing]
    of_stan = sum(run.source == "stan" for run in sampled)
    return {
        "Stan programs checked": of_stan,
        "models of libraries checked": len(sampled) - of_stan,
        "not sampled": listed - len(sampled),
        "crashes": sum(run.met("crash") for run in runs),
        "refusals": sum(run.met("refusal") for run in runs),
        "failing runs": len(failing),
        "a specific cause leads": _share([run.first.cause in SPECIFIC for run in failing]),
        "a true cause leads": _share([run.first.cause in _true_causes(run) for run in failing]),
        "the next step passes": _share([result == "passes" for result in outcomes]),
        "it passes or moves on": _share([result in HELPED for result in outcomes]),
        "a specific cause whose cure does not help": _share(
            [misleads(run, _true_causes(run)) for run in failing]
        ),
    }


def _story(run: Run | None) -> str:
    """Tell a run's cause, its step and the outcome in a few words."""
    if run is None:
        return "not run"
    if run.second is None:
        return run.first.verdict
    result = outcome(run, _true_causes(run))
    if run.second.cause and result != "same cause":
        result += f" ({run.second.cause})"
    step = "printed call" if "`chains=" in run.step else run.step
    if outcome(run, _true_causes(run)) not in HELPED:
        result = f"**{result}**"
    return " \N{RIGHTWARDS ARROW} ".join(filter(None, (run.first.cause, step, result)))


def publish_tables(models: Sequence[str], cache: Path, write: bool) -> None:
    """Print the tables of those of the two passes that have been run."""
    passes = {}
    for name in PASSES:
        paths = [cache / "passes" / name / f"{model}.json" for model in models]
        if runs := {path.stem: read_run(path) for path in paths if path.exists()}:
            passes[f"{name} pass"] = runs
    columns = [figures(list(runs.values()), len(models)) for runs in passes.values()]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    publish("outside models", ["count, % (95% interval)", *passes], rows, write)

    rows = []
    for model in models:
        runs = [of_a_pass.get(model) for of_a_pass in passes.values()]
        if any(run and run.is_failing for run in runs):
            rows.append(
                [f"`{model}`", ", ".join(TRUE_CAUSES.get(model, ["none"])), *map(_story, runs)]
            )
    publish("failing outside models", ["model", "true causes", *passes], rows, write)
