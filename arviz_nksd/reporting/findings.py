"""What the diagnostics find, as data. `wording` turns it into sentences."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Verdict = Literal["pass", "fail", "inconclusive"]
POOLED = "pooled"
"""The label of the row for all chains together."""


@dataclass(frozen=True)
class Finding:
    """One thing that was found. With the verdict "pass" it is only a note."""

    verdict: Verdict
    cause: str
    """A key of the tables in `wording`. Programs act on these, so they never change."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Names, numbers, and lists of those or of other findings."""


class Judgement(NamedTuple):
    """All that was found of one chain, or of the pooled draws. The main finding is the first."""

    findings: tuple[Finding, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings; with none, a pass."""
        return worst_verdict(finding.verdict for finding in self.findings)

    @property
    def cause(self) -> str:
        """That of the main finding; empty for a plain pass."""
        return self.findings[0].cause if self.findings else ""


def worst_verdict(verdicts: Iterable[str]) -> Verdict:
    """Let a failure outweigh doubt, and doubt outweigh a pass."""
    found = set(verdicts)
    return "fail" if "fail" in found else "inconclusive" if "inconclusive" in found else "pass"
