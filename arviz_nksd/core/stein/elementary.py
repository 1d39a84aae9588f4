"""exp and log as plain arithmetic, so that a loop which calls them can be vectorised.

Both split their argument by the exponent bits of a double, and sum a series for the rest. They
agree with the C library's to about two units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from arviz_nksd.runtime.jit import jit

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LOG_2 = math.log(2)
_LOG_2_HIGH = math.ldexp(round(math.ldexp(_LOG_2, 32)), -32)
_LOG_2_LOW = -4.2009150726810846e-11
"""log 2 in two parts. The first has so few bits that its product with an exponent is exact."""
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
"""Adding this rounds to an integer, which is then found in the lowest bits of the sum."""
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_UNDERFLOW = -708.0
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ARTANH_SERIES = tuple(2 / power for power in range(19, 0, -2))


@jit
def exp_of_negative(x: float) -> float:
    """Give exp(x) for x <= 0, and zero where that would be subnormal."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    halvings = shifted - _ROUNDER
    rest = x - halvings * _LOG_2_HIGH - halvings * _LOG_2_LOW
    series = _EXP_SERIES[0]
    for coefficient in _EXP_SERIES[1:]:
        series = series * rest + coefficient
    power_of_two = _from_bits((_bits(shifted) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return 0.0 if x < _UNDERFLOW else series * power_of_two


@jit
def log_from_one(x: float) -> float:
    """Give log(x) for a finite x >= 1."""
    doublings = (_bits(x) - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    near_one = _from_bits(_bits(x) - (doublings << _MANTISSA_BITS))
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = _ARTANH_SERIES[0]
    for coefficient in _ARTANH_SERIES[1:]:
        series = series * (ratio * ratio) + coefficient
    # AVX2 has no instruction that converts 64-bit integers.
    return (_from_bits(doublings + _ROUNDER_BITS) - _ROUNDER) * _LOG_2 + ratio * series


def _reinterpreting(source: Any, target: Any) -> Any:
    """Make a compiled function that reads the bits of one type as another."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda _context, value: (target(source), generate))


_bits = _reinterpreting(types.float64, types.int64)
_from_bits = _reinterpreting(types.int64, types.float64)
