"""The array types that the package passes around, in memory or backed by Dask."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from arviz_nksd.runtime.errors import NKSDError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Lazy: TypeAlias = Any
"""A NumPy array, or a Dask array that must not be loaded whole."""


def divide_up(count: int, size: int) -> int:
    """Divide whole numbers, rounding up: give the parts of `size` needed to cover `count`."""
    return -(-count // size)


def is_lazy(array: Any) -> bool:
    """Tell a Dask array from a NumPy one without importing Dask."""
    return hasattr(array, "to_delayed")


def compute(*arrays: Lazy) -> tuple[Any, ...]:
    """Load arrays together, so that Dask does their shared work once.

    Graphs are never fused, since the scheduler expects a key to mean one task in every pass.
    """
    if not any(map(is_lazy, arrays)):
        return arrays
    import dask

    return tuple(dask.compute(*arrays, optimize_graph=False))


def as_floats(array: Lazy) -> Floats:
    """Load one array in double precision."""
    return np.ascontiguousarray(compute(array)[0], dtype=float)


def as_real(name: str, values: Any) -> Lazy:
    """Give `values` as an array of real numbers, without copying or loading it. Masked is NaN."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = values if is_lazy(values) else np.asarray(values)
    except ValueError as error:
        raise NKSDError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "fiub":
        raise NKSDError(f"{name} must hold real numbers; got dtype {array.dtype}.")
    return array
