"""The outcome of one criterion of an acceptance check."""

from dataclasses import dataclass

from arviz_nksd.reporting.findings import Finding


@dataclass(frozen=True)
class Criterion:
    """`verdict` is "off" or "skipped" if the criterion was not applied."""

    verdict: str
    value: float | None = None
    threshold: float | None = None
    findings: tuple[Finding, ...] = ()
    """Those that pass become the report's notes, and the others its reasons."""
