"""The findings that speak for the rest, in a report or a picture, and the words around them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.evidence.values import POOLED, Evidence, Regions, error_size
from arviz_nksd.reporting.phrases import counted, listing
from arviz_nksd.reporting.wording import explanation, word
from arviz_nksd.verdict.findings import (
    INPUT,
    STEIN,
    Finding,
    Verdict,
    by_row,
    unwrapped,
    verdict_of,
)

OF_ALL_CHAINS = ("missed mode", "unvisited tail")
"""Causes for which no chain is more to blame than another."""
MILDEST = ("wrong mode weights", "mismatch")
"""Causes that are often the effect of another fault, and so are shown only if there is none."""
WORSE_THAN_POOLED = 1.5
"""A chain's error must be this many times that of the pooled draws to be shown in their place.
Less would blame the chains that chance has pushed over the limit, when all share one bias."""
SOURCES = {
    "exact chains": "model (short exact chains)",
    "unsettled chains": "model (rough: short exact chains)",
    "scores": "model (from the scores)",
    "rough scores": "model (rough: scores alone)",
    "moves": "model",
}
"""How the posterior's curve was found."""
KSD_IS_BLIND = "the KSD alone does\nnot show this fault"


class Culprit(NamedTuple):
    """What is at fault."""

    finding: Finding | None
    """None for a pass."""
    row: str = POOLED
    """Whose finding it is."""
    chains: tuple[str, ...] = ()
    """Those that are at fault, if not all are. That of `row` comes first."""


def find_culprit(evidence: Evidence, findings: Sequence[Finding]) -> Culprit:
    """Choose among the rows that have the worst verdict."""
    verdict = verdict_of(finding for finding in findings if finding.criterion == STEIN)
    if verdict == "pass":
        return Culprit(None)
    leading = {
        row: _leading(own, verdict) for row, own in _own_findings(evidence, findings).items()
    }
    pooled = leading.pop(POOLED)
    found = {row: finding for row, finding in leading.items() if finding is not None}
    apart = [row for row, own in found.items() if _stands_apart(own, pooled)]
    if pooled is not None and (pooled.cause in OF_ALL_CHAINS or not apart):
        return Culprit(pooled)
    row = max(apart, key=lambda row: (found[row].cause not in MILDEST, _size(found[row])))
    alike = [other for other in apart if found[other].cause == found[row].cause and other != row]
    return Culprit(found[row], row, (row, *alike))


def _own_findings(evidence: Evidence, findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """List each row's findings. With broken chains, the pooled ones are those of the others."""
    return by_row(unwrapped(findings), evidence.rows)


def told_once(findings: Sequence[Finding]) -> list[tuple[Finding, list[str]]]:
    """Choose one finding to speak for all that are alike, and list their rows, its own first.

    The pooled draws speak for the chains, unless one of those stands apart.
    """
    standing = [f for f in unwrapped(findings) if f.stands and f.row is not None]
    groups: dict[tuple[str, object], list[Finding]] = {}
    for finding in standing:
        pooled = next((f for f in standing if (f.row, f.cause) == (POOLED, finding.cause)), None)
        speaker = finding if pooled is None or _stands_apart(finding, pooled) else pooled
        subject = speaker.facts.get("parameter"), speaker.facts.get("mode")
        groups.setdefault((finding.cause, subject), []).append(finding)
    told = []
    for alike in groups.values():
        pooled = next((finding for finding in alike if finding.row == POOLED), None)
        apart = [f for f in alike if f is not pooled and _stands_apart(f, pooled)]
        first = max(
            apart or [pooled or alike[0]], key=lambda f: (f.facts.get("count", 0), _size(f))
        )
        told.append((first, list(dict.fromkeys(str(f.row) for f in (first, *alike)))))
    return told


def _leading(findings: Sequence[Finding], verdict: Verdict) -> Finding | None:
    """Give a row's first finding with that verdict, but a neck before the stalls that it causes."""
    alike = [finding for finding in findings if finding.verdict == verdict]
    return min(alike, key=lambda finding: finding.cause not in OF_ALL_CHAINS, default=None)


def _stands_apart(own: Finding, pooled: Finding | None) -> bool:
    if pooled is None or own.cause != pooled.cause or own.cause == "stalled":
        return True
    has_figures = own.facts.get("fault") == "parameter"
    return has_figures and _size(own) > WORSE_THAN_POOLED * _size(pooled)


def _size(finding: Finding) -> float:
    figures = finding.facts.get("mean_error", 0.0), finding.facts.get("sd_ratio", 1.0)
    return float(np.nan_to_num(error_size(*figures), nan=np.inf))


def headline(culprit: Culprit, findings: Sequence[Finding], advised: bool) -> str:
    """Give the verdict in a sentence, with a hint unless a change is `advised` below it."""
    if (finding := culprit.finding) is None:
        if (overall := verdict_of(findings)) != "pass":
            outcome = "fails these draws" if overall == "fail" else "is inconclusive"
            return f"Pass on the Stein test alone: it found no mismatch, but check() {outcome}."
        return "Pass: the Stein test found no mismatch between the draws and the model."
    where = "" if culprit.row == POOLED else f" in {culprit.row}"
    others = f" Likewise {listing(culprit.chains[1:])}." if culprit.chains[1:] else ""
    text = explanation(finding, with_hint=not advised)
    return f"{finding.verdict.capitalize()}{where} ({finding.cause}): {text}.{others}"


def beside_the_headline(
    evidence: Evidence, findings: Sequence[Finding], culprit: Culprit, discard: int
) -> list[str]:
    """Say what else the test found, and what R-hat, ESS and divergences make of the same draws."""
    rows, causes = _own_findings(evidence, findings), dict[str, list[str]]()
    for row in evidence.rows if len(evidence.chains) > 1 else [POOLED]:
        for cause in dict.fromkeys(finding.cause for finding in rows[row] if finding.stands):
            if culprit.finding is None or cause != culprit.finding.cause:
                causes.setdefault(cause, []).append(row)
    others = [f"{cause} ({listing(labels, 2)})" for cause, labels in causes.items()]
    others += [f"the first {discard} draws look like a burn-in"] if discard else []
    lines = [f"Also found: {'; '.join(others)}."] if others else []
    classical = [finding for finding in findings if finding.criterion != STEIN]
    if objections := [_objection(finding) for finding in classical if finding.stands]:
        return [*lines, f"The usual checks object: {'; '.join(objections)}."]
    recorded = isinstance(evidence.divergences, int)
    if weights := evidence.weights:
        return [*lines, f"The weights are worth {weights.effective_size:,.0f} draws."]
    if evidence.short_chains:  # Their R-hat needs to know which of them share a start.
        return [*lines, "ESS raises no objection. For nested R-hat, pass superchains to check()."]
    return [*lines, f"R-hat{', divergences' * recorded} and ESS raise no objection."]


def _objection(finding: Finding) -> str:
    facts = finding.facts
    if finding.cause == "divergences":
        return counted(facts["count"], "divergence")
    if finding.cause == "low ESS of weights":
        return f"the weights' ESS is {facts['value']:.0f}, below {facts['limit']:g}"
    subject = f"{facts['statistic']} of {facts['parameter']}"
    if finding.cause == "not computable":
        return f"{subject} cannot be computed"
    digits, side = (3, "above") if finding.cause == "high R-hat" else (0, "below")
    return f"{subject} is {facts['value']:.{digits}f}, {side} {facts['limit']:g}"


def open_points(evidence: Evidence, findings: Sequence[Finding]) -> list[str]:
    """Word the notes on the pooled draws, and on what could not be tested."""
    rowless = [f for f in findings if f.row is None and f.criterion in (STEIN, INPUT)]
    notes = [*rowless, *_own_findings(evidence, findings)[POOLED]]
    return [word(note) for note in notes if note.verdict == "pass"]


def what_was_tested(evidence: Evidence, length: int) -> list[str]:
    """List what the test covered, in chains of this `length`."""
    test, variables = evidence.stein, evidence.variables
    if test is None or not test.rows or test.invalid or test.rows[POOLED].too_few_blocks:
        return ["Nothing could be tested."]
    chains, by_scores = len(test.rows) - 1, variables.by_scores
    by_steps = [name for name in variables.by_steps if name not in variables.not_tested]
    record = evidence.regions.record if isinstance(evidence.regions, Regions) else None
    searched, unselected = 0 if record is None else record.searched, variables.unselected
    moved = record and by_scores and "modes" not in record.skipped
    if evidence.short_chains and not evidence.weights:
        chains, length = len(evidence.short_chains), evidence.length
    lines = {
        f"{counted(chains, 'chain')} of {counted(length, 'draw')}"
        f"{', apart and pooled' * (len(test.rows) > 2)}, at level {test.alpha:g}": by_scores
        or by_steps,
        f"location, scale{', dependence' * (by_scores > 1)} and shape of "
        f"{counted(by_scores, 'parameter')}, by the scores": by_scores,
        f"{listing(by_steps)}, by steps": by_steps,
        "the weights of modes, and unvisited tails": moved,
        f"modes that no chain found, from {counted(searched, 'start')}": searched,
        f"not tested: {counted(unselected, 'parameter')} outside the selection": unselected,
    }
    return [line for line, applies in lines.items() if applies] or ["Nothing could be tested."]
