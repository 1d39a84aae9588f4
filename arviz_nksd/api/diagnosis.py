"""All that the pictures of a test show."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import xarray as xr

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.api.options import Options, needs_of
from arviz_nksd.api.trajectory import curves_dataset
from arviz_nksd.evidence.curves import SHORTEST_CURVE, gather_curves
from arviz_nksd.evidence.gather import Needs, gather
from arviz_nksd.evidence.geometry import find_geometry
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.evidence.values import Change, Evidence, Regions
from arviz_nksd.evidence.views import (
    Marginal,
    ModelView,
    Pair,
    TraceView,
    columns_named,
    trace_view,
)
from arviz_nksd.reporting.diagnosis import Culprit, find_culprit
from arviz_nksd.verdict.advice import explain
from arviz_nksd.verdict.findings import Finding, verdict_of
from arviz_nksd.verdict.judge import USUAL_LIMITS, judge

__all__ = ["Diagnosis", "Marginal", "Pair", "diagnosis", "judged_test"]


class Diagnosis(NamedTuple):
    """What `plot_diagnosis` draws."""

    evidence: Evidence
    findings: list[Finding]
    """Those of `check`, at its default limits."""
    culprit: Culprit
    trajectory: xr.Dataset | None
    """None if there are no usable scores, or too few for a band."""
    trace: TraceView
    at_fault: bool
    """Whether the culprit's finding names the coordinate of `trace`. If not, it is the slowest."""
    against_model: Marginal | Pair | None
    change: Change | None
    """That `check` would advise first."""


def judged_test(
    idata: Any, model: Any, alpha: float, **options: Unpack[Options]
) -> tuple[Evidence, list[Finding]]:
    """Run the test of `summary`, without measuring the errors behind a mismatch."""
    request, needs = Request(**options), Needs(Settings(alpha), errors="never")
    evidence = gather(request.load(idata, model), needs, request)
    return evidence, judge(evidence)


def diagnosis(
    idata: Any, model: Any, alpha: float, search: int, **options: Unpack[Options]
) -> Diagnosis:
    """Judge as `check` does, and gather the pictures of what is at fault."""
    request, needs = Request(**options), needs_of(USUAL_LIMITS, Settings(alpha), search)
    scored = request.load(idata, model)
    evidence = gather(scored, replace(needs, errors="of mismatches and stalls"), request)
    findings = judge(evidence, USUAL_LIMITS)
    if verdict_of(findings) != "pass":
        evidence = replace(evidence, geometry=find_geometry(scored, evidence.faults))
    culprit, why = find_culprit(evidence, findings), explain(evidence, findings, USUAL_LIMITS)
    columns = _columns(scored, evidence, culprit.finding) if culprit.finding else []
    view = ModelView(scored, evidence, culprit.row, columns, request.streams)
    return Diagnosis(
        evidence=evidence,
        findings=findings,
        culprit=culprit,
        trajectory=_trajectory(scored, request, alpha),
        trace=trace_view(scored, columns[0] if columns else evidence.variables.slowest),
        at_fault=bool(columns),
        against_model=_against_model(view, culprit.finding)
        if culprit.finding and columns
        else None,
        change=why.changes[0] if why and why.changes else None,
    )


def _trajectory(scored: ScoredTrace, request: Request, alpha: float) -> xr.Dataset | None:
    if not len(scored.columns) or scored.defects or scored.trace.length < SHORTEST_CURVE:
        return None
    curves = gather_curves(scored, request.streams, alpha, reverse=False)
    if all(curves.gaps.values()):  # With no band they would mislead.
        return None
    return curves_dataset(curves, alpha, reverse=False, warmup_draws=0)


def _columns(scored: ScoredTrace, evidence: Evidence, finding: Finding) -> list[int]:
    """Give the coordinate that a finding is about: two for a correlation, or none."""
    facts, regions = finding.facts, evidence.regions
    if isinstance(regions, Regions):
        if finding.cause == "unvisited tail" and (curve := regions.tails[0].curve):
            return [curve.column]
        if "mode" in facts:
            return [regions.record.modes[regions.modes[facts["mode"]].members[0]].columns[0]]
    names = facts.get("parameters") or facts.get("variables") or [facts.get("parameter", "")]
    return columns_named(scored, names)[: 2 if facts.get("fault") == "correlation" else 1]


def _against_model(view: ModelView, finding: Finding) -> Marginal | Pair | None:
    """Choose the picture that suits a finding; None if it says nothing of the model."""
    fault, regions = finding.facts.get("fault"), view.evidence.regions
    if fault == "correlation":
        return view.pair(finding.facts["in_posterior"])
    if finding.cause in ("mismatch", "stalled"):
        return view.measured(by_shape=fault in ("shape", "shapes"))
    if not isinstance(regions, Regions) or finding.cause == "modes not weighed":
        return None
    if finding.cause == "unvisited tail":
        return view.tail(regions)
    return view.modes(regions) if "mode" in finding.facts else None
