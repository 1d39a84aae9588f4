"""The rules for each row of the Stein test: one chain, or the pooled draws.

A row's findings come in the order in which they are best told. No verdict depends on that order.
"""

from dataclasses import replace

from arviz_nksd import causes
from arviz_nksd.causes.cause import POOLED, Finding, Verdict
from arviz_nksd.values import MODE_WEIGHTS, TAIL, UNTESTABLE_K, Evidence, Regions, SteinTest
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
    test, findings = evidence.stein, []
    assert test is not None
    variables = evidence.variables.not_tested
    not_tested = [causes.chains.not_tested(dict(variables))] if variables else []
    for row in evidence.rows:
        if row in evidence.faults:
            found = [evidence.faults[row]]
        elif row == POOLED and evidence.faults:
            found = [_broken_chains(evidence, test)]
        else:
            found = _tested_row(evidence, test, row, excuse)
        found += [*not_tested, *region_rules.row_notes(evidence, row)]
        findings += [replace(finding, row=row) for finding in found]
    return findings


def _broken_chains(evidence: Evidence, test: SteinTest) -> Finding:
    """Judge the other chains together. The pooled draws are no better than a broken chain."""
    broken = list(evidence.faults.values())
    rest = _tested_row(evidence, test, POOLED, excuse=False) if test.rows else None
    counted = [*(f for f in broken if f.cause is not causes.chains.copied_chain), *(rest or ())]
    return causes.chains.broken_chains(broken, rest).judged(verdict_of(counted))


def _tested_row(evidence: Evidence, test: SteinTest, row: str, excuse: bool) -> list[Finding]:
    if test.invalid:
        return list(test.invalid)
    result, stall = test.rows[row], _stall(evidence, row)
    rejections = [replace(f, excused=excuse) for f in _rejections(evidence, test, row)]
    found = [*stall, *rejections, *(strays := _strays(evidence, test, row))]
    is_powerless = bool(result.low_power and result.low_power.typical_size < POWERLESS_SIZE)
    if result.can_lean and (result.too_few_blocks or is_powerless) and not found:
        of_all = [f for f in _tested_row(evidence, test, POOLED, excuse) if "chain" not in f.facts]
        verdict: Verdict = "pass" if verdict_of(of_all) == "pass" else "inconclusive"
        return [causes.power.short_chain().judged(verdict)]
    if result.too_few_blocks:
        found += [] if stall or strays else [result.too_few_blocks]  # More draws cure neither.
    elif excuse or not rejections:
        found += _doubts(evidence, row)
        found += [] if rejections else _heavy_tails(test, rejected=False)
        found += region_rules.symmetry(evidence.regions, row)
        if result.low_power and verdict_of(found) == "pass":
            # Runs of nested sampling have no R-hat to object if they disagree.
            has_no_r_hat = evidence.weights and evidence.weights.nested_runs
            is_unseen = has_no_r_hat and result.low_power.finding.facts["chains_disagree"]
            verdict = "inconclusive" if is_powerless or is_unseen else "pass"
            found.insert(0, result.low_power.finding.judged(verdict))
    if row == POOLED and test.dependence:
        found.append(test.dependence)
    return found


def _stall(evidence: Evidence, row: str) -> list[Finding]:
    """Give a chain's stall. For the pooled draws, the worst speaks for the rest."""
    stalls = [
        stall.finding.judged("fail") if stall.excess >= CERTAIN_EXCESS else stall.finding
        for chain, stall in evidence.stalls.items()
        if row in (chain, POOLED)
    ]
    return sorted(stalls, key=lambda stall: (stall.verdict != "fail", -stall.facts["count"]))[:1]


def _strays(evidence: Evidence, test: SteinTest, row: str) -> list[Finding]:
    """Give the chains that are unlike the others, unless a better account of them was found.

    A chain in a mode of its own is left to the rules for modes.
    """
    told = {*evidence.stalls, *(chain for chain, result in test.rows.items() if result.fired)}
    strays = [f for f in test.rows[row].strays if f.facts["chain"] not in told]
    modes = evidence.regions.modes if isinstance(evidence.regions, Regions) else ()
    if sum(mode.share > 0 for mode in modes) > 1:
        strays = [f for f in strays if f.facts.get("way", "stall") == "stall"]
    return strays


def _rejections(evidence: Evidence, test: SteinTest, row: str) -> list[Finding]:
    """Hear the statistics that reject a row.

    A wrong mode is told first. So is an unvisited tail for HMC, which has no bias of its own that
    could be the tail's cause; for other samplers it is more likely the effect of one.
    """
    result, modes, tails, mismatch = test.rows[row], [], [], []
    if isinstance(regions := evidence.regions, Regions):
        modes = [region_rules.wrong_mode(regions, row)] if MODE_WEIGHTS in result.fired else []
        tails = [region_rules.unvisited_tail(regions)] if TAIL in result.fired else []
    if result.mismatch:
        facts = {**evidence.errors.mismatches.get(row, {}), "statistics": result.mismatch}
        mismatch = [causes.mismatch.mismatch(**facts).about(facts.get("variables", ()))]
    found = modes + (tails + mismatch if evidence.run.is_hamiltonian else mismatch + tails)
    was_tested = found and not result.too_few_blocks
    return found + (_heavy_tails(test, rejected=True) if was_tested else [])


def _doubts(evidence: Evidence, row: str) -> list[Finding]:
    """Find what keeps a row from passing though nothing rejects it."""
    if not (evidence.variables.by_scores or evidence.variables.by_steps):
        return [causes.chains.nothing_to_test()]
    return [*evidence.variables.defects, *region_rules.mode_doubts(evidence.regions, row)]


def _heavy_tails(test: SteinTest, rejected: bool) -> list[Finding]:
    """Scores that are too heavy-tailed can still fail draws, but cannot pass them."""
    if test.heavy_tails is None:
        return []
    facts = test.heavy_tails.facts
    verdict: Verdict = "inconclusive" if facts["pareto_k"] > UNTESTABLE_K else "pass"
    verdict = "fail" if rejected else verdict
    return [replace(test.heavy_tails, verdict=verdict, facts={**facts, "outcome": verdict})]
