"""The one finding, chains and coordinates that a picture of a test should show."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.estimates.errors import error_size
from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.reporting.findings import Finding, Judgement, Verdict, worst_verdict

OF_ALL_CHAINS = ("missed mode", "unvisited tail")
"""Causes for which no chain is more to blame than another."""
MILDEST = ("wrong mode weights", "mismatch")
"""Causes that are often the effect of another fault, and so are shown only if there is none."""
WORSE_THAN_POOLED = 1.5
"""A chain's error must be this many times that of the pooled draws to be shown in their place.
Less would blame the chains that chance has pushed over the limit, when all share one bias."""


class Culprit(NamedTuple):
    """What is at fault."""

    row: int
    """The chain whose finding is shown, or -1 for the pooled draws."""
    finding: Finding | None
    """None for a pass."""
    chains: list[int]
    """Those that are at fault, if not all are."""
    columns: list[int]
    """Of the trace's points: one, two for a correlation, or none if the finding names none."""


def find_culprit(assessment: Assessment) -> Culprit:
    """Choose among the rows that have the worst verdict."""
    verdict = worst_verdict(row.verdict for row in assessment.judgements)
    if verdict == "pass":
        return Culprit(-1, None, [], [])
    *of_chains, pooled = (_leading(row, verdict) for row in assessment.judgements)
    found = {row: finding for row, finding in enumerate(of_chains) if finding is not None}
    apart = [row for row, own in found.items() if _stands_apart(own, pooled)]
    if pooled is not None and (pooled.cause in OF_ALL_CHAINS or not apart):
        return Culprit(-1, pooled, [], _columns(assessment, pooled))
    row = max(apart, key=lambda row: (found[row].cause not in MILDEST, _size(found[row])))
    chains = [other for other in apart if found[other].cause == found[row].cause]
    return Culprit(row, found[row], chains, _columns(assessment, found[row]))


def own_findings(row: Judgement) -> list[Finding]:
    """List a row's findings. For pooled draws with broken chains, those are of the other chains."""
    return [
        own
        for finding in row.findings
        for own in (finding.facts["rest"] or () if finding.cause == "broken chains" else [finding])
    ]


def other_faults(assessment: Assessment, culprit: Culprit) -> dict[str, list[str]]:
    """Give each cause that the culprit's finding does not speak for, and the rows that have it."""
    causes: dict[str, list[str]] = {}
    rows = list(zip(assessment.labels, assessment.judgements, strict=True))
    is_one_chain = len(assessment.scored.chain_names) == 1
    for label, row in rows[-1:] if is_one_chain else rows:
        for cause in dict.fromkeys(f.cause for f in own_findings(row) if f.verdict != "pass"):
            if culprit.finding is None or cause != culprit.finding.cause:
                causes.setdefault(cause, []).append(label)
    return causes


def _leading(row: Judgement, verdict: Verdict) -> Finding | None:
    """Give a row's first finding with that verdict, but a neck before the stalls that it causes."""
    findings = [finding for finding in own_findings(row) if finding.verdict == verdict]
    return min(findings, key=lambda finding: finding.cause not in OF_ALL_CHAINS, default=None)


def _stands_apart(own: Finding, pooled: Finding | None) -> bool:
    if pooled is None or own.cause != pooled.cause or own.cause == "stalled":
        return True
    has_figures = own.facts.get("fault") == "parameter"
    return has_figures and _size(own) > WORSE_THAN_POOLED * _size(pooled)


def _size(finding: Finding) -> float:
    figures = finding.facts.get("mean_error", 0.0), finding.facts.get("sd_ratio", 1.0)
    return float(np.nan_to_num(error_size(*figures), nan=np.inf))


def _columns(assessment: Assessment, finding: Finding) -> list[int]:
    facts, moves = finding.facts, assessment.by_moves
    if finding.cause == "unvisited tail":
        return [moves.tails[0].tail.column]
    if "where" in facts:
        return [next(m.columns[0] for m in moves.record.modes if m.where == facts["where"])]
    names = facts.get("parameters") or facts.get("variables") or [facts.get("parameter")]
    known = _columns_by_name(assessment.scored)
    columns = [known[name] for name in names if name in known]
    return columns[: 2 if facts.get("fault") == "correlation" else 1]


def _columns_by_name(scored: ScoredTrace) -> dict[str, int]:
    """Look up coordinates by the names that findings give them. A variable is its first element."""
    columns = {}
    for variable in scored.all_variables:
        first = columns[variable.name] = scored.spans[variable.name].start
        columns |= {variable.spoken(i): first + i for i in range(variable.layout.size)}
    return columns
