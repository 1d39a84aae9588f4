"""The words of a picture of a test."""

from collections.abc import Sequence

from arviz_nksd.reporting.caveat_wording import counted
from arviz_nksd.reporting.check_wording import NEXT_STEPS
from arviz_nksd.reporting.findings import POOLED, Finding, Verdict
from arviz_nksd.reporting.phrases import listing
from arviz_nksd.reporting.wording import explanation

SOURCES = {
    "exact chains": "model (exact chains)",
    "unsettled chains": "towards the model (chains not settled)",
    "scores": "model (from the scores)",
    "rough scores": "model (rough: scores alone)",
    "moves": "model (weighed by moves)",
}
"""How the posterior's curve was found."""
BLIND_TO_MASS = "sees only where\nthe draws are"
"""Of the KSD, when a mode or a tail is at fault."""


def headline(verdict: Verdict, rows: Sequence[str], finding: Finding | None) -> str:
    """Give the verdict in a sentence. `finding` is that of the first of `rows`."""
    if finding is None:
        return "Pass: no mismatch was found between the draws and the model."
    where = "" if rows[0] == POOLED else f" in {rows[0]}"
    others = f" Likewise {listing(rows[1:])}." if rows[1:] else ""
    return f"{verdict.capitalize()}{where} ({finding.cause}): {explanation(finding)}.{others}"


def beside_the_test(objections: Sequence[Finding]) -> str:
    """Say what R-hat, ESS and divergences make of the same draws."""
    if not objections:
        return "R-hat, ESS and divergences raise no objection."
    return f"Also: {'; '.join(map(_objection, objections))}."


def _objection(finding: Finding) -> str:
    facts = finding.facts
    if finding.cause == "divergences":
        return counted(facts["count"], "divergence")
    subject = f"{facts['statistic']} of {facts['parameter']}"
    if finding.cause == "not computable":
        return f"{subject} cannot be computed"
    digits, side = (3, "above") if finding.cause == "high R-hat" else (0, "below")
    return f"{subject} is {facts['value']:.{digits}f}, {side} {facts['limit']:g}"


def what_was_tested(
    chains: int,
    length: int,
    by_scores: int,
    by_steps: Sequence[str],
    moved: bool,
    searched: int,
    alpha: float,
) -> list[str]:
    """List what a test covered."""
    lines = {
        f"{counted(chains, 'chain')} of {counted(length, 'draw')}"
        f"{', apart and pooled' * (chains > 1)}, at level {alpha:g}": by_scores or by_steps,
        f"location, scale{', dependence' * (by_scores > 1)} and shape of "
        f"{counted(by_scores, 'parameter')}, by the scores": by_scores,
        f"{listing(by_steps)}, by steps": by_steps,
        "the weights of modes, and unvisited tails": moved,
        f"modes that no chain found, from {counted(searched, 'start')}": searched,
    }
    return [line for line, applies in lines.items() if applies]


def next_step(finding: Finding) -> str:
    """Say what to do about a finding."""
    return NEXT_STEPS.get(finding.cause, NEXT_STEPS[finding.verdict])
