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
    mismatched = [row for row, found in enumerate(judgements) if _is_bias(found)]
    used = False
    if tolerance is not None and mismatched and not assessment.sound.broken:
        chains = [row for row in mismatched if row < len(judgements) - 1]
        notes.append(_apply(assessment, tolerance, chains))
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


def _apply(assessment: Assessment, tolerance: Tolerance, chains: list[int]) -> Finding:
    """Apply the tolerance, unless it could not bound what is wrong."""
    scored = assessment.scored
    found = [finding for row in assessment.judgements for finding in row.findings]
    unmeasured = [
        finding
        for finding in found
        if (finding.facts.get("fault") == "moves" and (scored.left_out or scored.model is None))
        or (finding.cause == "unvisited tail" and scored.model is None)
    ]
    if unmeasured:
        facts = {"parameter": unmeasured[0].facts["parameter"]}
        return Finding("fail", "tolerance cannot apply", facts)
    return within(assessment.measurement, tolerance, chains)


def _is_bias(judgement: Judgement) -> bool:
    """Tell whether a row fails only for what the errors of means and sds take in."""
    causes = {finding.cause for finding in judgement.findings if finding.verdict == "fail"}
    return judgement.cause == "mismatch" and causes <= {"mismatch", "unvisited tail", "heavy tails"}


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
