"""The wild bootstrap: its plan, its signs, the sums that they flip, and p-values from those.

One sign for each block is the blockwise wild bootstrap of Shao (2011), "A bootstrap-assisted
spectral test of white noise under unknown dependence".

The first pattern of signs is all plus, so every array of replicates starts with the observed value.
"""

import math
from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.bootstrap.blocks import (
    BLOCKS_IN_ALL,
    MOST_NEEDED_BLOCKS,
    Blocks,
    blocks_needed,
    cut_chains,
)
from arviz_nksd.core.draws.columns import unit_columns
from arviz_nksd.runtime.arrays import Bools, Floats
from arviz_nksd.runtime.errors import require_memory

LEAST_REPLICATES = 1999
REPLICATES_BEYOND_CRITICAL = 20
"""The default is at least so many replicates, and so many beyond the critical value. More of either
would make a verdict depend less on the seed, and take longer."""


@dataclass(frozen=True)
class Plan:
    """How a sample is cut and resampled."""

    blocks: Blocks
    needed: int
    """The number of blocks that a row needs to be tested."""
    signs: Floats
    """The patterns of signs, shaped (1 + replicate, block)."""

    @property
    def testable(self) -> Bools:
        """Whether each chain, and last the pooled draws, have enough blocks."""
        return self.blocks.row_counts >= self.needed


def replicates_for(alpha: float) -> int:
    """Give the default number of replicates for a test at level `alpha`."""
    return max(LEAST_REPLICATES, math.ceil(REPLICATES_BEYOND_CRITICAL / alpha) - 1)


def plan_test(
    length: int, times: Floats, alpha: float, replicates: int, rng: np.random.Generator
) -> Plan:
    """Cut chains with these autocorrelation `times` into blocks, and draw their signs."""
    chains = len(times)
    needed = blocks_needed(alpha, rows=chains + 1 if chains > 1 else 1)
    blocks = cut_chains(length, times, needed)
    if len(blocks.sizes) > MOST_NEEDED_BLOCKS:  # Only the pool is tested with this plan.
        blocks = Blocks(length, np.ones(chains, dtype=int), times)
    return Plan(blocks, needed, block_signs(replicates, len(blocks.sizes), rng))


def block_signs(replicates: int, blocks: int, rng: np.random.Generator) -> Floats:
    """Give one independent sign for each block: (1 + replicates, block)."""
    require_memory("The bootstrap's signs", 4 * replicates * blocks, "Lower n_bootstrap.")
    bits = rng.integers(256, size=(1 + replicates, -(-blocks // 8)), dtype=np.uint8)
    bits[0] = 0
    return (1 - 2 * np.unpackbits(bits, axis=1, count=blocks).view(np.int8)).astype(np.float32)


def flipped_totals(gram: Floats, blocks: Blocks, row: slice, signs: Floats) -> Floats:
    """Give w'Gw for each pattern w, where `gram` holds the inner products of the `row`'s blocks.

    Near blocks are correlated even for a correct sampler, so their entries are not flipped, and
    the rest are widened by the variance that cutting loses. Otherwise the replicates would be
    too small, and raise false alarms.
    """
    is_far = ~blocks.near[row, row]
    unit = max(gram.max(where=is_far, initial=0), -gram.min(where=is_far, initial=0)) or 1.0
    far = np.divide(gram, unit, where=is_far, out=np.zeros(gram.shape, signs.dtype))
    tiles = np.array_split(signs[:, row], 1 + len(gram) // BLOCKS_IN_ALL)
    flipped = np.concatenate([np.einsum("ij,ij->i", w @ far, w) for w in tiles], dtype=float)
    flipped *= unit * blocks.inflation(row)
    flipped[0] = gram.sum(where=is_far)
    return gram[~is_far].sum() + flipped


TAIL_SHARE = 0.02
"""The share of top ranks that `neg_log_p` spreads out. More would steady the tail, but bend it."""
TIE_TOLERANCE = 1e-6
"""Replicates are summed in single precision, so values this close count as equal."""


def exceedance(observed: Floats | float, values: Floats) -> Floats:
    """Give (1 + replicates that reach `observed`) / (1 + replicates). Near ties count."""
    replicates = np.sort(values[1:])
    slack = TIE_TOLERANCE * (replicates[-1] - replicates[0])
    return (len(values) - np.searchsorted(replicates, observed - slack)) / len(values)


def neg_log_p(values: Floats) -> Floats:
    """Put a statistic on the scale of -log p, so that different statistics compare.

    Ranks alone would let each statistic's largest replicate tie with the observed value, and
    with many chains those ties would hide any mismatch. So the top ranks are spread out along an
    exponential tail. The observed value and the replicates are treated alike, which keeps the
    p-value of a maximum over statistics exact.
    """
    size = len(values)
    order = np.argsort(values)
    ordered = values[order]
    distinct = np.append(True, np.diff(ordered) > TIE_TOLERANCE * (ordered[-2] - ordered[0]))
    first = np.maximum.accumulate(np.where(distinct, np.arange(size), 0))
    ordered, scores = ordered[first], -np.log1p(-first / size)
    knee = size - 1 - int(TAIL_SHARE * size)
    excess = ordered[knee:] - ordered[knee]
    if excess[-1] > 0:
        scores[knee:] = scores[knee] + excess / excess[excess > 0].mean()
    result = np.empty(size)
    result[order] = scores
    return result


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
