"""From evidence and the user's limits to findings, and to the verdict of each criterion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from arviz_nksd import causes
from arviz_nksd.causes.cause import POOLED, STEIN, Finding
from arviz_nksd.values import Evidence, Extreme
from arviz_nksd.verdict import regions as region_rules
from arviz_nksd.verdict import weights as weight_rules
from arviz_nksd.verdict.advice import sampler_notes
from arviz_nksd.verdict.findings import NO_LIMITS, Limits, verdict_of
from arviz_nksd.verdict.tolerance import judge_within


def judge(evidence: Evidence, limits: Limits = NO_LIMITS) -> list[Finding]:
    """Apply every rule for which there is evidence."""
    findings = []
    if evidence.stein is not None:
        findings += judge_within(evidence, limits.tolerance)
        findings += region_rules.general_notes(evidence.regions)
    if evidence.r_hat and limits.max_rhat is not None:
        findings += _r_hat(
            evidence.r_hat, limits.max_rhat, len(evidence.short_chains or evidence.chains)
        )
    if limits.min_ess is not None:
        findings += _ess(evidence, limits.min_ess)
    if evidence.divergences is not None and limits.max_divergences is not None:
        findings += _divergences(evidence, evidence.divergences, limits.max_divergences)
    return [*findings, *sampler_notes(evidence), *evidence.caveats]


def _r_hat(worst: Extreme, limit: float, chains: int) -> list[Finding]:
    limit, found = worst.limit(limit), []
    if worst.value > limit:
        high = causes.mixing.high_r_hat("R-hat", worst.parameter, worst.value, limit, chains)
        found.append(_with_others(high, worst))
    found += _not_computable("R-hat", "r_hat", worst, limit)
    if worst.nesting:
        found = [replace(finding, facts={**finding.facts, "nested": True}) for finding in found]
        found.append(causes.mixing.nested_r_hat(*worst.nesting))
    return found


def _ess(evidence: Evidence, limit: float) -> list[Finding]:
    worst, size, found = evidence.ess, _effective_size(evidence), []
    if size is not None and size < limit:
        found = [causes.weights.low_ess(size, limit)]
        if worst and not weight_rules.are_to_blame(evidence.weights, worst, limit):
            low = causes.mixing.low_ess("ESS", worst.parameter, size, limit, len(evidence.chains))
            found = [_with_others(low, worst)]
    return found + (_not_computable("ESS", "ess", worst, limit) if worst else [])


def _with_others(finding: Finding, worst: Extreme) -> Finding:
    """Name the worst variable, and add to the facts any others that fail."""
    others = {name: value for name, value in worst.failing.items() if name not in worst.variables}
    facts = {**finding.facts, "others": others} if others else finding.facts
    return replace(finding, facts=facts).about(worst.variables)


def _effective_size(evidence: Evidence) -> float | None:
    """Give the least ESS, or what the weights are worth if that is less."""
    sizes = [evidence.weights.effective_size] if evidence.weights else []
    return min([*sizes, evidence.ess.value]) if evidence.ess else min(sizes, default=None)


def _not_computable(statistic: str, criterion: str, worst: Extreme, limit: float) -> list[Finding]:
    if not (worst.unknown or math.isnan(worst.value)):
        return []
    found = causes.mixing.not_computable(
        statistic, worst.unknown or worst.parameter, math.nan, limit
    )
    return [replace(found, criterion=criterion)]


def _divergences(evidence: Evidence, count: int | Finding, limit: int) -> list[Finding]:
    if isinstance(count, Finding):
        return [count]
    unvisited = region_rules.near_divergences(evidence)
    if count > limit:
        return [causes.geometry.divergences(count, limit, unvisited)]
    return [causes.geometry.mass_near_divergences(unvisited)] if count and unvisited else []


def criteria(
    evidence: Evidence, findings: Sequence[Finding], limits: Limits
) -> dict[str, dict[str, Any]]:
    """Give the verdict, value and threshold of each criterion of a check."""
    unknown = {f.criterion for f in findings if f.cause is causes.mixing.not_computable}

    def criterion(name: str, value: float | None, limit: float | None) -> dict[str, Any]:
        """Describe one criterion, which was skipped if it has no `value`."""
        judged = verdict_of(finding for finding in findings if finding.criterion == name)
        verdict = "off" if limit is None else "skipped" if value is None else judged
        is_partial = verdict == "inconclusive" and name in unknown
        is_known = not (value is None or math.isnan(value) or is_partial)
        return {"verdict": verdict, "value": value if is_known else None, "threshold": limit}

    test, r_hat, weights = evidence.stein, evidence.r_hat, evidence.weights
    p_values = [row.p_adjusted for row in test.rows.values()] if test else []
    least_p = min((p for p in p_values if not math.isnan(p)), default=math.nan)
    max_rhat = r_hat.limit(limits.max_rhat) if r_hat and limits.max_rhat else limits.max_rhat
    count = evidence.divergences if isinstance(evidence.divergences, int) else None
    found = {
        STEIN: criterion(STEIN, least_p, test.alpha if test else None),
        "r_hat": criterion("r_hat", r_hat.value if r_hat else None, max_rhat),
        "ess": criterion("ess", _effective_size(evidence), limits.min_ess),
        "divergences": criterion("divergences", count, limits.max_divergences),
    }
    if weights:
        found["pareto_k"] = criterion("pareto_k", weights.pareto_k, weight_rules.LARGEST_K)
        if test is None or weight_rules.is_heavy(weights):
            found["pareto_k"]["verdict"] = "inconclusive" if test else "off"
    return found


def for_estimates(findings: Sequence[Finding]) -> list[Finding]:
    """Keep what bears on an average of all draws, and say first if that rules out any gain.

    A chain need not be long enough for a verdict of its own, or for R-hat. The pooled row speaks
    for the chains, unless one of them fared worse.
    """
    counted = [
        f.judged("pass") if f.cause is causes.mixing.not_computable else f
        for f in findings
        if f.row == POOLED or f.cause is not causes.power.too_few_draws
    ]
    verdict = verdict_of(counted)
    rows = [f.row or POOLED for f in counted if f.stands and f.verdict == verdict]
    row = POOLED if POOLED in rows or not rows else rows[0]
    told = [f for f in counted if f.row in (row, None) or (f.row == POOLED and not f.stands)]
    return [causes.estimates.no_gain(verdict, row).judged(verdict), *told] if rows else told


def input_notes(evidence: Evidence) -> list[Finding]:
    """Note the broken chains, for a result that is about the others, and any caveat."""
    broken = list(evidence.faults.values())
    left_out = [causes.chains.chains_left_out(broken)] if broken else []
    return [*left_out, *evidence.caveats]
