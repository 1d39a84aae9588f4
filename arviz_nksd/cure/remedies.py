"""The rules for sampling again: what to try, when to stop, and which of two runs is better."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE
from arviz_nksd.causes.cause import Finding, Rank
from arviz_nksd.causes.changes import DenseMass, MoreDraws
from arviz_nksd.causes.faults import Fault, LongerWarmUp, Rescale
from arviz_nksd.values import LEAST_MASS, Evidence, Regions
from arviz_nksd.verdict.advice import MARGIN, shortfall
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import Limits, unwrapped
from arviz_nksd.verdict.regions import unvisited_tail

MOST_GROWTH = 5
"""One round takes at most this many times the draws of the one before."""
SECOND_MODES = (
    causes.regions.missed_mode,
    causes.regions.wrong_mode_weights,
    causes.regions.modes_not_weighed,
)
UNEXPLAINED = (causes.mismatch.mismatch, causes.regions.too_few_switches)
"""These are final unless a change explains them, as a ridge does a chain that lingers."""
MUCH = 2.0
"""Runs differ clearly if one has this many times the divergences, or its root times the ESS."""


class Remedy(NamedTuple):
    """A change that leaves the posterior as it is."""

    action: str
    options: Mapping[str, Any]
    """The sampler's options, as a `Change` has them."""


REPARAMETRIZE = Remedy("reparametrised", {})
DENSE_MASS = Remedy("let the mass matrix adapt to correlations", {"mass": "dense"})
SMALLER_STEPS = Remedy("took smaller steps", {"target_accept": HIGH_ACCEPTANCE})


def is_final(findings: list[Finding], diagnosis: Diagnosis | None) -> bool:
    """Tell whether sampling again could only hide what is wrong."""
    if diagnosis is None:
        return True
    first = diagnosis.first_change
    if isinstance(first, Fault) and not isinstance(first, Rescale | LongerWarmUp):
        return True
    has_modes = any(f.stands and f.cause in SECOND_MODES for f in unwrapped(findings))
    return has_modes or (first is None and diagnosis.finding.cause in UNEXPLAINED)


def remedies(evidence: Evidence, diagnosis: Diagnosis, limits: Limits) -> Iterator[Remedy]:
    """List what may cure a run, the most promising first."""
    first, run = diagnosis.first_change, evidence.run
    is_sharp = evidence.divergence_count or diagnosis.finding.meaning.rank is Rank.GEOMETRY
    is_stuck = run.failed_warm_ups or evidence.faults
    if isinstance(first, LongerWarmUp) or (isinstance(first, Rescale) and is_stuck):
        yield Remedy(f"warmed up for {run.longer_tune:,} draws", {"tune": run.longer_tune})
    if run.is_hamiltonian:
        if isinstance(first, DenseMass | Rescale) and "mass" not in run.settings:
            yield DENSE_MASS
        if not isinstance(first, MoreDraws):
            yield REPARAMETRIZE
        if is_sharp and not run.has_small_steps:
            yield SMALLER_STEPS
    factor = MARGIN * shortfall(evidence, limits)
    if not evidence.divergence_count or factor > MARGIN:
        draws = math.ceil(evidence.length * min(max(factor, 2), MOST_GROWTH))
        yield Remedy(f"took {draws:,} draws in each chain", {"draws": draws})


def never_settled(diagnosis: Diagnosis | None) -> bool:
    """Tell whether the chains ended their warm-up outside the posterior.

    A tail's mass is measured against the draws, so that of such a run means nothing.
    """
    return diagnosis is not None and isinstance(diagnosis.first_change, LongerWarmUp)


def lasting_tail(later: Evidence, earlier: Finding) -> Finding | None:
    """Find what is left of a tail that failed an earlier run of the same model, if that matters.

    One run could miss so little by chance, but this sampler is known to miss that tail.
    """
    place = earlier.facts["parameter"], earlier.facts["side"]
    for tail in later.regions.tails if isinstance(later.regions, Regions) else ():
        if (tail.parameter, tail.side) == place and tail.mass.estimate >= LEAST_MASS:
            return replace(unvisited_tail(Regions(tails=(tail,))), row=earlier.row)
    return None


def is_worse(later: Evidence, earlier: Evidence) -> bool:
    """Compare two runs that did not pass: by broken chains, then by divergences, then by ESS."""
    if len(later.faults) != len(earlier.faults):
        return len(later.faults) > len(earlier.faults)
    new, old = ((run.divergence_count + 1) / run.length for run in (later, earlier))
    if max(new / old, old / new) > MUCH and later.divergence_count + earlier.divergence_count:
        # Chains that hardly move meet few divergences, so far quicker mixing outweighs more.
        gain = later.ess.value / earlier.ess.value if later.ess and earlier.ess else 0
        return new > old and not gain * earlier.length / later.length > MUCH * new / old
    return bool(later.ess and earlier.ess and not later.ess.value > earlier.ess.value / MUCH**0.5)
