"""Stein features of single coordinates: f(z) s + f'(z), whose mean is zero for correct draws.

A kernel spreads its power over every direction. These find one wrong parameter among many.
"""

from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.blocks import Blocks
from arviz_nksd.core.jit import jit
from arviz_nksd.core.sample import Piece
from arviz_nksd.core.types import Bools, Floats, Ints

LOCATION, SCALE, SHAPE = range(3)
"""f(z) is 1, z and z exp(-z^2)."""
_TILE_ELEMENTS = 2**18


@jit
def add_features(
    draws: Floats, scores: Floats, mean: Floats, scale: Floats, labels: Ints, out: Floats
) -> None:
    """Add each draw's features to ``out[label]``, shaped (feature, dim)."""
    for i in range(len(draws)):
        sums = out[labels[i]]
        for j in range(len(mean)):
            z, s = (draws[i, j] - mean[j]) / scale[j], scores[i, j] * scale[j]
            sums[LOCATION, j] += s
            sums[SCALE, j] += z * s + 1.0
            sums[SHAPE, j] += (z * s + 1.0 - 2.0 * z * z) * np.exp(-z * z)


@dataclass(frozen=True)
class MarginalSums:
    """Sums the features, standardising each half of the draws by the other half's moments.

    Standardising draws by their own moments biases each feature a little, and over hundreds of
    coordinates those biases add up to a false alarm.
    """

    split: int
    means: Floats
    scales: Floats

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, feature, dim)."""
        out = np.zeros((labels[-1] + 1, 3, piece.draws.shape[1]))
        cut = max(self.split - piece.start, 0)
        for other, part in ((1, slice(cut)), (0, slice(cut, None))):
            draws, scores = piece.draws[part], piece.scores[part]
            add_features(draws, scores, self.means[other], self.scales[other], labels[part], out)
        return out


class Studentised:
    """Block sums of many features, shaped (block, feature), and their sign-flip test.

    Sign flips assume symmetric, independent blocks. The observed values are therefore shrunk for
    the skewness and the lag-one correlation that the blocks show; replicates are left alone.
    A feature that is `heavy`-tailed counts only if its sum is on the side of its long tail: on the
    other side, one draw not yet seen could make up the difference.
    """

    def __init__(self, sums: Floats, blocks: Blocks, heavy: Bools | bool = False) -> None:
        self.sums, self.blocks, self._heavy = sums, blocks, heavy
        residuals = np.empty_like(sums)
        by_chain = blocks.counts.min() >= 4
        for row in blocks.rows[:-1] if by_chain else blocks.rows[-1:]:
            sizes = blocks.sizes[row, None]
            residuals[row] = sums[row] - sizes * sums[row].sum(axis=0) / sizes.sum()
        residuals = _unit_columns(residuals)
        adjacent = np.diff(blocks.chain) == 0
        lag_one = np.einsum("i,ij,ij->j", adjacent, residuals[1:], residuals[:-1])
        centring = (len(blocks.counts) if by_chain else 1) / len(sums)
        self._own_inflation = 1 + 2 * (lag_one + centring * adjacent.any())
        self._skewness = (
            np.einsum("ij,ij,ij->j", residuals, residuals, residuals) * len(sums) ** 0.5
        )

    def inflation(self, row: slice) -> Floats:
        """Give how much the dependence between blocks adds to the variance of each sum."""
        return np.maximum(self._own_inflation, self.blocks.inflation(row))

    def observed(self, row: slice) -> Floats:
        """Give each feature's |sum| / sqrt(sum of squares) over the blocks in `row`, shrunk."""
        count = row.stop - row.start
        ratio = _unit_columns(self.sums[row]).sum(axis=0)
        t = ratio * np.sqrt((count - 1) / np.maximum(count - ratio**2, 1e-12) / self.inflation(row))
        # Hall (1992), "On the removal of skewness by transformation".
        a = self._skewness / (3 * count**0.5)
        t[self._heavy & (a * t < 0)] = 0
        t = np.minimum(abs(t), abs(t + a * t**2 + a**2 * t**3 / 3 + a / 2))
        return t * np.sqrt(count / (max(count - 1, 1) + t**2))

    def largest(self, row: slice, signs: Floats) -> Floats:
        """Give the largest studentised sum for each sign pattern, the observed value first."""
        flips = signs[:, row].T
        units = np.ascontiguousarray(_unit_columns(self.sums[row]).T, dtype=signs.dtype)
        largest = np.zeros(len(signs))
        step = max(64, _TILE_ELEMENTS // len(signs))
        for start in range(0, len(units), step):
            tile = units[start : start + step] @ flips
            np.maximum(largest, np.abs(tile, out=tile).max(axis=0), out=largest)
        largest[0] = self.observed(row).max()
        return largest


def _unit_columns(values: Floats) -> Floats:
    norms = np.sqrt(np.einsum("ij,ij->j", values, values))
    return values / np.where(norms > 0, norms, 1.0)
