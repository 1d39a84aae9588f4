"""Which chains may be accepted when a run as a whole is not."""

from collections.abc import Callable, Sequence

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.findings import by_row, verdict_of


def accepted_chains(
    evidence: Evidence, findings: Sequence[Finding], pass_alone: Callable[[list[str]], bool]
) -> tuple[list[str], list[Finding]]:
    """Choose the chains to accept, and warn if dropping the others may hide a mode.

    If most chains fail, the rest were probably just lucky. But chains in a mode with no mass are
    known to be wrong, so they have no vote. A chain is never dropped for diverging: those that do
    not are the ones that stayed furthest from the trouble. The chains that are kept must then meet
    every criterion without the others, which `pass_alone` finds out.
    """
    chains = list(evidence.chains)
    if verdict_of(findings) == "pass":
        return chains, []
    rows = by_row(findings, evidence.rows)
    kept = [chain for chain in chains if verdict_of(rows[chain]) == "pass"]
    voters = [chain for chain in chains if not _is_in_a_minor_mode(rows[chain])]
    if not kept or kept == chains:
        return [], []
    if len(kept) < len(voters) / 2 or not pass_alone(kept):
        return [], []
    if voters == kept:
        return kept, []
    return kept, [causes.chains.chains_dropped()]


def _is_in_a_minor_mode(of_chain: Sequence[Finding]) -> bool:
    return any(finding.cause is causes.regions.minor_mode for finding in of_chain)
