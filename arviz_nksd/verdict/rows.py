"""The rules for each row of the Stein test: one chain, or the pooled draws.

A row's findings come in the order in which they are best told. No verdict depends on that order.
"""

from dataclasses import replace

from arviz_nksd import causes
from arviz_nksd.causes.cause import POOLED, Finding, Verdict
from arviz_nksd.values import (
    MODE_WEIGHTS,
    TAIL,
    UNTESTABLE_K,
    Evidence,
    LowPower,
    Regions,
    SteinTest,
)
from arviz_nksd.verdict import regions as region_rules
from arviz_nksd.verdict.findings import verdict_of

CERTAIN_EXCESS = 20
"""A stall this far beyond the chain's other rejections fails; a lesser one is inconclusive. Less
would fail exact Metropolis and Langevin chains that linger in a tail."""
POWERLESS_SIZE = 20
"""If most parameters have fewer effective draws than this, only errors of about one sd could be
found, and a pass is inconclusive. More would withhold passes that say something."""


def judge_rows(evidence: Evidence, excuse: bool = False) -> list[Finding]:
    """Judge every row. With `excuse`, what the statistics reject is marked as excused."""
    test = evidence.stein
    assert test is not None
    findings = []
    for row in evidence.rows:
        if row in evidence.faults:
            of_row = [evidence.faults[row]]
        elif row == POOLED and evidence.faults:
            of_row = [_broken_chains(evidence, test)]
        else:
            of_row = _tested_row(evidence, test, row, excuse)
        if evidence.variables.not_tested:
            of_row.append(causes.chains.not_tested(dict(evidence.variables.not_tested)))
        of_row += region_rules.row_notes(evidence, row)
        findings += [replace(finding, row=row) for finding in of_row]
    return findings


def _broken_chains(evidence: Evidence, test: SteinTest) -> Finding:
    """Judge the other chains together. The pooled draws are no better than a broken chain."""
    broken = list(evidence.faults.values())
    rest = _tested_row(evidence, test, POOLED, excuse=False) if test.rows else None
    counted = [fault for fault in broken if fault.cause is not causes.chains.copied_chain]
    counted += rest or []
    return causes.chains.broken_chains(broken, rest).judged(verdict_of(counted))


def _tested_row(evidence: Evidence, test: SteinTest, row: str, excuse: bool) -> list[Finding]:
    """Judge a row that has no broken chain."""
    if test.invalid:
        return list(test.invalid)
    result = test.rows[row]
    stall = _stall(evidence, row)
    rejections = [replace(finding, excused=excuse) for finding in _rejections(evidence, test, row)]
    strays = _strays(evidence, test, row)
    findings = [*stall, *rejections, *strays]
    is_too_short = result.too_few_blocks or _is_powerless(result.low_power)
    if result.can_lean and is_too_short and not findings:
        return [_by_the_pooled_draws(evidence, test, excuse)]
    if result.too_few_blocks:
        if not (stall or strays):  # More draws would cure neither.
            findings.append(result.too_few_blocks)
    elif excuse or not rejections:
        findings += _doubts(evidence, row)
        if not rejections:
            findings += _heavy_tails(test, rejected=False)
        findings += region_rules.symmetry(evidence.regions, row)
        if result.low_power and verdict_of(findings) == "pass":
            findings.insert(0, _low_power(evidence, result.low_power))
    if row == POOLED and test.dependence:
        findings.append(test.dependence)
    return findings


def _by_the_pooled_draws(evidence: Evidence, test: SteinTest, excuse: bool) -> Finding:
    """Pass a short chain if the pooled draws pass, apart from what is put down to other chains."""
    pooled = _tested_row(evidence, test, POOLED, excuse)
    shared = [finding for finding in pooled if finding.chain is None]
    verdict: Verdict = "pass" if verdict_of(shared) == "pass" else "inconclusive"
    return causes.power.short_chain().judged(verdict)


def _is_powerless(low_power: LowPower | None) -> bool:
    return low_power is not None and low_power.typical_size < POWERLESS_SIZE


def _low_power(evidence: Evidence, low_power: LowPower) -> Finding:
    """Note the parameters that could not be judged, and withhold a pass that would say little."""
    # Runs of nested sampling have no R-hat to object if they disagree.
    has_no_r_hat = evidence.weights and evidence.weights.nested_runs
    disagree_unseen = has_no_r_hat and low_power.finding.facts["chains_disagree"]
    if _is_powerless(low_power) or disagree_unseen:
        return low_power.finding.judged("inconclusive")
    return low_power.finding.judged("pass")


def _stall(evidence: Evidence, row: str) -> list[Finding]:
    """Give a chain's stall. For the pooled draws, give the worst of any chain."""
    stalls = [
        stall.finding.judged("fail") if stall.excess >= CERTAIN_EXCESS else stall.finding
        for chain, stall in evidence.stalls.items()
        if row in (chain, POOLED)
    ]
    if not stalls:
        return []
    return [max(stalls, key=lambda stall: (stall.verdict == "fail", stall.count))]


def _strays(evidence: Evidence, test: SteinTest, row: str) -> list[Finding]:
    """Give the chains that are unlike the others, unless a better account of them was found.

    A chain in a mode of its own is left to the rules for modes.
    """
    rejected = [chain for chain, result in test.rows.items() if result.fired]
    explained = {*evidence.stalls, *rejected}
    strays = [stray for stray in test.rows[row].strays if stray.chain not in explained]
    if sum(mode.share > 0 for mode in evidence.modes) > 1:
        # A mode does not explain a stall, or a frozen chain, which has no `way`.
        strays = [stray for stray in strays if stray.way in ("stall", None)]
    return strays


def _rejections(evidence: Evidence, test: SteinTest, row: str) -> list[Finding]:
    """Give a finding for each kind of statistic that rejects a row.

    A wrong mode is told first. So is an unvisited tail for HMC, which has no bias of its own that
    could be the tail's cause; for other samplers it is more likely the effect of one.
    """
    result = test.rows[row]
    modes = []
    tails = []
    mismatch = []
    if isinstance(evidence.regions, Regions):
        if MODE_WEIGHTS in result.fired:
            modes.append(region_rules.wrong_mode(evidence.regions, row))
        if TAIL in result.fired:
            tails.append(region_rules.unvisited_tail(evidence.regions))
    if result.mismatch:
        facts = {**evidence.errors.mismatches.get(row, {}), "statistics": result.mismatch}
        mismatch.append(causes.mismatch.mismatch(**facts).about(facts.get("variables", ())))
    if evidence.run.is_hamiltonian:
        findings = [*modes, *tails, *mismatch]
    else:
        findings = [*modes, *mismatch, *tails]
    if findings and not result.too_few_blocks:
        findings += _heavy_tails(test, rejected=True)
    return findings


def _doubts(evidence: Evidence, row: str) -> list[Finding]:
    """Find what keeps a row from passing though nothing rejects it."""
    if not (evidence.variables.by_scores or evidence.variables.by_steps):
        return [causes.chains.nothing_to_test()]
    return [*evidence.variables.defects, *region_rules.mode_doubts(evidence.regions, row)]


def _heavy_tails(test: SteinTest, rejected: bool) -> list[Finding]:
    """Scores that are too heavy-tailed can still fail draws, but cannot pass them."""
    if test.heavy_tails is None:
        return []
    verdict: Verdict = "pass"
    if rejected:
        verdict = "fail"
    elif test.heavy_tails.facts["pareto_k"] > UNTESTABLE_K:
        verdict = "inconclusive"
    return [test.heavy_tails.with_facts(outcome=verdict).judged(verdict)]
