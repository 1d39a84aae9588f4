"""The rule for saying how much divergences matter, when nothing else fails."""

from collections.abc import Sequence

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.faults import Fault, KeepValid, WorkWithLogs
from arviz_nksd.values import Evidence, Regions
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.regions import near_divergences


def how_much_they_matter(
    evidence: Evidence, findings: Sequence[Finding], diagnosis: Diagnosis | None
) -> list[Finding]:
    """Note the bounds on the errors of such draws, or why there are none."""
    standing = {finding.cause for finding in findings if finding.stands}
    if diagnosis is None or standing != {causes.geometry.divergences}:
        return []
    if why := _why_no_bound(evidence, findings, diagnosis):
        return [causes.geometry.errors_not_bounded(why)]
    assert evidence.accuracy is not None
    return [causes.geometry.errors_bounded(*evidence.accuracy)]


def _why_no_bound(evidence: Evidence, findings: Sequence[Finding], diagnosis: Diagnosis) -> str:
    """Give a key of `NO_BOUND`; or nothing, if all that the bounds rest on was shown."""
    search = near_divergences(evidence)
    if search is None or not isinstance(evidence.regions, Regions):
        return "no model"
    if evidence.accuracy is None or not (evidence.r_hat and evidence.ess):
        return "not tested"
    if any(finding.excused for finding in findings) or len(evidence.modes) > 1:
        return "not tested"
    change = diagnosis.first_change
    if isinstance(change, WorkWithLogs):
        return "rounding"
    if search["partial"] or search["selected"]:
        return "partial"
    if isinstance(change, KeepValid):  # Beyond a true bound there is no mass to miss.
        return ""
    if isinstance(change, Fault):
        return "fault"
    return "" if search["necks"] else "no neck"
