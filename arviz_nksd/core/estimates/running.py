"""The KSD as draws accumulate, the band of a correct sampler, and where a transient ends.

A sum of n features has a squared norm close to a scaled chi-square. Its mean and variance come
from windows of the chain, centred so that a bias does not widen the band.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from arviz_nksd.core.bootstrap.blocks import choose_blocks
from arviz_nksd.core.draws.first_pass import measure_moments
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


LEAST_WINDOWS = 3
"""The fewest windows in a chain. With fewer, it shows too little of its own noise for a band."""


class NormMoments(NamedTuple):
    """The moments of the squared norm of a sum of features. Those of independent chains add."""

    mean: Floats
    excess: Floats
    """The variance beyond that of a normal sum."""
    windows: float
    """The number of independent windows behind the estimate, less one."""

    def quantile(self, level: float, freedom: float) -> Floats:
        """Give a quantile, allowing for the noise in `mean`."""
        with np.errstate(all="ignore"):
            shape = 2 / (2 / freedom + self.excess / self.mean**2)
        return self.mean * fdtri(shape, freedom * self.windows, level)


@dataclass(frozen=True)
class Noise:
    """A chain's noise, measured on equal cells of `cell` draws."""

    cell: int
    means: Floats
    variances: Floats
    """The mean and variance of the squared norm over windows of 1, 2, ... cells, up to a block."""
    blocks: Floats
    """Centred feature sums over separate blocks."""
    inflation: float

    def moments(self, counts: Floats, freedom: float) -> NormMoments:
        """Give the moments for sums over `counts` draws. NaN if the chain is too short to tell."""
        index = np.clip(np.round(counts / self.cell).astype(int), 1, len(self.means)) - 1
        windows = counts / ((index + 1) * self.cell)
        means = self.means[index] * (1 + (self.inflation - 1) * np.maximum(1 - 1 / windows, 0))
        excess = np.maximum(self.variances[index] - 2 * self.means[index] ** 2 / freedom, 0)
        known = 1.0 if len(self.blocks) >= LEAST_WINDOWS else np.nan
        return NormMoments(known * windows * means, windows * excess, max(len(self.blocks) - 1, 1))


def window_norms(gram: Floats, width: int) -> Floats:
    """Give the squared norm of each window, from the inner products of running sums."""
    norms = np.diag(gram)
    return norms[width:] + norms[:-width] - 2 * np.diag(gram, width)


def tail_sums(cells: Floats) -> Floats:
    """Sum from each cell to the end, and add a last zero. A wild start harms no later sum."""
    return np.cumsum(np.vstack([np.zeros_like(cells[:1]), cells[::-1]]), axis=0)[::-1]


def measure_noise(cells: Floats, cell: int, n_blocks: int, inflation: float) -> Noise:
    """Measure the noise of feature sums shaped (cell, rank) that hold `n_blocks` blocks."""
    width = max(len(cells) // n_blocks, 1)
    running = np.ascontiguousarray(tail_sums(cells - cells.mean(axis=0)))
    gram = running @ running.T
    windows = [window_norms(gram, w) / max(1 - w / len(cells), 1e-9) for w in range(1, width + 1)]
    means, variances = np.array([[values.mean(), values.var()] for values in windows]).T
    return Noise(cell, means, variances, -np.diff(running[::width], axis=0), inflation)


def degrees_of_freedom(noises: list[Noise]) -> float:
    """Estimate tr(C)^2 / tr(C^2) for the covariance C of a block's features."""
    squares = []
    for noise in noises:
        gram = noise.blocks @ noise.blocks.T
        if len(gram) >= LEAST_WINDOWS and np.trace(gram) > 0:
            pairs = gram[~np.eye(len(gram), dtype=bool)]
            squares.append(pairs.var() / np.diag(gram).mean() ** 2)
    return 1 / float(np.clip(np.mean(squares), 1e-4, 1)) if squares else 1.0


def pooled_moments(parts: list[NormMoments]) -> NormMoments:
    """Add the moments of independent chains."""
    means = np.array([part.mean for part in parts])
    weights = means[:, -1] / (means[:, -1].sum() or 1.0)
    windows = 1 / max(np.sum(weights**2 / [part.windows for part in parts]), 1e-9)
    return NormMoments(means.sum(axis=0), np.sum([part.excess for part in parts], axis=0), windows)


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
        early = np.geomspace(1, max(0.9 * last, 1), CURVE_POINTS // 2)
        even = np.linspace(0, 0.9 * last, CURVE_POINTS)
        points = np.unique(np.r_[early, even, discard].astype(int))
        points = points[points < last]
    else:
        first = min(math.ceil(FIRST_COUNT / cell), last)
        points = np.unique(np.geomspace(first, last, CURVE_POINTS).round().astype(int))
    t = starts[points]
    ksd, lower, upper = measure(points, reverse)
    counts = length - t if reverse else t
    return Running(t, counts, ksd, lower, upper, starts[discard], rest <= limit)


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
