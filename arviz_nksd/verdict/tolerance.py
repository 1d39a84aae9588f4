"""When the user's tolerance excuses a mismatch."""

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding
from arviz_nksd.values import ErrorBounds, Evidence, Tolerance
from arviz_nksd.verdict.rows import judge_rows

EXCUSABLE = (causes.mismatch.mismatch, causes.geometry.unvisited_tail, causes.power.heavy_tails)
"""The failures that the errors of means and sds take in, and so a tolerance can accept."""


def could_be_excused(evidence: Evidence) -> bool:
    """Tell whether something fails, and a tolerance could accept all of it."""
    failures = {finding.cause for finding in judge_rows(evidence) if finding.verdict == "fail"}
    return bool(failures) and failures.issubset(EXCUSABLE) and not evidence.faults


def judge_within(evidence: Evidence, tolerance: Tolerance | None) -> list[Finding]:
    """Judge the rows. A tolerance excuses all that fails, or nothing."""
    if tolerance is None or evidence.bounds is None or not could_be_excused(evidence):
        return judge_rows(evidence)
    outcome = evidence.bounds
    if isinstance(outcome, ErrorBounds):
        outcome = _against(outcome, tolerance)
    return [*judge_rows(evidence, excuse=not outcome.stands), outcome]


def _against(bounds: ErrorBounds, tolerance: Tolerance) -> Finding:
    mean = {"bound": bounds.mean, "parameter": bounds.mean_parameter, "tolerance": tolerance.mean}
    sd = {"bound": bounds.sd, "parameter": bounds.sd_parameter, "tolerance": tolerance.sd}
    if bounds.within(tolerance):
        return causes.estimates.within_tolerance(mean, sd)
    return causes.estimates.tolerance_not_met(mean, sd)
