"""All that one picture of a test shows."""

from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.moves import divergent_draws
from arviz_nksd.core.draws.sample import Status
from arviz_nksd.diagnostics.assessment import Assessment, assess
from arviz_nksd.diagnostics.check import classical_findings
from arviz_nksd.diagnostics.check_notes import untested_regions
from arviz_nksd.diagnostics.culprit import Culprit, find_culprit, other_faults, own_findings
from arviz_nksd.diagnostics.model_view import (
    Marginal,
    Pair,
    column_values,
    model_view,
)
from arviz_nksd.diagnostics.options import Options
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.diagnostics.trajectory import LEAST_DRAWS, scored_trajectory
from arviz_nksd.reporting.findings import Finding, Verdict
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, as_floats


class TraceView(NamedTuple):
    """One coordinate, draw by draw."""

    name: str
    draws: Ints
    """The labels of the draws."""
    values: Floats
    """(chain, draw)."""
    chains: list[str]
    marked: list[int]
    """The chains at fault."""
    stretch: tuple[int, int] | None
    """The first and last draw at which the first of those stood still."""
    divergent: Bools
    impossible: Bools
    """Both (chain, draw). The second marks draws that have zero density."""
    at_fault: bool
    """Whether the finding names the coordinate. If not, it is the slowest."""


class Tested(NamedTuple):
    """What the test covered."""

    chains: int
    length: int
    by_scores: int
    """Coordinates."""
    left_out: int
    """Coordinates that the user did not select."""
    by_steps: list[str]
    """Variables."""
    moved: bool
    """Whether modes and tails were tested."""
    searched: int
    alpha: float


class Diagnosis(NamedTuple):
    """What `plot_diagnosis` draws."""

    verdict: Verdict
    rows: list[str]
    """Those that have the verdict and the cause of `finding`; its own comes first."""
    finding: Finding | None
    other_faults: dict[str, list[str]]
    """The rows that have each other cause."""
    tested: Tested
    notes: list[Finding]
    """What a pass leaves open."""
    classical: list[Finding]
    """Of R-hat, ESS and divergences, at the defaults of `check`."""
    trajectory: xr.Dataset | None
    """None if there are no usable scores, or too few for a band."""
    trace: TraceView
    against_model: Marginal | Pair | None


def diagnosis(
    idata: Any, model: Any, alpha: float, search: int, **options: Unpack[Options]
) -> Diagnosis:
    """Run the Stein test of `check`, and gather the evidence for its verdict."""
    request = Request(**options)
    assessment = assess(idata, model, Settings(alpha, search=search), request)
    culprit, scored = find_culprit(assessment), assessment.scored
    notes = [f for f in own_findings(assessment.judgements[-1]) if f.verdict == "pass"]
    has_curves = (
        assessment.any_sound
        and len(scored.columns)
        and scored.trace.length >= LEAST_DRAWS
        and not scored.defects
    )
    curves = scored_trajectory(scored, assessment.rng, alpha) if has_curves else None
    if curves is not None and curves["upper"].isnull().all():  # With no band they would mislead.
        curves = None
    return Diagnosis(
        verdict="pass" if culprit.finding is None else culprit.finding.verdict,
        rows=[assessment.labels[row] for row in dict.fromkeys([culprit.row, *culprit.chains])],
        finding=culprit.finding,
        other_faults=other_faults(assessment, culprit),
        tested=_tested(assessment),
        notes=[*notes, *untested_regions(assessment)],
        classical=classical_findings(scored, request),
        against_model=model_view(assessment, culprit),
        trajectory=curves,
        trace=_trace_view(assessment, culprit),
    )


def _tested(assessment: Assessment) -> Tested:
    chains, length = len(assessment.sound.positions), assessment.scored.trace.length
    alpha, moves = assessment.settings.alpha, assessment.by_moves
    if not assessment.any_sound or assessment.no_p_values():
        return Tested(chains, length, 0, 0, [], moved=False, searched=0, alpha=alpha)
    by_scores, record = len(assessment.with_scores.columns), moves.explored.moves
    return Tested(
        chains=chains,
        length=length,
        by_scores=by_scores,
        left_out=assessment.scored.whole.shape[2] - len(assessment.scored.columns),
        by_steps=[name for name in moves.variables if name not in moves.not_tested],
        moved=record is not None and by_scores > 0,
        searched=0 if record is None else record.searched,
        alpha=alpha,
    )


def _trace_view(assessment: Assessment, culprit: Culprit) -> TraceView:
    scored = assessment.scored
    [column, *_] = culprit.columns or [_slowest_column(assessment)]
    name, values = on_an_axis(scored, column, column_values(scored, column))
    divergent = divergent_draws(scored.trace)
    facts = {} if culprit.finding is None else culprit.finding.facts
    return TraceView(
        name=name,
        draws=scored.trace.draw_numbers,
        values=values,
        chains=scored.chain_names,
        marked=sorted(culprit.chains, key=lambda chain: chain != culprit.row),
        stretch=(facts["first"], facts["last"]) if "first" in facts else None,
        divergent=np.zeros(values.shape, bool) if divergent is None else as_floats(divergent) > 0,
        impossible=as_floats(scored.whole.status) == Status.OUTSIDE_SUPPORT,
        at_fault=bool(culprit.columns),
    )


def _slowest_column(assessment: Assessment) -> int:
    """Give the coordinate under test that mixes worst, which is the one to look at by default."""
    position = 0
    if assessment.any_sound:
        position = int(assessment.sound.require().moments.draw_times.mean(axis=0).argmax())
    variable, element = assessment.screened.locate(position)
    return assessment.scored.spans[variable.name].start + element
