"""All that the pictures of a test show. It is gathered from the draws when they are asked for."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from arviz_nksd import causes
from arviz_nksd.adapters.centred import centred_intercepts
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
    centred: list[str]
    """The intercepts that are shown as Bambi samples them, and not as the trace has them."""


def judged_test(idata: Any, model: Any, alpha: float, **options: Unpack[Options]) -> Assessment:
    """Run the test of `summary`, without measuring the errors behind a mismatch."""
    return assess(idata, model, Request(**options), Needs(Settings(alpha), errors="never"))


def pictures(assessment: Assessment) -> Pictures:
    """Gather the pictures of what a check found to be at fault."""
    scored = assessment.scored
    evidence = assessment.evidence
    diagnosis = assessment.diagnosis
    assert assessment.needs.test is not None
    trajectory = _trajectory(scored, assessment.request, assessment.needs.test.alpha)
    centred = centred_intercepts(scored)
    if diagnosis is None:
        slowest = trace_view(scored, evidence.variables.slowest)
        return Pictures(trajectory, slowest, at_fault=False, against_model=None, centred=centred)

    finding = diagnosis.finding
    change = diagnosis.first_change
    columns = _columns(scored, evidence, finding)
    against_model = None
    if isinstance(change, Fault):  # It has pictures of its own.
        columns = columns_named(scored, [*change.subjects, *change.variables])[:1] or columns
    elif columns:
        against_model = _against_model(assessment, finding, columns)

    # A stall or a broken draw is named by its place among all draws, whatever their weights.
    is_placed = finding.chain is not None and finding.count is not None
    in_order = scored.unthinned if is_placed and scored.unthinned else scored
    trace = trace_view(in_order, columns[0] if columns else evidence.variables.slowest)
    return Pictures(trajectory, trace, bool(columns), against_model, centred)


def _trajectory(scored: ScoredTrace, request: Request, alpha: float) -> xr.Dataset | None:
    if not len(scored.columns) or scored.defects or scored.trace.length < SHORTEST_CURVE:
        return None
    curves = gather_curves(scored, request.streams, alpha, reverse=False)
    if all(curves.gaps.values()):  # With no band they would mislead.
        return None
    return curves_dataset(curves, alpha, reverse=False, warmup_draws=0)


def _columns(scored: ScoredTrace, evidence: Evidence, finding: Finding) -> list[int]:
    """Give the coordinate that a finding is about: two for a correlation, or none."""
    regions = evidence.regions
    if isinstance(regions, Regions):
        if finding.cause is causes.geometry.unvisited_tail:
            curve = regions.tails[0].curve
            if curve:
                return [curve.column]
        if finding.mode is not None:
            first_image = regions.modes[finding.mode].members[0]
            return [regions.record.modes[first_image].columns[0]]
    count = 2 if finding.fault == "correlation" else 1
    return columns_named(scored, [*finding.parameters, *finding.variables])[:count]


def _model_has_changed(scored: ScoredTrace) -> bool:
    """Tell whether the model gives another density now, as after ``pm.set_data``."""
    if scored.model is None:
        return False
    draws = scored.excerpt().flat()
    some = draws[np.flatnonzero(np.isfinite(draws.log_density))[:1]]
    return not np.allclose(scored.model.evaluate(some.points).log_density, some.log_density)


def _against_model(
    assessment: Assessment, finding: Finding, columns: list[int]
) -> Marginal | Pair | None:
    """Choose the picture that suits a finding; None if it says nothing of the model."""
    evidence = assessment.evidence
    row = finding.row or POOLED
    needs_errors = finding.cause in (causes.mismatch.mismatch, causes.geometry.stalled)
    if needs_errors and _model_has_changed(assessment.scored):
        return None
    if needs_errors and row not in evidence.errors.rows:  # A report has no use for these.
        needs = Needs(
            assessment.needs.test, assessment.needs.search, errors="of mismatches and stalls"
        )
        evidence = replace(
            evidence, errors=gather(assessment.scored, needs, assessment.request).errors
        )
    view = ModelView(assessment.scored, evidence, row, columns, assessment.request.streams)
    if finding.fault == "correlation":
        assert finding.posterior_correlation is not None
        return view.pair(finding.posterior_correlation)
    if needs_errors:
        return view.measured(by_shape=finding.fault in ("shape", "shapes"))
    regions = evidence.regions
    if not isinstance(regions, Regions) or finding.cause is causes.regions.modes_not_weighed:
        return None
    if finding.cause is causes.geometry.unvisited_tail:
        return view.tail(regions)
    return view.modes(regions) if finding.mode is not None else None
