"""The wild bootstrap of a statistic that is a sum over pairs of blocks."""

from dataclasses import dataclass

from arviz_nksd.core.bootstrap.signs import flipped_totals
from arviz_nksd.core.statistics.interface import Alarm, Resampling
from arviz_nksd.runtime.types import Floats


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
        shared = self.resampling
        return flipped_totals(self.gram[row, row], shared.blocks, row, shared.signs)

    def discounted(self, totals: Floats) -> Floats:
        """Pull the observed total towards its replicates, as far as heavy tails call for."""
        excess = max(totals[0] - totals[1:].mean(), 0)
        values = totals.copy()
        values[0] -= (1 - self.resampling.trust) * excess
        return values

    def replicates(self, row: slice) -> Floats:
        """Give the observed value, and then its replicates."""
        return self.discounted(self.totals(row))

    def alarm(self, row: slice) -> Alarm:
        """Name the fault. A sum over all coordinates blames none of them."""
        return Alarm(self.fault)
