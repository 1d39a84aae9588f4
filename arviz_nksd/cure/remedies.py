"""The rules for sampling again: what to try, when to stop, and which of two runs is better."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE
from arviz_nksd.causes.cause import Finding, Rank
from arviz_nksd.causes.changes import DenseMass, MoreDraws
from arviz_nksd.causes.faults import Fault, LongerWarmUp, Rescale
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.advice import MARGIN, shortfall
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import Limits, unwrapped

LEAST_GROWTH = 2
MOST_GROWTH = 5
"""A round of more draws takes between these multiples of the draws of the one before."""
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

    aim: str
    """What it is to do, such as "take smaller steps"."""
    done: str
    """The same in the past tense, for the table of rounds."""
    settings: Mapping[str, Any]
    """The sampler's settings that it changes, as fields of a `Run`."""


REPARAMETRIZE = Remedy("reparametrise the model", "reparametrised", {})
DENSE_MASS = Remedy(
    "let the mass matrix adapt to correlations",
    "let the mass matrix adapt to correlations",
    {"mass": "dense"},
)
SMALLER_STEPS = Remedy(
    "take smaller steps", "took smaller steps", {"target_accept": HIGH_ACCEPTANCE}
)


def longer_warm_up(tune: int) -> Remedy:
    """Describe a warm-up of this many draws."""
    return Remedy("warm up for longer", f"warmed up for {tune:,} draws", {"tune": tune})


def more_draws(draws: int) -> Remedy:
    """Describe a run of this many draws in each chain."""
    return Remedy("take more draws", f"took {draws:,} draws in each chain", {"draws": draws})


def is_final(findings: list[Finding], diagnosis: Diagnosis | None) -> bool:
    """Tell whether a run has passed, or sampling again could only hide what is wrong."""
    if diagnosis is None:
        return True
    change = diagnosis.first_change
    if isinstance(change, Fault) and not isinstance(change, Rescale | LongerWarmUp):
        return True
    if any(finding.stands and finding.cause in SECOND_MODES for finding in unwrapped(findings)):
        return True
    return change is None and diagnosis.finding.cause in UNEXPLAINED


def remedies(evidence: Evidence, diagnosis: Diagnosis, limits: Limits) -> Iterator[Remedy]:
    """List what may cure a run, the most promising first."""
    change = diagnosis.first_change
    run = evidence.run
    is_stuck = run.failed_warm_ups or evidence.faults
    if isinstance(change, LongerWarmUp) or (isinstance(change, Rescale) and is_stuck):
        yield longer_warm_up(run.longer_tune)
    if run.is_hamiltonian:
        if isinstance(change, DenseMass | Rescale) and not run.allows_for_correlations:
            yield DENSE_MASS
        if not isinstance(change, MoreDraws):
            yield REPARAMETRIZE
        is_sharp = evidence.divergence_count or diagnosis.finding.meaning.rank is Rank.GEOMETRY
        if is_sharp and not run.has_small_steps:
            yield SMALLER_STEPS
    missing = shortfall(evidence, limits)
    if missing > 1 or not evidence.divergence_count:  # More draws only bring more divergences.
        growth = min(max(MARGIN * missing, LEAST_GROWTH), MOST_GROWTH)
        yield more_draws(math.ceil(evidence.length * growth))


def is_worse(later: Evidence, earlier: Evidence) -> bool:
    """Compare two runs that did not pass: by broken chains, then by divergences, then by ESS."""
    if len(later.faults) != len(earlier.faults):
        return len(later.faults) > len(earlier.faults)
    ess_ratio = later.ess.value / earlier.ess.value if later.ess and earlier.ess else None
    divergence_ratio = _divergence_rate(later) / _divergence_rate(earlier)
    has_diverged = later.divergence_count + earlier.divergence_count > 0
    if has_diverged and divergence_ratio < 1 / MUCH:
        return False
    if has_diverged and divergence_ratio > MUCH:
        # Chains that hardly move meet few divergences, so far quicker mixing outweighs more.
        mixing_ratio = (ess_ratio or 0) * earlier.length / later.length
        return not mixing_ratio > MUCH * divergence_ratio
    return ess_ratio is not None and not ess_ratio > 1 / math.sqrt(MUCH)


def _divergence_rate(evidence: Evidence) -> float:
    """Count one divergence more, so that a run with none has a rate to compare with."""
    return (evidence.divergence_count + 1) / evidence.length
