"""The rule that holds a later round to the tails that an earlier round missed.

One run can leave a percent of the posterior unvisited by chance, so a check lets that pass. But a
sampler that has missed a neck once is known to struggle there. With smaller steps it reaches the
neck, and still spends too little time in it. So the burden of proof is turned round: the share of
draws in the neck must be shown to agree with its measured mass.
"""

import math
from collections.abc import Collection, Sequence

from arviz_nksd import causes
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.changes import StartAllInMode
from arviz_nksd.causes.faults import LongerWarmUp
from arviz_nksd.core.statistics.unvisited_tail import ERROR_WIDENING
from arviz_nksd.evidence.visits import MissedTail, Visits, count_visits, forms_of, locate
from arviz_nksd.explain.excerpt import FEWEST_DRAWS, Excerpt, sound_chains
from arviz_nksd.values import Evidence, Regions
from arviz_nksd.verdict.diagnosis import Diagnosis

AGREEMENT = 2.0
"""A share agrees with the mass of a tail if they differ by at most this many standard errors."""
LARGEST_ERROR = 1 / 3
"""That shows nothing unless the error is at most this part of the mass."""
DEEPER_SHORTFALL = 2.5
"""A deeper part of the tail is doubted if its share is this many standard errors too low. There are
several such parts, so less would often doubt correct draws."""
CLEAR_SHORTFALL = 3.0
"""A rewritten model is not known to struggle, so it is doubted only for a share that is this many
standard errors too low."""


def missed_tails(scored: ScoredTrace, evidence: Evidence, diagnosis: Diagnosis) -> list[MissedTail]:
    """List the tails that a failed round left unvisited.

    A tail's mass is measured against the draws, so it means nothing if the warm-up failed, or if
    they are in the wrong mode.
    """
    if isinstance(diagnosis.first_change, LongerWarmUp | StartAllInMode):
        return []
    if not isinstance(evidence.regions, Regions):
        return []
    return [locate(tail, scored) for tail in evidence.regions.tails]


def necks_removed(scored: ScoredTrace, evidence: Evidence, plan: RewritingPlan) -> frozenset[str]:
    """Name the variables that the effects of a plan depend on. Any other keeps its neck."""
    assert scored.model is not None
    draws = Excerpt.load(scored.chains(sound_chains(evidence)), FEWEST_DRAWS).rows
    effects = scored.model.effects(draws[:1]).effects
    changed = [effect for effect in effects if effect.name in plan.changed]
    return frozenset(name for effect in changed for name in (*effect.parents, *effect.scales))


def unconfirmed(
    earlier: Sequence[MissedTail],
    scored: ScoredTrace,
    evidence: Evidence,
    cured: Collection[str] = (),
) -> Finding | None:
    """Name the first of the earlier tails that these draws are not shown to visit enough.

    `cured` are the variables whose necks a rewriting has removed from the form of these draws.
    """
    latest_tails = evidence.regions.record.tails if isinstance(evidence.regions, Regions) else ()
    for missed in earlier:
        parts = count_visits(missed, scored, latest_tails)
        is_in_new_form = missed.forms != forms_of(scored)
        is_rewritten = is_in_new_form and all(name in cured for name in missed.tail.variables)
        if doubt := doubt_about(parts, is_rewritten):
            visits, is_too_noisy = doubt
            tail = missed.tail
            assert tail.curve is not None
            finding = causes.rounds.tail_not_confirmed(
                parameter=tail.curve.name,
                side=tail.side,
                value=visits.value,
                share=visits.share,
                mass=visits.mass,
                error=_error(visits),
                is_too_noisy=is_too_noisy,
            )
            return finding.about(tail.variables)
    return None


def doubt_about(parts: Sequence[Visits], is_rewritten: bool) -> tuple[Visits, bool] | None:
    """Give the part of a tail that is in doubt, and whether that is only for want of precision."""
    if parts and not is_rewritten:
        whole = parts[0]
        if abs(whole.share - whole.mass) > AGREEMENT * _error(whole):
            return whole, False
        if _is_too_noisy(whole):
            return whole, True
    allowed = CLEAR_SHORTFALL if is_rewritten else DEEPER_SHORTFALL
    for visits in map(_if_the_draws_are_right, parts) if is_rewritten else parts:
        if visits.mass - visits.share > allowed * _error(visits):
            return visits, False
    return None


def _if_the_draws_are_right(visits: Visits) -> Visits:
    """Give the errors that a test of correct draws needs, so that it seldom doubts them.

    A share that is low by chance has a low Monte Carlo error too, so that is scaled to the mass.
    The error of the mass is widened as it is wherever a mass is quoted.
    """
    growth = math.sqrt(max(visits.mass / visits.share, 1)) if visits.share else 1
    return visits._replace(
        share_error=growth * visits.share_error, mass_error=ERROR_WIDENING * visits.mass_error
    )


def _is_too_noisy(visits: Visits) -> bool:
    """Tell whether a share and a mass may agree only because either is badly measured.

    Measured masses tend to be low, so the share must also be near the mass plus its error.
    """
    is_precise = _error(visits) <= LARGEST_ERROR * visits.mass
    shortfall = visits.mass + visits.mass_error - visits.share
    return not (is_precise and shortfall <= AGREEMENT * visits.share_error)


def _error(visits: Visits) -> float:
    return math.hypot(visits.share_error, visits.mass_error)
