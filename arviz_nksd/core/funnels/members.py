"""The regressions that give the precision and the mean of each member of a funnel."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import column_dots, ridge_slopes
from arviz_nksd.core.funnels.straightening import Basis
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

SIGNIFICANT_ERRORS = 5.0
"""A narrowing counts from this many standard errors on. Noise would be magnified down the neck."""
FITTED_AT_ONCE = 32
"""The members that are fitted together. The arrays of many more would not stay in the cache."""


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


def fit_members(
    data: Standardised, others: Ints, anchors: Ints, basis: Basis | None, rate: float
) -> MemberFit:
    """Fit those of the `others` that are no `anchors`."""
    members = np.setdiff1d(others, anchors)
    values = data.z[:, members]
    scores = data.scores[:, members]
    if basis is not None:
        values = values @ basis.into
        scores = scores @ basis.out_of.T
    fits = []
    for start in range(0, len(members), FITTED_AT_ONCE):
        columns = slice(start, start + FITTED_AT_ONCE)
        batch = Standardised(values[:, columns].copy(), scores[:, columns].copy(), data.offset)
        fits.append(_fit_batch(batch, data.z[:, anchors], rate))
    return MemberFit._make(np.hstack(field) for field in zip(*fits, strict=True))


def _fit_batch(data: Standardised, anchors: Floats, rate: float) -> MemberFit:
    """Regress each member's score on the member itself and on what all of them share."""
    shared, row_weights = data.design(anchors, rate)
    count = 1 + anchors.shape[1]
    without_growth = shared[:, count:]
    scores = data.scores * row_weights
    # The slopes on these two regressors are the two parts of the precision.
    steady_input = -data.z * row_weights
    growing_input = steady_input * np.exp(rate * data.offset)[:, None]

    growing, steady, narrows = _precisions(
        residuals(scores, shared), residuals(growing_input, shared), residuals(steady_input, shared)
    )
    # A member that does not narrow is fitted without any growing term.
    constant = _slopes(residuals(scores, without_growth), residuals(steady_input, without_growth))
    growing = np.where(narrows, growing, 0)
    steady = np.maximum(np.where(narrows, steady, constant), 0)

    unexplained = scores - growing * growing_input - steady * steady_input
    weights = ridge_slopes(shared, unexplained)
    weights[:, ~narrows] = 0
    weights[count:, ~narrows] = ridge_slopes(without_growth, unexplained[:, ~narrows])

    # Far down the neck, a drift that is only noise would carry a member away.
    scatter = (unexplained - shared @ weights).std(axis=0)
    leverage = np.linalg.norm(residuals(shared[:, -1:], shared[:, :-1]))
    drifts = abs(weights[-1]) * leverage > 2 * scatter
    weights[-1, ~(narrows | drifts)] = 0

    has_no_precision = growing + steady <= 0  # Such a member is left where it is.
    steady[has_no_precision] = 1
    weights[:, has_no_precision] = 0
    return MemberFit(growing, steady, weights[:count], weights[count:-1], drift=weights[-1])


def _precisions(
    scores: Floats, growing_input: Floats, steady_input: Floats
) -> tuple[Floats, Floats, Bools]:
    """Give each member's slopes on its two inputs, and whether it clearly narrows down the neck."""
    growing_alone = growing_input - steady_input * _slopes(growing_input, steady_input)
    growing = _slopes(scores, growing_alone)
    remainder = scores - growing * growing_input
    steady = _slopes(remainder, steady_input)
    noise = (remainder - steady * steady_input).std(axis=0)
    is_significant = growing * np.linalg.norm(growing_alone, axis=0) > SIGNIFICANT_ERRORS * noise
    exceeds_rounding = growing > 1e-6 * abs(steady)
    # A precision has no negative part, so the growing one is then fitted by itself.
    growing = np.where(steady < 0, _slopes(scores, growing_input), growing)
    return growing, steady, is_significant & exceeds_rounding & (growing > 0)


def residuals(outputs: Floats, design: Floats) -> Floats:
    """Give what a regression on all columns of `design` leaves of each column of `outputs`."""
    return outputs - design @ ridge_slopes(design, outputs)


def _slopes(outputs: Floats, inputs: Floats) -> Floats:
    """Regress each column of `outputs` on the same column of `inputs`."""
    return column_dots(outputs, inputs) / np.maximum(column_dots(inputs, inputs), 1e-300)
