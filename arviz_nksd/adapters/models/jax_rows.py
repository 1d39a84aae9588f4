"""A JAX function of one point, compiled once for batches of any size.

It runs in the user's precision. JAX remembers the type that it gave a NumPy array, so switching
to double precision for a call can break the user's model afterwards.
"""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arviz_nksd.adapters.rounding import COARSEST_STEP
from arviz_nksd.runtime.arrays import Floats, Lazy, as_floats, divide_up
from arviz_nksd.runtime.errors import NKSDError

MOST_ROWS = 256
"""The most points in one call. More would save calls, but a single point is padded to as many."""
MOST_ELEMENTS = 2**16
"""The most numbers in the input and output of one call, which always has at least one point."""
SPREAD_DRAWS = 64
"""The draws from which a variable's sd is taken. More would load more of a lazy trace."""

tracing_lock = threading.RLock()
"""This is held while tracing, which runs the user's code and NumPyro's global stack of handlers."""


def user_epsilon() -> float:
    """Give the precision that the user's JAX settings ask for."""
    return float(np.finfo(jnp.result_type(float)).eps)


def require_enough_precision(arrays: Mapping[str, Lazy]) -> None:
    """Refuse draws in double precision whose variation JAX would round away."""
    for name, array in arrays.items():
        if array.dtype != np.float64 or jnp.result_type(float) == np.float64:
            continue
        stride = divide_up(array.shape[1], SPREAD_DRAWS)
        draws = as_floats(array[0, ::stride])
        with np.errstate(all="ignore"):
            spread = (draws - draws[0]).std(axis=0)
            coarse = user_epsilon() * abs(draws).min(axis=0) > COARSEST_STEP * spread
        if (coarse & (spread > 0)).any():
            raise NKSDError(
                f"The draws of {name!r} vary too little for their size to be tested in JAX's "
                'single precision. Start with jax.config.update("jax_enable_x64", True).'
            )


class JaxRowFunction:
    """Maps points, shaped (point, `width`), to a tree of arrays shaped (point, ...).

    The compiled loop takes one point at a time, so it needs the memory of one evaluation.
    """

    def __init__(self, function: Callable[[Any], Any], width: int) -> None:
        self._function = function
        self._width = width
        self._dtype = jnp.result_type(float)  # Another thread or worker may have other settings.
        self._compiled: tuple[Callable[[Floats, int], Any], int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    def __call__(self, points: Floats) -> Any:
        """Apply the function to every point."""
        run, rows = self.compile()
        parts = []
        with jax.enable_x64(self._dtype == np.float64), np.errstate(over="ignore"):
            for start in range(0, max(len(points), 1), rows):
                batch = points[start : start + rows]
                padded = np.zeros((rows, self._width), self._dtype)
                padded[: len(batch)] = batch
                parts.append(jax.device_get(run(padded, len(batch))))
        return jax.tree.map(lambda *xs: np.concatenate(xs, dtype=float)[: len(points)], *parts)

    def compile(self) -> tuple[Callable[[Floats, int], Any], int]:
        """Give the loop and the rows that it takes. Errors in the function are raised here."""
        with tracing_lock, jax.enable_x64(self._dtype == np.float64):
            if self._compiled is None:
                self._compiled = self._build()
            return self._compiled

    def _build(self) -> tuple[Callable[[Floats, int], Any], int]:
        at_point = jax.jit(self._function)
        outputs = at_point.eval_shape(jax.ShapeDtypeStruct((self._width,), self._dtype))
        size = self._width + sum(math.prod(output.shape) for output in jax.tree.leaves(outputs))
        rows = max(1, min(MOST_ELEMENTS // size, MOST_ROWS))

        def loop(points: Any, count: Any) -> Any:
            def fill(row: Any, tables: Any) -> Any:
                values = at_point(points[row])
                return jax.tree.map(lambda table, value: table.at[row].set(value), tables, values)

            empty = jax.tree.map(lambda o: jnp.zeros((rows, *o.shape), o.dtype), outputs)
            return jax.lax.fori_loop(0, count, fill, empty)

        padded = jax.ShapeDtypeStruct((rows, self._width), self._dtype)
        return jax.jit(loop).lower(padded, 0).compile(), rows
