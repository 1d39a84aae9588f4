"""The variables that steps test in place of their scores, and how much hold the steps have."""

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
    if not (names := stepped_variables(scored)):
        return None
    parts = [
        scored.columns[scored.owned_by([name])]
        if name in scored.defects
        else np.arange(scored.spans[name].start, scored.spans[name].stop)
        for name in names
    ]
    columns, owners = np.concatenate(parts), np.repeat(range(len(parts)), list(map(len, parts)))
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
        weak = {name: why for i, name in enumerate(names) if (why := _weakness(stepped, i, steps))}
    by_steps = tuple(name for name in names if weak.get(name, FEW_MOVES) in (FEW_MOVES, CONSTANT))
    no_means = {name: why for name, why in scored.left_out.items() if name not in names}
    slowest = int(usable.landmarked.moments.draw_times.mean(axis=0).argmax()) if usable else 0
    variable, element = scored.screened.locate(slowest)
    return Variables(
        unselected=scored.whole.shape[2] - len(scored.columns),
        slowest=scored.spans[variable.name].start + element,
        by_scores=int((~scored.owned_by(names)).sum()),
        by_steps=by_steps,
        not_tested=no_means | weak | dict.fromkeys(scored.unused, "not used by the log density"),
        defects=tuple(d for d in model_defects(scored) if set(d.facts["variables"]) - {*by_steps}),
    )


def _weakness(stepped: SteppedSample, variable: int, steps: LocalMoves) -> str:
    """Say why the steps have little or no hold on the numbered variable; empty if they have."""
    is_its = stepped.variables == variable
    log_ratios = steps.log_ratios[np.isin(steps.columns, stepped.columns[is_its])]
    if not np.isfinite(log_ratios).any():
        return IMMOVABLE
    if expit(log_ratios).sum() < 1:
        low, high = stepped.moments.draw_range
        return IMMOVABLE if (high.max(axis=0) > low.min(axis=0))[is_its].any() else CONSTANT
    return FEW_MOVES if len(log_ratios) < LEAST_MOVES * is_its.sum() else ""
