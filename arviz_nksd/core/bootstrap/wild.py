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
from arviz_nksd.runtime.arrays import Bools, Floats, divide_up
from arviz_nksd.runtime.errors import require_memory

LEAST_REPLICATES = 1999
REPLICATES_BEYOND_CRITICAL = 20
"""The default is at least so many replicates, and so many beyond the critical value. More of either
would make a verdict depend less on the seed, and take longer."""


@dataclass(frozen=True)
class BootstrapPlan:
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
) -> BootstrapPlan:
    """Cut chains with these autocorrelation `times` into blocks, and draw their signs."""
    chains = len(times)
    needed = blocks_needed(alpha, rows=chains + 1 if chains > 1 else 1)
    blocks = cut_chains(length, times, needed)
    if len(blocks.sizes) > MOST_NEEDED_BLOCKS:  # Only the pool is tested with this plan.
        blocks = Blocks(length, np.ones(chains, dtype=int), times)
    return BootstrapPlan(blocks, needed, block_signs(replicates, len(blocks.sizes), rng))


def block_signs(replicates: int, blocks: int, rng: np.random.Generator) -> Floats:
    """Give one independent sign for each block: (1 + replicates, block)."""
    require_memory("The bootstrap's signs", 4 * replicates * blocks, "Lower n_bootstrap.")
    bits = rng.integers(256, size=(1 + replicates, divide_up(blocks, 8)), dtype=np.uint8)
    bits[0] = 0
    is_minus = np.unpackbits(bits, axis=1, count=blocks).view(np.int8)
    return (1 - 2 * is_minus).astype(np.float32)


def flipped_totals(gram: Floats, blocks: Blocks, row: slice, signs: Floats) -> Floats:
    """Give w'Gw for each pattern w, where `gram` holds the inner products of the `row`'s blocks.

    Near blocks are correlated even for a correct sampler, so their entries are not flipped, and
    the rest are widened by the variance that cutting loses. Otherwise the replicates would be
    too small, and raise false alarms.
    """
    is_far = ~blocks.near[row, row]
    # The signs are in single precision, so the entries are scaled to fit its range.
    largest = max(gram.max(where=is_far, initial=0), -gram.min(where=is_far, initial=0))
    unit = largest or 1.0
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
    below = np.searchsorted(replicates, observed - slack)
    return (len(values) - below) / len(values)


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
    # Values that nearly tie all take the rank, and the value, of the lowest of them.
    slack = TIE_TOLERANCE * (ordered[-2] - ordered[0])
    is_distinct = np.append(True, np.diff(ordered) > slack)
    ranks = np.maximum.accumulate(np.where(is_distinct, np.arange(size), 0))
    ordered = ordered[ranks]
    evidence = -np.log1p(-ranks / size)

    tail_start = size - 1 - int(TAIL_SHARE * size)
    excess = ordered[tail_start:] - ordered[tail_start]
    if excess[-1] > 0:
        evidence[tail_start:] = evidence[tail_start] + excess / excess[excess > 0].mean()
    in_given_order = np.empty(size)
    in_given_order[order] = evidence
    return in_given_order
