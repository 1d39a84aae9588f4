"""The one way from a user's request to an assessment: load, gather, judge and diagnose."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import require_dims
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.evidence.gather import Needs, gather
from arviz_nksd.explain.geometry import find_geometry, gross_direction, start_in_mode
from arviz_nksd.values import Evidence, Regions
from arviz_nksd.verdict.chains import accepted_chains
from arviz_nksd.verdict.diagnosis import Diagnosis, diagnose, diagnosis_notes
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
        needs = needs if self.limits.tolerance else replace(needs, errors="never")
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
        return Assessment(request, needs, limits, source, evidence, findings, diagnosis)
    if needs.geometry == "always" or verdict_of(findings) != "pass":
        evidence = replace(evidence, geometry=(geometry := find_geometry(source, evidence)))
        if any(gap.cause is causes.geometry.dense_mass_in_use for gap in geometry.gaps):
            evidence = replace(
                evidence, run=replace(evidence.run, mass=evidence.run.mass or "dense")
            )
    diagnosis = diagnose(evidence, findings, limits)
    if diagnosis and diagnosis.cause == causes.regions.missed_mode.name:
        assert isinstance(evidence.regions, Regions)
        starts = start_in_mode(source, evidence.regions, diagnosis.finding.facts["mode"])
        diagnosis = replace(diagnosis, changes=starts)
    findings += diagnosis_notes(evidence, diagnosis)
    is_explained = diagnosis and evidence.has_sampling_trouble
    if not is_explained and (wide := gross_direction(source, evidence)):
        note = causes.geometry.wide_direction(wide.variables, wide.likeliest_cause())
        findings.append(note.about(wide.variables))
    return Assessment(request, needs, limits, source, evidence, findings, diagnosis)
