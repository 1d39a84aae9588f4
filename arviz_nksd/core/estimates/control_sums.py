"""The two sweeps behind control variates. What they keep does not grow with the draws.

The draws of the sample have more columns than its scores: first the coordinates, each with its
score, and then the quantities to be estimated. A response is a centred quantity, or its square.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Piece, Sample
from arviz_nksd.core.draws.segments import chain_edges, even_edges, segment_labels
from arviz_nksd.core.draws.sweep import Collector, sweep
from arviz_nksd.core.estimates.stein_features import SteinFeatures
from arviz_nksd.runtime.types import Floats, Ints

CELLS = 256
"""Runs of draws in all chains together, from whose sums the errors are measured. More would
measure them a little better, and take longer."""
FOLDS = 8
"""Each is corrected by a fit to the others. More would fit on more draws, at a Cholesky
factorisation and a matrix in memory each."""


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
    total, low, high = np.zeros(width), np.full(width, np.inf), np.full(width, -np.inf)

    def fold(part: tuple[Floats, Floats, Floats]) -> None:
        total[:] += part[0]
        low[:], high[:] = np.minimum(low, part[1]), np.maximum(high, part[2])

    sweep(sample, Collector(_sum_and_range, fold, work=3 * width))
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
        each = min(self.length, max(1, CELLS // self.chains))
        return chain_edges(self.length, [each] * self.chains)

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
    """(cell, feature)"""
    responses: Floats
    """(cell, response): the quantities, and then their squares."""
    products: Floats
    """(fold, feature, feature and then response)"""


def control_sums(
    sample: Sample, extent: Extent, features: SteinFeatures, cells: Cells
) -> ControlSums:
    """Sweep the sample for all that the regressions need."""
    size = features.sizes[-1]
    width = size + 2 * (sample.shape[2] - features.dim)
    totals, products = (
        np.zeros((len(cells.sizes), width)),
        np.zeros((len(cells.folds), size, width)),
    )

    def fold(part: _PieceSums) -> None:
        totals[part.cells] += part.totals
        products[part.folds] += part.products

    visit = _Visit(extent, features, cells.edges, cells.edges[cells.fold_edges])
    sweep(sample, Collector(visit, fold, work=(size + 4) * width))
    return ControlSums(totals[:, :size], totals[:, size:], products)


class _PieceSums(NamedTuple):
    cells: slice
    totals: Floats
    folds: slice
    products: Floats


@dataclass(frozen=True)
class _Visit:
    extent: Extent
    features: SteinFeatures
    cell_edges: Ints
    fold_edges: Ints

    def __call__(self, piece: Piece) -> _PieceSums:
        dim, scale = self.features.dim, self.extent.scale
        centred = (piece.draws - self.extent.mean) / scale
        features = self.features(centred[:, :dim], piece.scores * scale[:dim])
        columns = np.hstack([features, centred[:, dim:], centred[:, dim:] ** 2])
        cells, cell_starts = _starts(self.cell_edges, piece)
        folds, fold_starts = _starts(self.fold_edges, piece)
        parts = np.split(columns, fold_starts[1:])
        products = np.array([part[:, : features.shape[1]].T @ part for part in parts])
        return _PieceSums(cells, np.add.reduceat(columns, cell_starts), folds, products)


def _starts(edges: Ints, piece: Piece) -> tuple[slice, Ints]:
    """Give the segments that a piece meets, and its first row in each."""
    segments, labels = segment_labels(edges, piece.rows)
    return segments, np.flatnonzero(np.diff(labels, prepend=-1))
