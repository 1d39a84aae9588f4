"""The Stein kernel between draws and landmarks, summed tile by tile and never held whole.

For a radial kernel phi(r^2), and draws x, y with scores s, t:

    h = phi s.t + 2 phi' ((x - y).(t - s) - dim) - 4 phi'' r^2

A tile takes three matrix products, x.y, s.t and (x + s).(y + t), and one fused loop. Draws come
in units of the kernel's width.

exp and log are written as plain arithmetic, so that the loop can be vectorised. Both split their
argument by the exponent bits of a double, and sum a series for the rest. They agree with the C
library's to about two units in the last place.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from arviz_nksd.runtime.arrays import Floats, Ints, divide_up
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.jit import jit

TILE_COLUMNS = 256
"""The landmarks in a tile. Wider ones suit BLAS better, until the tile leaves the cache."""
COLUMN_MULTIPLE = 8
"""A panel's width is a multiple of this many doubles, which fill a cache line."""
_ROUNDING = 1e-14
"""A squared distance below this share of the two squared norms is only rounding."""


class Landmarks(NamedTuple):
    """Points laid out for the tile pass, in panels padded with zeros."""

    panels: Floats
    """The draws y, their scores t and y + t, shaped (panel, 3, dim, column)."""
    products: Floats
    """The inner products y.y and y.t, shaped (2, panel * column)."""
    size: int


def pack_landmarks(draws: Floats, scores: Floats) -> Landmarks:
    """Lay out points shaped (landmark, dim). The matrix products will have their precision."""
    size, dim = draws.shape
    count = divide_up(size, TILE_COLUMNS)
    columns = COLUMN_MULTIPLE * divide_up(size, COLUMN_MULTIPLE * count)
    panels = np.zeros((count, 3, dim, columns), draws.dtype)
    for panel, start in zip(panels, range(0, size, columns), strict=False):
        part = slice(start, start + columns)
        filled = panel[:, :, : len(draws[part])]
        filled[0] = draws[part].T
        filled[1] = scores[part].T
        np.add(panel[0], panel[1], out=panel[2])
    products = np.zeros((2, count * columns))
    products[0, :size] = _row_dots(draws, draws)
    products[1, :size] = _row_dots(draws, scores)
    return Landmarks(panels, products, size)


def _row_dots(first: Floats, second: Floats) -> Floats:
    """Give the inner product of each pair of rows, in double precision."""
    return np.asarray(np.einsum("ij,ij->i", first, second, dtype=float))


def tile_rows(dim: int) -> int:
    """Give a height that keeps a tile in cache, or that suits BLAS once products dominate."""
    return 32 if dim <= 120 else 256


def stein_sums(
    draws: Floats,
    scores: Floats,
    labels: Ints,
    landmarks: Landmarks,
    beta: float,
    rates: tuple[float, ...] = (1.0,),
) -> Floats:
    """Sum h(draw, landmark) over the draws with each label: (label, rate, landmark).

    `labels` rise from zero. The base kernels are (1 + rate r^2)^-beta, or exp(-rate r^2) for an
    infinite beta; they share the matrix products.
    """
    panels, products, size = landmarks
    out = np.zeros((labels[-1] + 1, len(rates), products.shape[1]))
    dots = _row_dots(draws, draws), _row_dots(draws, scores)
    factors = draws, scores, draws + scores
    height = min(tile_rows(draws.shape[1]), len(draws))
    tile = np.empty((3, height, panels.shape[3]), panels.dtype)
    exponent = None if beta == 0.5 else beta  # So that the default compiles its own loop alone.
    _add_tiles(factors, dots, labels, panels, products, exponent, np.array(rates), tile, out)
    return out[:, :, :size]


def require_no_overflow(*sums: Floats) -> None:
    """Refuse kernel sums that are not finite."""
    if not all(np.isfinite(values.sum()) for values in sums):
        raise NKSDError(
            "The Stein kernel overflowed: draws or scores are too large for floating point. "
            "Look for a chain that diverged."
        )


def stein_diagonal(scores: Floats, beta: float) -> Floats:
    """Give h(x, x) for each draw."""
    slope = beta if beta < np.inf else 1.0
    return np.einsum("ij,ij->i", scores, scores) + 2 * scores.shape[1] * slope


@jit
def _add_tiles(
    factors: tuple[Floats, Floats, Floats],
    dots: tuple[Floats, Floats],
    labels: Ints,
    panels: Floats,
    products: Floats,
    beta: float | None,
    rates: Floats,
    tile: Floats,
    out: Floats,
) -> None:
    """Add every tile to `out`. `factors` are x, s and x + s, and `dots` are x.x and x.s."""
    draws, scores, both = factors
    xx, xs = dots
    size, dim = draws.shape
    _, height, columns = tile.shape
    for panel in range(len(panels)):
        left = panel * columns
        right = left + columns
        yy = products[0, left:right]
        yt = products[1, left:right]
        for top in range(0, size, height):
            rows = height if top + height < size else size - top
            xy = tile[0, :rows]
            st = tile[1, :rows]
            mixed = tile[2, :rows]
            np.dot(draws[top : top + rows], panels[panel, 0], xy)
            np.dot(scores[top : top + rows], panels[panel, 1], st)
            np.dot(both[top : top + rows], panels[panel, 2], mixed)
            for i in range(rows):
                norm = xx[top + i]
                offset = xs[top + i] + dim
                for k in range(len(rates)):
                    total = out[labels[top + i], k, left:right]
                    _add_row(xy[i], st[i], mixed[i], norm, offset, yy, yt, beta, rates[k], total)


@jit
def _add_row(
    xy: Floats,
    st: Floats,
    mixed: Floats,
    xx: float,
    offset: float,
    yy: Floats,
    yt: Floats,
    beta: float | None,
    rate: float,
    total: Floats,
) -> None:
    """Add one draw's Stein kernel to `total`. Each loop vectorises, so it calls no library.

    `mixed` is (x + s).(y + t), and `offset` is x.s + dim. A `beta` of None stands for 1/2.
    """
    if beta is None:
        for j in range(len(total)):
            u, drift = _geometry(xy[j], st[j], mixed[j], xx + yy[j], offset + yt[j], rate)
            inverse = 1.0 / (1.0 + u)
            total[j] += np.sqrt(inverse) * (st[j] - inverse * (drift + 3.0 * rate * inverse * u))
    elif beta < np.inf:
        for j in range(len(total)):
            u, drift = _geometry(xy[j], st[j], mixed[j], xx + yy[j], offset + yt[j], rate)
            inverse = 1.0 / (1.0 + u)
            bend = 2.0 * (beta + 1.0) * rate * inverse * u
            base = exp_of_negative(-beta * log_from_one(1.0 + u))
            total[j] += base * (st[j] - 2.0 * beta * inverse * (drift + bend))
    else:
        for j in range(len(total)):
            u, drift = _geometry(xy[j], st[j], mixed[j], xx + yy[j], offset + yt[j], rate)
            total[j] += exp_of_negative(-u) * (st[j] - 2.0 * drift - 4.0 * rate * u)


@jit
def _geometry(
    xy: float, st: float, mixed: float, norms: float, offset: float, rate: float
) -> tuple[float, float]:
    """Return r^2 and (x - y).(t - s) - dim, times `rate`. A distance within rounding is zero."""
    square = norms - 2.0 * xy
    square = square if square > _ROUNDING * norms else 0.0
    return rate * square, rate * (mixed - xy - st - offset)


_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_LOG_2 = math.log(2)
_LOG_2_HIGH = math.ldexp(round(math.ldexp(_LOG_2, 32)), -32)
_LOG_2_LOW = -4.2009150726810846e-11
"""These add up to log 2. The first has so few bits that its product with an exponent is exact."""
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
