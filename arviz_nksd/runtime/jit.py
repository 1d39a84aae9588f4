"""Numba compilation with a disk cache, and short vectors for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from arviz_nksd.runtime.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Compile `function` on first use, releasing the GIL and keeping NaN and inf meaningful.

    Keep it to plain loops, and allocate in the caller: each NumPy function or array expression adds
    up to a second to the first call after an install.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "arcp", "nsz"},
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


VECTOR_WIDTH = 16
"""The number of doubles in a vector, which fill two cache lines."""
_CACHE_LINE = 64
_BYTES_IN_DOUBLE = 8


def aligned_zeros(size: int) -> Floats:
    """Start an array on a cache line. A load that straddles two takes twice as long."""
    padded = np.zeros(size + _CACHE_LINE // _BYTES_IN_DOUBLE)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE
    start = bytes_to_next_line // _BYTES_IN_DOUBLE
    return padded[start : start + size]


@intrinsic
def add_vectors(_context: Any, target: Any, to: Any, start: Any, source: Any, terms: Any) -> Any:
    """Set ``target[to] = target[start] + sum(source[term] for term in terms)``.

    Both arrays are contiguous, and are counted in vectors. No index is checked. As a plain loop,
    this would spend more on checking whether the arrays overlap than on the sum.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = cgutils.ir.VectorType(cgutils.ir.DoubleType(), VECTOR_WIDTH)
        target_array, to_index, start_index, source_array, indexes = arguments

        def address(kind: Any, array: Any, index_kind: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            index = context.cast(builder, index, index_kind, types.intp)
            first = builder.gep(data, [builder.mul(index, index.type(VECTOR_WIDTH))])
            return builder.bitcast(first, vector.as_pointer())

        total = builder.load(address(target, target_array, start, start_index), align=8)
        for kind, index in zip(terms, cgutils.unpack_tuple(builder, indexes), strict=True):
            term = builder.load(address(source, source_array, kind, index), align=8)
            total = builder.fadd(total, term)
        builder.store(total, address(target, target_array, to, to_index), align=8)

    return types.void(target, to, start, source, terms), generate
