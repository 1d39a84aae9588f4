"""The verdict of any number of findings, and the user's limits."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding, Verdict
from arviz_nksd.values import USUAL_ESS, USUAL_RHAT, Tolerance


@dataclass(frozen=True)
class Limits:
    """What the user accepts. None turns a limit off."""

    max_rhat: float | None = None
    min_ess: float | None = None
    max_divergences: int | None = None
    tolerance: Tolerance | None = None


NO_LIMITS = Limits()
USUAL_LIMITS = Limits(max_rhat=USUAL_RHAT, min_ess=USUAL_ESS, max_divergences=0)
"""R-hat and ESS follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021); the rest, Stan."""


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    """Give the worst verdict of the findings that stand: failure outweighs doubt."""
    verdicts = {finding.verdict for finding in findings if finding.stands}
    if "fail" in verdicts:
        return "fail"
    return "inconclusive" if verdicts else "pass"


def by_row(findings: Iterable[Finding], rows: Iterable[str]) -> dict[str, list[Finding]]:
    """Sort findings into `rows`. Those of no row are left out."""
    grouped: dict[str, list[Finding]] = {row: [] for row in rows}
    for finding in findings:
        if finding.row is not None:
            grouped[finding.row].append(finding)
    return grouped


def unwrapped(findings: Iterable[Finding]) -> list[Finding]:
    """Put in the place of "broken chains" what was found in the other chains together."""
    result = []
    for finding in findings:
        if finding.cause is causes.chains.broken_chains:
            of_other_chains = finding.facts["rest"] or ()
            result += [replace(inner, row=finding.row) for inner in of_other_chains]
        else:
            result.append(finding)
    return result
