"""The one account of a failure: the cause that explains the others, and its cure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from arviz_nksd import causes
from arviz_nksd.causes.cause import POOLED, Finding, Rank
from arviz_nksd.causes.changes import (
    AlreadyTried,
    Centre,
    Change,
    ChangeOfForm,
    DenseMass,
    MoreDraws,
    RewriteFunnel,
    SmallerStepsInstead,
    StartAllInMode,
)
from arviz_nksd.causes.faults import Fault, KeepValid, LongerWarmUp, ProperPrior
from arviz_nksd.values import Evidence, error_size
from arviz_nksd.verdict.advice import changes_to_make, has_a_shape_to_improve
from arviz_nksd.verdict.findings import Limits, unwrapped

WORSE_THAN_POOLED = 1.5
"""A chain's error must be this many times that of the pooled draws to be shown in their place.
Less would blame the chains that chance has pushed over the limit, when all share one bias."""
FROZEN_DIVERGENCES = 0.25
"""A funnel explains a frozen chain if the divergences come to this share of one chain's draws."""
LEAST_GAIN_OF_A_CAUSE = 3.0
"""A form that costs less than this factor in speed is not blamed for divergences."""
LEAST_GAIN_OF_A_REWRITING = 8.0
"""The predicted gain of `reparametrize` from which the form is blamed, though no one effect is."""
OF_THE_SHAPE = (Rank.GEOMETRY, Rank.LENGTH)
"""The kinds of trouble that the shape of a posterior can cause."""
CERTAIN_MODES = (
    causes.regions.missed_mode,
    causes.regions.minor_mode,
    causes.regions.wrong_mode_weights,
    causes.regions.modes_not_weighed,
)
"""The findings of modes that the chains do not move between."""
SYMPTOMS = (
    causes.geometry.largest_tree_depth,
    causes.geometry.low_bfmi,
    causes.geometry.small_steps,
    causes.power.dependent_chains,
    causes.power.heavy_tails,
    causes.power.low_power,
    causes.regions.not_searched,
    causes.mixing.r_hat_allows_for_chance,
)
"""The notes that leave nothing to do while a cause is known that must be cured first."""
ONLY_OF_A_FAILURE = (causes.chains.not_constrained,)
"""The notes on places and errors, of which a pass has none."""
UNEXAMINED = (
    causes.geometry.not_examined,
    causes.geometry.centring_not_examined,
    causes.geometry.parts_unknown,
)


class Alike(NamedTuple):
    """Findings of several rows that say the same."""

    representative: Finding
    """The one whose words are printed for them all."""
    rows: list[str]
    """That of the representative comes first."""


@dataclass(frozen=True)
class Diagnosis:
    """Why a check did not pass."""

    finding: Finding
    """The finding that most likely lies behind the others."""
    chains: tuple[str, ...] = ()
    """The chains that are at fault, the worst first. It is empty if none stands apart."""
    changes: tuple[Change, ...] = ()
    """It is empty unless the first change cures the finding."""
    of_rows: tuple[Alike, ...] = ()
    """All that stands in the rows of the Stein test, each told once."""

    @property
    def first_change(self) -> Change | None:
        """The change that cures the finding, if one is known."""
        return self.changes[0] if self.changes else None

    @property
    def cause(self) -> str:
        """The name of what the first change cures, or else that of the finding's cause."""
        change = self.first_change
        if isinstance(change, AlreadyTried):
            change = change.tried
        return (change.cause if change else "") or self.finding.cause.name

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the cause is about."""
        return (self.changes[0] if self.changes else self.finding).variables

    @property
    def explains_divergences(self) -> bool:
        """Whether the cause is one that leaves no reason to ask for a funnel's unvisited mass."""
        return isinstance(self.first_change, KeepValid | ProperPrior | StartAllInMode)

    def makes_moot(self, note: Finding) -> bool:
        """Tell whether a note is only about a symptom of the cause, or about draws that must go."""
        change = self.first_change
        if isinstance(change, StartAllInMode) and note.cause is causes.chains.chains_dropped:
            return True
        is_known = change is not None and not isinstance(change, MoreDraws)
        return (is_known or self.finding.cause in CERTAIN_MODES) and note.cause in SYMPTOMS

    def is_cured(self, finding: Finding) -> bool:
        """Tell whether the first change bears on a finding."""
        return bool(self.changes) and finding.meaning.rank in self.changes[0].cures


def diagnose(evidence: Evidence, findings: Sequence[Finding], limits: Limits) -> Diagnosis | None:
    """Choose what best explains the findings that stand; None if there are none."""
    standing = [finding for finding in unwrapped(findings) if finding.stands]
    if not standing:
        return None
    changes = changes_to_make(evidence, limits)
    if changes and changes[0].needs_nuts and not evidence.run.is_hamiltonian:
        changes = ()
    if changes and _only_speeds_up(changes[0], evidence):
        changes = ()
    # Each mode has a step of its own, and no warm-up takes a chain out of one.
    # But chains that never arrived only look like modes, whose masses then cannot be measured.
    is_in_modes = any(f.cause in CERTAIN_MODES and f.verdict == "fail" for f in standing)
    if is_in_modes and changes and isinstance(changes[0], LongerWarmUp):
        changes = ()
    is_biased = not evidence.run.is_hamiltonian and not _stalls_explain_mismatches(standing)

    def precedence(finding: Finding) -> tuple[int, int, int]:
        # HMC has no bias of its own, but that of another sampler explains a tail that it missed.
        if is_biased and finding.meaning.rank is Rank.MISMATCH:
            return Rank.GEOMETRY, -1, 0
        # A chain that lingers on a ridge looks like a mode.
        if changes and changes[0].needs_nuts and finding.cause is causes.regions.too_few_switches:
            return Rank.MISMATCH, 1, 0
        # A chain that fell into the best mode after its warm-up has too long a step to move there.
        is_frozen = finding.cause is causes.chains.frozen
        if is_in_modes and is_frozen and finding.row in evidence.run.in_best_mode:
            return Rank.SYMPTOM, 0, 0
        return finding.meaning.rank, 0, finding.meaning.order

    # The findings that the first change cures come first, if its cause lies behind the others.
    cured_ranks = changes[0].cures if changes else ()
    cured = [finding for finding in standing if finding.meaning.rank in cured_ranks]
    has_bias = is_biased and any(finding.meaning.rank is Rank.MISMATCH for finding in standing)
    is_root = cured and not has_bias and _explains_all(evidence, changes[0], standing)
    cause = min(cured if is_root else standing, key=precedence).cause

    of_the_cause = [finding for finding in standing if finding.cause is cause]
    lead = _representative(of_the_cause)
    return Diagnosis(
        finding=lead,
        chains=tuple(str(finding.row) for finding in _apart(of_the_cause)),
        changes=changes if lead.meaning.rank in cured_ranks else (),
        of_rows=_told_once([finding for finding in standing if finding.row]),
    )


def _only_speeds_up(change: Change, evidence: Evidence) -> bool:
    """Tell whether centring is predicted to gain little, in a run that mixes well already."""
    is_small = isinstance(change, Centre) and change.gain < LEAST_GAIN_OF_A_CAUSE
    return is_small and not evidence.slow_variables


def _explains_all(evidence: Evidence, change: Change, standing: Sequence[Finding]) -> bool:
    """Tell whether a change's cause lies behind findings that would otherwise come before it."""
    if isinstance(change, Fault) or (evidence.run.failed_warm_ups and change.needs_nuts):
        return True
    # A chain that froze in a funnel's neck diverges again and again, or else is only rejected. Then
    # the other chains show that the steps are too long for the neck, since they never reach it.
    diverges = evidence.divergence_count > evidence.length * FROZEN_DIVERGENCES
    is_unvisited = any(finding.cause is causes.geometry.unvisited_tail for finding in standing)
    is_in_neck = change.cause == "funnel" and (diverges or is_unvisited)

    def is_explained(finding: Finding) -> bool:
        if finding.meaning.rank in (*change.cures, Rank.SYMPTOM):
            return True
        if finding.cause is causes.chains.frozen:
            return is_in_neck
        if finding.cause is causes.mismatch.mismatch and isinstance(change, ChangeOfForm):
            slow = evidence.slow_variables.intersection(change.variables)
            # Many small errors with no one culprit lie in the slow variables too.
            return not slow.isdisjoint(finding.variables or slow)
        return False

    return all(map(is_explained, standing))


def rewriting_may_help(evidence: Evidence, diagnosis: Diagnosis | None) -> bool:
    """Tell whether NUTS failed for a cause that another form of the effects can bear on."""
    if diagnosis is None or not evidence.run.is_hamiltonian or not has_a_shape_to_improve(evidence):
        return False
    return diagnosis.finding.meaning.rank in OF_THE_SHAPE


def lacks_a_cause(diagnosis: Diagnosis | None) -> bool:
    """Tell whether only a symptom leads: divergences or slow mixing, with no cure and no neck."""
    if diagnosis is None or diagnosis.changes:
        return False
    is_of_the_shape = diagnosis.finding.meaning.rank in OF_THE_SHAPE
    return is_of_the_shape and diagnosis.finding.cause is not causes.geometry.unvisited_tail


def with_the_plan(diagnosis: Diagnosis, evidence: Evidence) -> Diagnosis:
    """Fit the cure to the plan. Blame the form, if nothing else is and another would gain much."""
    rewriting = evidence.rewriting
    would_gain = rewriting and rewriting.gain >= LEAST_GAIN_OF_A_REWRITING
    if rewriting and would_gain and lacks_a_cause(diagnosis) and evidence.run.is_hamiltonian:
        return replace(diagnosis, changes=(rewriting,))
    return replace(diagnosis, changes=as_planned(diagnosis.changes, evidence))


def as_planned(changes: Sequence[Change], evidence: Evidence) -> tuple[Change, ...]:
    """Keep the call of `reparametrize` as a funnel's cure only if the plan rewrites that funnel.

    The call takes the place of all changes that would follow it, and so ends the list.
    """
    rewriting = evidence.rewriting
    kept: list[Change] = []
    for change in changes:
        if not isinstance(change, RewriteFunnel):
            kept.append(change)
        elif rewriting and not set(change.subjects).isdisjoint(rewriting.subjects):
            return (*kept, replace(change, gain=rewriting.gain))
        else:
            kept.append(_smaller_steps_for(change, evidence))
    return tuple(kept)


def _smaller_steps_for(funnel: RewriteFunnel, evidence: Evidence) -> Change:
    return SmallerStepsInstead(
        subjects=funnel.subjects,
        variables=funnel.variables,
        gain=math.nan,
        pictures=funnel.pictures,
        scales=funnel.scales,
        were_small=evidence.run.has_small_steps,
        funnel=funnel,
    )


def worth_telling(findings: Sequence[Finding], diagnosis: Diagnosis | None) -> list[Finding]:
    """Choose the notes that leave a user something to do or to allow for."""
    notes = [finding for finding in findings if finding.verdict == "pass"]
    notes = [note for note in notes if note.cause is not causes.regions.shorter_hunt]
    if diagnosis is None:
        return [note for note in notes if note.cause not in ONLY_OF_A_FAILURE]
    return [note for note in notes if not diagnosis.makes_moot(note)]


def diagnosis_notes(evidence: Evidence, diagnosis: Diagnosis | None) -> list[Finding]:
    """Note a failed warm-up that another cause explains, and what a vague cause may have missed."""
    if diagnosis is None or evidence.geometry is None:
        return []
    change = diagnosis.first_change
    notes = []
    if evidence.run.failed_warm_ups and not isinstance(change, LongerWarmUp):
        notes.append(causes.geometry.small_steps(evidence.run.failed_warm_ups))
    is_vague = change is None or isinstance(change, MoreDraws | DenseMass)
    if is_vague and diagnosis.finding.meaning.rank in OF_THE_SHAPE:
        notes += [gap for gap in evidence.geometry.gaps if gap.cause in UNEXAMINED]
    return notes


def _stalls_explain_mismatches(standing: Sequence[Finding]) -> bool:
    """Tell whether every row with a mismatch has certainly stalled, which is enough to make one."""
    stalled = {f.row for f in standing if (f.cause, f.verdict) == (causes.geometry.stalled, "fail")}
    return all(f.row in stalled for f in standing if f.cause is causes.mismatch.mismatch)


def _of_the_pool(alike: Sequence[Finding]) -> Finding | None:
    return next((finding for finding in alike if finding.row in (POOLED, None)), None)


def _apart(alike: Sequence[Finding]) -> list[Finding]:
    """Among findings of one cause, give those of the chains that stand apart, the worst first."""
    pooled = _of_the_pool(alike)
    of_chains = [finding for finding in alike if finding.row not in (POOLED, None)]
    apart = [finding for finding in of_chains if _stands_apart(finding, pooled)]
    return sorted(apart, key=lambda finding: (finding.count or 0, _size(finding)), reverse=True)


def _representative(alike: Sequence[Finding]) -> Finding:
    """Choose among findings of one cause: the worst chain that stands apart, or else the pool."""
    if apart := _apart(alike):
        return apart[0]
    pooled = _of_the_pool(alike)
    assert pooled is not None  # Without one, every chain stands apart.
    return pooled


def _told_once(of_rows: Sequence[Finding]) -> tuple[Alike, ...]:
    """Group the findings that have one cause and one subject."""
    first_pooled = {f.cause: f for f in reversed(of_rows) if f.row == POOLED}
    groups: dict[tuple[object, ...], list[Finding]] = {}
    for finding in of_rows:
        pooled = first_pooled.get(finding.cause)
        told_as = pooled if pooled and not _stands_apart(finding, pooled) else finding
        subject = (finding.cause, told_as.parameter, told_as.mode, told_as.way)
        groups.setdefault(subject, []).append(finding)
    told = []
    for alike in groups.values():
        representative = _representative(alike)
        rows = dict.fromkeys(str(finding.row) for finding in (representative, *alike))
        told.append(Alike(representative, list(rows)))
    return tuple(told)


def _stands_apart(of_chain: Finding, pooled: Finding | None) -> bool:
    """Tell whether a chain's finding says more than that of the pooled draws."""
    if pooled is None or of_chain.cause is causes.geometry.stalled or of_chain.chain is not None:
        return True
    has_figures = of_chain.fault == "parameter"
    return has_figures and _size(of_chain) > WORSE_THAN_POOLED * _size(pooled)


def _size(finding: Finding) -> float:
    size = float(error_size(np.array(finding.mean_error), np.array(finding.sd_ratio)))
    return math.inf if math.isnan(size) else size
