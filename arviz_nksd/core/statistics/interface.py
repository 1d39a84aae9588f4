"""What a statistic must offer to the combined test, and the two usual ways to offer it."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.bootstrap.wild import flipped_totals
from arviz_nksd.core.draws.sweep import Summer
from arviz_nksd.core.draws.tails import HEAVY_K, UNTESTABLE_K
from arviz_nksd.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Resampling:
    """What all statistics share, so that their replicates can be compared."""

    blocks: Blocks
    signs: Floats
    """The patterns of signs, shaped (1 + replicate, block). The first pattern is all plus."""
    pareto_k: Floats
    """The Pareto k of each coordinate's scores."""

    @property
    def trust(self) -> float:
        """The share of its evidence that a statistic with no guard against skewness may keep."""
        heaviest = self.pareto_k.max(initial=0)
        if heaviest > UNTESTABLE_K:
            return 0.0
        if heaviest > HEAVY_K:
            return 0.5
        return 1.0


@dataclass(frozen=True)
class Alarm:
    """What a statistic has to say of a row that it rejects."""

    fault: str
    """The kind of fault that the statistic points to."""
    coordinates: tuple[int, ...] = ()
    """The coordinates at fault, if the statistic can tell."""
    facts: Mapping[str, Any] = field(default_factory=dict)


class Bootstrap(Protocol):
    """A statistic whose block sums are known. A row is a run of blocks: one chain's, or all."""

    @property
    def name(self) -> str:
        """What results call the statistic."""

    @property
    def share(self) -> float:
        """The statistic's part of the test's level, where that of an ordinary one is 1."""

    def replicates(self, row: slice) -> Floats:
        """Give the observed value, and then one for each other pattern of signs. Large is bad."""

    def alarm(self, row: slice) -> Alarm:
        """Say what is wrong with a row whose observed value is too large."""


class Statistic(Protocol):
    """Features whose mean is zero for correct draws, and the test of their sums."""

    @property
    def summer(self) -> Summer | None:
        """Sums the features over blocks, in the pass that all share; None if they are known."""

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Turn the sums, shaped (block, ...), into one test or several."""


@dataclass(frozen=True)
class Quadratic:
    """The sum of `gram`, whose entries are the inner products of the blocks' features."""

    name: str
    fault: str
    gram: Floats
    resampling: Resampling
    share = 1.0

    def totals(self, row: slice) -> Floats:
        """Give the sum under each pattern of signs."""
        gram = self.gram[row, row]
        return flipped_totals(gram, self.resampling.blocks, row, self.resampling.signs)

    def replicates(self, row: slice) -> Floats:
        """Give the totals. Heavy tails discount the observed one's excess over the others' mean."""
        values = self.totals(row).copy()
        excess = max(values[0] - values[1:].mean(), 0)
        values[0] -= (1 - self.resampling.trust) * excess
        return values

    def alarm(self, row: slice) -> Alarm:
        """Name the fault. A sum over all coordinates blames none of them."""
        return Alarm(self.fault)


@dataclass(frozen=True)
class KnownNull:
    """A statistic with a p-value of its own, which is taken as independent of the others."""

    name: str
    share: float
    of_chains: Callable[[Ints], float | None]
    """Gives -log p for a row's chains. None means that the row is not tested."""
    resampling: Resampling

    def neg_log_p(self, row: slice) -> float | None:
        """Test a row, however few its blocks."""
        return self.of_chains(np.unique(self.resampling.blocks.chain[row]))

    def replicates(self, row: slice) -> Floats:
        """Give the observed -log p, and then those of evenly spaced p-values in a random order."""
        count = len(self.resampling.signs) - 1
        observed = self.neg_log_p(row)
        if observed is None:
            return np.zeros(1 + count)
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), row.start, row.stop])
        null_p_values = (rng.permutation(count) + 0.5) / count
        return np.append(observed, -np.log(null_p_values))

    def alarm(self, row: slice) -> Alarm:
        """Name the statistic. The details stay with the object that `of_chains` came from."""
        return Alarm(self.name)
