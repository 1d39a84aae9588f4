"""The Stein test as a criterion of an acceptance check, with an optional tolerance."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from arviz_nksd.core.errors import NKSDError, require_between
from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.parameters import roughness
from arviz_nksd.diagnostics.reasons import Finding, listing, worst_verdict
from arviz_nksd.diagnostics.report import Criterion

NEXT_STEPS = {
    "mismatch": "See parameters() for the errors, then improve or replace the sampler.",
    "fail": "Find what broke the chain, and sample again.",
    "inconclusive": "The troubleshooting page has an entry for this.",
}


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
    """The criterion, each row's verdict after any tolerance, and what qualifies them."""

    criterion: Criterion
    verdicts: list[str]
    notes: list[str]
    tolerance_used: bool


def stein_criterion(assessment: Assessment, tolerance: Tolerance | None) -> SteinOutcome:
    """Judge all rows of the test."""
    findings, alpha = list(assessment.findings), assessment.settings.alpha
    notes = list(dict.fromkeys(f.reason for f in findings if f.verdict == "pass" and f.reason))
    reasons, used = list[str](), False
    mismatched = [row for row, f in enumerate(findings) if f.is_mismatch]
    if tolerance is not None and mismatched and not assessment.screened.findings:
        used, text = _within(assessment, tolerance, mismatched)
        (notes if used else reasons).append(text)
        for row in mismatched if used else ():
            findings[row] = Finding("pass", "")

    rows: dict[Finding, list[str]] = {}
    for label, finding in zip(assessment.labels, findings, strict=True):
        if finding.verdict != "pass":
            rows.setdefault(finding, []).append(label)
    if len(mismatched) > 2 and len(findings) - 1 in mismatched and not used:
        rows = {f: labels for f, labels in rows.items() if not f.is_mismatch}
        rows[findings[-1]] = [assessment.labels[row] for row in (-1, *mismatched[:-1])]
    described = [
        f"Stein test, {listing(labels)}: {finding.reason}. "
        + NEXT_STEPS["mismatch" if finding.is_mismatch else finding.verdict]
        for finding, labels in rows.items()
    ]
    verdicts = [str(finding.verdict) for finding in findings]
    smallest = np.fmin.reduce(assessment.p_values[:, 1])
    value = None if np.isnan(smallest) else float(smallest)
    criterion = Criterion(worst_verdict(verdicts), value, alpha, (*described, *reasons))
    return SteinOutcome(criterion, verdicts, notes, used)


def _within(assessment: Assessment, tolerance: Tolerance, rows: list[int]) -> tuple[bool, str]:
    """Tell whether the errors are within the tolerance, and say so.

    The pooled errors must be within it at confidence 1 - alpha. Every bound has to hold, so none
    needs a correction for their number. A failing chain's own estimates must be within it too.
    """
    label, pooled = assessment.scored.label, assessment.estimates(-1)
    causes = roughness(assessment, pooled)
    if any(causes):
        position = int(np.flatnonzero(causes)[0])
        return False, (
            f"The tolerance was not applied, since the estimates for {label(position)} are rough: "
            f"{causes[position]}. Compare with a long NUTS run instead."
        )
    reach = stdtrit(len(assessment.errors.blocks.sizes) - 1, 1 - assessment.settings.alpha)
    bounds = [
        [abs(pooled.mean_error) + reach * pooled.mean_error_se],
        [abs(pooled.sd_ratio - 1) + reach * pooled.sd_ratio_se],
    ]
    for row in rows:
        own = assessment.estimates(row)
        bounds[0].append(abs(own.mean_error))
        bounds[1].append(abs(own.sd_ratio - 1))
    mean, sd = np.nan_to_num(bounds, nan=np.inf).max(axis=1)
    figures = (
        f"means are off by at most {mean.max():.3f} sd ({label(int(mean.argmax()))}; tolerance "
        f"{tolerance.mean:g}) and sd ratios by at most {sd.max():.3f} ({label(int(sd.argmax()))}; "
        f"tolerance {tolerance.sd:g})"
    )
    if mean.max() <= tolerance.mean and sd.max() <= tolerance.sd:
        return True, (
            f"A mismatch was accepted under the tolerance: {figures}. "
            "Shapes, tails and correlations may still differ."
        )
    return False, f"The tolerance is not met: {figures}. Reduce the bias, or draw more."
