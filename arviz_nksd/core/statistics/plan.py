"""The blocks and signs of a test, which are fixed before any statistic is summed."""

import math
from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks, blocks_needed, cut_chains
from arviz_nksd.core.bootstrap.signs import block_signs
from arviz_nksd.runtime.types import Bools, Floats

LEAST_REPLICATES = 1999
REPLICATES_BEYOND_CRITICAL = 20
"""More of either would make a verdict depend less on the seed, and take longer."""


@dataclass(frozen=True)
class Plan:
    """How a sample is cut and resampled."""

    blocks: Blocks
    needed: int
    """Blocks that a row needs to be tested."""
    signs: Floats
    """(1 + replicate, block)"""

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
    return Plan(blocks, needed, block_signs(replicates, len(blocks.sizes), rng))
