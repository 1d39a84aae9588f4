"""The Nyström KSD under a wide and a narrow kernel, which share their matrix products."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from arviz_nksd.core.draws.sweep import segment_sums
from arviz_nksd.core.statistics.interface import Bootstrap, Resampling
from arviz_nksd.core.statistics.quadratic import Quadratic
from arviz_nksd.core.statistics.threshold import centred_gram, repair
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
        self._moments = landmarked.moments
        self._nystroem = Nystroem(sample, frame, landmarked.landmarks, rates=(1.0, NARROW_RATE))
        self.summer = self._nystroem.summer

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give a test for each kernel."""
        self._features, narrow = self._nystroem.whiten(sums)
        gram = self._features @ self._features.T
        self._wide = _Remembering("wide KSD", "discrepancy", gram, resampling)
        return [
            self._wide,
            Quadratic("narrow KSD", "local structure", narrow @ narrow.T, resampling),
        ]

    def ksd(self, row: slice) -> float:
        """Give the wide KSD of a row that has been tested."""
        return float(self._as_ksd(self._wide.totals(row)[:1], row)[0])

    def threshold(self, row: slice, alpha: float, rejected: bool) -> float:
        """Give the KSD that correct draws exceed with probability `alpha`."""
        totals = (self._without_bias if rejected else self._wide).totals(row)
        return float(np.quantile(self._as_ksd(totals[1:], row), 1 - alpha))

    def _as_ksd(self, totals: Floats, row: slice) -> Floats:
        squares = np.maximum(totals, 0) * self._nystroem.frame.unit
        return np.sqrt(squares) / self._wide.resampling.blocks.sizes[row].sum()

    @cached_property
    def _without_bias(self) -> Quadratic:
        features, blocks = self._features, self._wide.resampling.blocks
        if repaired := repair(replace(self.summer, rates=(1.0,)), self._moments):
            sums = segment_sums(self._nystroem.sample, blocks.edges, repaired)
            [features] = self._nystroem.whiten(sums)
        return replace(self._wide, gram=centred_gram(features, blocks), known={})
