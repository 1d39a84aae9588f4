"""Finding the funnels in draws and their scores, and fitting a `Straightening` to each."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.segments import even_edges
from arviz_nksd.core.moves.straightening import Basis, Straightening
from arviz_nksd.runtime.types import Floats, Ints

LEAST_DRAWS = 100
"""Nothing can be fitted to fewer."""
MOST_NECKS = 2
"""More would reach a third hierarchy, at some hundreds of evaluations each."""
SCREENED_DRAWS, SCREENED_GROUPS = 1024, 256
"""The draws, and the groups of scores, in which funnels are looked for. More of either would find
a fainter one, and cost every trace more time."""
LEAST_CORRELATION = 0.17
"""Of a coordinate with the log size of other scores. Noise among `SCREENED_DRAWS` stays below it,
and a funnel that is milder does not trouble a sampler."""
MOST_ROTATED = 160
"""Coordinates among which any dependence is fitted. The cost grows with their cube."""
ANCHORS = 12
"""In a larger model, the coordinates on which the others may depend. More would add noise."""
SIGNIFICANT = 5.0
"""In standard errors. A narrowing that is only noise would be magnified far down the neck."""


class Neck(NamedTuple):
    """A coordinate towards one side of which other scores grow."""

    column: int
    side: int


def find_necks(x: Floats, scores: Floats, most: int) -> list[Neck]:
    """List the clearest necks among rows of draws and scores."""
    if len(x) < LEAST_DRAWS or x.shape[1] < 2:
        return []
    stride = max(len(x) // SCREENED_DRAWS, 1)
    x, scores = x[::stride], scores[::stride]
    edges = even_edges(x.shape[1], min(x.shape[1], SCREENED_GROUPS))
    correlations = _unit(x).T @ _unit(_log_sizes(scores, edges))
    if len(edges) > x.shape[1]:
        np.fill_diagonal(correlations, 0)
    least = LEAST_CORRELATION * max(SCREENED_DRAWS / len(x), 1) ** 0.25
    excess = np.maximum(correlations**2 - least**2, 0)
    strength, sides = excess.sum(axis=1), (excess * np.sign(correlations)).sum(axis=1)
    columns = [int(column) for column in np.argsort(-strength)[:most] if strength[column] > 0]
    return [Neck(column, 1 if sides[column] > 0 else -1) for column in columns]


def _log_sizes(scores: Floats, edges: Ints) -> Floats:
    squares = (scores - np.median(scores, axis=0)) ** 2
    squares /= np.maximum(np.median(squares, axis=0), 1e-300)
    return np.log(np.add.reduceat(np.minimum(squares, 1e30), edges[:-1], axis=1) + 0.05)


def _unit(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def fit_straightening(x: Floats, scores: Floats, neck: Neck) -> Straightening | None:
    """Fit rows of draws and scores; None if they are too few, or too wild to compute with."""
    t = neck.side * x[:, neck.column]
    if len(x) < LEAST_DRAWS or not np.ptp(t) > 0:
        return None
    if len(x) > 12 * min(x.shape[1], MOST_ROTATED) + LEAST_DRAWS:
        near = t >= np.quantile(t, 0.3)  # The mouth says little of the neck, and is less normal.
        x, scores, t = x[near], scores[near], t[near]
    origin, scale = np.median(x, axis=0), x.std(axis=0)
    scale[scale == 0] = 1
    origin[neck.column] = neck.side * np.quantile(t, 0.75)
    data = _Data((x - origin) / scale, scores * scale, x[:, neck.column] - origin[neck.column])
    others = np.delete(np.arange(x.shape[1]), neck.column)
    stiffest = others[np.argsort(-np.median(abs(data.s[:, others]), axis=0))]
    try:
        with np.errstate(over="raise", invalid="raise"):
            rate = _best_rate(data, others, stiffest[:ANCHORS], neck.side)
            small = len(others) <= min(MOST_ROTATED, len(x) // 6)
            basis = _basis(data, others, rate) if small else None
            anchors = stiffest[: 0 if basis else min(ANCHORS, len(others) // 4)]
            members = np.setdiff1d(others, anchors)
            y, s = data.z[:, members], data.s[:, members]
            if basis:
                y, s = y @ basis.into, s @ basis.out_of.T
            fitted = _fit_each(_Data(y, s, data.offset), data.z[:, anchors], rate)
    except (FloatingPointError, linalg.LinAlgError):
        return None
    return Straightening(neck.column, rate, members, anchors, origin, scale, basis, **fitted)


class _Data(NamedTuple):
    """Standardised draws and scores, and each draw's offset along the neck."""

    z: Floats
    s: Floats
    offset: Floats

    def design(self, columns: Floats, rate: float) -> tuple[Floats, Floats]:
        """Give the regressors (growing ones, steady ones, the offset) and each row's weight."""
        growth = np.exp(rate * self.offset)[:, None]
        ones = np.column_stack([np.ones(len(growth)), columns])
        weights = (1 + growth) ** -0.5
        return np.column_stack([growth * ones, ones, self.offset]) * weights, weights


def _solve(design: Floats, outputs: Floats) -> Floats:
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    unit = design / norms
    gram = unit.T @ unit + 1e-13 * np.eye(len(norms))
    return np.linalg.solve(gram, unit.T @ outputs) / norms[:, None]


def _best_rate(data: _Data, others: Ints, stiffest: Ints, side: int) -> float:
    """Choose the rate that best explains the scores that grow the most.

    A log sd has a rate of 2 and a log variance of 1. Any other is found to within a fifth.
    """
    rows = slice(None, None, max(len(data.z) // 600, 1))
    data = _Data(data.z[rows], data.s[rows], data.offset[rows])
    sizes = _log_sizes(data.s[:, others], np.arange(len(others) + 1))
    slopes = side * (data.offset - data.offset.mean()) @ sizes / (len(sizes) * data.offset.var())
    growing = others[np.argsort(-slopes)[:ANCHORS]]
    guess = max(slopes.max(), 0.2 / data.offset.std())
    reach = float(abs(data.offset).max())
    rates = [rate for rate in (1.0, 2.0, *guess * 1.4 ** np.arange(-1, 4)) if rate * reach < 100]
    shared_weights = (1 + np.exp(np.minimum(side * guess * data.offset, 100)))[:, None] ** -0.5

    def residual(rate: float) -> float:
        design, weights = data.design(data.z[:, np.union1d(growing, stiffest)], side * rate)
        design, outputs = design / weights * shared_weights, data.s[:, growing] * shared_weights
        squares = ((outputs - design @ _solve(design, outputs)) ** 2).sum(axis=0)
        return float(np.log(squares + 1e-12 * (outputs**2).sum(axis=0) + 1e-300).sum())

    return side * float(min(rates, key=residual, default=1 / reach))


def _basis(data: _Data, members: Ints, rate: float) -> Basis | None:
    """Find the directions that make both parts of the precision diagonal."""
    design, weights = data.design(data.z[:, members], rate)
    slopes = -_solve(design, data.s[:, members] * weights)
    growing, steady = (part[1:] + part[1:].T for part in np.split(slopes[:-1], 2))
    try:
        _, vectors = linalg.eigh(growing, growing + steady)
    except linalg.LinAlgError:  # The fitted precision is not positive.
        return None
    return Basis(into=(growing + steady) @ vectors, out_of=vectors.T)


def _fit_each(data: _Data, anchors: Floats, rate: float) -> dict[str, Floats]:
    """Regress each member's score on the member itself and on what all of them share."""
    shared, weights = data.design(anchors, rate)
    count = 1 + anchors.shape[1]
    s, steady_y = data.s * weights, -data.z * weights
    growing_y = steady_y * np.exp(rate * data.offset)[:, None]

    def rest(columns: Floats, design: Floats) -> Floats:
        return columns - design @ _solve(design, columns)

    def slope(outputs: Floats, inputs: Floats) -> Floats:
        return (outputs * inputs).sum(axis=0) / np.maximum((inputs**2).sum(axis=0), 1e-300)

    s_rest, steady_rest, growing_rest = (rest(part, shared) for part in (s, steady_y, growing_y))
    growing_alone = growing_rest - steady_rest * slope(growing_rest, steady_rest)
    growing = slope(s_rest, growing_alone)
    steady = slope(s_rest - growing * growing_rest, steady_rest)
    noise = (s_rest - growing * growing_rest - steady * steady_rest).std(axis=0)
    clear = growing * np.linalg.norm(growing_alone, axis=0) > SIGNIFICANT * noise
    narrows = clear & (growing > 1e-6 * abs(steady))
    growing = np.where(steady < 0, slope(s_rest, growing_rest), growing)
    narrows &= growing > 0

    level = shared[:, count:]
    plain = slope(rest(s, level), rest(steady_y, level))
    growing = np.where(narrows, growing, 0)
    steady = np.where(narrows, np.maximum(steady, 0), np.maximum(plain, 0))
    unexplained = s - growing * growing_y - steady * steady_y
    pulls = _solve(shared, unexplained)
    pulls[:, ~narrows] = 0
    pulls[count:, ~narrows] = _solve(level, unexplained[:, ~narrows])
    lost = growing + steady <= 0  # Such a member is left where it is.
    steady[lost], pulls[:, lost] = 1, 0
    return {
        "growing": growing,
        "steady": steady,
        "growing_pull": pulls[:count],
        "steady_pull": pulls[count:-1],
        "drift": pulls[-1],
    }
