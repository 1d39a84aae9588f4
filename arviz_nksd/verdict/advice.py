"""The rules for what to change, and for the finding that most likely explains the others."""

import math
from collections.abc import Sequence

from arviz_nksd.evidence.values import Change, Evidence
from arviz_nksd.verdict.findings import BROKEN, Explanation, Finding, Limits, finding_of, unwrapped

SAMPLER = "sampler"
LOW_BFMI = 0.3
"""Betancourt's (2016) rule of thumb, as in ``az.diagnose``."""
FEWEST_EFFECTIVE, LARGEST_RHAT = 40, 1.1
"""Beyond these, chains may be apart for good, and ESS says nothing of how many draws would do."""
MARGIN = 1.5
"""On the draws that would just do, since the next run's ESS and R-hat are noisy too."""

OF_MODES = (
    "missed mode",
    "minor mode",
    "wrong mode weights",
    "modes not weighed",
    "too few mode switches",
)
OF_GEOMETRY = ("unvisited tail", "divergences", "stalled")
OF_LENGTH = ("high R-hat", "low ESS", "too few effective draws", "low power", "heavy tails")


def sampler_notes(evidence: Evidence) -> list[Finding]:
    """Note trajectories that were cut off, and a low E-BFMI. Neither makes the draws wrong."""
    if (signs := evidence.signs) is None:
        return []
    notes = []
    if signs.at_largest_depth:
        facts: dict[str, object] = {
            "count": signs.at_largest_depth,
            "transitions": signs.transitions,
        }
        facts |= {"library": evidence.library}
        notes.append(Finding("pass", "largest tree depth", facts, criterion=SAMPLER))
    if low := {chain: value for chain, value in (signs.bfmi or {}).items() if value < LOW_BFMI}:
        worst = {"chains": list(low), "value": min(low.values()), "limit": LOW_BFMI}
        notes.append(Finding("pass", "low E-BFMI", worst, criterion=SAMPLER))
    return notes


def advice_notes(evidence: Evidence) -> list[Finding]:
    """Note what the advice does not cover."""
    geometry, notes = evidence.geometry, []
    assert geometry is not None
    if geometry.changes and not evidence.hamiltonian:
        notes.append(Finding("pass", "not NUTS"))
    if geometry.examined and not (geometry.changes or only_too_short(evidence)):
        notes.append(Finding("pass", "trouble remains"))
    return [*notes, *sampler_notes(evidence), *map(finding_of, geometry.gaps)]


def changes_to_make(evidence: Evidence, limits: Limits) -> tuple[Change, ...]:
    """Give the changes of geometry; or more draws, if nothing else is the matter."""
    if evidence.geometry is None or not evidence.geometry.examined:
        return ()
    # Many short chains need a longer warm-up, or more chains, rather than more draws.
    if evidence.geometry.changes or evidence.short_chains or not only_too_short(evidence):
        return evidence.geometry.changes
    factor = shortfall(evidence, limits)
    if factor <= 1:
        return ()
    draws = MARGIN * factor * evidence.length
    step = 10 ** max(math.floor(math.log10(draws)) - 1, 0)
    slowest = evidence.ess or evidence.r_hat
    assert slowest is not None
    facts = {"draws": step * math.ceil(draws / step)}
    return (Change("more draws", 1.0, slowest.parameter, facts=facts),)


def only_too_short(evidence: Evidence) -> bool:
    """Tell whether the chains show no trouble that more draws would leave as it is."""
    diverged = isinstance(evidence.divergences, int) and evidence.divergences > 0
    apart = evidence.r_hat is not None and not evidence.r_hat.value <= evidence.r_hat.limit(
        LARGEST_RHAT
    )
    too_few = evidence.ess is not None and not evidence.ess.value >= FEWEST_EFFECTIVE
    return not (diverged or apart or too_few or evidence.stalls or evidence.faults)


def shortfall(evidence: Evidence, limits: Limits) -> float:
    """Give the factor in draws that meets the limits. R-hat less 1 falls as ESS rises."""
    factors = [1.0]
    if evidence.ess and limits.min_ess:
        factors.append(limits.min_ess / evidence.ess.value)
    if evidence.r_hat and limits.max_rhat:
        factors.append((evidence.r_hat.value - 1) / (evidence.r_hat.limit(limits.max_rhat) - 1))
    return max(factors)


def explain(evidence: Evidence, findings: Sequence[Finding], limits: Limits) -> Explanation | None:
    """Choose what best explains the findings that stand; None if there are none.

    A broken chain or a wrong mode explains all else. For HMC, a hard geometry explains a mismatch.
    For other samplers a mismatch comes first, since their bias explains a missing tail.
    """
    standing = [finding for finding in unwrapped(findings) if finding.stands]
    changes, order = changes_to_make(evidence, limits), [*BROKEN, *OF_MODES]
    order += [*OF_GEOMETRY, "mismatch"] if evidence.hamiltonian else ["mismatch", *OF_GEOMETRY]
    if changes and evidence.hamiltonian:  # A chain that lingers on a ridge looks like a mode.
        order.append(order.pop(order.index("too few mode switches")))

    def rank(finding: Finding) -> tuple[int, int]:
        if finding.cause in OF_LENGTH:
            return 2, OF_LENGTH.index(finding.cause)
        if finding.cause == "not computable":  # Another finding will say why.
            return 3, 0
        return (0, order.index(finding.cause)) if finding.cause in order else (1, 0)

    if not standing:
        return None
    first = min(standing, key=rank)
    if not (changes and cures(evidence, changes[0], first)):
        return Explanation(first)
    cured = frozenset(f.cause for f in standing if cures(evidence, changes[0], f))
    return Explanation(first, changes, cured)


def cures(evidence: Evidence, change: Change, finding: Finding) -> bool:
    """Tell whether a change bears on a finding. A mass matrix leaves a funnel as it is."""
    if change.change == "more draws":
        return finding.cause in OF_LENGTH
    is_of_form = change.change != "dense mass" and finding.cause in OF_GEOMETRY
    return evidence.hamiltonian and (is_of_form or finding.cause in OF_LENGTH)
