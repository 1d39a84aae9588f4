"""The noise in a sum of features along a chain, which gives the band of a correct sampler.

A sum of n features has a squared norm close to a scaled chi-square. Its mean and variance come
from windows of the chain, centred so that a bias does not widen the band.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from arviz_nksd.runtime.arrays import Floats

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
        nan_if_unknown = 1.0 if len(self.blocks) >= LEAST_WINDOWS else np.nan
        return NormMoments(
            nan_if_unknown * windows * means, windows * excess, max(len(self.blocks) - 1, 1)
        )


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
    # Centring takes a window's share of the chain out of its norm, so that is put back.
    norms = [
        window_norms(gram, span) / max(1 - span / len(cells), 1e-9) for span in range(1, width + 1)
    ]
    means = np.array([values.mean() for values in norms])
    variances = np.array([values.var() for values in norms])
    block_sums = -np.diff(running[::width], axis=0)
    return Noise(cell, means, variances, block_sums, inflation)


def degrees_of_freedom(noises: list[Noise]) -> float:
    """Estimate tr(C)^2 / tr(C^2) for the covariance C of a block's features."""
    squares = []
    for noise in noises:
        gram = noise.blocks @ noise.blocks.T
        if len(gram) >= LEAST_WINDOWS and np.trace(gram) > 0:
            pairs = gram[~np.eye(len(gram), dtype=bool)]
            squares.append(pairs.var() / np.diag(gram).mean() ** 2)
    if not squares:
        return 1.0
    return 1 / float(np.clip(np.mean(squares), 1e-4, 1))


def pooled_moments(parts: list[NormMoments]) -> NormMoments:
    """Add the moments of independent chains."""
    means = np.array([part.mean for part in parts])
    weights = means[:, -1] / (means[:, -1].sum() or 1.0)
    windows = 1 / max(np.sum(weights**2 / [part.windows for part in parts]), 1e-9)
    return NormMoments(means.sum(axis=0), np.sum([part.excess for part in parts], axis=0), windows)
