"""The sign-flip test of the largest of many studentised sums."""

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.columns import unit_columns
from arviz_nksd.runtime.arrays import Bools, Floats

_TILE_ELEMENTS = 2**18
"""Features are flipped a tile at a time. A larger one saves calls, but leaves the cache."""
LEAST_BLOCKS_TO_CENTRE = 4
"""Centring each chain keeps a wrong one from looking skewed, but leaves nothing of a short one."""


class Studentised:
    """Block sums of many features, shaped (block, feature), and their sign-flip test.

    Sign flips assume symmetric, independent blocks. The observed values are therefore shrunk for
    the skewness and the lag-one correlation that the blocks show; replicates are left alone.
    A feature that is `heavy`-tailed counts only if its sum is on the side of its long tail: on the
    other side, one draw not yet seen could make up the difference. `least`, shaped like the
    sums, holds variances that the blocks are known to have even if they do not show them. The
    replicates get normal noise for the part that is not shown, which no flip of signs would give.
    """

    def __init__(
        self, sums: Floats, blocks: Blocks, heavy: Bools | bool = False, least: Floats | None = None
    ) -> None:
        self.sums, self.blocks, self._heavy, self._least = sums, blocks, heavy, least
        by_chain = blocks.counts.min() >= LEAST_BLOCKS_TO_CENTRE
        rows = blocks.rows[:-1] if by_chain else blocks.rows[-1:]
        residuals = unit_columns(np.vstack([blocks.centred(sums, row) for row in rows]))
        adjacent = np.diff(blocks.chain) == 0
        lag_one = np.einsum("i,ij,ij->j", adjacent, residuals[1:], residuals[:-1])
        centring = (len(blocks.counts) if by_chain else 1) / len(sums)
        self._shown_inflation = 1 + 2 * (lag_one + centring * adjacent.any())
        cubes = np.einsum("ij,ij,ij->j", residuals, residuals, residuals)
        self._skewness = cubes * len(sums) ** 0.5

    def inflation(self, row: slice) -> Floats:
        """Give how much the dependence between blocks adds to the variance of each sum."""
        return np.maximum(self._shown_inflation, self.blocks.inflation(row))

    def observed(self, row: slice) -> Floats:
        """Give each feature's |sum| / sqrt(sum of squares) over the blocks in `row`, shrunk."""
        count = row.stop - row.start
        ratio = self._units(row).sum(axis=0)
        t = ratio * np.sqrt((count - 1) / np.maximum(count - ratio**2, 1e-12) / self.inflation(row))
        # Hall (1992), "On the removal of skewness by transformation".
        a = self._skewness / (3 * count**0.5)
        t[self._heavy & (a * t < 0)] = 0
        t = np.minimum(abs(t), abs(t + a * t**2 + a**2 * t**3 / 3 + a / 2))
        return t * np.sqrt(count / (max(count - 1, 1) + t**2))

    def largest(self, row: slice, signs: Floats) -> Floats:
        """Give the largest studentised sum for each sign pattern, the observed value first."""
        flips = signs[:, row].T
        units = np.ascontiguousarray(self._units(row).T, dtype=signs.dtype)
        largest = np.zeros(len(signs))
        step = max(64, _TILE_ELEMENTS // len(signs))
        noise = np.random.default_rng([row.start, row.stop])
        for start in range(0, len(units), step):
            features = units[start : start + step]
            tile = features @ flips
            if self._least is not None:
                unshown = 1 - np.einsum("ij,ij->i", features, features)
                hidden = np.flatnonzero((unshown > 1e-3) & features.any(axis=1))
                normals = noise.standard_normal((len(hidden), len(signs)), dtype=tile.dtype)
                tile[hidden] += np.sqrt(unshown[hidden, None]) * normals
            np.maximum(largest, np.abs(tile, out=tile).max(axis=0), out=largest)
        largest[0] = self.observed(row).max()
        return largest

    def _units(self, row: slice) -> Floats:
        least = 0.0 if self._least is None else self._least[row].sum(axis=0)
        return unit_columns(self.sums[row], least)
