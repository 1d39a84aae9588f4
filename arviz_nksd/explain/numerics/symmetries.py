"""Shifts and stretches that leave a log density as it is, read from its gradient.

If a density is unchanged by x -> x + t v, its gradient g satisfies v . g = 0 at every point. If it
is unchanged when each x is multiplied by exp(t w), then the sum of w x g is constant. Both hold to
rounding error, so the chains need not have mixed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from arviz_nksd.core.draws.rough import medians
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

SHIFT = 0
STRETCH = 1
"""The two kinds of move, as they index the first axis of a symmetry's weights."""
MOST_SLICES = 16
"""The most rows or columns of a matrix that may each move alone."""
MOST_VARIABLES = 24
MOST_ELEMENTS = 48
"""The most variables that may move as a whole, and elements that may move alone. The most inflated
are taken. Each costs two columns of a table that needs several times as many draws."""
LEAST_INFLATION = 3.0
"""An element of a long vector may move alone only if its inflation is at least this."""
LEAST_ROUGH_INFLATION = 10.0
"""Only what is this inflated is tried for a direction that is nearly a symmetry."""
ROUGH_TOLERANCE = 0.05
"""The share of the scores' size that is left along a direction which is nearly a symmetry."""
MEDIAN_SIZE = float(stats.halfnorm.median())
"""The median absolute value of a standard normal."""


def typical_square(values: Floats) -> Floats:
    """Estimate the mean square of normal columns in a way that one wild chain does not upset."""
    return np.asarray((medians(abs(values)) / MEDIAN_SIZE) ** 2)


def inflation(points: Points) -> Floats:
    """Give each coordinate's variance over its variance given the others."""
    x, scores = points
    return typical_square(x - medians(x)) * typical_square(scores)


class Symmetry(NamedTuple):
    """A direction in which the density does not change."""

    weights: Floats
    """How fast each natural value shifts and stretches, shaped (2, coordinate)."""
    spread: float
    """The variance of the draws along it, over what their conditional variances would give."""

    @property
    def columns(self) -> Ints:
        """The coordinates that move."""
        return np.flatnonzero(self.weights.any(axis=0))


class Search:
    """Looks for symmetries among `variables`, each of which is given as its columns, in its shape.

    `points` has the posterior's scores, and `gradient` is that of the part of its density that is
    examined. The moves apply to the `natural` values, which have these `slopes` in the coordinates.
    """

    def __init__(
        self,
        points: Points,
        gradient: Floats,
        variables: Sequence[Ints],
        natural: Floats,
        slopes: Floats,
    ) -> None:
        self._inflation = inflation(points)
        # Each of these has a first axis for the kind of move.
        velocities = np.array([1 / slopes, natural / slopes])
        self._derivatives = velocities * gradient
        self._positions = np.array([natural, np.log(abs(natural))])
        self._precision = np.array([typical_square(kind) for kind in velocities * points.scores])
        ranked = sorted(variables, key=lambda columns: -self._inflation[columns].max(initial=0))
        self._variables = ranked[:MOST_VARIABLES]

    def exact(self, tolerance: float, last: Bools) -> list[Symmetry]:
        """Find the identities. A stretch of the coordinates in `last` is used only if need be."""
        moves = [(kind, block) for kind in (SHIFT, STRETCH) for block in self._blocks()]
        moves.sort(key=lambda move: bool(move[0] == STRETCH and last[move[1]].any()))
        relations = self._relations(moves, tolerance, least_weight=30 * tolerance)
        return [self._measured(w) for w in relations if self._share_left(w) < 10 * tolerance]

    def rough(self, kind: int, allowed: Bools) -> list[Symmetry]:
        """Find the moves of `allowed` coordinates, all at one speed, that hardly change it."""
        moves = [
            (kind, block)
            for block in self._blocks()
            if allowed[block].all() and self._inflation[block].max() > LEAST_ROUGH_INFLATION
        ]
        relations = self._relations(moves, ROUGH_TOLERANCE, ROUGH_TOLERANCE)
        signs = [(weights / abs(weights).max()).round() for weights in relations]
        plain = [weights for weights in signs if self._share_left(weights) < ROUGH_TOLERANCE]
        return list(map(self._measured, plain))

    def _blocks(self) -> list[Ints]:
        """List what may move together: whole variables, then slices, then single elements."""
        slices = [
            part.ravel()
            for columns in self._variables
            for axis, length in enumerate(columns.shape)
            if columns.ndim > 1 and columns.size // 2 > MOST_SLICES and 1 < length <= MOST_SLICES
            for part in np.moveaxis(columns, axis, 0)
        ]
        elements = [
            column
            for columns in self._variables
            if columns.size > 1
            for column in columns.ravel()
            if columns.size <= MOST_SLICES or self._inflation[column] > LEAST_INFLATION
        ]
        # A short vector, such as a Cholesky factor, must not be crowded out by a long one.
        sizes = {column: columns.size for columns in self._variables for column in columns.ravel()}
        elements.sort(key=lambda at: -self._inflation[at] / min(sizes[at], MOST_ELEMENTS) ** 2)
        blocks = [*(columns.ravel() for columns in self._variables), *slices[: 2 * MOST_SLICES]]
        blocks += [np.array([column]) for column in elements[:MOST_ELEMENTS]]
        return blocks[: self._derivatives.shape[1] // 3]

    def _relations(
        self, moves: list[tuple[int, Ints]], tolerance: float, least_weight: float
    ) -> Iterator[Floats]:
        """Write each move whose derivative is a sum of earlier ones as weights of coordinates."""
        parts = (self._derivatives[kind][:, block] for kind, block in moves)
        sizes = np.array([typical_square(part).sum() ** 0.5 for part in parts])
        moves = [move for move, size in zip(moves, sizes, strict=True) if 0 < size < np.inf]
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        sums = [self._derivatives[kind][:, block].sum(axis=1) for kind, block in moves]
        table = np.column_stack([np.ones(self._derivatives.shape[1]), *sums]) / np.append(1, sizes)
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) <= len(moves) + 1:
            return
        table /= np.maximum(abs(table).mean(axis=1, keepdims=True), 1) * len(table) ** 0.5
        is_dependent = abs(np.diag(linalg.qr(table, mode="r")[0])) < tolerance
        for target in np.flatnonzero(is_dependent[1:]) + 1:
            used = np.flatnonzero(~is_dependent[:target])
            for _ in range(2):  # The second fit leaves out what the first found to be noise.
                fitted = linalg.lstsq(table[:, used], table[:, target])[0]
                matters = (abs(fitted) > least_weight) | (used == 0)
                used = used[matters]
                fitted = fitted[matters]
            weights, gross = np.zeros((2, *self._precision.shape))
            for column, slope in zip([*used[1:], target], [*-fitted[1:], 1], strict=True):
                speed = slope * sizes[target - 1] / sizes[column - 1]
                weights[moves[column - 1]] += speed
                gross[moves[column - 1]] += abs(speed)
            weights[abs(weights) < least_weight * gross] = 0  # A whole, less one of its parts.
            # A coordinate that hardly varies makes its own shift look like its stretch.
            if weights.any() and not weights.all(axis=0).any():
                yield weights

    def _share_left(self, weights: Floats) -> float:
        """Give the size of the derivative along a direction, over that of its parts."""
        kinds, columns = weights.nonzero()
        parts = self._derivatives[kinds, :, columns].T * weights[kinds, columns]
        total = parts.sum(axis=1)
        return float(typical_square(total - np.median(total)) / typical_square(parts).sum()) ** 0.5

    def _measured(self, weights: Floats) -> Symmetry:
        kinds, columns = weights.nonzero()
        # Each coordinate counts in the position along the direction by its conditional precision.
        counts = (self._precision * weights)[kinds, columns]
        position = counts @ self._positions[kinds, :, columns]
        variance = typical_square(position - np.median(position))
        return Symmetry(weights, float(variance / (counts @ weights[kinds, columns])))
