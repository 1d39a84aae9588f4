"""The rule for saying how much divergences matter, when nothing else fails."""

import math
from collections.abc import Sequence

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.changes import NonCentre
from arviz_nksd.causes.faults import Fault, KeepValid, WorkWithLogs
from arviz_nksd.values import ACCURACY_LEVEL, Evidence, Regions
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.regions import near_divergences

RARE = 0.0025
"""With this share of divergences, trajectories so seldom reach what they cannot enter that it needs
no measuring."""
FAR = 4.0
"""Divergences that neither a funnel nor a bound explains are taken to stand for their own share of
unvisited mass, this many sd out."""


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
    assert evidence.ess is not None
    mean, sd, in_necks, coordinates = evidence.accuracy
    # Independent draws miss a tail of mass m with the chance exp(-m n), and each side is a tail.
    by_chance = math.log(2 * coordinates / ACCURACY_LEVEL) / evidence.ess.value
    mass = max(in_necks, by_chance)
    if diagnosis.cause not in (NonCentre.cause, KeepValid.cause):
        # The far end of a curved ridge is no neck that could be measured.
        unmeasured = evidence.divergence_count / evidence.total_draws
        mass += unmeasured
        mean += unmeasured * FAR
        sd += unmeasured * FAR**2 / 2
    return [causes.geometry.errors_bounded(mean, sd, min(mass, 1))]


def _why_no_bound(evidence: Evidence, findings: Sequence[Finding], diagnosis: Diagnosis) -> str:
    """Give a key of `NO_BOUND`; or nothing, if all that the bounds rest on was shown."""
    search = near_divergences(evidence)
    if search is None or not isinstance(evidence.regions, Regions):
        return "no model"
    if evidence.accuracy is None or not (evidence.r_hat and evidence.ess):
        return "not tested"
    is_excused = any(finding.excused for finding in findings)
    if is_excused or len(evidence.modes) > 1 or evidence.variables.not_tested:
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
    are_rare = evidence.divergence_count <= RARE * evidence.total_draws
    return "" if search["necks"] or are_rare else "no neck"
