"""The variables that steps test in place of their scores, and how well the steps can do that.

A step is a proposed Metropolis move from a draw, in one variable.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from arviz_nksd.adapters.models.interface import DISCRETE, MOVABLE
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.record import LocalMoves
from arviz_nksd.core.statistics.local_flows import SteppedSample
from arviz_nksd.evidence.health import UsableChains, model_defects
from arviz_nksd.values import Variables

LEAST_MOVES = 10
"""With fewer moves for each element of a variable, only what the elements share can be seen."""
IMMOVABLE = "no step from its draws is accepted"
CONSTANT = "it never changes, and steps show only that no nearby value is likely"
FEW_MOVES = "tested as a whole, with too few moves for each element"


def stepped_variables(scored: ScoredTrace) -> list[str]:
    """Name the selected variables that have no usable score, if steps can be had."""
    if scored.model is None and scored.moves is None:
        return []
    fixed = [name for name, why in scored.left_out.items() if why in MOVABLE]
    return [name for name in scored.spans if name in (*scored.defects, *fixed)]


def stepped_sample(scored: ScoredTrace, usable: UsableChains) -> SteppedSample | None:
    """Make the first pass over the coordinates that steps test; None if there are none."""
    names = stepped_variables(scored)
    if not names:
        return None
    parts = [
        scored.columns[scored.owned_by([name])]
        if name in scored.defects
        else np.arange(scored.spans[name].start, scored.spans[name].stop)
        for name in names
    ]
    columns = np.concatenate(parts)
    owners = np.repeat(range(len(parts)), list(map(len, parts)))
    discrete = np.array([scored.left_out.get(name) == DISCRETE for name in names])
    assert scored.points is not None
    values = scored.points[:, :, columns]
    sample = replace(scored.whole, draws=values, scores=np.zeros_like(values))
    moments = measure_moments(sample.chains(usable.positions))
    return SteppedSample(columns, discrete[owners], owners, moments)


def tested_variables(
    scored: ScoredTrace,
    usable: UsableChains | None,
    stepped: SteppedSample | None,
    steps: LocalMoves | None,
) -> Variables:
    """Sort the selected variables by the means that tested them."""
    names = stepped_variables(scored) if stepped else []
    weak = dict.fromkeys(names, "too few draws to move")
    if stepped is not None and steps is not None:
        weaknesses = {name: _weakness(stepped, i, steps) for i, name in enumerate(names)}
        weak = {name: why for name, why in weaknesses.items() if why}
    by_steps = tuple(name for name in names if weak.get(name) in (None, FEW_MOVES, CONSTANT))
    untestable = {name: why for name, why in scored.left_out.items() if name not in names}
    unused = dict.fromkeys(scored.unused, "not used by the log density")
    defects = [defect for defect in model_defects(scored) if set(defect.variables) - set(by_steps)]
    slowest = int(usable.landmarked.moments.draw_times.mean(axis=0).argmax()) if usable else 0
    variable, element = scored.screened.locate(slowest)
    return Variables(
        unselected=scored.whole.shape[2] - len(scored.columns),
        slowest=scored.spans[variable.name].start + element,
        by_scores=int((~scored.owned_by(names)).sum()),
        by_steps=by_steps,
        not_tested=untestable | weak | unused,
        defects=tuple(defects),
    )


def _weakness(stepped: SteppedSample, variable: int, steps: LocalMoves) -> str:
    """Say why the steps test the numbered variable poorly or not at all; empty if they do well."""
    in_variable = stepped.variables == variable
    log_ratios = steps.log_ratios[np.isin(steps.columns, stepped.columns[in_variable])]
    if not np.isfinite(log_ratios).any():
        return IMMOVABLE
    expected_acceptances = expit(log_ratios).sum()
    if expected_acceptances < 1:
        low, high = stepped.moments.draw_range
        varies = high.max(axis=0) > low.min(axis=0)
        return IMMOVABLE if varies[in_variable].any() else CONSTANT
    return FEW_MOVES if len(log_ratios) < LEAST_MOVES * in_variable.sum() else ""
