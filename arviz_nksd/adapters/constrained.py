"""Points of a model in the terms that users know: the rows of ``az.summary``."""

from collections.abc import Collection

import numpy as np

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.types import Floats

POINTS_PER_CALL = 500
"""More would save calls, but a Deterministic can be as large as the data at every point."""


def constrained_layouts(model: Model, trace: Trace, point: Floats) -> dict[str, Layout]:
    """Lay out the free variables and what is derived from them, given any one valid `point`.

    Where the model declares no labels, those of the trace are used.
    """
    layouts = {}
    for name, values in model.constrain(point[None]).items():
        layouts[name] = layout = model.layout(name, values.shape[1:])
        if (
            name in trace.data
            and Layout.of(trace.data[name], trace.sample_dims).size == layout.size
        ):
            arranged = arrange(trace.data[name], layout, trace.sample_dims)
            layouts[name] = Layout.of(arranged, trace.sample_dims)
    return layouts


def constrained_values(model: Model, points: Floats, names: Collection[str]) -> Floats:
    """Give the elements of the variables called `names`, side by side: (point, element)."""
    parts = []
    for start in range(0, len(points), POINTS_PER_CALL):
        values = model.constrain(points[start : start + POINTS_PER_CALL])
        parts.append(np.hstack([values[name].reshape(len(values[name]), -1) for name in names]))
    return np.vstack(parts)
