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
    chains, rows = list(evidence.chains), by_row(findings, evidence.rows)
    if verdict_of(findings) == "pass":
        return chains, []
    kept = [chain for chain in chains if verdict_of(rows[chain]) == "pass"]
    voters = [c for c in chains if all(f.cause is not causes.regions.minor_mode for f in rows[c])]
    if not (kept and len(voters) / 2 <= len(kept) < len(chains) and pass_alone(kept)):
        return [], []
    return kept, [] if voters == kept else [causes.chains.chains_dropped()]
