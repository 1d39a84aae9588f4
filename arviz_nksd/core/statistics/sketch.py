"""The covariance statistic for more coordinates than its matrices have room for.

The coordinates are dealt into buckets with random signs, and each bucket is added up: a count
sketch. Draws and scores share the map, so the buckets obey E[I + x s'] = 0 as coordinates do.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece
from arviz_nksd.core.statistics.covariance import (
    LEAST_DIMENSIONS,
    MOST_ELEMENTS,
    CovarianceStatistic,
    product_sums,
)
from arviz_nksd.runtime.types import Floats, Ints

BUCKETS = 128
"""The signal over the noise grows in proportion to this, and time and memory with its square."""


@dataclass(frozen=True)
class SketchSums:
    """Sums I + (x, 1)(s, 1)' over the buckets of x and s."""

    mean: Floats
    draw_map: sparse.csr_array
    score_map: sparse.csr_array
    """Each shaped (dim, bucket), with ``draw_map.T @ score_map`` the identity."""

    @property
    def work(self) -> int:
        """Rough cost of one draw."""
        dim, buckets = self.draw_map.shape
        return int(20 * dim + buckets**2)

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, bucket + 1, bucket + 1)."""
        draws = (piece.draws - self.mean) @ self.draw_map
        return product_sums(draws, piece.scores @ self.score_map, labels)


class SketchedCovariance(CovarianceStatistic):
    """`CovarianceStatistic` of the buckets."""

    def __init__(self, moments: Moments, blocks: Blocks) -> None:
        dim = len(moments.mean)
        count = min(BUCKETS, dim, math.isqrt(MOST_ELEMENTS // len(blocks.sizes)))
        rng = np.random.default_rng(dim)  # Any map is valid that does not depend on the draws.
        bucket, signs = rng.permutation(dim) % count, rng.choice([-1.0, 1.0], dim)
        # A coordinate with large scores would drown the rest of its bucket.
        weights = np.fmax(moments.score_variance(), 1) ** -0.5
        weights /= np.bincount(bucket, weights)[bucket]
        draw_map, score_map = (
            sparse.csr_array((signs * factors, (np.arange(dim), bucket)), shape=(dim, count))
            for factors in (1 / moments.scale, weights * moments.scale)
        )
        self.summer = SketchSums(moments.mean, draw_map, score_map)

    @staticmethod
    def suits(dim: int, blocks: Blocks) -> bool:
        """Tell whether the statistic is needed, and the whole matrices do not fit."""
        return dim >= LEAST_DIMENSIONS and not CovarianceStatistic.suits(dim, blocks)
