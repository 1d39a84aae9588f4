"""Chains that move together, as when they share a seed: finding that, and allowing for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from arviz_nksd.core.bootstrap.blocks import MOST_NEEDED_BLOCKS, Blocks, cut_chains
from arviz_nksd.core.bootstrap.wild import BootstrapPlan
from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.rough import medians
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LEAST_CELLS = 24
"""The fewest cells that a chain needs. With fewer, chains could seem to move together by chance."""
MOST_CHAINS_WITH_UNEVEN_CELLS = 16
"""A cell's skewness varies with its size in all chains alike. More chains than this could take that
for dependence, so only their cells of the usual size are compared."""
LEAST_T_STATISTIC = 3.0
"""The t statistic, over all features together, from which chains count as dependent. Less would
find weaker dependence, and more often cost independent chains some power."""
FALSE_ALARM_RATE = 1e-3
"""The probability that some single feature makes independent chains seem dependent."""
DIFFERENCE_REDUNDANCY = 2
"""Successive differences are correlated, so this many count as one: 1.5 for independent draws, and
more for antithetic ones."""
TILE_COLUMNS = 128
"""Coordinates are compared this many at a time, so that their features stay in cache."""


def chain_correlation(moments: Moments) -> Floats | None:
    """Give each coordinate's correlation between chains; None if they seem independent.

    It is that of the location or scale feature, averaged over cells of a few draws. Those means
    are compared twice. Their differences from cell to cell show shared random numbers, however slow
    the chains are. The means themselves show a slow drift that the chains share.
    """
    chains, cells, dim = moments.cells.s.shape
    if chains < 2 or cells < LEAST_CELLS:
        return None
    tiles = [slice(start, start + TILE_COLUMNS) for start in range(0, dim, TILE_COLUMNS)]
    correlations = []
    for use_differences in (True, False):
        parts = [_products(moments, columns, use_differences) for columns in tiles]
        ratios = np.hstack([part.ratios for part in parts])
        by_cell = np.sum([part.by_cell for part in parts], axis=0)
        limit = _largest_chance_ratio(len(by_cell), chains, ratios.size)
        one_feature_shows = use_differences and ratios.max() > limit
        if one_feature_shows or _mean_is_positive(by_cell):
            correlations.append((ratios.max(axis=0) - 1) / (chains - 1))
    return np.max(correlations, axis=0) if correlations else None


def _largest_chance_ratio(differences: int, chains: int, features: int) -> float:
    """Give the variance ratio that independent chains exceed, in any feature, only by rare chance.

    Each ratio is taken as a chi-squared variable over its degrees of freedom.
    """
    freedom = differences / DIFFERENCE_REDUNDANCY * chains / (chains - 1)
    return float(chdtri(freedom, FALSE_ALARM_RATE / features) / freedom)


class _Products(NamedTuple):
    """What the products of different chains' features show, for some coordinates."""

    ratios: Floats
    """The variance of the chains' sum, over that for independent chains: (feature, coordinate)."""
    by_cell: Floats
    """The products in each cell, summed over all features."""


def _products(moments: Moments, columns: slice, use_differences: bool) -> _Products:
    """Multiply the features of different chains, or their differences from cell to cell."""
    total: Floats = np.zeros(1)
    squares: Floats = np.zeros(1)
    for means in _feature_means(moments, columns):
        settled = means[len(means) // 4 :]  # A common burn-in is a fault, not dependence.
        series = np.diff(settled, axis=0) if use_differences else settled - settled.mean(axis=0)
        typical = medians(abs(series))
        # Bounding the values keeps a few outliers from deciding the correlation.
        bounded = np.tanh(series / np.where(typical > 0, 2 * typical, np.inf))
        bounded -= bounded.mean(axis=0)
        total = total + bounded
        squares = squares + bounded**2
    cross = total**2 - squares  # This is the sum of the products of all pairs of chains.
    ratios = 1 + cross.sum(axis=0) / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    return _Products(ratios.reshape(2, -1), cross.sum(axis=1))


def _feature_means(moments: Moments, columns: slice) -> Iterator[Floats]:
    """Yield each chain's location and scale features, in the comparable cells: (cell, feature)."""
    sizes = moments.cell_sizes
    has_score = moments.high_order.ss[:, columns].any(axis=0)
    is_usual_size = sizes == np.sort(sizes)[len(sizes) // 2]
    chains = len(moments.origin)
    is_compared = is_usual_size | (chains <= MOST_CHAINS_WITH_UNEVEN_CELLS)
    for chain, centre in enumerate(moments.by_chain.x[:, columns]):
        x, s, xs, xx = (sums[chain, :, columns] for sums in moments.cells)
        # Where there is no score the draw is used, since a normal's score is proportional to it.
        location = np.where(has_score, s, x)
        scale = np.where(has_score, xs - centre * s, xx - 2 * centre * x)
        yield (np.hstack([location, scale]) / sizes[:, None])[is_compared]


def _mean_is_positive(series: Floats) -> bool:
    """Tell whether the mean of an autocorrelated series is clearly above zero."""
    variance = long_run_variances(series[:, None], np.ones(len(series), dtype=int))[0]
    standard_error = np.sqrt(max(variance, series.var()) / len(series))
    return bool(series.mean() > LEAST_T_STATISTIC * standard_error)


@dataclass(frozen=True)
class SharedBlocks(Blocks):
    """Blocks of chains that move together. Only those far apart in time are independent."""

    correlation: Floats
    """The correlation between chains, for each coordinate."""

    @cached_property
    def period(self) -> Ints:
        """Each block's place in time, counted in the blocks of the most finely cut chain."""
        middles = np.concatenate([(np.arange(count) + 0.5) / count for count in self.counts])
        return (middles * self.counts.max()).astype(int)

    @cached_property
    def row_counts(self) -> Ints:
        """Independent blocks in each of `rows`: the pooled draws have no more than one chain."""
        return np.append(self.counts, self.counts.max())

    @cached_property
    def near(self) -> Bools:
        """Pairs of blocks that may be dependent: simultaneous or adjacent, in any chains."""
        within_chains = Blocks(self.length, self.counts, self.times).near
        return within_chains | (abs(self.period[:, None] - self.period) <= 1)


def allow_for_dependence(plan: BootstrapPlan, moments: Moments) -> BootstrapPlan:
    """Give `plan`, or if the chains move together, one that is valid however they do."""
    correlation = chain_correlation(moments)
    if correlation is None:
        return plan
    # Whole chains would make one block, so these are cut even at twice the usual cost.
    separate = cut_chains(moments.length, plan.blocks.times, plan.needed)
    if len(separate.sizes) > 2 * MOST_NEEDED_BLOCKS:
        separate = plan.blocks
    # All chains are cut at the same draws, but one far slower than the rest does not set the pace.
    keeps_pace = 2 * separate.counts >= np.median(separate.counts)
    counts = np.minimum(separate.counts, separate.counts[keeps_pace].min())
    blocks = SharedBlocks(separate.length, counts, separate.times, correlation)
    return replace(plan, blocks=blocks, signs=signs_for(blocks, plan.signs))


def signs_for(blocks: Blocks, signs: Floats) -> Floats:
    """Make independent `signs`, shaped (pattern, block), equal for blocks that share a period."""
    return signs[:, blocks.period] if isinstance(blocks, SharedBlocks) else signs
