"""A log density that can be asked about any points."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from arviz_nksd.runtime.types import Floats


class Evaluation(NamedTuple):
    """A density at a batch of points. Outside its support the log density is minus infinity."""

    log_density: Floats
    """(point,), up to a constant, with the Jacobians of all transforms."""
    gradient: Floats
    """(point, dim), for the leading coordinates. Those after them are held fixed."""


Target: TypeAlias = Callable[[Floats], Evaluation]
"""Takes unconstrained points shaped (point, coordinate)."""


def log_densities(target: Target, points: Floats) -> Floats:
    """Evaluate proposals. One that is not finite, or whose density is not, has zero density."""
    finite, values = np.isfinite(points).all(axis=1), np.full(len(points), -np.inf)
    if finite.any():
        values[finite] = target(points[finite]).log_density
    return np.where(np.isfinite(values), values, -np.inf)
