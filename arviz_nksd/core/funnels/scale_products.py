"""Necks that are made by a product of two scales, as a horseshoe's local and global ones."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import centred, column_dots, or_one, unit_columns
from arviz_nksd.core.draws.rough import column_batches
from arviz_nksd.core.draws.sample import Draws, is_new
from arviz_nksd.core.funnels.members import SIGNIFICANT_ERRORS
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.runtime.arrays import Floats, Ints

POWERS = (1, 0.5, 2)
"""The powers with which one sd or variance can multiply another, the likeliest first."""
POWER_TOLERANCE = 0.4
"""The priors of two scales blur the power in their product by about this share."""
CLEAR_SKEW = 3.0
"""A scale's score is skewed by at least this many standard errors. That of a funnel's member is
often as skewed by chance, but its heavy tails give the skewness a large error."""
SCORE_BOUND = 2.5
"""A local scale's score stays within this many sd of its mean on the side of the neck. In the
models of `benchmarks.calibration.masses` it reaches 1.8, and that of a skewed member 3 or more."""


class ScaleProduct(NamedTuple):
    """Coordinates in which `column` has `power` times `other` added to it.

    For log scales, that is their product, such as a horseshoe's local scale times its global one.
    """

    column: int
    other: int = 0
    power: float = 0.0

    def of(self, points: Floats) -> Floats:
        """Change rows of points to these coordinates."""
        return _sheared(points, self.column, self.other, self.power)

    def undo(self, points: Floats) -> Floats:
        """Change them back."""
        return _sheared(points, self.column, self.other, -self.power)

    def of_scores(self, scores: Floats) -> Floats:
        """Change rows of scores to these coordinates."""
        return _sheared(scores, self.other, self.column, -self.power)


def _sheared(rows: Floats, changed: int, by: int, factor: float) -> Floats:
    if factor:
        rows = rows.copy()
        rows[:, changed] += factor * rows[:, by]
    return rows


def scale_products(draws: Draws, necks: list[Neck]) -> dict[Neck, ScaleProduct]:
    """Find the global scales that multiply any of the `necks`, and all of their local scales.

    The global scale's score holds the local one's, times 1/2, 1 or 2 for an sd or a variance. That
    shows even if the data pin the global scale down, so that it has no neck of its own.
    """
    neck_columns = np.array([neck.column for neck in necks])
    rows = np.flatnonzero(is_new(draws.x))
    if not len(_skewed_among(draws, rows, neck_columns).columns):
        return {}
    batches = [_skewed_among(draws, rows, batch) for batch in column_batches(draws.dim)]
    skewed = _Skewed._make(np.hstack(field) for field in zip(*batches, strict=True))
    of_necks = np.flatnonzero(np.isin(skewed.columns, neck_columns))
    right_skewed = unit_columns(skewed.scores) * skewed.signs

    def correlations(places: Ints) -> Floats:
        """Correlate some of the skewed scores with all the others."""
        is_itself = places[:, None] == np.arange(len(skewed.columns))
        return np.where(is_itself, 0, right_skewed[:, places].T @ right_skewed)

    global_scales = np.unique(correlations(of_necks).argmax(axis=1))
    with_global = correlations(global_scales)
    is_clear = with_global.max(axis=0) > SIGNIFICANT_ERRORS / len(rows) ** 0.5
    whole_scores = centred(draws.scores[:, skewed.columns][rows]) * skewed.signs
    is_bounded = whole_scores.min(axis=0) > -SCORE_BOUND * whole_scores.std(axis=0)
    # A log-normal prior's score has no bound. Without it, a square less its mean stays above -1 sd.
    is_bounded |= right_skewed.min(axis=0) * len(rows) ** 0.5 > -1

    products = {}
    for place in np.flatnonzero(is_clear & is_bounded):
        global_place = global_scales[with_global[:, place].argmax()]
        local_score = skewed.scores[:, place]
        slope = skewed.scores[:, global_place] @ local_score / (local_score @ local_score)
        powers = [power for power in POWERS if abs(abs(slope) / power - 1) < POWER_TOLERANCE]
        if powers:
            column, global_scale = skewed.columns[[place, global_place]].tolist()
            neck = Neck(column, -int(skewed.signs[place]))
            products[neck] = ScaleProduct(column, global_scale, math.copysign(powers[0], slope))
    return products


class _Skewed(NamedTuple):
    """The coordinates that may be scales, with the sign of each one's skewness."""

    columns: Ints
    signs: Floats
    scores: Floats


def _skewed_among(draws: Draws, rows: Ints, columns: Ints | slice) -> _Skewed:
    """Find the scores of some `columns` that are clearly skewed in some `rows`.

    A scale's score is a sum of squares less a constant, so it is skewed away from the neck.
    """
    x = centred(draws.x[:, columns][rows])
    scores = centred(draws.scores[:, columns][rows])
    # Each coordinate's own prior would lower the slope, so its linear part is taken out.
    x *= column_dots(x, scores) / or_one(column_dots(x, x))
    scores -= x
    units = unit_columns(scores)
    cubes = units * units
    cubes *= units
    skew = cubes.sum(axis=0) / or_one(np.sqrt(column_dots(cubes, cubes)))
    is_clear = abs(skew) > CLEAR_SKEW
    numbers = np.arange(draws.dim)[columns]
    return _Skewed(numbers[is_clear], np.sign(skew[is_clear]), scores[:, is_clear])


def local_scales(products: dict[Neck, ScaleProduct], necks: list[Neck]) -> list[Neck]:
    """List all the scales that share a global scale with one of the `necks`.

    Many of them are too faint to be found alone.
    """
    shared = {products[neck].other for neck in necks if neck in products}
    return [neck for neck, product in products.items() if product.other in shared]
