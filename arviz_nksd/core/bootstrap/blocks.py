"""Cutting chains into blocks long enough to be treated as independent."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sweep import chain_edges
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, divide_up

BLOCKS_PER_CHAIN = 32
"""The most blocks in one chain. More add little power, and leave less room for an autocorrelation
time that was estimated too low."""
BLOCKS_IN_ALL = 128
"""Fewer than four chains may have more blocks each, up to this total."""
MOST_BLOCKS = 1024
"""The most blocks in all chains together. The bootstrap's cost grows with their square."""
MOST_NEEDED_BLOCKS = 2048
"""The most blocks in all chains together, if each has only as many as its own test needs."""
FEWEST_BLOCKS = 6
"""No row is tested on fewer blocks than this, whatever the test's level."""
PREFERRED_TIMES = 5
LEAST_TIMES = 3
"""The preferred and the least length of a block, in autocorrelation times. Shorter blocks are more
dependent, so they shrink only to reach the number that the test needs."""
SLOWEST_DISCOUNT = 3
"""The slowest of many noisy estimates counts for this much less than the 90th percentile.
Less would lengthen the blocks of every large model; more would overlook one slow parameter."""
CLEARLY_SLOWER = 2
"""A chain that is over this many times as slow as the median one keeps its own estimate."""


@dataclass(frozen=True)
class Blocks:
    """How many blocks each chain of `length` draws is cut into."""

    length: int
    counts: Ints
    times: Floats
    """Each chain's autocorrelation time."""

    @cached_property
    def edges(self) -> Ints:
        """Block boundaries, with the chains laid end to end."""
        return chain_edges(self.length, self.counts)

    @cached_property
    def sizes(self) -> Ints:
        """Draws in each block."""
        return np.diff(self.edges)

    @cached_property
    def chain(self) -> Ints:
        """The chain of each block."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def rows(self) -> list[slice]:
        """The blocks of each chain, and then all of them: the rows of a summary."""
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        return [*(slice(*span) for span in pairwise(starts)), slice(0, starts[-1])]

    @cached_property
    def row_counts(self) -> Ints:
        """The number of blocks in each of `rows`."""
        return np.append(self.counts, self.counts.sum())

    @cached_property
    def near(self) -> Bools:
        """Pairs of blocks that may be dependent: the same, or adjacent in one chain."""
        band = np.triu(np.tri(len(self.chain), k=1, dtype=bool), k=-1)
        return band & (self.chain[:, None] == self.chain)

    def centred(self, sums: Floats, row: slice) -> Floats:
        """Give the sums of the blocks in `row`, each less its share of their total."""
        sizes = self.sizes[row, None]
        return sums[row] - sizes * sums[row].sum(axis=0) / sizes.sum()

    def inflation(self, row: slice) -> float:
        """Give the long-run variance over the variance that the blocks in `row` show.

        Each cut loses the covariance across it: (time - 1 / time) / 2 draws' worth for an AR(1)
        chain. Real chains have longer tails, so twice that is allowed for.
        """
        chains = np.unique(self.chain[row])
        times = self.times[chains]
        lost = np.mean((self.counts[chains] - 1) * (times - 1 / times)) / self.length
        return float(1 / (1 - lost))


class WholeChains(Blocks):
    """Blocks of one or more short chains each, which were laid end to end."""

    def inflation(self, row: slice) -> float:
        """Give 1, since a cut between independent chains loses nothing."""
        return 1.0


def whole_chains(length: int, chains: int, times: Floats) -> Blocks:
    """Cut `length` draws between their `chains`, as far as those can be shared out evenly."""
    chains_per_block = divide_up(chains, BLOCKS_IN_ALL)
    return WholeChains(length, np.array([chains // chains_per_block]), times)


def blocks_needed(alpha: float, rows: int = 1) -> int:
    """Give the fewest blocks with which a test shared among `rows` rows can reach `alpha`.

    Of the 2^B sign patterns, all-plus and all-minus always tie with the observed value.
    """
    return max(FEWEST_BLOCKS, math.ceil(1 + math.log2(rows / alpha)))


def chain_times(feature_times: Floats) -> Floats:
    """Give each chain one autocorrelation time, on the slow side of those of its features.

    Chains share an estimate, which is less noisy, unless one is clearly slower than the rest.
    """

    def slow_side(times: Floats) -> Floats:
        ordered = np.sort(times, axis=-1)
        ninetieth = ordered[..., round(0.9 * (times.shape[-1] - 1))]
        return np.maximum(np.maximum(ninetieth, ordered[..., -1] / SLOWEST_DISCOUNT), 1.0)

    separate = slow_side(feature_times)
    lower_median = np.sort(separate)[(len(separate) - 1) // 2]
    is_typical = separate <= CLEARLY_SLOWER * lower_median
    shared = slow_side(feature_times[is_typical].mean(axis=0))
    return np.where(is_typical, shared, separate)


def choose_blocks(moments: Moments, needed: int) -> Blocks:
    """Cut each chain as finely as the autocorrelation of its Stein features allows."""
    return cut_chains(moments.length, chain_times(moments.feature_times), needed)


def cut_chains(length: int, times: Floats, needed: int) -> Blocks:
    """Cut each chain as finely as its autocorrelation time allows; a short chain is one block."""
    chains = len(times)
    effective_draws = length / times
    affordable = min(BLOCKS_PER_CHAIN, MOST_BLOCKS // chains)
    most = max(affordable, BLOCKS_IN_ALL // chains, needed)
    counts = np.clip(effective_draws // PREFERRED_TIMES, 1, most).astype(int)
    can_reach_needed = effective_draws >= LEAST_TIMES * needed
    counts[(counts < needed) & can_reach_needed] = needed
    return Blocks(length, counts, times)
