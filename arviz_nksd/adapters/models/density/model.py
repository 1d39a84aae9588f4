"""The user's functions behind the interface that all models share."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.density.form import Form, real_numbers, require_shape
from arviz_nksd.adapters.models.guarded import GuardedModel, failure
from arviz_nksd.adapters.models.interface import DISCRETE, Unconstrained
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.core.draws.density import Evaluation
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.types import Floats

Function = Callable[[Any], Any]
Ranges = Mapping[str, tuple[float, float]]

_calling = threading.RLock()
"""Nothing says that the user's functions are safe to call from two threads."""


class DensityModel(GuardedModel):
    """A density on the trace's own variables."""

    subject = "log_density"

    def __init__(self, form: Form, ranges: Ranges) -> None:
        self._form, self._ranges, self.variables = form, ranges, form.variables
        self.held = dict.fromkeys(form.discrete, DISCRETE)

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Lay the variables side by side."""
        points = np.hstack(arrays, dtype=float)
        return Unconstrained(points, np.zeros(len(points), dtype=np.int8))

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Cut the points into variables."""
        return {
            name: points[:, self.columns[name]].reshape(len(points), *layout.shape)
            for name, _, layout in self.variables
        }

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        """Give the trace's dimensions and labels."""
        return next(variable.layout for variable in self.variables if variable.name == name)

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give the range of the draws. Past it, an index may wrap around with no error."""
        return self._ranges[name]

    def require_sound(self, point: Floats) -> None:
        """Refuse a gradient of NaN too."""
        super().require_sound(point)
        [gradient] = self.evaluate(point[None]).gradient
        for name, columns in self.columns.items():
            if np.isnan(gradient[columns]).any():
                raise NKSDError(f"the gradient is NaN for {name!r}, though the density is finite.")


class PlainDensity(DensityModel):
    """Functions that are called as they are."""

    def __init__(
        self,
        form: Form,
        ranges: Ranges,
        log_density: Function,
        gradient: Function | None,
        vectorized: bool,
    ) -> None:
        super().__init__(form, ranges)
        self._log_density, self._gradient, self.batched = log_density, gradient, vectorized
        if gradient is None:
            self.without_gradient = frozenset(self.columns) - set(self.held)

    def compute(self, points: Floats) -> Evaluation:
        """Call the density, and the gradient where the density is positive."""
        gradient = np.zeros((len(points), self.dim))
        given = points if self.batched else points[0]
        with _calling:
            values = real_numbers("log_density", self._log_density(self._form.draw(given)))
            require_shape("log_density", values.shape, given.shape[:-1])
            values = values.reshape(len(points))
            inside = np.isfinite(values)
            if self._gradient is not None and self.dim and inside.any():
                given = points[inside] if self.batched else given
                try:
                    result = self._gradient(self._form.draw(given))
                except Exception as error:
                    raise failure("gradient", error) from error
                gradient[inside] = self._form.gradient_rows(result, given.shape[:-1])
        return Evaluation(values, gradient)
