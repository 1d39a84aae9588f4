"""The form in which the user's functions take a draw and return a gradient."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.adapters.traces.variable import Variable
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.types import Floats


@dataclass(frozen=True)
class Form:
    """Turns points into draws, and results into rows. Points may have a leading axis or none."""

    variables: tuple[Variable, ...]
    """The continuous ones first."""
    discrete: Mapping[str, type]
    """The type of each discrete variable."""
    bare: bool
    """Whether a draw is its only variable's array, and not a dict."""
    unused: Mapping[str, Any]
    """One value of each variable that the density ignores, in case the function asks for it."""

    def split(self, points: Any) -> dict[str, Any]:
        """Cut NumPy or JAX points into variables. Nothing shares memory with `points`."""
        values, start = {}, 0
        for name, _, layout in self.variables:
            part = points[..., start : start + layout.size].reshape(
                points.shape[:-1] + layout.shape
            )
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


def real_numbers(function: str, result: Any) -> Floats:
    """Give a function's result as an array."""
    array = np.asarray(result)
    if array.dtype.kind not in "fiu":
        got = f"an array of {array.dtype}" if hasattr(result, "dtype") else type(result).__name__
        raise NKSDError(f"{function} must return real numbers; got {got}.")
    return array


def require_shape(
    function: str, found: tuple[int, ...], wanted: tuple[int, ...], name: str = ""
) -> None:
    """Refuse a result of the wrong shape. One number may stand in an array of length one."""
    if found != wanted and (found, wanted) != ((1,), ()):
        raise NKSDError(
            f"{function} returned shape {found}{f' for {name!r}' if name else ''}, and must return "
            f"{f'shape {wanted}' if wanted else 'one number'}."
        )
