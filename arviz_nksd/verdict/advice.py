"""The rules for what to change, and for what the advice leaves unsaid."""

import math

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import USUAL_DEPTH
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.changes import Change, ChangeOfForm, MoreDraws, Reparametrize
from arviz_nksd.causes.faults import Fault
from arviz_nksd.causes.options import option
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.findings import Limits

LOW_BFMI = 0.3
"""This limit is Betancourt's (2016) rule of thumb, as in ``az.diagnose``."""
FEWEST_EFFECTIVE = 40
LARGEST_RHAT = 1.1
"""Beyond these, chains may be apart for good, and ESS says nothing of how many draws would do."""
LEAST_EFFICIENCY = 0.05
"""In a short run, noise alone gives exact draws a low ESS, but not below this share of them."""
MARGIN = 1.5
"""The advice is this many times the draws that would just do, since ESS and R-hat are noisy."""
LEAST_REWRITING_GAIN = 2.0
"""A smaller gain of `reparametrize` is only noted, since its gradients take longer."""
EXTRA_DEPTH = 2
"""The tree depth that is advised is this much beyond the run's: four times the steps."""


def sampler_notes(evidence: Evidence) -> list[Finding]:
    """Note trajectories that were cut off, and a low E-BFMI. Neither makes the draws wrong."""
    if (signs := evidence.signs) is None:
        return []
    notes = []
    run = evidence.run
    if count := signs.at_largest_depth:
        higher = option(run, "max_depth", (run.max_depth or USUAL_DEPTH) + EXTRA_DEPTH)
        notes.append(
            causes.geometry.largest_tree_depth(count, signs.transitions, run.library, higher)
        )
    if low := {chain: value for chain, value in (signs.bfmi or {}).items() if value < LOW_BFMI}:
        notes.append(causes.geometry.low_bfmi(list(low), min(low.values()), LOW_BFMI))
    return notes


def advice_notes(evidence: Evidence) -> list[Finding]:
    """Note what the advice does not cover."""
    geometry = evidence.geometry
    assert geometry is not None
    notes = []
    changes = with_rewriting(geometry.changes, evidence)
    if any(change.needs_nuts for change in changes) and not evidence.run.is_hamiltonian:
        notes.append(causes.geometry.not_nuts())
    troubles = lasting_troubles(evidence)
    if troubles and geometry.examined and not changes and not evidence.rewriting:
        notes.append(causes.geometry.trouble_remains(troubles))
    return [*notes, *sampler_notes(evidence), *geometry.gaps]


def has_a_shape_to_improve(evidence: Evidence) -> bool:
    """Tell whether the posterior's shape was examined, and no fault distorts it."""
    geometry = evidence.geometry
    if geometry is None or not geometry.examined:
        return False
    return not any(isinstance(change, Fault) for change in geometry.changes)


def with_rewriting(changes: tuple[Change, ...], evidence: Evidence) -> tuple[Change, ...]:
    """Put `reparametrize` last, if it is worth making and no change has lines for another form."""
    rewriting = evidence.rewriting
    if rewriting is None or any(isinstance(c, ChangeOfForm | Reparametrize) for c in changes):
        return changes
    return (*changes, rewriting) if rewriting.gain >= LEAST_REWRITING_GAIN else changes


def changes_to_make(evidence: Evidence, limits: Limits) -> tuple[Change, ...]:
    """Give the changes of geometry; or more draws, if nothing else is the matter."""
    if evidence.geometry is None or not (evidence.geometry.examined or evidence.geometry.changes):
        return ()
    # Many short chains need a longer warm-up, or more chains, rather than more draws.
    if evidence.geometry.changes or evidence.kind.is_joined or lasting_troubles(evidence):
        return evidence.geometry.changes
    factor = shortfall(evidence, limits)
    if factor <= 1:
        return ()
    draws = MARGIN * factor * evidence.length
    # The number is rounded up to two digits.
    step = 10 ** max(math.floor(math.log10(draws)) - 1, 0)
    slowest = evidence.ess or evidence.r_hat
    assert slowest is not None
    rounded = step * math.ceil(draws / step)
    return (MoreDraws(subjects=(slowest.parameter,), variables=slowest.variables, draws=rounded),)


def lasting_troubles(evidence: Evidence) -> list[str]:
    """Name what the chains show that more draws would leave as it is."""
    r_hat = evidence.r_hat
    ess = evidence.ess
    fewest = min(FEWEST_EFFECTIVE, LEAST_EFFICIENCY * evidence.total_draws)
    are_apart = r_hat and r_hat.value > max(r_hat.limit(LARGEST_RHAT), r_hat.by_chance)
    signs = {
        "divergences": evidence.divergence_count,
        "a stalled chain": evidence.stalls,
        "a chain that is unlike the others": evidence.has_stray,
        "a chain that cannot be used": evidence.faults,
        "chains that are far apart": are_apart,
        "hardly any effective draws": ess and ess.value < fewest,
        "no R-hat or ESS": any(worst and math.isnan(worst.value) for worst in (r_hat, ess)),
    }
    return [trouble for trouble, is_seen in signs.items() if is_seen]


def shortfall(evidence: Evidence, limits: Limits) -> float:
    """Give the factor in draws that meets the limits. R-hat less 1 falls as ESS rises."""
    factors = [1.0]
    if evidence.ess and limits.min_ess:
        factors.append(limits.min_ess / evidence.ess.value)
    r_hat = evidence.r_hat
    if r_hat and limits.max_rhat:
        factor = (r_hat.value - 1) / (r_hat.limit(limits.max_rhat) - 1)
        if r_hat.value <= r_hat.if_stationary:
            # Chance explains it, so it passes as soon as its element has the ESS to show that.
            factor = min(factor, r_hat.ess_shortfall)
        factors.append(factor)
    return max(factors)
