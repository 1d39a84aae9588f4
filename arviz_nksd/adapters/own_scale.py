"""One unconstrained coordinate on the scale of its own variable, for showing it to the user."""

import numpy as np

from arviz_nksd.adapters.constrained import constrained_layouts
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.arrays import as_floats
from arviz_nksd.runtime.types import Floats

GRID = 512
"""Values at which a transform is evaluated. Between them it is interpolated."""


def in_own_terms(scored: ScoredTrace, points: Floats, column: int) -> tuple[str, Floats]:
    """Name a coordinate and give its values, on the variable's own scale if it has an element."""
    variable, element = scored.locate_column(column)
    if variable.value_name != variable.name and scored.model is not None:
        layout = constrained_layouts(scored.model, scored.trace, points[0])[variable.name]
        if layout.shape == variable.layout.shape:
            values = scored.model.constrain(points)[variable.name].reshape(len(points), -1)
            return layout.label(variable.name, element), values[:, element]
    return variable.spoken(element, beside_value=True), points[:, column]


def on_an_axis(scored: ScoredTrace, column: int, values: Floats) -> tuple[str, Floats]:
    """Name a coordinate, and undo a transform that has no familiar name.

    That takes the model, and a transform that depends on no other coordinate.
    """
    variable, element = scored.locate_column(column)
    name, finite = variable.spoken(element, beside_value=True), values[np.isfinite(values)]
    if name == variable.spoken(element) or scored.model is None or not finite.size:
        return name, values
    assert scored.points is not None
    grid = np.linspace(finite.min(), finite.max(), GRID)
    points = np.tile(np.nan_to_num(as_floats(scored.points[0, 0])), (2, GRID, 1))
    points[1, :, : scored.model.dim] += 1
    points[:, :, column] = grid
    own_name, own = in_own_terms(scored, np.concatenate(points), column)
    if not np.allclose(own[:GRID], own[GRID:], atol=0):
        return name, values
    return own_name, np.interp(values, grid, own[:GRID])
