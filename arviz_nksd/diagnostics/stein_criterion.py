"""The Stein test as a criterion of an acceptance check, with an optional tolerance."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.diagnostics.parameters import roughness
from arviz_nksd.reporting.findings import Finding, Judgement, Verdict, worst_verdict
from arviz_nksd.runtime.errors import NKSDError, require_between
from arviz_nksd.runtime.types import Floats


class Tolerance(NamedTuple):
    """The largest acceptable error of a mean, in posterior sd, and of an sd ratio."""

    mean: float
    sd: float


def read_tolerance(tolerance: Any) -> Tolerance | None:
    """Check the ``tolerance`` option."""
    if tolerance is None:
        return None
    bounds = tolerance if isinstance(tolerance, tuple | list) else (tolerance, tolerance)
    if len(bounds) != 2:
        raise NKSDError(f"tolerance must be a number or a (mean, sd) pair; got {tolerance!r}.")
    for bound in bounds:
        require_between("tolerance", bound, 0)
    return Tolerance(*bounds)


class SteinOutcome(NamedTuple):
    """The criterion, and each row's verdict after any tolerance."""

    criterion: Criterion
    verdicts: list[Verdict]
    tolerance_used: bool


def stein_criterion(assessment: Assessment, tolerance: Tolerance | None) -> SteinOutcome:
    """Judge all rows of the test."""
    judgements = list(assessment.judgements)
    notes = [note for row in judgements if row.verdict == "pass" for note in row.findings]
    mismatched = [row for row, found in enumerate(judgements) if found.cause == "mismatch"]
    used = False
    if tolerance is not None and mismatched and not assessment.sound.broken:
        notes.append(_within(assessment, tolerance, mismatched))
        used = notes[-1].verdict == "pass"
        for row in mismatched if used else ():
            judgements[row] = Judgement()

    verdicts = [judgement.verdict for judgement in judgements]
    smallest = np.fmin.reduce(assessment.p_values.adjusted)
    criterion = Criterion(
        verdict=worst_verdict(verdicts),
        value=None if np.isnan(smallest) else float(smallest),
        threshold=assessment.settings.alpha,
        findings=(*_grouped(dict(zip(assessment.labels, judgements, strict=True))), *notes),
    )
    return SteinOutcome(criterion, verdicts, used)


def _grouped(judgements: dict[str, Judgement]) -> list[Finding]:
    """Gather the rows that do not pass, where they have the same to say.

    If the pooled draws and several chains all mismatch, the pooled row speaks for them.
    """
    *chains, pooled = judgements
    mismatched = [label for label in chains if judgements[label].cause == "mismatch"]
    spoken_for = (
        mismatched if len(mismatched) > 1 and judgements[pooled].cause == "mismatch" else []
    )
    groups: list[tuple[Judgement, list[str]]] = []
    for label, judgement in judgements.items():
        if judgement.verdict != "pass" and label not in spoken_for:
            rows = next((rows for known, rows in groups if known == judgement), [])
            if not rows:
                groups.append((judgement, rows))
            rows += [label, *spoken_for] if label == pooled else [label]
    return [
        Finding(
            judgement.verdict,
            "Stein test",
            {"rows": rows, "findings": judgement.findings, "verdict": judgement.verdict},
        )
        for judgement, rows in groups
    ]


def _within(assessment: Assessment, tolerance: Tolerance, rows: list[int]) -> Finding:
    """Find whether the errors are within the tolerance.

    The pooled errors must be within it at confidence 1 - alpha. Every bound has to hold, so none
    needs a correction for their number. A failing chain's own estimates must be within it too.
    """
    label, pooled = assessment.scored.label, assessment.estimates(-1)
    for position, doubt in enumerate(roughness(assessment, pooled)):
        if doubt:
            facts = {"parameter": label(position), "doubt": doubt}
            return Finding("fail", "tolerance not applied", facts)
    reach = stdtrit(len(assessment.plan.blocks.sizes) - 1, 1 - assessment.settings.alpha)
    means = [abs(pooled.mean_error) + reach * pooled.mean_error_se]
    sds = [abs(pooled.sd_ratio - 1) + reach * pooled.sd_ratio_se]
    for own in map(assessment.estimates, rows):
        means.append(abs(own.mean_error))
        sds.append(abs(own.sd_ratio - 1))

    def largest(bounds: list[Floats], allowed: float) -> dict[str, Any]:
        worst = np.nan_to_num(bounds, nan=np.inf).max(axis=0)
        return {"bound": worst.max(), "parameter": label(int(worst.argmax())), "tolerance": allowed}

    figures = {"mean": largest(means, tolerance.mean), "sd": largest(sds, tolerance.sd)}
    if all(figure["bound"] <= figure["tolerance"] for figure in figures.values()):
        return Finding("pass", "within tolerance", figures)
    return Finding("fail", "tolerance not met", figures)
