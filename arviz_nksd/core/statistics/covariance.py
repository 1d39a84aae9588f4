"""A Stein statistic for the dependence between coordinates.

Correct draws have E[I + x s'] = 0. A radial kernel gives that matrix less and less weight as the
dimension grows, and would pass a mean-field fit of twenty parameters. The statistic is the trace
of the matrix's square, which no linear change of coordinates alters.

Where the matrices would not fit in memory, the coordinates are dealt into buckets with random
signs, and each bucket is added up: a count sketch. Draws and scores share the map, so the buckets
obey E[I + x s'] = 0 as coordinates do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece, Points
from arviz_nksd.core.statistics.interface import Bootstrap, Quadratic, Resampling
from arviz_nksd.core.stein.precondition import Preconditioner
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit

LEAST_DIMENSIONS = 5
"""In fewer dimensions the kernels see the same faults, and this statistic would only cost power."""
MOST_ELEMENTS = 2**24
"""The most numbers in all blocks' matrices: 128 MiB, or 362 dimensions with 128 blocks. Beyond it
the coordinates are sketched, which takes less memory and has less power."""
SINGLE_FROM_DIMENSIONS = 128
LARGEST_SINGLE_VARIANCE = 1e3
"""From this many dimensions on, the matrices are in single precision, which halves their cost. That
is unless a standardised score has a larger variance than this, and so terms that must cancel."""
STRIP_ROWS = 8
"""The matrices are transposed this many rows at a time, so that the copies stay in cache."""


@dataclass(frozen=True)
class ProductSums:
    """Sums I + (x, 1)(s, 1)'. The last column and row are the sums of x and of s."""

    to_coordinates: Callable[[Floats, Floats], Points]
    """Maps rows of draws and scores to centred draws x, and their scores s."""
    work: int
    """Rough cost of one draw, in multiply-adds."""
    dtype: type = np.float64

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, dim + 1, dim + 1)."""
        points = self.to_coordinates(piece.draws, piece.scores)
        ones = np.ones((len(labels), 1))
        draws: Floats = np.hstack([points.draws, ones], dtype=self.dtype)
        scores: Floats = np.hstack([points.scores, ones], dtype=self.dtype)
        width = draws.shape[1]
        out: Floats = np.empty((labels[-1] + 1, width, width), self.dtype)
        edges = np.searchsorted(labels, np.arange(len(out) + 1))
        for matrix, (start, stop) in zip(out, pairwise(edges), strict=True):
            np.dot(draws[start:stop].T, scores[start:stop], out=matrix)
            matrix.flat[:: width + 1] += stop - start  # Each draw adds 1 to the diagonal.
        return out


@dataclass(frozen=True)
class CovarianceStatistic:
    """The sum of tr(M_a M_b) over pairs of blocks, for the block sums M of I + x s'."""

    summer: ProductSums

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        gram = covariance_gram(sums, resampling.blocks.sizes)
        return [Quadratic("covariance", "dependence", gram, resampling)]


def covariance_gram(sums: Floats, sizes: Ints) -> Floats:
    """Give tr(M_a M_b) from the `ProductSums` of blocks of `sizes` draws.

    For each pair, x is centred on the mean of the other blocks. A mean that includes the pair
    would bias the product by (dim / draws)^2, and so raise false alarms in many dimensions.
    """
    matrices = sums[:, :-1, :-1]
    x = sums[:, :-1, -1].copy()
    s = sums[:, -1, :-1].copy()
    gram = _traces_of_products(matrices)
    diagonal = np.einsum("ij,ij->i", s, x)
    for a, matrix in enumerate(matrices):
        # The pair's centre is -(x_a + x_b) / rest, since all the x add up to zero.
        rest = np.maximum(sizes.sum() - sizes[a] - sizes, 1)
        linear = np.einsum("ij,ij->i", s @ matrix, x + x[a]) / rest
        quadratic = (x @ s[a] + diagonal[a]) * (s @ x[a] + diagonal) / rest**2
        gram[a] += linear + quadratic
        gram[:, a] += linear
    return gram


def _traces_of_products(matrices: Floats) -> Floats:
    """Give tr(M_a M_b), the sum of M_a[i, j] M_b[j, i], for matrices shaped (block, dim, dim).

    The terms with j < i are those with j > i for the pair (b, a), so only half are summed.
    """
    count, dim, _ = matrices.shape
    half = np.zeros((count, count))
    for start in range(0, dim, STRIP_ROWS):
        strip = slice(start, start + STRIP_ROWS)
        rows = matrices[:, strip, start:].copy()
        rows[:, :, :STRIP_ROWS] /= 2  # The square on the diagonal is in both halves.
        columns = matrices[:, start:, strip].transpose(0, 2, 1)
        half += rows.reshape(count, -1) @ columns.reshape(count, -1).T
    return half + half.T


BUCKETS = 128
"""The buckets of a sketch. Signal over noise grows with them, and the cost with their square."""


@dataclass(frozen=True)
class Sketch:
    """The sums of the coordinates in each bucket."""

    mean: Floats
    buckets: Ints
    """The bucket of each coordinate. No bucket is empty."""
    draw_factors: Floats
    score_factors: Floats
    """What each coordinate is multiplied by. In each bucket, their products add up to one."""

    def __call__(self, draws: Floats, scores: Floats) -> Points:
        """Map rows of draws and scores to those of the buckets."""
        sums = Points(*np.zeros((2, len(draws), self.buckets.max() + 1)))
        _add_to_buckets(draws, self.mean, self.draw_factors, self.buckets, sums.draws)
        _add_to_buckets(scores, 0 * self.mean, self.score_factors, self.buckets, sums.scores)
        return sums


@jit
def _add_to_buckets(
    rows: Floats, origin: Floats, factors: Floats, buckets: Ints, out: Floats
) -> None:
    for i in range(len(rows)):
        for j in range(len(buckets)):
            out[i, buckets[j]] += (rows[i, j] - origin[j]) * factors[j]


def product_sums(moments: Moments, blocks: Blocks) -> ProductSums:
    """Sum the coordinates' own matrices if those fit in memory, and else those of a sketch."""
    dim = len(moments.mean)
    if len(blocks.sizes) * dim**2 <= MOST_ELEMENTS:
        is_mild = moments.score_variance().max() < LARGEST_SINGLE_VARIANCE
        dtype = np.float32 if dim >= SINGLE_FROM_DIMENSIONS and is_mild else np.float64
        return ProductSums(Preconditioner(moments.mean, moments.scale), dim**2, dtype)
    return sketched_sums(moments, blocks)


def sketched_sums(moments: Moments, blocks: Blocks) -> ProductSums:
    """Sum the matrices of a count sketch of the coordinates."""
    dim = len(moments.mean)
    count = min(BUCKETS, dim, math.isqrt(MOST_ELEMENTS // len(blocks.sizes)))
    rng = np.random.default_rng(dim)  # Any map is valid that does not depend on the draws.
    bucket = rng.permutation(dim) % count
    signs = rng.choice([-1.0, 1.0], dim)
    # A coordinate with large scores would drown the rest of its bucket.
    weights = np.fmax(moments.score_variance(), 1) ** -0.5
    weights /= np.bincount(bucket, weights)[bucket]
    sketch = Sketch(moments.mean, bucket, signs / moments.scale, signs * weights * moments.scale)
    return ProductSums(sketch, work=20 * dim + count**2)
