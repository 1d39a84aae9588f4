"""The one way from a user's request to an assessment: load, gather, judge, explain and plan."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import require_dims
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.causes.cause import Finding, Rank
from arviz_nksd.causes.changes import Reparametrize
from arviz_nksd.cure.rewriting import plan_rewriting, predicted_gain
from arviz_nksd.evidence.gather import Needs, gather
from arviz_nksd.explain.excerpt import attempt
from arviz_nksd.explain.geometry import find_geometry, gross_direction
from arviz_nksd.explain.starts import starts_for
from arviz_nksd.values import Evidence, Regions
from arviz_nksd.verdict.advice import has_a_shape_to_improve
from arviz_nksd.verdict.chains import accepted_chains
from arviz_nksd.verdict.diagnosis import (
    Diagnosis,
    as_planned,
    diagnose,
    diagnosis_notes,
    lacks_a_cause,
    rewriting_may_help,
    with_the_plan,
)
from arviz_nksd.verdict.divergences import how_much_they_matter
from arviz_nksd.verdict.findings import NO_LIMITS, Limits, verdict_of
from arviz_nksd.verdict.judge import judge


@dataclass(frozen=True, eq=False)
class Assessment:
    """What was asked, and all that was found."""

    request: Request
    needs: Needs
    limits: Limits
    source: Trace | ScoredTrace
    """The draws, which are scored unless only R-hat, ESS and divergences were asked for."""
    evidence: Evidence
    findings: list[Finding]
    diagnosis: Diagnosis | None
    """None for a pass."""
    plan: RewritingPlan | None = None
    """What `reparametrize` would do; None if there was no reason to ask, or no means."""

    @property
    def scored(self) -> ScoredTrace:
        """The draws and their scores."""
        assert isinstance(self.source, ScoredTrace)
        return self.source

    @property
    def chain_labels(self) -> dict[str, list[Any]]:
        """The user's labels of the chains that each row stands for."""
        trace = self.source.original if isinstance(self.source, ScoredTrace) else self.source
        labels = trace.sampled.chains.tolist()
        groups = [labels] if trace.kind.is_joined else [[label] for label in labels]
        return dict(zip(self.evidence.chains, groups, strict=True))

    def accepted(self) -> tuple[list[Any], list[Finding]]:
        """Give the labels of the chains that can be used, and any note on dropping the others."""
        rows, notes = accepted_chains(self.evidence, self.findings, self._pass_alone)
        labels = self.chain_labels
        return [label for row in rows for label in labels[row]], notes

    def _pass_alone(self, chains: list[str]) -> bool:
        """Judge some chains again, on the moves of all chains so that they cannot hide a mode."""
        if self.needs.superchains is not None:  # They would no longer be of one size.
            return False
        regions = self.evidence.regions
        moved = replace(self.scored, moves=regions.record if isinstance(regions, Regions) else None)
        rest = moved.chains(np.flatnonzero(np.isin(self.evidence.chains, chains)))
        needs = replace(self.needs, signs=False)
        if not self.limits.tolerance:
            needs = replace(needs, errors="never")
        return verdict_of(judge(gather(rest, needs, self.request), self.limits)) == "pass"


def assess(
    idata: Any, model: Any, request: Request, needs: Needs, limits: Limits = NO_LIMITS
) -> Assessment:
    """Gather the evidence that is needed, judge it, and explain any failure."""
    source = request.load(idata, model) if needs.scores else request.to_judge(idata)
    if isinstance(source, Trace):
        require_dims(request.coords or {}, known=map(str, source.data.dims))
    evidence = gather(source, needs, request)
    findings = judge(evidence, limits)
    if isinstance(source, Trace) or needs.geometry == "never":
        diagnosis = diagnose(evidence, findings, limits)
        if needs.geometry != "never":
            findings += how_much_they_matter(evidence, findings, diagnosis)
        return Assessment(request, needs, limits, source, evidence, findings, diagnosis)

    if needs.geometry == "always" or verdict_of(findings) != "pass":
        evidence = _with_geometry(source, evidence)
    diagnosis = _with_starts(source, evidence, diagnose(evidence, findings, limits))
    findings += diagnosis_notes(evidence, diagnosis)
    findings += how_much_they_matter(evidence, findings, diagnosis)
    findings += _wide_direction(source, evidence, diagnosis)
    return _with_plan(Assessment(request, needs, limits, source, evidence, findings, diagnosis))


def _with_geometry(scored: ScoredTrace, evidence: Evidence) -> Evidence:
    """Add what would make the posterior easier, and what that shows of the sampler's settings."""
    geometry = find_geometry(scored, evidence)
    run = evidence.run
    if any(gap.cause is causes.geometry.dense_mass_in_use for gap in geometry.gaps):
        run = replace(run, mass=run.mass or "dense")
    return replace(evidence, geometry=geometry, run=run)


def _with_starts(
    scored: ScoredTrace, evidence: Evidence, diagnosis: Diagnosis | None
) -> Diagnosis | None:
    """Give the diagnosis of modes its cure, which is to start the chains elsewhere."""
    if diagnosis is None or diagnosis.changes or diagnosis.finding.meaning.rank is not Rank.MODES:
        return diagnosis
    assert isinstance(evidence.regions, Regions)
    starts = starts_for(diagnosis.finding, scored, evidence.regions)
    return replace(diagnosis, changes=(starts,)) if starts else diagnosis


def _wide_direction(
    scored: ScoredTrace, evidence: Evidence, diagnosis: Diagnosis | None
) -> list[Finding]:
    """Note a gross lack of identification, unless the search for faults has covered that."""
    if diagnosis and evidence.has_sampling_trouble:
        return []
    fault = gross_direction(scored, evidence)
    if fault is None:
        return []
    note = causes.geometry.wide_direction(fault.variables, fault.likeliest_cause())
    return [note.about(fault.variables)]


def _with_plan(assessment: Assessment) -> Assessment:
    """Plan a rewriting, if one could help. Only advice, or a cause not found, pays for its gain."""
    scored = assessment.scored
    evidence = assessment.evidence
    is_advice = assessment.needs.geometry == "always"
    if is_advice:
        is_wanted = has_a_shape_to_improve(evidence)
    else:
        is_wanted = rewriting_may_help(evidence, assessment.diagnosis)
    if not is_wanted:
        return assessment

    # A model that cannot be copied still gets its verdict. `reparametrize` would raise the error.
    plan = attempt(plan_rewriting, scored, evidence, assessment.request.streams)
    if plan is not None and plan.changed:
        needs_gain = is_advice or lacks_a_cause(assessment.diagnosis)
        gain = attempt(predicted_gain, scored, evidence, plan) if needs_gain else None
        offer = Reparametrize(subjects=plan.changed, variables=plan.changed, gain=gain or math.nan)
        evidence = replace(evidence, rewriting=offer)

    assert evidence.geometry is not None
    geometry = replace(evidence.geometry, changes=as_planned(evidence.geometry.changes, evidence))
    diagnosis = assessment.diagnosis
    if diagnosis:
        diagnosis = with_the_plan(diagnosis, evidence)
    evidence = replace(evidence, geometry=geometry)
    return replace(assessment, evidence=evidence, diagnosis=diagnosis, plan=plan)
