"""The Nyström KSD under a wide and a narrow kernel, which share their matrix products."""

from dataclasses import dataclass, field

import numpy as np

from arviz_nksd.core.statistics.interface import Bootstrap, Resampling
from arviz_nksd.core.statistics.quadratic import Quadratic
from arviz_nksd.core.stein.frame import LandmarkedSample
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.runtime.types import Floats

NARROW_RATE = 25.0
"""The narrow kernel is a fifth as wide as the wide one. A narrower one sees finer structure, but
needs more landmarks to cover the draws."""


@dataclass(frozen=True)
class _Remembering(Quadratic):
    """Keeps each row's totals, since those of the wide kernel are also reported."""

    known: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def totals(self, row: slice) -> Floats:
        if (row.start, row.stop) not in self.known:
            self.known[row.start, row.stop] = super().totals(row)
        return self.known[row.start, row.stop]


class KernelStatistic:
    """The wide kernel sees wrong correlations and many small errors; the narrow one, local ones."""

    def __init__(self, landmarked: LandmarkedSample) -> None:
        sample, frame = landmarked.sample, landmarked.frame()
        self._nystroem = Nystroem(sample, frame, landmarked.landmarks, rates=(1.0, NARROW_RATE))
        self.summer = self._nystroem.summer

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give a test for each kernel."""
        wide, narrow = (features @ features.T for features in self._nystroem.whiten(sums))
        self._wide = _Remembering("wide KSD", "discrepancy", wide, resampling)
        return [self._wide, Quadratic("narrow KSD", "local structure", narrow, resampling)]

    def ksd(self, row: slice) -> Floats:
        """Give the wide KSD of a row that has been tested, and then its replicates."""
        squares = np.maximum(self._wide.totals(row), 0) * self._nystroem.frame.unit
        return np.sqrt(squares) / self._wide.resampling.blocks.sizes[row].sum()
