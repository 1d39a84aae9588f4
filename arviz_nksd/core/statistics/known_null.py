"""A statistic whose p-value is known, so that it needs no signs."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.statistics.interface import Alarm, Resampling
from arviz_nksd.runtime.types import Floats, Ints

CERTAIN = 1000.0
"""The evidence of what is known rather than inferred."""


class Evidence(NamedTuple):
    """What a statistic makes of a row."""

    neg_log_p: float
    alarm: Alarm


@dataclass(frozen=True)
class KnownNull:
    """Its replicates are those of any -log p, taken as independent of the other statistics'."""

    name: str
    share: float
    judge: Callable[[Ints], Evidence | None]
    """Takes a row's chains. None means that the row is not tested."""
    resampling: Resampling

    def replicates(self, row: slice) -> Floats:
        """Give the observed value, and then its replicates."""
        count, found = len(self.resampling.signs) - 1, self.evidence(row)
        if found is None:
            return np.zeros(1 + count)
        shuffle = np.random.default_rng([zlib.crc32(self.name.encode()), row.start, row.stop])
        return np.append(found.neg_log_p, -np.log((shuffle.permutation(count) + 0.5) / count))

    def alarm(self, row: slice) -> Alarm:
        """Say what is wrong with a row."""
        found = self.evidence(row)
        assert found is not None
        return found.alarm

    def evidence(self, row: slice) -> Evidence | None:
        """Judge a row, however few its blocks."""
        return self.judge(np.unique(self.resampling.blocks.chain[row]))
