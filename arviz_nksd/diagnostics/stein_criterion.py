"""The Stein test as a criterion of an acceptance check, with an optional tolerance."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.diagnostics.tolerance import Tolerance, within
from arviz_nksd.reporting.findings import Finding, Judgement, Verdict, worst_verdict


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
        chains = [row for row in mismatched if row < len(judgements) - 1]
        notes.append(within(assessment.measurement, tolerance, chains))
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
