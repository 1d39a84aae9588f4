"""The KSD of the first t draws, or of the draws from t on, and where a transient ends."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.bootstrap.blocks import choose_blocks
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.estimates.band import (
    Noise,
    degrees_of_freedom,
    measure_noise,
    pooled_moments,
    tail_sums,
    window_norms,
)
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.runtime.types import Bools, Floats, Ints

MOST_CELLS = 256
CELLS_IN_ALL = 4096
"""For one chain, and for all. More cells resolve a shorter transient, and take more memory."""
POINTS = 40
"""On each curve. More would only smooth the plot."""
FIRST_COUNT = 8
"""Draws behind the first point. For fewer, the band's approximation is poor."""
TRANSIENT_LEVEL = 1e-5
"""Low, so that correct chains are seldom told to discard; a mild transient then goes unseen."""
SETTLED_LEVEL = 1e-2
"""Once a transient is seen, it lasts until the chain is this ordinary. Higher discards more."""
DISCARD_MARGIN = 2.5
"""The end of a transient is lost in noise, so discard this many times what was seen."""


class Running(NamedTuple):
    """Curves shaped (row, point), with a row for each chain and a last for the pooled draws."""

    t: Ints
    counts: Ints
    """Draws of one chain behind each point."""
    ksd: Floats
    lower: Floats
    upper: Floats
    discard: Ints
    settled: Bools


def running_ksd(nystroem: Nystroem, alpha: float, reverse: bool) -> Running:
    """Follow the KSD along the chains. The band's noise is that of their second halves."""
    sample = nystroem.sample
    chains, length, _ = sample.shape
    cell = math.ceil(length / np.clip(CELLS_IN_ALL // chains, 16, MOST_CELLS))
    starts = np.append(np.arange(0, length, cell), length)
    edges = np.append(np.add.outer(np.arange(chains) * length, starts[:-1]), sample.size)
    cells = nystroem.features(edges).reshape(chains, len(starts) - 1, -1)

    late = slice(length // cell // 2, length // cell)
    tail = sample.span(slice(late.start * cell, late.stop * cell))
    blocks = choose_blocks(measure_moments(tail), needed=4)
    noises = [
        measure_noise(cells[chain, late], cell, blocks.counts[chain], blocks.inflation(row))
        for chain, row in enumerate(blocks.rows[:-1])
    ]
    freedom = degrees_of_freedom(noises)

    def measure(points: Ints, from_there: bool) -> Floats:
        """Give the KSD and its band up to, or from, each cell edge in `points`."""
        counts = length - starts[points] if from_there else starts[points]
        covered = np.arange(cells.shape[1]) < points[:, None]
        sums = (covered != from_there).astype(float) @ cells
        moments = [noise.moments(counts.astype(float), freedom) for noise in noises]
        moments.append(pooled_moments(moments))
        squares = [
            (np.concatenate([sums, sums.sum(axis=0, keepdims=True)]) ** 2).sum(axis=2),
            [part.quantile(alpha / 2, freedom) for part in moments],
            [part.quantile(1 - alpha / 2, freedom) for part in moments],
        ]
        sizes = np.outer(np.append(np.ones(chains), chains), counts)
        return np.sqrt(np.array(squares) * nystroem.frame.unit) / sizes

    ends = [_transient_end(c, late, noise, freedom) for c, noise in zip(cells, noises, strict=True)]
    discard = np.append(ends, max(ends))
    rest, _, limit = (np.diag(values) for values in measure(discard, from_there=True))
    last = len(starts) - 1
    if reverse:
        early = np.geomspace(1, max(0.9 * last, 1), POINTS // 2)
        points = np.unique(np.r_[early, np.linspace(0, 0.9 * last, POINTS), discard].astype(int))
        points = points[points < last]
    else:
        first = min(math.ceil(FIRST_COUNT / cell), last)
        points = np.unique(np.geomspace(first, last, POINTS).round().astype(int))
    t = starts[points]
    ksd, lower, upper = measure(points, reverse)
    return Running(
        t, length - t if reverse else t, ksd, lower, upper, starts[discard], rest <= limit
    )


def _transient_end(cells: Floats, late: slice, noise: Noise, freedom: float) -> int:
    """Count the leading cells that differ from the chain's second half; at most that half.

    Comparing with the chain itself, not with zero, keeps a lasting bias from being taken for a
    transient.
    """
    half = late.start
    if half < 2:
        return 0
    running = np.ascontiguousarray(tail_sums(cells[: late.stop] - cells[late].mean(axis=0)))
    gram = running @ running.T
    widths = [2**power for power in range(int(np.log2(half)))]
    moments = noise.moments(np.array(widths, dtype=float) * noise.cell, freedom)
    norms = np.array([window_norms(gram, w)[:half] / (1 + w / half) for w in widths])
    if not (norms[:, 0] > moments.quantile(1 - TRANSIENT_LEVEL, freedom)).any():
        return 0
    quiet = (norms <= moments.quantile(1 - SETTLED_LEVEL, freedom)[:, None]).all(axis=0)
    return min(math.ceil(DISCARD_MARGIN * quiet.argmax()), half) if quiet.any() else half
