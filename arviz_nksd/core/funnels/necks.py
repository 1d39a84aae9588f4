"""Finding the funnels in draws and their scores, and taking one out of a sample."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import centred, unit_columns
from arviz_nksd.core.draws.sample import Draws, Sample, excerpt_stride, load_every
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.core.funnels import straightening
from arviz_nksd.core.funnels.straightening import Neck, Straightening
from arviz_nksd.runtime.arrays import Floats, Ints, Lazy, is_lazy

SCREENED_DRAWS, SCREENED_GROUPS = 1024, 256
"""The draws, and the groups of scores, in which funnels are looked for. More of either would find
a fainter one, and cost every trace more time."""
SMALLEST_GROUP = 5
"""A coordinate is the scale of a group if at least this many scores grow with it."""
MOST_LISTED = 32
"""The most necks that are listed, which is more than are ever measured."""
POWER_TOLERANCE = 0.4
"""The priors of two scales blur the power in their product by about this share."""
CLEAR_SKEW = 3.0
"""A scale's score is skewed by at least this many standard errors. That of a funnel's member is
often as skewed by chance, but its heavy tails give the skewness a large error."""
SCORE_BOUND = 2.5
"""A local scale's score stays within this many sd of its mean on the side of the neck. In the
models of `benchmarks.calibration.masses` it reaches 1.8, and that of a skewed member 3 or more."""


def find_necks(x: Floats, scores: Floats) -> list[Neck]:
    """List the necks among rows of draws and scores, the clearest first."""
    if len(x) < straightening.DRAWS_TO_FIT or x.shape[1] < 2:
        return []
    stride = max(len(x) // SCREENED_DRAWS, 1)
    x, scores = x[::stride], scores[::stride]
    edges = even_edges(x.shape[1], min(x.shape[1], SCREENED_GROUPS))
    x, necks = unit_columns(centred(x)), list[Neck]()
    products = x.T @ unit_columns(centred(straightening.log_sizes(scores, edges)))
    least = straightening.LEAST_CORRELATION * max(SCREENED_DRAWS / len(x), 1) ** 0.25
    while len(necks) < MOST_LISTED:
        correlations = products / np.maximum(np.linalg.norm(x, axis=0), 1e-3)[:, None]
        if len(edges) > x.shape[1]:
            np.fill_diagonal(correlations, 0)
        excess = np.maximum(correlations**2 - least**2, 0)
        if not excess[column := int(excess.sum(axis=1).argmax())].any():
            break
        necks.append(Neck(column, 1 if excess[column] @ np.sign(correlations[column]) > 0 else -1))
        if np.count_nonzero(excess[column]) < SMALLEST_GROUP:
            products[column] = 0
            continue
        # A group's members go along with its scale, and that makes no necks of them.
        slopes = x[:, column] @ x / (x[:, column] @ x[:, column])
        x = x - np.outer(x[:, column], slopes)
        products -= np.outer(slopes, products[column])
    return necks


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
    x, scores = unit_columns(centred(draws.x)), centred(draws.scores)
    scores = scores - x * (x * scores).sum(axis=0)  # Each one's own prior would lower the slope.
    # A scale's score is a sum of squares less a constant, so it is skewed away from the neck.
    units = unit_columns(scores)
    skew = unit_columns(units**2 * units).sum(axis=0)
    signs = np.sign(skew) * (abs(skew) > CLEAR_SKEW)
    units, columns, products = units * signs, np.arange(draws.dim), {}

    def correlations(rows: Ints) -> Floats:
        return np.where(rows[:, None] == columns, 0, units[:, rows].T @ units)

    shared = np.unique(correlations(np.array([neck.column for neck in necks])).argmax(axis=1))
    with_shared = correlations(shared)
    is_clear = with_shared.max(axis=0) > straightening.SIGNIFICANT_ERRORS / len(x) ** 0.5
    is_bounded = (signs * centred(draws.scores)).min(axis=0) > -SCORE_BOUND * draws.scores.std(0)
    # A log-normal prior's score has no bound. Without it, a square less its mean stays above -1 sd.
    is_bounded |= units.min(axis=0) * len(x) ** 0.5 > -1
    for column in np.flatnonzero(is_clear & is_bounded).tolist():
        other, own = int(shared[with_shared[:, column].argmax()]), scores[:, column]
        slope = scores[:, other] @ own / (own @ own)
        if powers := [p for p in (1, 0.5, 2) if abs(abs(slope) / p - 1) < POWER_TOLERANCE]:
            neck = Neck(column, -int(signs[column]))
            products[neck] = ScaleProduct(column, other, math.copysign(powers[0], slope))
    return products


def local_scales(products: dict[Neck, ScaleProduct], necks: list[Neck]) -> list[Neck]:
    """List all the scales that share a global scale with one of the `necks`.

    Many of them are too faint to be found alone.
    """
    shared = {products[neck].other for neck in necks if neck in products}
    return [neck for neck, product in products.items() if product.other in shared]


def straightened(sample: Sample) -> Sample | None:
    """Straighten each half of the chains by a fit to the other; None if there is no funnel.

    Stein's identity holds in any coordinates that were not fitted to the draws themselves.
    """
    _, length, dim = sample.shape
    stride = excerpt_stride(sample.size, dim)
    x, scores = load_every(stride, sample.draws, sample.scores)
    necks = find_necks(x.reshape(-1, dim), scores.reshape(-1, dim))
    if not necks:
        return None
    middle, parts = x.shape[1] // 2, []
    for half, other in (
        (slice(middle * stride), slice(middle, None)),
        (slice(middle * stride, length), slice(middle)),
    ):
        rows = (values[:, other].reshape(-1, dim) for values in (x, scores))
        if (fit := straightening.fit_straightening(next(rows), next(rows), necks[0])) is None:
            return None
        parts.append(_apply(fit, sample.span(half)))
    both = np.concatenate(parts, axis=1)
    return replace(sample, draws=both[:, :, :dim], scores=both[:, :, dim:])


def _apply(fit: Straightening, sample: Sample) -> Lazy:
    """Give the new draws and scores side by side."""
    both: Lazy = np.concatenate([sample.draws, sample.scores], axis=2)
    if is_lazy(both):
        straighten = partial(_side_by_side, fit)
        return both.rechunk({2: -1}).map_blocks(straighten, meta=np.empty((0, 0, 0)))
    return _side_by_side(fit, both)


def _side_by_side(fit: Straightening, both: Floats) -> Floats:
    draws, scores = np.hsplit(both.reshape(-1, both.shape[2]).astype(float), 2)
    with np.errstate(all="ignore"):
        return np.hstack(fit.straighten(draws, scores)).reshape(both.shape)
