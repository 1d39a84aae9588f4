"""The moments of a sample, as the first pass measures them, and what follows from them.

Each chain is cut into *cells*, short runs of consecutive draws. Sums over cells add across pieces,
and are enough to estimate autocorrelation times, so nothing depends on how the sample is chunked.
In the names of the sums, x is a draw less its chain's origin, and s is its score.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

Product = Literal["xx", "sx", "ss"]
"""A matrix of sums: of x x', of s x' or of s s'."""
LEAST_HALF_SCALE = 1e-3
"""The sd of half the draws counts as at least this share of that of all, since it is a divisor."""


class LowOrder(NamedTuple):
    """Sums, or means, from which the location and scale Stein features are made."""

    x: Floats
    s: Floats
    xs: Floats
    xx: Floats


class HighOrder(NamedTuple):
    """Sums from which the variances of those features are made, each shaped (chain, dim)."""

    ss: Floats
    xss: Floats
    xxss: Floats


class Range(NamedTuple):
    """The smallest and largest values, each shaped (chain, dim)."""

    low: Floats
    high: Floats

    @property
    def magnitude(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(abs(self.low), abs(self.high))


class NonFinite(NamedTuple):
    """Where draws, or scores, are NaN or infinite."""

    counts: Ints
    """The number of such draws in each chain, without those that the model already rejected. The
    score of a bad draw is not counted."""
    by_coordinate: Floats
    """The number of all such values, shaped (chain, dim)."""


class Halves(NamedTuple):
    """The pooled draws cut in two."""

    split: int
    """The first row of the second half."""
    means: Floats
    scales: Floats
    """The means and the sds of the halves, each shaped (half, dim)."""


@dataclass
class Moments:
    """Moments, ranges and faults of each chain, and a few chosen draws."""

    length: int
    origin: Floats
    """Each chain's middle draw, shaped (chain, dim), which is taken off to keep precision."""
    cells: LowOrder
    """The sums over each cell, shaped (chain, cell, dim)."""
    high_order: HighOrder
    draw_range: Range
    score_range: Range
    bad_draws: NonFinite
    bad_scores: NonFinite
    status_counts: Ints
    """The number of draws with each `Status`, shaped (chain, status)."""
    fingerprints: Ints
    """A hash of each draw, shaped (chain, draw). Equal draws have equal hashes."""
    products: dict[Product, Floats]
    """The matrices of sums that were asked for."""
    picked: Points
    """The draws and scores at the rows that were asked for."""

    @property
    def size(self) -> int:
        """Draws in all chains together."""
        return len(self.origin) * self.length

    @cached_property
    def cell_sizes(self) -> Ints:
        """Draws in each cell of a chain."""
        return np.diff(even_edges(self.length, self.cells.x.shape[1]))

    @cached_property
    def by_chain(self) -> LowOrder:
        """The means of each chain, shaped (chain, dim)."""
        return LowOrder(*(sums.sum(axis=1) / self.length for sums in self.cells))

    @cached_property
    def chain_means(self) -> Floats:
        """Mean of each chain."""
        return self.origin + self.by_chain.x

    @cached_property
    def mean(self) -> Floats:
        """Mean of all draws."""
        return self.chain_means.mean(axis=0)

    @cached_property
    def mean_score(self) -> Floats:
        """Mean of all scores."""
        return self.by_chain.s.mean(axis=0)

    @cached_property
    def chain_variances(self) -> Floats:
        """Variance within each chain."""
        return np.maximum(self.by_chain.xx - self.by_chain.x**2, 0)

    @cached_property
    def scale(self) -> Floats:
        """Standard deviation of all draws; 1 for a coordinate that never moves."""
        sd = np.sqrt(self.chain_variances.mean(axis=0) + self.chain_means.var(axis=0))
        moves = self.draw_range.high.max(axis=0) > self.draw_range.low.min(axis=0)
        return np.where(moves & (sd > 0), sd, 1.0)

    def correlation(self) -> Floats:
        """Correlation matrix of all draws."""
        # The products are about each chain's origin: move them to its mean, and then to the pool's.
        shift = self.by_chain.x
        spread = self.chain_means - self.mean
        between = (spread.T @ spread - shift.T @ shift) / len(shift)
        return (self.products["xx"] / self.size + between) / np.outer(self.scale, self.scale)

    def score_variance(self) -> Floats:
        """Variance of the scores, in units of `scale`."""
        return (self.high_order.ss.sum(axis=0) / self.size - self.mean_score**2) * self.scale**2

    def score_covariance(self) -> Floats:
        """Covariance matrix of the scores, in units of `scale`."""
        centred = self.products["ss"] / self.size - np.outer(self.mean_score, self.mean_score)
        return centred * np.outer(self.scale, self.scale)

    def cross_covariance(self) -> Floats:
        """Covariance of the scores (rows) with the draws (columns), in units of `scale`."""
        between = self.by_chain.s.T @ (self.origin - self.mean) / len(self.origin)
        return (self.products["sx"] / self.size + between) * np.outer(self.scale, 1 / self.scale)

    def cross_variance(self) -> Floats:
        """Give the diagonal of `cross_covariance`, which is -1 for correct draws."""
        return (self.by_chain.xs + self.by_chain.s * (self.origin - self.mean)).mean(axis=0)

    def halves(self) -> Halves:
        """Split all draws in two, at the edge of a cell."""
        chains, per_chain = self.cells.x.shape[:2]
        is_first = (np.arange(chains * per_chain) < chains * per_chain // 2).reshape(chains, -1)
        first_mean, first_sd = self._mean_and_sd(is_first)
        second_mean, second_sd = self._mean_and_sd(~is_first)
        return Halves(
            split=int((is_first @ self.cell_sizes).sum()),
            means=np.array([first_mean, second_mean]),
            scales=np.array([first_sd, second_sd]),
        )

    def _mean_and_sd(self, is_chosen: Bools) -> tuple[Floats, Floats]:
        """Give the mean and sd of the draws in the chosen cells, which are shaped (chain, cell)."""
        weights = is_chosen.astype(float)
        counts = (weights @ self.cell_sizes)[:, None]
        total = max(counts.sum(), 1)
        x = np.einsum("ck,ckd->cd", weights, self.cells.x)
        xx = np.einsum("ck,ckd->cd", weights, self.cells.xx)
        offset = self.origin - self.mean
        shift = (x + counts * offset).sum(axis=0) / total
        variance = (xx + 2 * offset * x + counts * offset**2).sum(axis=0) / total - shift**2
        least_variance = (LEAST_HALF_SCALE * self.scale) ** 2
        return self.mean + shift, np.sqrt(np.maximum(variance, least_variance))

    @cached_property
    def draw_times(self) -> Floats:
        """The autocorrelation times of the draws themselves, shaped (chain, dim)."""
        return self._times(self.cells.x, self.chain_variances)

    @cached_property
    def effective_size(self) -> float:
        """Effective draws in all chains together, for a typical coordinate."""
        return float(np.sum(self.length / np.maximum(np.median(self.draw_times, axis=1), 1)))

    @cached_property
    def feature_times(self) -> Floats:
        """The autocorrelation times of the location and scale Stein features: (chain, 2 dim)."""
        ss, xss, xxss = self.high_order
        means = self.by_chain
        location_variances = ss / self.length - means.s**2
        location_times = self._times(self.cells.s, location_variances)
        # The scale feature is (x - mean of x) s.
        by_chain = zip(self.cells.xs, means.x, self.cells.s, strict=True)
        scale_sums = (xs - mean * s for xs, mean, s in by_chain)
        mean_squares = (xxss - 2 * means.x * xss + means.x**2 * ss) / self.length
        scale_variances = mean_squares - (means.xs - means.x * means.s) ** 2
        return np.hstack([location_times, self._times(scale_sums, scale_variances)])

    def _times(self, cells: Iterable[Floats], variances: Floats) -> Floats:
        pairs = zip(cells, variances, strict=True)
        return np.array([autocorrelation_times(c, self.cell_sizes, v) for c, v in pairs])
