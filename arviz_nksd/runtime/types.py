"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Lazy: TypeAlias = Any
"""A NumPy array, or a Dask array that must not be loaded whole."""
Seed: TypeAlias = int | np.random.Generator | None
