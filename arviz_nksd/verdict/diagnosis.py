"""The one account of a failure: the cause that explains the others, and its cure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from arviz_nksd import causes
from arviz_nksd.causes.cause import POOLED, Finding, Rank
from arviz_nksd.causes.changes import Change, ChangeOfForm, DenseMass, MoreDraws
from arviz_nksd.causes.faults import Fault, LongerWarmUp
from arviz_nksd.values import Evidence, error_size
from arviz_nksd.verdict.advice import changes_to_make
from arviz_nksd.verdict.findings import Limits, unwrapped

WORSE_THAN_POOLED = 1.5
"""A chain's error must be this many times that of the pooled draws to be shown in their place.
Less would blame the chains that chance has pushed over the limit, when all share one bias."""
FROZEN_DIVERGENCES = 0.25
"""A funnel explains a frozen chain if the divergences come to this share of one chain's draws."""
UNEXAMINED = (
    causes.geometry.not_examined,
    causes.geometry.centring_not_examined,
    causes.geometry.parts_unknown,
)


class Alike(NamedTuple):
    """Findings of several rows that say the same."""

    speaker: Finding
    """The one that speaks for them all."""
    rows: list[str]
    """The speaker's comes first."""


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
        return self.changes[0].cause if self.changes else self.finding.cause.name

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the cause is about."""
        return (self.changes[0] if self.changes else self.finding).variables

    def is_cured(self, finding: Finding) -> bool:
        """Tell whether the first change bears on a finding."""
        return bool(self.changes) and finding.meaning.rank in self.changes[0].cures


def diagnose(evidence: Evidence, findings: Sequence[Finding], limits: Limits) -> Diagnosis | None:
    """Choose what best explains the findings that stand; None if there are none."""
    if not (standing := [finding for finding in unwrapped(findings) if finding.stands]):
        return None
    changes = changes_to_make(evidence, limits)
    if changes and changes[0].needs_nuts and not evidence.run.is_hamiltonian:
        changes = ()
    is_biased = not evidence.run.is_hamiltonian and not _stalls_explain_mismatches(standing)

    def precedence(finding: Finding) -> tuple[int, int, int]:
        # HMC has no bias of its own, but that of another sampler explains a tail that it missed.
        if is_biased and finding.meaning.rank is Rank.MISMATCH:
            return Rank.GEOMETRY, -1, 0
        # A chain that lingers on a ridge looks like a mode.
        if changes and changes[0].needs_nuts and finding.cause is causes.regions.too_few_switches:
            return Rank.MISMATCH, 1, 0
        return finding.meaning.rank, 0, finding.meaning.order

    has_bias = is_biased and any(f.meaning.rank is Rank.MISMATCH for f in standing)
    explained = [f for f in standing if changes and f.meaning.rank in changes[0].cures]
    is_root = explained and not has_bias and _explains_all(evidence, changes[0], standing)
    first = min(explained if is_root else standing, key=precedence)
    lead, apart = _speaker([finding for finding in standing if finding.cause is first.cause])
    cures = changes if changes and lead.meaning.rank in changes[0].cures else ()
    return Diagnosis(lead, apart, cures, _told_once([f for f in standing if f.row]))


def _explains_all(evidence: Evidence, change: Change, standing: Sequence[Finding]) -> bool:
    """Tell whether a change's cause lies behind findings that would otherwise come before it."""
    if isinstance(change, Fault) or (evidence.run.failed_warm_ups and change.needs_nuts):
        return True
    # A chain that froze in a funnel's neck diverges again and again, or else is only rejected. Then
    # the other chains show that the steps are too long for the neck, since they never reach it.
    diverges = evidence.divergence_count > evidence.length * FROZEN_DIVERGENCES
    is_unvisited = any(f.cause is causes.geometry.unvisited_tail for f in standing)
    is_in_neck = change.cause == "funnel" and (diverges or is_unvisited)
    slow = evidence.slow_variables & {*change.variables} if isinstance(change, ChangeOfForm) else ()
    return all(
        f.meaning.rank in (*change.cures, Rank.SYMPTOM)
        or (f.cause is causes.chains.frozen and is_in_neck)
        or (f.cause is causes.mismatch.mismatch and any(name in slow for name in f.variables))
        for f in standing
    )


def diagnosis_notes(evidence: Evidence, diagnosis: Diagnosis | None) -> list[Finding]:
    """Note a failed warm-up that another cause explains, and what a vague cause may have missed."""
    if diagnosis is None or evidence.geometry is None:
        return []
    failed, changes = evidence.run.failed_warm_ups, diagnosis.changes
    is_told = isinstance(diagnosis.first_change, LongerWarmUp)
    notes = [causes.geometry.small_steps(failed)] if failed and not is_told else []
    is_vague = all(isinstance(change, MoreDraws | DenseMass) for change in changes[:1])
    if is_vague and diagnosis.finding.meaning.rank in (Rank.GEOMETRY, Rank.LENGTH):
        notes += [gap for gap in evidence.geometry.gaps if gap.cause in UNEXAMINED]
    return notes


def _stalls_explain_mismatches(standing: Sequence[Finding]) -> bool:
    """Tell whether every row with a mismatch has certainly stalled, which is enough to make one."""
    stalled = {f.row for f in standing if (f.cause, f.verdict) == (causes.geometry.stalled, "fail")}
    return all(f.row in stalled for f in standing if f.cause is causes.mismatch.mismatch)


def _speaker(alike: Sequence[Finding]) -> tuple[Finding, tuple[str, ...]]:
    """Choose who speaks for findings of one cause: the worst chain that stands apart, or the pool.

    Also give the chains that stand apart, the worst first.
    """
    pooled = next((finding for finding in alike if finding.row in (POOLED, None)), None)
    apart = [f for f in alike if f.row not in (POOLED, None) and _stands_apart(f, pooled)]
    apart.sort(key=lambda f: (f.facts.get("count", 0), _size(f)), reverse=True)
    return apart[0] if apart or pooled is None else pooled, tuple(str(f.row) for f in apart)


def _told_once(of_rows: Sequence[Finding]) -> tuple[Alike, ...]:
    """Group the findings that have one cause and one subject."""
    pooled = {finding.cause: finding for finding in reversed(of_rows) if finding.row == POOLED}
    groups: dict[tuple[object, ...], list[Finding]] = {}
    for finding in of_rows:
        shared = pooled.get(finding.cause)
        facts = (shared if shared and not _stands_apart(finding, shared) else finding).facts
        subject = finding.cause, facts.get("parameter"), facts.get("mode"), facts.get("way")
        groups.setdefault(subject, []).append(finding)
    speakers = [(_speaker(alike)[0], alike) for alike in groups.values()]
    return tuple(
        Alike(first, list(dict.fromkeys(str(f.row) for f in (first, *alike))))
        for first, alike in speakers
    )


def _stands_apart(of_chain: Finding, pooled: Finding | None) -> bool:
    if pooled is None or of_chain.cause is causes.geometry.stalled or "chain" in of_chain.facts:
        return True
    has_figures = of_chain.facts.get("fault") == "parameter"
    return has_figures and _size(of_chain) > WORSE_THAN_POOLED * _size(pooled)


def _size(finding: Finding) -> float:
    size = float(error_size(finding.facts.get("mean_error", 0), finding.facts.get("sd_ratio", 1)))
    return math.inf if math.isnan(size) else size
