"""Necks that are made by a product of two scales, as a horseshoe's local and global ones."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import centred, unit_columns
from arviz_nksd.core.draws.sample import Draws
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
    x = unit_columns(centred(draws.x))
    centred_scores = centred(draws.scores)
    # Each coordinate's own prior would lower the slope, so its linear part is taken out.
    scores = centred_scores - x * (x * centred_scores).sum(axis=0)
    # A scale's score is a sum of squares less a constant, so it is skewed away from the neck.
    units = unit_columns(scores)
    skew = unit_columns(units**2 * units).sum(axis=0)
    signs = np.where(abs(skew) > CLEAR_SKEW, np.sign(skew), 0)
    right_skewed = units * signs

    def correlations(columns: Ints) -> Floats:
        """Correlate the scores of some `columns` with those of all other ones."""
        is_itself = columns[:, None] == np.arange(draws.dim)
        return np.where(is_itself, 0, right_skewed[:, columns].T @ right_skewed)

    neck_columns = np.array([neck.column for neck in necks])
    global_scales = np.unique(correlations(neck_columns).argmax(axis=1))
    with_global = correlations(global_scales)
    is_clear = with_global.max(axis=0) > SIGNIFICANT_ERRORS / len(x) ** 0.5
    is_bounded = (signs * centred_scores).min(axis=0) > -SCORE_BOUND * draws.scores.std(axis=0)
    # A log-normal prior's score has no bound. Without it, a square less its mean stays above -1 sd.
    is_bounded |= right_skewed.min(axis=0) * len(x) ** 0.5 > -1

    products = {}
    for column in np.flatnonzero(is_clear & is_bounded).tolist():
        global_scale = int(global_scales[with_global[:, column].argmax()])
        local_score = scores[:, column]
        slope = scores[:, global_scale] @ local_score / (local_score @ local_score)
        powers = [power for power in POWERS if abs(abs(slope) / power - 1) < POWER_TOLERANCE]
        if powers:
            neck = Neck(column, -int(signs[column]))
            products[neck] = ScaleProduct(column, global_scale, math.copysign(powers[0], slope))
    return products


def local_scales(products: dict[Neck, ScaleProduct], necks: list[Neck]) -> list[Neck]:
    """List all the scales that share a global scale with one of the `necks`.

    Many of them are too faint to be found alone.
    """
    shared = {products[neck].other for neck in necks if neck in products}
    return [neck for neck, product in products.items() if product.other in shared]
