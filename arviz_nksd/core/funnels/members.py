"""The regressions that give the precision and the mean of each member of a funnel."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import or_one, ridge_slopes
from arviz_nksd.core.draws.rough import column_batches
from arviz_nksd.core.funnels.straightening import Basis
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

SIGNIFICANT_ERRORS = 5.0
"""A narrowing counts from this many standard errors on. Noise would be magnified down the neck."""
RIDGE = 1e-13
"""This share of each regressor's sum of squares is added to it, since they may be collinear."""


class Standardised(NamedTuple):
    """Standardised draws and scores, and each draw's offset along the neck."""

    z: Floats
    scores: Floats
    offset: Floats

    def design(self, columns: Floats, rate: float) -> tuple[Floats, Floats]:
        """Give the regressors (growing ones, steady ones, the offset) and each row's weight."""
        growth = np.exp(rate * self.offset)[:, None]
        predictors = np.column_stack([np.ones(len(growth)), columns])
        weights = (1 + growth) ** -0.5
        return np.column_stack([growth * predictors, predictors, self.offset]) * weights, weights


class MemberFit(NamedTuple):
    """The last fields of a `Straightening`, which describes them. The last axis is the member."""

    growing: Floats
    steady: Floats
    growing_weights: Floats
    steady_weights: Floats
    drift: Floats


class _Sums(NamedTuple):
    """All that the regressions need of the draws. The last axis is the member.

    Each member has three weighted series: its growing input, its steady input and its score. The
    slopes of the score on the two inputs are the two parts of the precision.
    """

    own: Floats
    """The products of the series with each other, shaped (series, series, member)."""
    shared: Floats
    """Their products with the regressors that all members share: (series, regressor, member)."""


GROWING, STEADY, SCORE = range(3)


def fit_members(
    data: Standardised, others: Ints, anchors: Ints, basis: Basis | None, rate: float
) -> MemberFit:
    """Fit those of the `others` that are no `anchors`."""
    members = np.setdiff1d(others, anchors)
    design, row_weights = data.design(data.z[:, anchors], rate)
    if basis is not None:
        values = data.z[:, members] @ basis.into
        scores = data.scores[:, members] @ basis.out_of.T
        data = Standardised(values, scores, data.offset)
        members = np.arange(len(members))
    own, shared = _sums(data, design, row_weights, rate)
    return _regress(_Sums(own[..., members], shared[..., members]), design)


def _sums(data: Standardised, design: Floats, row_weights: Floats, rate: float) -> _Sums:
    """Sum the products of all coordinates' series in one pass."""
    growth = np.exp(rate * data.offset)
    weighted = (design * row_weights).T
    by_input = -np.vstack([weighted * growth, weighted])
    # These are the squared weights times the growth to the powers 0, 1 and 2.
    powers = row_weights.T**2 * growth ** np.arange(3)[:, None]
    dim = data.z.shape[1]
    own = np.empty((3, 3, dim))
    shared = np.empty((3, len(weighted), dim))
    for batch in column_batches(dim):
        z = data.z[:, batch].copy()
        scores = data.scores[:, batch].copy()
        shared[:SCORE, :, batch] = np.split(by_input @ z, 2)
        shared[SCORE, :, batch] = weighted @ scores
        steady_square, mixed, growing_square = powers @ (z * z)
        with_steady, with_growing = -powers[:2] @ (z * scores)
        own[..., batch] = [
            [growing_square, mixed, with_growing],
            [mixed, steady_square, with_steady],
            [with_growing, with_steady, powers[0] @ (scores * scores)],
        ]
    return _Sums(own, shared)


def _regress(sums: _Sums, design: Floats) -> MemberFit:
    """Regress each member's score on the member itself and on what all of them share."""
    draws, regressors = design.shape
    count = regressors // 2
    gram = design.T @ design
    slopes, left = _take_out(sums, gram)
    growing, steady, narrows = _precisions(left, draws)
    # A member that does not narrow is fitted without any growing term.
    without_growth = _Sums(sums.own, sums.shared[:, count:])
    constant_slopes, constant_left = _take_out(without_growth, gram[count:, count:])
    constant = _ratio(constant_left[STEADY, SCORE], constant_left[STEADY, STEADY])
    growing = np.where(narrows, growing, 0)
    steady = np.maximum(np.where(narrows, steady, constant), 0)

    unexplained = _score_less(growing, steady)
    weights = np.einsum("sm,srm->rm", unexplained, slopes) * narrows
    weights[count:] += np.einsum("sm,srm->rm", unexplained, constant_slopes) * ~narrows

    # Far down the neck, a drift that is only noise would carry a member away.
    scatter = _scatter(unexplained, constant_left, draws)
    leverage = np.linalg.norm(residuals(design[:, -1:], design[:, :-1]))
    drifts = abs(weights[-1]) * leverage > 2 * scatter
    weights[-1, ~(narrows | drifts)] = 0

    has_no_precision = growing + steady <= 0  # Such a member is left where it is.
    steady[has_no_precision] = 1
    weights[:, has_no_precision] = 0
    return MemberFit(growing, steady, weights[:count], weights[count:-1], drift=weights[-1])


def _take_out(sums: _Sums, gram: Floats) -> tuple[Floats, Floats]:
    """Give each series' slopes on the shared regressors, and the products of what they leave."""
    norms = or_one(np.sqrt(np.diag(gram)))[:, None]
    unit_gram = gram / norms / norms.T + RIDGE * np.eye(len(gram))
    slopes = np.linalg.solve(unit_gram, sums.shared / norms) / norms
    return slopes, sums.own - np.einsum("srm,trm->stm", sums.shared, slopes)


def _precisions(left: Floats, draws: int) -> tuple[Floats, Floats, Bools]:
    """Give each member's slopes on its two inputs, and whether it clearly narrows down the neck.

    `left` holds the products of the series, once the shared regressors are taken out.
    """
    overlap = _ratio(left[GROWING, STEADY], left[STEADY, STEADY])
    growing_alone = left[GROWING] - overlap * left[STEADY]
    growing = _ratio(growing_alone[SCORE], growing_alone[GROWING])
    steady = _ratio(left[STEADY, SCORE], left[STEADY, STEADY]) - growing * overlap
    noise = _scatter(_score_less(growing, steady), left, draws)
    length = np.sqrt(np.maximum(growing_alone[GROWING], 0))
    is_significant = growing * length > SIGNIFICANT_ERRORS * noise
    exceeds_rounding = growing > 1e-6 * abs(steady)
    # A precision has no negative part, so the growing one is then fitted by itself.
    growing = np.where(steady < 0, _ratio(left[GROWING, SCORE], left[GROWING, GROWING]), growing)
    return growing, steady, is_significant & exceeds_rounding & (growing > 0)


def _score_less(growing: Floats, steady: Floats) -> Floats:
    """Give the factors on the three series that take both inputs out of the score."""
    return np.array([-growing, -steady, np.ones(len(growing))])


def _scatter(factors: Floats, products: Floats, draws: int) -> Floats:
    """Give the root mean square of a combination of each member's series."""
    squares = np.einsum("sm,stm,tm->m", factors, products, factors)
    return np.asarray(np.sqrt(np.maximum(squares, 0) / draws))


def _ratio(product: Floats, square: Floats) -> Floats:
    """Give the slope of a regression on one input; zero if nothing is left of that input."""
    return np.divide(product, square, out=np.zeros(len(square)), where=square > 0)


def residuals(outputs: Floats, design: Floats) -> Floats:
    """Give what a regression on all columns of `design` leaves of each column of `outputs`."""
    return outputs - design @ ridge_slopes(design, outputs)
