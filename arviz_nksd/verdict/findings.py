"""The one type for an outcome, the verdict of any number of them, and the user's limits."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from arviz_nksd.evidence.values import Change, Facts, Observation, Tolerance

Verdict = Literal["pass", "fail", "inconclusive"]
STEIN, INPUT = "stein", "input"

BROKEN = ("non-finite draws", "non-finite scores", "outside the support", "overflow", "frozen")
"""Observations that fail a chain."""
UNTESTABLE = (
    *("on a bound", "copied chain", "Stein-thinned", "uneven weights", "repeated draws"),
    *("hard bound", "jump", "wrong gradient", "no gradient", "too few effective draws"),
    *("too few effective draws for a band", "rounded draws"),
)
"""Observations that keep draws from being judged. Any other observation is only a note."""


@dataclass(frozen=True)
class Finding:
    """One thing that was found. With the verdict "pass" it is only a note."""

    verdict: Verdict
    cause: str
    """Programs act on these, so they never change. Each has its words in `reporting`."""
    facts: Facts = field(default_factory=dict)
    """Names, numbers, and lists of those or of other findings."""
    row: str | None = None
    """The chain or the pooled draws, if it is a finding of the Stein test's table."""
    criterion: str = STEIN
    excused: bool = False
    """Whether the user's tolerance accepts it."""

    @property
    def stands(self) -> bool:
        """Whether it is in the way of a pass."""
        return self.verdict != "pass" and not self.excused


@dataclass(frozen=True)
class Limits:
    """What the user accepts. None turns a limit off."""

    max_rhat: float | None = None
    min_ess: float | None = None
    max_divergences: int | None = None
    tolerance: Tolerance | None = None


@dataclass(frozen=True)
class Explanation:
    """Why a check did not pass."""

    finding: Finding
    """The one that most likely lies behind the others."""
    changes: tuple[Change, ...] = ()
    """Empty unless the first of them cures that finding."""
    cured: frozenset[str] = frozenset()
    """The causes that the first change bears on."""


def finding_of(seen: Observation) -> Finding:
    """Give an observation its verdict."""
    if seen.cause == "overflowing gradient":  # The density is finite, so the draw may be right.
        return Finding("inconclusive", "non-finite scores", seen.facts)
    if seen.cause in BROKEN:
        return Finding("fail", seen.cause, seen.facts)
    return Finding("inconclusive" if seen.cause in UNTESTABLE else "pass", seen.cause, seen.facts)


def worst_verdict(verdicts: Iterable[str]) -> Verdict:
    """Let a failure outweigh doubt, and doubt outweigh a pass."""
    found = set(verdicts)
    return "fail" if "fail" in found else "inconclusive" if "inconclusive" in found else "pass"


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    """Give the worst verdict of the findings that stand. Their order cannot matter."""
    return worst_verdict(finding.verdict for finding in findings if finding.stands)


def by_row(findings: Iterable[Finding], rows: Iterable[str]) -> dict[str, list[Finding]]:
    """Sort findings into `rows`. Those of no row are left out."""
    found: dict[str, list[Finding]] = {row: [] for row in rows}
    for finding in findings:
        if finding.row is not None:
            found[finding.row].append(finding)
    return found


def unwrapped(findings: Iterable[Finding]) -> list[Finding]:
    """Put in the place of "broken chains" what was found in the other chains together."""
    return [
        replace(own, row=finding.row)
        for finding in findings
        for own in (finding.facts["rest"] or () if finding.cause == "broken chains" else [finding])
    ]
