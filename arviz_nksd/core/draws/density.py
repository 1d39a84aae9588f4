"""A log density that can be asked about any points."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from arviz_nksd.runtime.types import Floats


class Evaluation(NamedTuple):
    """A density at a batch of points. Outside its support the log density is minus infinity."""

    log_density: Floats
    """(point,), up to a constant, with the Jacobians of all transforms."""
    gradient: Floats
    """(point, dim), for the leading coordinates. Those after them are held fixed."""


Target: TypeAlias = Callable[[Floats], Evaluation]
"""Takes unconstrained points shaped (point, coordinate)."""
