"""The words of a picture of a test."""

from collections.abc import Mapping, Sequence

from arviz_nksd.reporting.caveat_wording import counted
from arviz_nksd.reporting.findings import POOLED, Finding, Verdict
from arviz_nksd.reporting.phrases import listing
from arviz_nksd.reporting.wording import explanation

SOURCES = {
    "exact chains": "model (short exact chains)",
    "unsettled chains": "model (rough: short exact chains)",
    "scores": "model (from the scores)",
    "rough scores": "model (rough: scores alone)",
    "moves": "model",
}
"""How the posterior's curve was found."""
KSD_IS_BLIND = "the KSD alone does\nnot show this fault"


def headline(verdict: Verdict, rows: Sequence[str], finding: Finding | None) -> str:
    """Give the verdict in a sentence. `finding` is that of the first of `rows`."""
    if finding is None:
        return "Pass: the Stein test found no mismatch between the draws and the model."
    where = "" if rows[0] == POOLED else f" in {rows[0]}"
    others = f" Likewise {listing(rows[1:])}." if rows[1:] else ""
    return f"{verdict.capitalize()}{where} ({finding.cause}): {explanation(finding)}.{others}"


def beside_the_headline(
    other_faults: Mapping[str, Sequence[str]], discard: int, classical: Sequence[Finding]
) -> list[str]:
    """Say what else the test found, and what R-hat, ESS and divergences make of the same draws."""
    others = [f"{cause} ({listing(rows, 2)})" for cause, rows in other_faults.items()]
    others += [f"the first {discard} draws look like a burn-in"] if discard else []
    lines = [f"Also found: {'; '.join(others)}."] if others else []
    if objections := [_objection(finding) for finding in classical if finding.verdict != "pass"]:
        return [*lines, f"The usual checks object: {'; '.join(objections)}."]
    recorded = all(finding.cause != "divergences not recorded" for finding in classical)
    return [*lines, f"R-hat{', divergences' * recorded} and ESS raise no objection."]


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
    left_out: int,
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
        f"not tested: {counted(left_out, 'parameter')} outside the selection": left_out,
    }
    return [line for line, applies in lines.items() if applies]
