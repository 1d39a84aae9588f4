"""All that the pictures of a test show."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.api.assessment import Assessment, assess
from arviz_nksd.api.options import Options
from arviz_nksd.api.trajectory import curves_dataset
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.faults import Fault
from arviz_nksd.evidence.curves import SHORTEST_CURVE, gather_curves
from arviz_nksd.evidence.gather import Needs, gather
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.evidence.views import (
    Marginal,
    ModelView,
    Pair,
    TraceView,
    columns_named,
    trace_view,
)
from arviz_nksd.values import POOLED, Evidence, Regions

__all__ = ["Marginal", "Pair", "Pictures", "judged_test", "pictures"]


class Pictures(NamedTuple):
    """What `plot_diagnosis` draws."""

    trajectory: xr.Dataset | None
    """None if there are no usable scores, or too few for a band."""
    trace: TraceView
    at_fault: bool
    """Whether the diagnosis names the coordinate of `trace`. If not, it is the slowest."""
    against_model: Marginal | Pair | None


def judged_test(idata: Any, model: Any, alpha: float, **options: Unpack[Options]) -> Assessment:
    """Run the test of `summary`, without measuring the errors behind a mismatch."""
    return assess(idata, model, Request(**options), Needs(Settings(alpha), errors="never"))


def pictures(found: Assessment) -> Pictures:
    """Gather the pictures of what a check found to be at fault."""
    scored, evidence, test = found.scored, found.evidence, found.needs.test
    assert test is not None
    finding = found.diagnosis and found.diagnosis.finding
    columns = _columns(scored, evidence, finding) if finding else []
    fault = (
        next((c for c in found.diagnosis.changes[:1] if isinstance(c, Fault)), None)
        if found.diagnosis
        else None
    )
    columns = (fault and columns_named(scored, [*fault.subjects, *fault.variables])[:1]) or columns
    # A stall or a broken draw is named by its place among all draws, whatever their weights.
    is_placed = finding and {"chain", "count"} <= set(finding.facts)
    in_order = scored.unthinned if is_placed and scored.unthinned else scored
    return Pictures(
        trajectory=_trajectory(scored, found.request, test.alpha),
        trace=trace_view(in_order, columns[0] if columns else evidence.variables.slowest),
        at_fault=bool(columns),
        against_model=_against_model(found, finding, columns)
        if finding and columns and not fault
        else None,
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
        if finding.cause is causes.geometry.unvisited_tail and (curve := regions.tails[0].curve):
            return [curve.column]
        if "mode" in facts:
            return [regions.record.modes[regions.modes[facts["mode"]].members[0]].columns[0]]
    names = [*facts.get("parameters", [facts.get("parameter", "")]), *finding.variables]
    return columns_named(scored, names)[: 2 if facts.get("fault") == "correlation" else 1]


def _model_has_changed(scored: ScoredTrace) -> bool:
    """Tell whether the model gives another density now, as after ``pm.set_data``."""
    if scored.model is None:
        return False
    draws = scored.excerpt().flat()
    some = draws[np.flatnonzero(np.isfinite(draws.log_density))[:1]]
    return not np.allclose(scored.model.evaluate(some.points).log_density, some.log_density)


def _against_model(
    found: Assessment, finding: Finding, columns: list[int]
) -> Marginal | Pair | None:
    """Choose the picture that suits a finding; None if it says nothing of the model."""
    evidence, row, fault = found.evidence, finding.row or POOLED, finding.facts.get("fault")
    needs_errors = finding.cause in (causes.mismatch.mismatch, causes.geometry.stalled)
    if needs_errors and _model_has_changed(found.scored):
        return None
    if needs_errors and row not in evidence.errors.rows:  # A report has no use for these.
        needs = Needs(found.needs.test, found.needs.search, errors="of mismatches and stalls")
        evidence = replace(evidence, errors=gather(found.scored, needs, found.request).errors)
    view = ModelView(found.scored, evidence, row, columns, found.request.streams)
    if fault == "correlation":
        return view.pair(finding.facts["in_posterior"])
    if needs_errors:
        return view.measured(by_shape=fault in ("shape", "shapes"))
    regions = evidence.regions
    if not isinstance(regions, Regions) or finding.cause is causes.regions.modes_not_weighed:
        return None
    if finding.cause is causes.geometry.unvisited_tail:
        return view.tail(regions)
    return view.modes(regions) if "mode" in finding.facts else None
