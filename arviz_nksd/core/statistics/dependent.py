"""A plan for chains that depend on one another: simultaneous blocks are flipped as one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.dependence import chain_correlation
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.statistics.plan import Plan
from arviz_nksd.runtime.types import Bools, Floats, Ints


@dataclass(frozen=True)
class SharedBlocks(Blocks):
    """Blocks of chains that move together. Only those far apart in time are independent."""

    correlation: Floats
    """Between chains, for each coordinate."""

    @cached_property
    def period(self) -> Ints:
        """Each block's place in time, counted in the blocks of the most finely cut chain."""
        middles = np.concatenate([(np.arange(count) + 0.5) / count for count in self.counts])
        return (middles * self.counts.max()).astype(int)

    @cached_property
    def row_counts(self) -> Ints:
        """Independent blocks in each of `rows`: the pooled draws have no more than one chain."""
        return np.append(self.counts, self.counts.max())

    @cached_property
    def near(self) -> Bools:
        """Pairs of blocks that may be dependent: simultaneous or adjacent, in any chains."""
        alone = Blocks(self.length, self.counts, self.times)
        return alone.near | (abs(self.period[:, None] - self.period) <= 1)


def allow_for_dependence(plan: Plan, moments: Moments) -> Plan:
    """Give `plan`, or if the chains move together, one that is valid however they do."""
    correlation = chain_correlation(moments)
    if correlation is None:
        return plan
    own = plan.blocks
    # All chains are cut at the same draws, but one far slower than the rest does not set the pace.
    common = own.counts[2 * own.counts >= np.median(own.counts)].min()
    blocks = SharedBlocks(own.length, np.minimum(own.counts, common), own.times, correlation)
    return replace(plan, blocks=blocks, signs=signs_for(blocks, plan.signs))


def signs_for(blocks: Blocks, signs: Floats) -> Floats:
    """Make independent `signs`, shaped (pattern, block), equal for blocks that share a period."""
    return signs[:, blocks.period] if isinstance(blocks, SharedBlocks) else signs
