"""The Stein kernel between draws and landmarks, summed tile by tile and never held whole.

For a radial kernel phi(r^2), and draws x, y with scores s, t:

    h = phi s.t + 2 phi' ((x - y).(t - s) - dim) - 4 phi'' r^2

A tile takes three matrix products, x.y, s.t and (x + s).(y + t), and one fused loop. Draws come
in units of the kernel's width.
"""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.stein.elementary import exp_of_negative, log_from_one
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.jit import jit
from arviz_nksd.runtime.types import Floats, Ints

TILE_COLUMNS = 256
"""Landmarks in a tile. Wider ones suit BLAS better, until the tile leaves the cache."""


class Landmarks(NamedTuple):
    """Points laid out for the tile pass, in panels padded with zeros."""

    panels: Floats
    """(panel, 3, dim, column): y, t and y + t."""
    products: Floats
    """(2, panel * column): y.y and y.t."""
    size: int


def pack_landmarks(draws: Floats, scores: Floats) -> Landmarks:
    """Lay out points shaped (landmark, dim)."""
    size, dim = draws.shape
    count = -(-size // TILE_COLUMNS)
    columns = 8 * -(-size // (8 * count))
    panels = np.zeros((count, 3, dim, columns))
    for panel, start in zip(panels, range(0, size, columns), strict=False):
        part = slice(start, start + columns)
        filled = panel[:, :, : len(draws[part])]
        filled[0], filled[1] = draws[part].T, scores[part].T
        np.add(panel[0], panel[1], out=panel[2])
    products = np.zeros((2, count * columns))
    products[:, :size] = np.einsum("ij,ij->i", draws, draws), np.einsum("ij,ij->i", draws, scores)
    return Landmarks(panels, products, size)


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
    own = np.einsum("ij,ij->i", draws, draws), np.einsum("ij,ij->i", draws, scores)
    factors = draws, scores, draws + scores
    tile = np.empty((3, min(tile_rows(draws.shape[1]), len(draws)), panels.shape[3]))
    exponent = None if beta == 0.5 else beta  # So that the default compiles its own loop alone.
    _add_tiles(factors, own, labels, panels, products, exponent, np.array(rates), tile, out)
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
    return np.einsum("ij,ij->i", scores, scores) + 2 * scores.shape[1] * (
        beta if beta < np.inf else 1.0
    )


@jit
def _add_tiles(
    factors: tuple[Floats, Floats, Floats],
    own: tuple[Floats, Floats],
    labels: Ints,
    panels: Floats,
    products: Floats,
    beta: float | None,
    rates: Floats,
    tile: Floats,
    out: Floats,
) -> None:
    """`factors` are x, s and x + s, and `own` are x.x and x.s."""
    (draws, scores, both), (xx, xs) = factors, own
    (size, dim), (_, height, columns) = draws.shape, tile.shape
    for panel in range(len(panels)):
        left, right = panel * columns, (panel + 1) * columns
        yy, yt = products[0, left:right], products[1, left:right]
        for top in range(0, size, height):
            rows = height if top + height < size else size - top
            xy, st, mixed = tile[0, :rows], tile[1, :rows], tile[2, :rows]
            np.dot(draws[top : top + rows], panels[panel, 0], xy)
            np.dot(scores[top : top + rows], panels[panel, 1], st)
            np.dot(both[top : top + rows], panels[panel, 2], mixed)
            for i in range(rows):
                norm, offset = xx[top + i], xs[top + i] + dim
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

    A `beta` of None stands for 1/2.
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
    return rate * (square if square > 1e-14 * norms else 0.0), rate * (mixed - xy - st - offset)
