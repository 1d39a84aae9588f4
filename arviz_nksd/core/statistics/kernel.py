"""The Nyström KSD under a wide and a narrow kernel, and the threshold that is shown beside it.

The threshold is a quantile of the KSD of correct draws. A row's own bootstrap replicates give it,
if the row is correct. Those of a rejected row grow with its bias, so that is taken out first.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece
from arviz_nksd.core.draws.sweep import segment_sums
from arviz_nksd.core.statistics.interface import Bootstrap, Quadratic, Resampling
from arviz_nksd.core.stein.landmarks import LandmarkedSample
from arviz_nksd.core.stein.nystroem import KernelSums, Nystroem
from arviz_nksd.core.stein.precondition import Preconditioner
from arviz_nksd.runtime.arrays import Floats, Ints

NARROW_RATE = 25.0
"""The narrow kernel is a fifth as wide as the wide one. A narrower one sees finer structure, but
needs more landmarks to cover the draws."""
SINGLE_FROM_DIMENSIONS = 256
"""From here on the kernel's time goes on matrix products, which single precision halves. Distinct
draws then lie so far apart that its rounding is not magnified."""
SINGLE_RANGE = 1e12
"""Single precision is used only if the scales, their inverses and the scaled scores are smaller."""
SINGLE_REACH = 30
"""Single precision keeps the distances between draws within this many kernel widths of the mean."""


@dataclass(frozen=True)
class _CachedQuadratic(Quadratic):
    """Keeps each row's totals, since those of the wide kernel are also reported."""

    totals_by_row: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def totals(self, row: slice) -> Floats:
        span = (row.start, row.stop)
        if span not in self.totals_by_row:
            self.totals_by_row[span] = super().totals(row)
        return self.totals_by_row[span]


def single_precision_suits(moments: Moments, to_units: Preconditioner) -> bool:
    """Tell whether the kernel's products gain from single precision, and lose nothing by it."""
    scale = to_units.scale
    if len(scale) < SINGLE_FROM_DIMENSIONS or to_units.rotation is not None:
        return False
    sizes = np.vstack([scale, 1 / scale, moments.score_range.magnitude * scale])
    furthest = abs(np.vstack(moments.draw_range) - to_units.mean).max(axis=0) / scale
    return bool(sizes.max() < SINGLE_RANGE and np.linalg.norm(furthest) < SINGLE_REACH)


class KernelStatistic:
    """The wide kernel sees wrong correlations and many small errors; the narrow one, local ones."""

    def __init__(self, landmarked: LandmarkedSample) -> None:
        self._moments = landmarked.moments
        frame = landmarked.frame()
        dtype = np.float32 if single_precision_suits(self._moments, frame.to_units) else np.float64
        rates = (1.0, NARROW_RATE)
        self._nystroem = Nystroem(landmarked.sample, frame, landmarked.landmarks, rates, dtype)
        self.summer = self._nystroem.summer

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give a test for each kernel. `ksd` and `threshold` read what this call leaves behind."""
        self._wide_features, narrow_features = self._nystroem.whiten(sums)
        wide_gram = self._wide_features @ self._wide_features.T
        narrow_gram = narrow_features @ narrow_features.T
        self._wide = _CachedQuadratic("wide KSD", "discrepancy", wide_gram, resampling)
        narrow = Quadratic("narrow KSD", "local structure", narrow_gram, resampling)
        return [self._wide, narrow]

    def ksd(self, row: slice) -> float:
        """Give the wide KSD of a row that has been tested."""
        return float(self._as_ksd(self._wide.totals(row)[:1], row)[0])

    def threshold(self, row: slice, alpha: float, rejected: bool) -> float:
        """Give the KSD that correct draws exceed with probability `alpha`."""
        null = self._without_bias if rejected else self._wide
        totals = null.totals(row)
        return float(np.quantile(self._as_ksd(totals[1:], row), 1 - alpha))

    def _as_ksd(self, totals: Floats, row: slice) -> Floats:
        """Turn sums of the kernel over all pairs of a row's draws into KSDs."""
        squares = np.maximum(totals, 0) * self._nystroem.frame.unit
        return np.sqrt(squares) / self._wide.resampling.blocks.sizes[row].sum()

    @cached_property
    def _without_bias(self) -> Quadratic:
        """The wide statistic with the draws' bias taken out, so that its replicates are noise."""
        features = self._wide_features
        blocks = self._wide.resampling.blocks
        repaired = repair(replace(self.summer, rates=(1.0,)), self._moments)
        if repaired is not None:
            sums = segment_sums(self._nystroem.sample, blocks.edges, repaired)
            [features] = self._nystroem.whiten(sums)
        return replace(self._wide, gram=centred_gram(features, blocks), totals_by_row={})


GROSS_BIAS = 0.25
"""A mean square error, in posterior variances, beyond which a bias also changes the noise. Less
would be more exact, and would sum the kernel twice for more traces."""
LEAST_SQUARED_WIDTH = 1e-6
"""A coordinate whose squared width is no larger, as when a chain is stuck, is not rescaled."""


@dataclass(frozen=True)
class RepairedSums:
    """Sums the kernel over draws that are shifted and scaled until their first moments are right.

    For a normal posterior they are then correct draws, at the place where their chain is.
    """

    summer: KernelSums
    means: Floats
    mean_scores: Floats
    widths: Floats
    """All are shaped (chain, dim). A width is the chain's sd over the one that its scores imply."""

    @property
    def work(self) -> int:
        """Rough cost of one draw, in multiply-adds."""
        return self.summer.work

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, rate, landmark)."""
        mean = self.means[piece.chain]
        width = self.widths[piece.chain]
        draws = mean + (piece.draws - mean) / width
        scores = (piece.scores - self.mean_scores[piece.chain]) / width
        return self.summer(piece._replace(draws=draws, scores=scores), labels)


def repair(summer: KernelSums, moments: Moments) -> RepairedSums | None:
    """Give the repaired sums if some chain has a `GROSS_BIAS`; None if `centred_gram` is enough."""
    means = moments.by_chain
    # For a normal posterior, minus the covariance of draw and score is the squared width.
    squared_widths = means.x * means.s - means.xs
    widths = np.sqrt(np.where(squared_widths > LEAST_SQUARED_WIDTH, squared_widths, 1.0))
    score_variances = moments.high_order.ss / moments.length - means.s**2
    squared_shifts = means.s**2 / np.maximum(score_variances, 1e-300)
    bias = (squared_shifts + 2 * np.log(widths) ** 2).mean(axis=1)
    if bias.max() < GROSS_BIAS:
        return None
    return RepairedSums(summer, moments.chain_means, means.s, widths)


def centred_gram(features: Floats, blocks: Blocks) -> Floats:
    """Give the inner products of the blocks' features, each less its share of its chain's mean."""
    *chain_rows, pooled_row = blocks.rows
    # Centring a chain of one block would leave nothing, so then the pooled mean is taken off.
    rows = chain_rows if blocks.counts.min() > 1 else [pooled_row]

    def centred_row(row: slice) -> Floats:
        count = row.stop - row.start
        bessel_correction = count / max(count - 1, 1)
        return blocks.centred(features, row) * bessel_correction**0.5

    centred = np.vstack([centred_row(row) for row in rows])
    return centred @ centred.T
