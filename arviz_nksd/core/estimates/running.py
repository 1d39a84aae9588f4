"""The KSD as draws accumulate, the band of a correct sampler, and where a transient ends."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.bootstrap.blocks import choose_blocks
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.estimates.noise import (
    Noise,
    degrees_of_freedom,
    measure_noise,
    pooled_moments,
    tail_sums,
    window_norms,
)
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

MOST_CELLS = 256
CELLS_IN_ALL = 4096
"""The most cells in one chain, and in all. More resolve a shorter transient, and take memory."""
CURVE_POINTS = 40
"""The number of points on each curve. More would only smooth the plot."""
FIRST_COUNT = 8
"""The number of draws behind the first point. For fewer, the band's approximation is poor."""
TRANSIENT_LEVEL = 1e-5
"""The level of the test for a transient. It is low, so that correct chains are seldom told to
discard draws, and a mild transient then goes unseen."""
SETTLED_LEVEL = 1e-2
"""A transient lasts until the chain passes at this level. A higher one discards more draws."""
DISCARD_MARGIN = 2.5
"""The end of a transient is lost in noise, so discard this many times what was seen."""


class Running(NamedTuple):
    """Curves shaped (row, point), with a row for each chain and a last for the pooled draws."""

    t: Ints
    counts: Ints
    """The number of draws of one chain behind each point."""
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
    second_half = sample.span(slice(late.start * cell, late.stop * cell))
    blocks = choose_blocks(measure_moments(second_half), needed=4)
    noises = [
        measure_noise(cells[chain, late], cell, blocks.counts[chain], blocks.inflation(row))
        for chain, row in enumerate(blocks.rows[:-1])
    ]
    freedom = degrees_of_freedom(noises)

    def measure(points: Ints, from_there: bool) -> Floats:
        """Give the KSD and its band up to, or from, each cell edge in `points`."""
        before = np.arange(cells.shape[1]) < points[:, None]
        if from_there:
            counts = length - starts[points]
            sums = (~before).astype(float) @ cells
        else:
            counts = starts[points]
            sums = before.astype(float) @ cells
        moments = [noise.moments(counts.astype(float), freedom) for noise in noises]
        moments.append(pooled_moments(moments))
        squares = [
            (np.concatenate([sums, sums.sum(axis=0, keepdims=True)]) ** 2).sum(axis=2),
            [part.quantile(alpha / 2, freedom) for part in moments],
            [part.quantile(1 - alpha / 2, freedom) for part in moments],
        ]
        sizes = np.outer(np.append(np.ones(chains), chains), counts)
        return np.sqrt(np.array(squares) * nystroem.frame.unit) / sizes

    ends = [
        _transient_end(chain_cells, late, noise, freedom)
        for chain_cells, noise in zip(cells, noises, strict=True)
    ]
    discard = np.append(ends, max(ends))
    # Each row is judged from its own point on, which is the diagonal.
    ksd_of_rest, _, upper_of_rest = measure(discard, from_there=True)
    settled = np.diag(ksd_of_rest) <= np.diag(upper_of_rest)

    last = len(starts) - 1
    points = _points_in_reverse(last, discard) if reverse else _points_forwards(last, cell)
    t = starts[points]
    ksd, lower, upper = measure(points, reverse)
    counts = length - t if reverse else t
    return Running(t, counts, ksd, lower, upper, starts[discard], settled)


def _points_forwards(last: int, cell: int) -> Ints:
    """Choose cell edges up to the `last`, evenly on a log scale."""
    first = min(math.ceil(FIRST_COUNT / cell), last)
    return np.unique(np.geomspace(first, last, CURVE_POINTS).round().astype(int))


def _points_in_reverse(last: int, discard: Ints) -> Ints:
    """Choose cell edges before the `last`: evenly, more near the start, and those in `discard`."""
    early = np.geomspace(1, max(0.9 * last, 1), CURVE_POINTS // 2)
    even = np.linspace(0, 0.9 * last, CURVE_POINTS)
    points = np.unique(np.concatenate([early, even, discard]).astype(int))
    return points[points < last]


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
    norms = np.array([window_norms(gram, width)[:half] / (1 + width / half) for width in widths])
    if not (norms[:, 0] > moments.quantile(1 - TRANSIENT_LEVEL, freedom)).any():
        return 0
    quiet = (norms <= moments.quantile(1 - SETTLED_LEVEL, freedom)[:, None]).all(axis=0)
    if not quiet.any():
        return half
    return min(math.ceil(DISCARD_MARGIN * quiet.argmax()), half)
