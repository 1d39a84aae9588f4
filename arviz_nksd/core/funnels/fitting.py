"""Fitting a `Straightening`: choosing its rate, its members, and its anchors or basis."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.columns import centred, or_one, ridge_slopes, unit_columns
from arviz_nksd.core.draws.rough import (
    ROWS_OF_A_MEDIAN,
    column_batches,
    column_sds,
    medians,
    rough_medians,
    thinned,
)
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.core.funnels.members import MemberFit, Standardised, fit_members, residuals
from arviz_nksd.core.funnels.straightening import Basis, Neck, Straightening
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

DRAWS_TO_FIT = 100
"""The fewest draws to which a straightening can be fitted."""
MOST_ROTATED = 160
"""The most coordinates among which all dependence is fitted. The cost grows with their cube."""
ANCHORS = 12
"""A larger model has at most this many coordinates that the others depend on. More add noise."""
SMALL_FUNNEL = 2 * ANCHORS
"""A funnel of at most this many coordinates cannot spare the anchors, so it is fitted by itself."""
GROWTH_ERRORS = 4.0
FAINT_GROWTH_ERRORS = 0.3
"""Each of its scores grows with depth by the first number of standard errors, and the other scores
by less than the second on average."""
LEAST_CORRELATION = 0.17
"""A neck's coordinate has at least this correlation with the log size of other scores. Noise among
a thousand draws stays below it, and a funnel that is milder does not trouble a sampler."""
WILD_SCORE_RATIO = 2.5
"""A score is wild if its sd is this many times its median size. A normal one's ratio is 1.5."""
ROWS_OF_A_SCALE = 500
"""The draws from which each coordinate's sd is taken. It is only a unit, and any would be valid."""
LARGEST_LOG_GROWTH = 100
"""A rate is not tried if it makes the log of a precision grow this much, which nears overflow."""


def fit_straightening(
    x: Floats, scores: Floats, neck: Neck, probes: Sequence[Points] = (), rows: Ints | None = None
) -> Straightening | None:
    """Fit some `rows` of draws and scores, or all; None if they are too few, or too wild.

    `probes` are points further down the neck, where the scores show the narrowing more clearly.
    """
    rows = np.arange(len(x)) if rows is None else rows
    depths = neck.side * x[rows, neck.column]
    if len(rows) < DRAWS_TO_FIT or not np.ptp(depths) > 0:
        return None
    has_draws_to_spare = len(rows) > 12 * min(x.shape[1], MOST_ROTATED) + DRAWS_TO_FIT
    if has_draws_to_spare:  # The mouth says little of the neck, and is less normal.
        deep = depths >= np.quantile(depths, 0.3)
        rows = rows[deep]
        depths = depths[deep]
    # These are copies, which are standardised in place.
    x = x[rows]
    scores = scores[rows]
    origin = rough_medians(x)
    origin[neck.column] = neck.side * np.quantile(depths, 0.75)
    scale = or_one(column_sds(thinned(x, ROWS_OF_A_SCALE)))
    others = _members_and_anchors(x, scores, neck)
    if not len(others):
        return None

    if probes:
        x = np.vstack([x, *(probe.draws for probe in probes)])
        scores = np.vstack([scores, *(probe.scores for probe in probes)])
    offset = x[:, neck.column] - origin[neck.column]
    x -= origin
    x /= scale
    scores *= scale
    data = Standardised(x, scores, offset)
    stiffest = others[np.argsort(-_median_sizes(scores)[others])]
    try:
        with np.errstate(over="raise", invalid="raise"):
            rate = _best_rate(data, others, stiffest[:ANCHORS], neck.side)
            is_small = len(others) <= min(MOST_ROTATED, len(x) // 6)
            basis = _basis(data, others, rate) if is_small else None
            # A basis holds all dependence among the members, which then need no anchors.
            anchor_count = min(ANCHORS, len(others) // 4) if basis is None else 0
            anchors = stiffest[:anchor_count]
            fit = fit_members(data, others, anchors, basis, rate)
            if len(anchors):  # One that narrows with the rest would block the way down the neck.
                anchors = anchors[_is_hub(fit)]
                fit = fit_members(data, others, anchors, basis, rate)
    except (FloatingPointError, linalg.LinAlgError):
        return None
    members = np.setdiff1d(others, anchors)
    return Straightening(neck.column, rate, members, anchors, origin, scale, basis, *fit)


def _members_and_anchors(x: Floats, scores: Floats, neck: Neck) -> Ints:
    """Choose the coordinates that are fitted. The map leaves the rest where they are.

    Scores that are wild but do not grow with depth are in other necks, and would swamp the fit.
    """
    most_rotated = min(MOST_ROTATED, len(x) // 6)
    x = thinned(x, 1000)
    scores = thinned(scores, 1000)
    depths = unit_columns(centred(neck.side * x[:, [neck.column]]))[:, 0]
    growth = np.empty(x.shape[1])  # The correlation of each score's log size with depth.
    for batch in column_batches(len(growth)):
        growth[batch] = depths @ unit_columns(centred(log_sizes(scores[:, batch])))
    is_wild = column_sds(scores) > WILD_SCORE_RATIO * _median_sizes(scores)
    others = np.setdiff1d(np.flatnonzero(~is_wild | (growth >= LEAST_CORRELATION)), neck.column)
    if len(others) <= most_rotated:
        return others

    errors = growth[others] * len(x) ** 0.5
    funnel = others[errors > GROWTH_ERRORS]
    is_small = 0 < len(funnel) <= min(SMALL_FUNNEL, most_rotated // 2)
    # Many scores that each grow too faintly to tell make a large funnel.
    if not is_small or errors[errors <= GROWTH_ERRORS].mean() > FAINT_GROWTH_ERRORS:
        return others
    # The coordinates that go with the funnel's the most are fitted too, such as their mean.
    inside = unit_columns(centred(x[:, [neck.column, *funnel]]))
    correlations = abs(inside.T @ unit_columns(centred(x))).max(axis=0)
    rest = np.setdiff1d(others, funnel)
    nearest = rest[np.argsort(-correlations[rest])[: most_rotated - len(funnel)]]
    return np.union1d(funnel, nearest[correlations[nearest] > LEAST_CORRELATION])


def _median_sizes(scores: Floats) -> Floats:
    return rough_medians(abs(thinned(scores, ROWS_OF_A_MEDIAN)))


def _best_rate(data: Standardised, others: Ints, stiffest: Ints, side: int) -> float:
    """Choose the rate that best explains the scores that grow the most.

    A log sd has a rate of 2 and a log variance of 1. Any other is found to within a fifth.
    """
    rows = slice(None, None, max(len(data.z) // 600, 1))
    data = Standardised(data.z[rows], data.scores[rows], data.offset[rows])
    sizes = log_sizes(data.scores)
    slopes = side * (data.offset - data.offset.mean()) @ sizes / (len(sizes) * data.offset.var())
    growing = others[np.argsort(-slopes[others])[:ANCHORS]]
    guess = max(slopes[others].max(), 0.2 / data.offset.std())
    reach = float(abs(data.offset).max())
    near_guess = guess * 1.4 ** np.arange(-1, 4)
    rates = [rate for rate in (1.0, 2.0, *near_guess) if rate * reach < LARGEST_LOG_GROWTH]

    # All rates are tried with the same weights, so that their residuals can be compared.
    log_growth = np.minimum(side * guess * data.offset, LARGEST_LOG_GROWTH)
    shared_weights = (1 + np.exp(log_growth))[:, None] ** -0.5
    inputs = data.z[:, np.union1d(growing, stiffest)]
    outputs = data.scores[:, growing] * shared_weights

    def residual(rate: float) -> float:
        design, weights = data.design(inputs, side * rate)
        design = design / weights * shared_weights
        squares = (residuals(outputs, design) ** 2).sum(axis=0)
        return float(np.log(squares + 1e-12 * (outputs**2).sum(axis=0) + 1e-300).sum())

    return side * float(min(rates, key=residual, default=1 / reach))


def _basis(data: Standardised, members: Ints, rate: float) -> Basis | None:
    """Find the directions that make both parts of the precision diagonal."""
    design, weights = data.design(data.z[:, members], rate)
    outputs = data.scores[:, members] * weights
    slopes = -ridge_slopes(design, outputs)
    # Each entry is fitted twice, from two scores. The one with less noise counts for more.
    noise = (outputs + design @ slopes).var(axis=0) + 1e-300
    shares = noise[:, None] / (noise[:, None] + noise)
    halves = (part[1:] * shares for part in np.split(slopes[:-1], 2))
    growing, steady = (half + half.T for half in halves)
    try:
        _, vectors = linalg.eigh(growing, growing + steady)
    except linalg.LinAlgError:  # The fitted precision is not positive.
        return None
    return Basis(into=(growing + steady) @ vectors, out_of=vectors.T)


def _is_hub(fit: MemberFit) -> Bools:
    """Tell the anchors that the members' means depend on, by more than noise."""
    slopes = fit.growing_weights[1:] + fit.steady_weights[1:]
    # One sd of an anchor shifts the members by this squared distance, in their own sd.
    shifts = (slopes**2 / (fit.growing + fit.steady)).sum(axis=1)
    noise = min(5 * np.median(shifts), 0.02 * slopes.shape[1])
    return np.asarray(shifts > max(0.5, noise))


def log_sizes(scores: Floats, edges: Ints | None = None) -> Floats:
    """Give the log size of each score, or of those in each group of columns between `edges`."""
    squares = scores - medians(scores)
    squares *= squares
    with np.errstate(over="ignore"):  # If most draws are stuck at one point, the median is zero.
        squares /= np.maximum(rough_medians(squares), 1e-300)
    np.minimum(squares, 1e30, out=squares)
    if edges is not None and len(edges) <= scores.shape[1]:
        squares = np.add.reduceat(squares, edges[:-1], axis=1)
    squares += 0.05
    return np.log(squares, out=squares)
