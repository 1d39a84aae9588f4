"""Points of a model in the terms that users know: its own variables, on their own scale."""

from collections.abc import Collection

import numpy as np

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, as_floats

POINTS_PER_CALL = 500
"""More would save calls, but a Deterministic can be as large as the data at every point."""


def constrained_layouts(model: Model, trace: Trace, point: Floats) -> dict[str, Layout]:
    """Lay out the free variables and what is derived from them, given any one valid `point`.

    Where the model declares no labels, those of the trace are used.
    """
    layouts = {}
    for name, values in model.constrain(point[None]).items():
        layout = model.layout(name, values.shape[1:])
        if name in trace.data:
            stored = trace.data[name]
            if Layout.of(stored, trace.sample_dims).size == layout.size:
                layout = Layout.of(arrange(stored, layout, trace.sample_dims), trace.sample_dims)
        layouts[name] = layout
    return layouts


def constrained_values(model: Model, points: Floats, names: Collection[str]) -> Floats:
    """Give the elements of the variables called `names`, side by side: (point, element)."""
    parts = []
    for start in range(0, len(points), POINTS_PER_CALL):
        values = model.constrain(points[start : start + POINTS_PER_CALL])
        parts.append(np.hstack([values[name].reshape(len(values[name]), -1) for name in names]))
    return np.vstack(parts)


GRID = 512
"""Values at which a transform is evaluated. Between them it is interpolated."""


def in_own_terms(scored: ScoredTrace, points: Floats, column: int) -> tuple[str, Floats]:
    """Name a coordinate and give its values, on the variable's own scale if there is a model.

    Where a transform changes the shape, the element that differs most among `points` stands in.
    """
    variable, element = scored.locate_column(column)
    if variable.value_name == variable.name or scored.model is None:
        return variable.spoken(element, beside_value=True), points[:, column]
    layout = constrained_layouts(scored.model, scored.trace, points[0]).get(variable.name)
    if layout is None:
        return variable.spoken(element, beside_value=True), points[:, column]
    values = scored.model.constrain(points)[variable.name].reshape(len(points), -1)
    if layout.shape != variable.layout.shape:
        rise = values[points[:, column].argmax()] - values[points[:, column].argmin()]
        element = int(np.nan_to_num(rise).argmax())
    return variable.own_label(layout, element), values[:, element]


def as_in_the_trace(scored: ScoredTrace, position: int, chain: int, draw: int) -> dict[str, float]:
    """Give one coordinate of one draw as the user has it; empty if they have no such value."""
    variable, element = scored.locate(position)
    trace = scored.trace
    if variable.name not in trace.data or trace.is_unconstrained:
        return {}
    array = trace.data[variable.name]
    layout = Layout.of(array, trace.sample_dims)
    if set(layout.dims) == set(variable.layout.dims):
        layout = variable.layout
    element = min(element, layout.size - 1)
    value = as_floats(trace.values(array, layout)[chain, draw, element : element + 1]).item()
    return {variable.own_label(layout, element): value}


def on_an_axis(scored: ScoredTrace, column: int, values: Floats) -> tuple[str, Floats]:
    """Name a coordinate, and undo a transform that has no familiar name.

    That takes the model, and a transform that depends on no other coordinate.
    """
    variable, element = scored.locate_column(column)
    name = variable.spoken(element, beside_value=True)
    finite = values[np.isfinite(values)]
    if name == variable.spoken(element) or scored.model is None or not finite.size:
        return name, values
    assert scored.points is not None
    grid = np.linspace(finite.min(), finite.max(), GRID)
    # The grid is constrained twice, with other values of the other coordinates. Both must agree.
    points = np.tile(np.nan_to_num(as_floats(scored.points[0, 0])), (2, GRID, 1))
    points[1, :, : scored.model.dim] += 1
    points[:, :, column] = grid
    constrained_name, constrained = in_own_terms(scored, np.concatenate(points), column)
    if not np.allclose(constrained[:GRID], constrained[GRID:], atol=0):
        return name, values
    return constrained_name, np.interp(values, grid, constrained[:GRID])
