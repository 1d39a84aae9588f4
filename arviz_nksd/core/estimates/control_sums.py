"""The features that serve as control variates, and the two sweeps that sum them.

For a vector field v, the mean of v . score + div v is zero. The fields here are constant or linear.
What the sweeps keep does not grow with the draws.

The draws of the sample have more columns than its scores: first the coordinates, each with its
score, and then the quantities to be estimated. A response is a centred quantity, or its square.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Piece, Sample
from arviz_nksd.core.draws.sweep import (
    Collector,
    chain_edges,
    even_edges,
    first_rows,
    segment_labels,
    sweep,
)
from arviz_nksd.runtime.arrays import Floats, Ints

DRAWS_PER_FEATURE = 2
MOST_FEATURES = 2000
"""The limits on the sets of features that grow with the dimension. With fewer draws the fit adds
more noise than it removes, and more features would take seconds and hundreds of megabytes."""
DRAWS_PER_PAIR = 8
MOST_PAIRS = 300
"""The limits on the sets of features that grow with the square of the dimension. More features
would sharpen the estimates of models with a few dozen parameters, but take longer than
``az.summary``."""


@dataclass(frozen=True)
class SteinFeatures:
    """Nested sets of features of `dim` coordinates, as many as `draws` draws can fit.

    With z a centred draw and s its score, the sets add in turn: s_i; z_i s_i + 1; z_i s_j +
    z_j s_i; and z_i s_j - z_j s_i. On a normal posterior the first set fits any linear quantity
    exactly, and the third any quadratic one.
    """

    dim: int
    draws: int

    @property
    def most(self) -> int:
        """The limit on the size of any set."""
        return min(self.draws // DRAWS_PER_FEATURE, MOST_FEATURES)

    @cached_property
    def sizes(self) -> list[int]:
        """Features in each set, rising from the empty one."""
        dim = self.dim
        most_paired = min(self.draws // DRAWS_PER_PAIR, MOST_PAIRS)
        single = [size for size in (dim, 2 * dim) if size <= self.most]
        paired = [size for size in (dim * (dim + 3) // 2, dim * (dim + 1)) if size <= most_paired]
        return sorted({0, *single, *paired})

    def __call__(self, centred: Floats, scores: Floats) -> Floats:
        """Give the largest set, shaped (draw, feature). Each of the others is its first columns."""
        size = self.sizes[-1]
        parts = [scores, centred * scores + 1]
        if size > 2 * self.dim:
            i, j = np.triu_indices(self.dim, 1)
            upper = centred[:, i] * scores[:, j]
            lower = centred[:, j] * scores[:, i]
            parts += [upper + lower, upper - lower]
        return np.hstack(parts)[:, :size]


CELLS = 256
"""The number of runs of draws, in all chains together, from whose sums the errors are measured.
More would measure them a little better, and take longer."""
FOLDS = 8
"""The draws are cut into this many folds, and each is corrected by a fit to the others. More would
fit on more draws, at a Cholesky factorisation and a matrix in memory each."""


class Extent(NamedTuple):
    """Where each column lies. A column that is not finite everywhere has NaN."""

    mean: Floats
    low: Floats
    high: Floats

    @property
    def scale(self) -> Floats:
        """A unit in which fourth powers neither overflow nor vanish."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)


def measure_extent(sample: Sample) -> Extent:
    """Sweep the sample for the mean and range of each column of its draws."""
    width = sample.shape[2]
    total = np.zeros(width)
    low = np.full(width, np.inf)
    high = np.full(width, -np.inf)

    def add(part: tuple[Floats, Floats, Floats]) -> None:
        part_total, part_low, part_high = part
        total[:] += part_total
        low[:] = np.minimum(low, part_low)
        high[:] = np.maximum(high, part_high)

    sweep(sample, Collector(_sum_and_range, add, work=3 * width))
    mean = np.clip(total / sample.size, low, high)  # Rounding must not move a constant.
    return Extent(*np.where(np.isfinite(total), [mean, low, high], np.nan))


def _sum_and_range(piece: Piece) -> tuple[Floats, Floats, Floats]:
    return piece.draws.sum(axis=0), piece.draws.min(axis=0), piece.draws.max(axis=0)


@dataclass(frozen=True)
class Cells:
    """Chains cut into cells, and consecutive cells gathered into folds."""

    chains: int
    length: int

    @cached_property
    def edges(self) -> Ints:
        """Cell boundaries, with the chains laid end to end."""
        per_chain = min(self.length, max(1, CELLS // self.chains))
        return chain_edges(self.length, [per_chain] * self.chains)

    @cached_property
    def sizes(self) -> Ints:
        """Draws in each cell."""
        return np.diff(self.edges)

    @cached_property
    def fold_edges(self) -> Ints:
        """The first cell of each fold, and the number of cells."""
        return even_edges(len(self.sizes), min(FOLDS, len(self.sizes)))

    @property
    def folds(self) -> list[slice]:
        """The cells of each fold."""
        return [slice(*span) for span in pairwise(self.fold_edges)]


class ControlSums(NamedTuple):
    """Sums of the features and responses, in units of `Extent.scale`."""

    features: Floats
    """The sums of the features, shaped (cell, feature)."""
    responses: Floats
    """The sums of the quantities and then of their squares, shaped (cell, response)."""
    products: Floats
    """The sums of products, shaped (fold, feature, feature and then response)."""


def control_sums(
    sample: Sample, extent: Extent, features: SteinFeatures, cells: Cells
) -> ControlSums:
    """Sweep the sample for all that the regressions need."""
    size = features.sizes[-1]
    width = size + 2 * (sample.shape[2] - features.dim)
    totals = np.zeros((len(cells.sizes), width))
    products = np.zeros((len(cells.folds), size, width))

    def add(part: _PieceSums) -> None:
        totals[part.cells] += part.totals
        products[part.folds] += part.products

    visit = partial(_sum_piece, extent, features, cells)
    sweep(sample, Collector(visit, add, work=(size + 4) * width))
    return ControlSums(totals[:, :size], totals[:, size:], products)


class _PieceSums(NamedTuple):
    cells: slice
    totals: Floats
    folds: slice
    products: Floats


def _sum_piece(extent: Extent, features: SteinFeatures, cells: Cells, piece: Piece) -> _PieceSums:
    dim = features.dim
    scale = extent.scale
    centred = (piece.draws - extent.mean) / scale
    values = features(centred[:, :dim], piece.scores * scale[:dim])
    columns = np.hstack([values, centred[:, dim:], centred[:, dim:] ** 2])
    cell_span, in_cell = segment_labels(cells.edges, piece.rows)
    fold_span, in_fold = segment_labels(cells.edges[cells.fold_edges], piece.rows)
    parts = np.split(columns, first_rows(in_fold)[1:])
    products = np.array([part[:, : values.shape[1]].T @ part for part in parts])
    return _PieceSums(cell_span, np.add.reduceat(columns, first_rows(in_cell)), fold_span, products)
