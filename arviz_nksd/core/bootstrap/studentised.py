"""The largest of many studentised sums, and its test by flipping the signs of blocks."""

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.columns import column_dots, or_one, unit_columns
from arviz_nksd.runtime.arrays import Bools, Floats

_TILE_ELEMENTS = 2**18
"""Features are flipped a tile at a time. A larger one saves calls, but leaves the cache."""
_FEWEST_IN_TILE = 64
LEAST_BLOCKS_TO_CENTRE = 4
"""Centring each chain keeps a wrong one from looking skewed, but leaves nothing of a short one."""
LEAST_UNSEEN_SHARE = 1e-3
"""A feature's replicates get no noise if its blocks show all but this share of its variance."""


class Studentised:
    """Block sums of many features, shaped (block, feature), and their sign-flip test.

    Sign flips assume symmetric, independent blocks. The observed values are therefore shrunk for
    the skewness and the lag-one correlation that the blocks show; replicates are left alone.

    A feature that is `heavy`-tailed counts only if its sum is on the side of its long tail: on the
    other side, one draw not yet seen could make up the difference.

    `least_variances`, shaped like the sums, are those that the blocks are known to have even if
    they do not show them. The replicates get normal noise for the part that is not shown, which no
    flip of signs would give.
    """

    def __init__(
        self,
        sums: Floats,
        blocks: Blocks,
        heavy: Bools | bool = False,
        least_variances: Floats | None = None,
    ) -> None:
        self.sums = sums
        self.blocks = blocks
        self._heavy = heavy
        self._least_variances = least_variances

        parts = np.array_split(sums, 1 + sums.size // _TILE_ELEMENTS, axis=1)
        lag_one, self._skewness = np.hstack([_lag_one_and_skewness(part, blocks) for part in parts])
        self._shown_inflation = 1 + 2 * lag_one

    def inflation(self, row: slice) -> Floats:
        """Give how much the dependence between blocks adds to the variance of each sum."""
        return np.maximum(self._shown_inflation, self.blocks.inflation(row))

    def observed(self, row: slice) -> Floats:
        """Give each feature's |sum| / sqrt(sum of squares) over the blocks in `row`, shrunk.

        That ratio is turned into Student's t, which is corrected and then turned back.
        """
        count = row.stop - row.start
        ratio = self.sums[row].sum(axis=0) / self._sds(row)
        scatter = np.maximum(count - ratio**2, 1e-12)
        t = ratio * np.sqrt((count - 1) / scatter / self.inflation(row))
        # Hall (1992), "On the removal of skewness by transformation".
        a = self._skewness / (3 * count**0.5)
        is_on_short_side = a * t < 0
        t[self._heavy & is_on_short_side] = 0
        unskewed = t + a * t**2 + a**2 * t**3 / 3 + a / 2
        shrunk = np.minimum(abs(t), abs(unskewed))
        return shrunk * np.sqrt(count / (max(count - 1, 1) + shrunk**2))

    def largest(self, row: slice, signs: Floats) -> Floats:
        """Give the largest studentised sum for each sign pattern, the observed value first."""
        flips = signs[:, row].T
        sds = self._sds(row)
        largest = np.zeros(len(signs))
        step = max(_FEWEST_IN_TILE, _TILE_ELEMENTS // len(signs))
        rng = np.random.default_rng([row.start, row.stop])
        for start in range(0, len(sds), step):
            part = slice(start, start + step)
            features = (self.sums[row, part] / sds[part]).astype(signs.dtype).T
            tile = features @ flips
            if self._least_variances is not None:
                _add_unseen_noise(tile, features, rng)
            np.maximum(largest, np.abs(tile, out=tile).max(axis=0), out=largest)
        largest[0] = self.observed(row).max()
        return largest

    def _sds(self, row: slice) -> Floats:
        """Give the standard deviation of each feature's total over the blocks in `row`, or 1."""
        variances = column_dots(self.sums[row], self.sums[row])
        if self._least_variances is not None:
            variances = np.maximum(variances, self._least_variances[row].sum(axis=0))
        return or_one(np.sqrt(variances))


def _lag_one_and_skewness(sums: Floats, blocks: Blocks) -> Floats:
    """Give each feature's correlation between adjacent blocks, and its skewness: (2, feature)."""
    can_centre_chains = blocks.counts.min() >= LEAST_BLOCKS_TO_CENTRE
    rows = blocks.rows[:-1] if can_centre_chains else blocks.rows[-1:]
    residuals = unit_columns(np.vstack([blocks.centred(sums, row) for row in rows]))

    in_same_chain = np.diff(blocks.chain) == 0
    lag_one = np.einsum("i,ij,ij->j", in_same_chain, residuals[1:], residuals[:-1])
    if in_same_chain.any():
        # Each mean that was taken off lowers the correlation by about 1 / blocks.
        lag_one += len(rows) / len(sums)
    cubes = np.einsum("ij,ij,ij->j", residuals, residuals, residuals)
    return np.array([lag_one, cubes * len(sums) ** 0.5])


def _add_unseen_noise(replicates: Floats, features: Floats, rng: np.random.Generator) -> None:
    """Bring the variance of `replicates`, shaped (feature, pattern), up to 1 in place."""
    unseen = 1 - np.einsum("ij,ij->i", features, features)
    lacking = np.flatnonzero((unseen > LEAST_UNSEEN_SHARE) & features.any(axis=1))
    normals = rng.standard_normal((len(lacking), replicates.shape[1]), dtype=replicates.dtype)
    replicates[lacking] += np.sqrt(unseen[lacking, None]) * normals
