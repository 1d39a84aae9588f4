"""What an acceptance check adds from the tests by moves."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.adapters.moves import divergent_draws
from arviz_nksd.core.record import MATTERS
from arviz_nksd.core.statistics.unvisited_tail import Unvisited
from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.diagnostics.move_tests import tail_facts
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import as_floats

NEAR = 0.6
"""The mean rank of the divergent draws, towards a tail, at which they count as near it."""


def untested_regions(assessment: Assessment) -> tuple[Finding, ...]:
    """Note what the moves could not look for."""
    if not assessment.any_sound:
        return ()
    scored, record = assessment.scored, assessment.by_moves.explored.moves
    if record is None:
        return (Finding("pass", "no moves"),)
    if record.searched or not assessment.settings.search or not scored.variables:
        return ()
    if len(scored.all_variables) > len(scored.variables):
        why = "variables that have no score cannot climb"
    elif scored.model is None:
        why = "no hunt was stored"
    else:
        why = "too many parameters have no gradient, or there are too few draws"
    return (Finding("pass", "no hunt", {"why": why}),)


def with_unvisited_mass(divergences: Criterion, assessment: Assessment | None) -> Criterion:
    """Add to a count of divergences whether unvisited mass was found near them."""
    if not divergences.value:
        return divergences
    facts = {"unvisited": _unvisited(assessment) if assessment and assessment.any_sound else None}
    if divergences.verdict == "fail":
        [finding] = divergences.findings
        return replace(divergences, findings=(replace(finding, facts={**finding.facts, **facts}),))
    notes = (Finding("pass", "mass near divergences", facts),) if facts["unvisited"] else ()
    return replace(divergences, findings=notes)


def _unvisited(assessment: Assessment) -> dict[str, Any]:
    looked = assessment.by_moves.explored.moves is not None
    tails = [tail for tail in assessment.by_moves.tails if tail.mass.estimate >= MATTERS]
    near = [tail for tail in tails if _leaning(assessment, tail) >= NEAR]
    selected = len(assessment.scored.columns) < assessment.scored.whole.shape[2]
    worst = tail_facts((near or tails)[0]) if tails else None
    return {"tail": worst, "near": bool(near), "looked": looked, "selected": selected}


def _leaning(assessment: Assessment, found: Unvisited) -> float:
    scored = assessment.scored.chains(assessment.sound.positions)
    divergent = as_floats(divergent_draws(scored.trace)).ravel() > 0
    values = found.tail.side * as_floats(scored.whole.draws[:, :, found.tail.column])
    return float(np.mean(rankdata(values)[divergent])) / values.size if divergent.any() else 0.0
