"""The errors of a model's variables on their own scale."""

import numpy as np

from arviz_nksd.adapters.constrained import constrained_layouts, constrained_values
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.selection import chosen_elements, match_names, require_dims
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates.errors import draw_moments, measured_errors
from arviz_nksd.core.mcmc.short_chains import Reference
from arviz_nksd.diagnostics.measurement import Measured, Measurement
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

MOST_MOVES = 256
"""Of the exact chains, to be constrained. More would add little precision, and take more memory."""


def constrained_errors(measurement: Measurement, request: Request) -> tuple[list[str], Measured]:
    """Label and measure the elements that `request` chooses, for the pooled draws."""
    scored, coords = measurement.scored, request.coords or {}
    if (model := scored.model) is None:
        raise NKSDError(
            "constrained=True needs the model: stored scores say nothing of transforms or "
            "Deterministics. Pass the model, or leave constrained out."
        )
    points = scored.excerpt().points
    layouts = constrained_layouts(model, scored.trace, points[0, 0])
    require_dims(coords, scored.trace.sample_dims, layouts.values())
    names = match_names(list(layouts), request.var_names, request.filter_vars)
    elements = {name: chosen_elements(layouts[name], coords) for name in names}
    labels = [layouts[name].label(name, i) for name in names for i in elements[name]]
    if not labels:
        raise NKSDError("var_names and coords leave no variable.")
    starts = np.cumsum([0, *(layouts[name].size for name in names)])
    columns = np.hstack(
        [start + own for start, own in zip(starts, elements.values(), strict=False)]
    )

    def constrain(points: Floats) -> Floats:
        values = constrained_values(model, np.concatenate(points), names)
        return values[:, columns].reshape(*points.shape[:2], -1)

    values, settled = constrain(points), measurement.reference().settled
    unscored = Sample(values, np.zeros_like(values), np.zeros(values.shape[:2], dtype=np.int8))
    states = measurement.chains.points
    reference = Reference(constrain(states[:: -(-len(states) // MOST_MOVES)]))
    estimates = measured_errors(draw_moments(measure_moments(unscored), -1), reference, settled)
    return labels, Measured(estimates, measurement.doubts(estimates))
