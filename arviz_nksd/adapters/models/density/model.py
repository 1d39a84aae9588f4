"""The user's functions behind the interface that all models share."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.guarded import GuardedModel, failure
from arviz_nksd.adapters.models.interface import DISCRETE, Unconstrained
from arviz_nksd.adapters.traces.layout import Variable
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


@dataclass(frozen=True)
class DrawFormat:
    """Turns flat points into the draws that the user's functions take, and flattens gradients.

    Points may have a leading axis or none.
    """

    variables: tuple[Variable, ...]
    """The variables of a point, with the continuous ones first."""
    discrete: Mapping[str, type]
    """The type of each discrete variable."""
    bare: bool
    """Whether a draw is its only variable's array, and not a dict."""
    unused: Mapping[str, Any]
    """One value of each variable that the density ignores, in case the function asks for it."""

    def split(self, points: Any) -> dict[str, Any]:
        """Cut NumPy or JAX points into variables. Nothing shares memory with `points`."""
        values = {}
        start = 0
        for name, _, layout in self.variables:
            shape = points.shape[:-1] + layout.shape
            part = points[..., start : start + layout.size].reshape(shape)
            values[name] = part.astype(self.discrete.get(name, points.dtype))[()]
            start += layout.size
        return values

    def draw(self, points: Any) -> Any:
        """Give the argument of the user's functions."""
        values = self.split(points)
        for name, value in self.unused.items():
            values[name] = np.broadcast_to(value, points.shape[:-1] + value.shape).copy()[()]
        return values[self.variables[0].name] if self.bare else values

    def gradient_rows(self, result: Any, leading: tuple[int, ...]) -> Floats:
        """Lay a gradient's continuous variables side by side, or say what is wrong with it."""
        if isinstance(result, Mapping) == self.bare:
            raise NKSDError(
                f"gradient returned a {type(result).__name__}. It must return "
                f"{'an array' if self.bare else 'a dict'}, like the draw that it takes."
            )
        parts = []
        for name, _, layout in self.variables:
            if name in self.discrete:
                continue
            if not self.bare and name not in result:
                raise NKSDError(f"gradient returned no entry for {name!r}.")
            part = real_numbers("gradient", result if self.bare else result[name])
            require_shape("gradient", part.shape, leading + layout.shape, "" if self.bare else name)
            parts.append(part.reshape(*leading, layout.size))
        return np.concatenate(parts, axis=-1)


def require_no_blobs(result: Any) -> None:
    """Refuse a log density that comes with other values."""
    if isinstance(result, tuple) and len(result) > 1:
        raise NKSDError(
            f"log_density returned a tuple of {len(result)} values, as a function with emcee's "
            "blobs does. Pass one that returns the first alone: lambda x: log_density(x)[0]."
        )


def real_numbers(function: str, result: Any) -> Floats:
    """Give a function's result as an array."""
    if function == "log_density":
        require_no_blobs(result)
    array = np.asarray(result)
    if array.dtype.kind not in "fiu":
        got = f"an array of {array.dtype}" if hasattr(result, "dtype") else type(result).__name__
        raise NKSDError(f"{function} must return real numbers; got {got}.")
    return array


def require_shape(
    function: str, shape: tuple[int, ...], wanted: tuple[int, ...], name: str = ""
) -> None:
    """Refuse a result of the wrong shape. One number may stand in an array of length one."""
    if shape == wanted or (shape == (1,) and wanted == ()):
        return
    for_name = f" for {name!r}" if name else ""
    expected = f"shape {wanted}" if wanted else "one number"
    raise NKSDError(f"{function} returned shape {shape}{for_name}, and must return {expected}.")


Function = Callable[[Any], Any]
Ranges = Mapping[str, tuple[float, float]]

_calling = threading.RLock()
"""This is held around the user's functions, which may not be safe to call from two threads."""


class DensityModel(GuardedModel):
    """A density on the trace's own variables."""

    subject = "log_density"

    def __init__(self, draw_format: DrawFormat, ranges: Ranges) -> None:
        self._draw_format = draw_format
        self._ranges = ranges
        self.variables = draw_format.variables
        self.fixed = dict.fromkeys(draw_format.discrete, DISCRETE)
        self.layouts = {name: layout for name, _, layout in draw_format.variables}

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Lay the variables side by side."""
        return Unconstrained.as_stored(arrays)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Cut the points into variables."""
        return self.split(points)

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give the range of the draws. Past it, an index may wrap around with no error.

        A variable that is always zero is taken for an indicator.
        """
        return (0, 1) if self._ranges[name] == (0, 0) else self._ranges[name]

    def explain_failure(self, point: Floats) -> None:
        """Refuse a gradient of NaN too."""
        super().explain_failure(point)
        [gradient] = self.evaluate(point[None]).gradient
        for name, columns in self.columns.items():
            if np.isnan(gradient[columns]).any():
                raise NKSDError(f"the gradient is NaN for {name!r}, though the density is finite.")


class PlainDensity(DensityModel):
    """Functions that are called as they are."""

    def __init__(
        self,
        draw_format: DrawFormat,
        ranges: Ranges,
        log_density: Function,
        gradient: Function | None,
        vectorized: bool,
    ) -> None:
        super().__init__(draw_format, ranges)
        self._log_density = log_density
        self._gradient = gradient
        self.batched = vectorized
        if gradient is None:
            self.without_gradient = frozenset(self.columns) - set(self.fixed)

    def compute(self, points: Floats) -> Evaluation:
        """Call the density, and the gradient where the density is positive."""
        gradient = np.zeros((len(points), self.dim))
        given = points if self.batched else points[0]
        with _calling:
            values = real_numbers("log_density", self._log_density(self._draw_format.draw(given)))
            require_shape("log_density", values.shape, given.shape[:-1])
            values = values.reshape(len(points))
            inside = np.isfinite(values)
            if self._gradient is not None and self.dim and inside.any():
                given = points[inside] if self.batched else given
                try:
                    result = self._gradient(self._draw_format.draw(given))
                except Exception as error:
                    raise failure("gradient", error) from error
                gradient[inside] = self._draw_format.gradient_rows(result, given.shape[:-1])
        return Evaluation(values, gradient)
