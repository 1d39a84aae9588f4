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
        chains = len(evidence.short_chains or evidence.chains)
        findings += _r_hat(evidence.r_hat, limits.max_rhat, chains)
    if limits.min_ess is not None:
        findings += _ess(evidence, limits.min_ess)
    if evidence.divergences is not None and limits.max_divergences is not None:
        findings += _divergences(evidence, evidence.divergences, limits.max_divergences)
    return [*findings, *sampler_notes(evidence), *evidence.caveats]


def _r_hat(worst: Extreme, asked: float, chains: int) -> list[Finding]:
    """Judge the worst R-hat. Its limit is the one `asked` for, or what chance can reach."""
    limit = worst.limit(asked)
    findings = []
    if worst.value > limit:
        high = causes.mixing.high_r_hat("R-hat", worst.parameter, worst.value, limit, chains)
        findings.append(_with_others(high, worst))
    findings += _not_computable("R-hat", "r_hat", worst, limit)
    if worst.nesting:
        findings = [finding.with_facts(nested=True) for finding in findings]
        findings.append(causes.mixing.nested_r_hat(*worst.nesting))
    elif min(worst.value, limit) > asked:
        findings.append(causes.mixing.r_hat_allows_for_chance(worst.parameter, limit, asked))
    return findings


def _ess(evidence: Evidence, limit: float) -> list[Finding]:
    """Judge the least ESS, and put a low one down to the chains or to the importance weights."""
    worst = evidence.ess
    size = _effective_size(evidence)
    findings = []
    if size is not None and size < limit:
        if worst and not weight_rules.are_to_blame(evidence.weights, worst, limit):
            low = causes.mixing.low_ess("ESS", worst.parameter, size, limit, len(evidence.chains))
            findings.append(_with_others(low, worst))
        else:
            findings.append(causes.weights.low_ess(size, limit))
    if worst:
        findings += _not_computable("ESS", "ess", worst, limit)
    return findings


def _with_others(finding: Finding, worst: Extreme) -> Finding:
    """Name the worst variable, and add any others that fail, with their limits if those differ."""
    others = {name: value for name, value in worst.failing.items() if name not in worst.variables}
    if others:
        finding = finding.with_facts(others=others)
    other_limits = {
        name: limit
        for name, limit in worst.failing_limits.items()
        if name in others and limit != finding.facts["limit"]
    }
    if other_limits:
        finding = finding.with_facts(other_limits=other_limits)
    return finding.about(worst.variables)


def _effective_size(evidence: Evidence) -> float | None:
    """Give the least ESS, or the effective size of the importance weights if that is less."""
    sizes = []
    if evidence.weights:
        sizes.append(evidence.weights.effective_size)
    if evidence.ess:
        sizes.append(evidence.ess.value)
    return min(sizes, default=None)


def _not_computable(statistic: str, criterion: str, worst: Extreme, limit: float) -> list[Finding]:
    """Name an element whose R-hat or ESS cannot be computed, if there is one."""
    if not (worst.unknown or math.isnan(worst.value)):
        return []
    parameter = worst.unknown or worst.parameter
    finding = causes.mixing.not_computable(statistic, parameter, math.nan, limit)
    return [replace(finding, criterion=criterion)]


def _divergences(evidence: Evidence, count: int | Finding, limit: int) -> list[Finding]:
    """Judge the divergences. Even an allowed number counts if unvisited mass lies beside them."""
    if isinstance(count, Finding):
        return [count]
    unvisited = region_rules.near_divergences(evidence)
    if count > limit:
        return [causes.geometry.divergences(count, limit, unvisited)]
    if count and unvisited:
        return [causes.geometry.mass_near_divergences(unvisited)]
    return []


def criteria(
    evidence: Evidence, findings: Sequence[Finding], limits: Limits
) -> dict[str, dict[str, Any]]:
    """Give the verdict, value and threshold of each criterion of a check."""
    not_computable = {f.criterion for f in findings if f.cause is causes.mixing.not_computable}

    def criterion(name: str, value: float | None, limit: float | None) -> dict[str, Any]:
        """Describe one criterion, which was skipped if it has no `value`."""
        if limit is None:
            verdict = "off"
        elif value is None:
            verdict = "skipped"
        else:
            verdict = verdict_of(finding for finding in findings if finding.criterion == name)
        # The worst of only some elements would look like a pass beside an inconclusive verdict.
        is_partial = verdict == "inconclusive" and name in not_computable
        is_known = not (value is None or math.isnan(value) or is_partial)
        return {"verdict": verdict, "value": value if is_known else None, "threshold": limit}

    test = evidence.stein
    r_hat = evidence.r_hat
    weights = evidence.weights
    p_values = [row.p_adjusted for row in test.rows.values()] if test else []
    least_p = min((p for p in p_values if not math.isnan(p)), default=math.nan)
    max_rhat = r_hat.limit(limits.max_rhat) if r_hat and limits.max_rhat else limits.max_rhat
    divergences = evidence.divergences if isinstance(evidence.divergences, int) else None
    described = {
        STEIN: criterion(STEIN, least_p, test.alpha if test else None),
        "r_hat": criterion("r_hat", r_hat.value if r_hat else None, max_rhat),
        "ess": criterion("ess", _effective_size(evidence), limits.min_ess),
        "divergences": criterion("divergences", divergences, limits.max_divergences),
    }
    if weights:
        pareto_k = criterion("pareto_k", weights.pareto_k, weight_rules.LARGEST_K)
        if test is None:
            pareto_k["verdict"] = "off"
        elif weight_rules.is_heavy(weights):
            pareto_k["verdict"] = "inconclusive"
        described["pareto_k"] = pareto_k
    return described


def for_estimates(findings: Sequence[Finding]) -> list[Finding]:
    """Keep the findings that bear on `estimate`, which averages over the draws of all chains.

    For that, a chain need not be long enough for a verdict of its own, or for R-hat. The pooled
    row's findings are given, unless some chain fared worse. If they are not a pass, the first
    finding says that control variates therefore give no gain.
    """
    counted = []
    for finding in findings:
        if finding.cause is causes.mixing.not_computable:
            counted.append(finding.judged("pass"))
        elif finding.row == POOLED or finding.cause is not causes.power.too_few_draws:
            counted.append(finding)
    verdict = verdict_of(counted)
    worst_rows = [f.row or POOLED for f in counted if f.stands and f.verdict == verdict]
    row = POOLED
    if worst_rows and POOLED not in worst_rows:
        row = worst_rows[0]

    def is_reported(finding: Finding) -> bool:
        is_pooled_note = finding.row == POOLED and not finding.stands
        return finding.row in (row, None) or is_pooled_note

    reported = list(filter(is_reported, counted))
    if verdict == "pass":
        return reported
    return [causes.estimates.no_gain(verdict, row).judged(verdict), *reported]


def input_notes(evidence: Evidence) -> list[Finding]:
    """Note the broken chains, for a result that is about the others, and any caveat."""
    broken = list(evidence.faults.values())
    left_out = [causes.chains.chains_left_out(broken)] if broken else []
    return [*left_out, *evidence.caveats]
