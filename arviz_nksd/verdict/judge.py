"""From evidence and the user's limits to findings, and the decisions that rest on those."""

import math
from collections.abc import Sequence
from dataclasses import replace

from arviz_nksd.evidence.values import (
    POOLED,
    ErrorBounds,
    Evidence,
    Extreme,
    Observation,
    Tolerance,
    Weights,
)
from arviz_nksd.verdict import regions as region_rules
from arviz_nksd.verdict.advice import sampler_notes
from arviz_nksd.verdict.findings import INPUT, Finding, Limits, by_row, finding_of, verdict_of
from arviz_nksd.verdict.rows import judge_rows

EXCUSABLE = ("mismatch", "unvisited tail", "heavy tails")
"""The failures that the errors of means and sds take in, and so a tolerance can accept."""


NO_LIMITS = Limits()
USUAL_LIMITS = Limits(max_rhat=1.01, min_ess=400, max_divergences=0)
"""Those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and Stan's for divergences."""


def judge(evidence: Evidence, limits: Limits = NO_LIMITS) -> list[Finding]:
    """Apply every rule for which there is evidence."""
    findings = []
    if evidence.stein is not None:
        findings += _stein(evidence, limits.tolerance)
        findings += region_rules.general_notes(evidence.regions)
    if evidence.r_hat and limits.max_rhat is not None:
        findings += _r_hat(evidence.r_hat, limits.max_rhat, len(evidence.chains))
    if evidence.ess and limits.min_ess is not None:
        findings += _ess(evidence.ess, limits.min_ess, len(evidence.chains))
    if evidence.weights and limits.min_ess is not None:
        findings += _weights(evidence.weights, limits.min_ess)
    if evidence.divergences is not None and limits.max_divergences is not None:
        findings += [
            replace(finding, criterion="divergences")
            for finding in _divergences(evidence, evidence.divergences, limits.max_divergences)
        ]
    caveats = [replace(finding_of(caveat), criterion=INPUT) for caveat in evidence.caveats]
    return findings + sampler_notes(evidence) + caveats


def _stein(evidence: Evidence, tolerance: Tolerance | None) -> list[Finding]:
    """Judge the rows. A tolerance excuses all that fails, or nothing."""
    findings = judge_rows(evidence)
    failures = {finding.cause for finding in findings if finding.verdict == "fail"}
    if tolerance is None or evidence.bounds is None or evidence.faults:
        return findings
    if not failures or not failures.issubset(EXCUSABLE):
        return findings
    outcome = _against_tolerance(evidence.bounds, tolerance)
    return [*judge_rows(evidence, excuse=not outcome.stands), outcome]


def _against_tolerance(bounds: ErrorBounds | Observation, tolerance: Tolerance) -> Finding:
    if isinstance(bounds, Observation):
        facts = dict(bounds.facts)
        if "doubt" in facts:
            facts["doubt"] = [finding_of(doubt) for doubt in facts["doubt"]]
        return Finding("fail", bounds.cause, facts)
    facts = {
        "mean": {
            "bound": bounds.mean,
            "parameter": bounds.mean_parameter,
            "tolerance": tolerance.mean,
        },
        "sd": {"bound": bounds.sd, "parameter": bounds.sd_parameter, "tolerance": tolerance.sd},
    }
    if bounds.within(tolerance):
        return Finding("pass", "within tolerance", facts)
    return Finding("fail", "tolerance not met", facts)


def _r_hat(worst: Extreme, limit: float, chains: int) -> list[Finding]:
    limit = worst.limit(limit)
    found = _mixing("R-hat", worst, limit, "high R-hat" if worst.value > limit else None, chains)
    if worst.nesting:
        found = [replace(finding, facts={**finding.facts, "nested": True}) for finding in found]
        found.append(Finding("pass", "nested R-hat", worst.nesting._asdict()))
    return [replace(finding, criterion="r_hat") for finding in found]


def _weights(weights: Weights, limit: float) -> list[Finding]:
    """Weights that are worth few draws may well be right, so they fail nothing."""
    facts = {"value": weights.effective_size, "limit": limit}
    too_few = weights.effective_size < limit
    return [Finding("inconclusive", "low ESS of weights", facts, criterion="ess")] * too_few


def _ess(worst: Extreme, limit: float, chains: int) -> list[Finding]:
    cause = "low ESS" if worst.value < limit else None
    return [replace(f, criterion="ess") for f in _mixing("ESS", worst, limit, cause, chains)]


def _mixing(
    statistic: str, worst: Extreme, limit: float, failure: str | None, chains: int
) -> list[Finding]:
    facts = {
        "statistic": statistic,
        "parameter": worst.parameter,
        "value": worst.value,
        "limit": limit,
    }
    found = [Finding("fail", failure, {**facts, "chains": chains})] if failure else []
    if worst.unknown or math.isnan(worst.value):
        unknown = {**facts, "parameter": worst.unknown or worst.parameter, "value": math.nan}
        found.append(Finding("inconclusive", "not computable", unknown))
    return found


def _divergences(evidence: Evidence, count: int | Observation, limit: int) -> list[Finding]:
    if isinstance(count, Observation):
        return [finding_of(count)]
    unvisited = region_rules.near_divergences(evidence)
    if count > limit:
        return [
            Finding("fail", "divergences", {"count": count, "limit": limit, "unvisited": unvisited})
        ]
    if count and unvisited:
        return [Finding("pass", "mass near divergences", {"unvisited": unvisited})]
    return []


def chains_to_keep(findings: Sequence[Finding], chains: Sequence[str]) -> list[str]:
    """Choose the chains that may be accepted without the others; none if they are too few.

    If most chains fail, the rest were probably just lucky. But chains in a mode with no mass are
    known to be wrong, so they have no vote. A chain is never dropped for diverging: those that do
    not are the ones that stayed furthest from the trouble.
    """
    rows = by_row(findings, (*chains, POOLED))
    kept = [chain for chain in chains if verdict_of(rows[chain]) == "pass"]
    voters = [chain for chain in chains if all(f.cause != "minor mode" for f in rows[chain])]
    return kept if len(voters) / 2 <= len(kept) < len(chains) else []


def for_estimates(findings: Sequence[Finding]) -> list[Finding]:
    """Keep what bears on an average of all draws, and say first if that rules out any gain.

    A chain need not be long enough for a verdict of its own, or for R-hat. The pooled row speaks
    for the chains, unless one of them fared worse.
    """
    counted = [
        replace(f, verdict="pass") if f.cause == "not computable" else f
        for f in findings
        if f.row == POOLED or f.cause != "too few effective draws"
    ]
    verdict = verdict_of(counted)
    rows = [f.row or POOLED for f in counted if f.stands and f.verdict == verdict]
    row = POOLED if POOLED in rows or not rows else rows[0]
    told = [f for f in counted if f.row in (row, None) or (f.row == POOLED and not f.stands)]
    return [Finding(verdict, "no gain", {"verdict": verdict, "row": row}), *told] if rows else told


def input_notes(evidence: Evidence) -> list[Finding]:
    """Note the broken chains, for a result that is about the others, and any caveat."""
    broken = [finding_of(fault) for fault in evidence.faults.values()]
    left_out = [Finding("pass", "chains left out", {"chains": broken})] if broken else []
    return [*left_out, *map(finding_of, evidence.caveats)]
