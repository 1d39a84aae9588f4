"""The change of coordinates that takes the funnel out of a hierarchy.

Given a scale t, the other coordinates are close to normal, with a precision A exp(rate t) + B.
Their scores are then linear in them, so a regression finds A, B and the mean. Standardising by
those generalises the non-centred form: Papaspiliopoulos, Roberts and Sköld (2007), "A general
framework for the parametrization of hierarchical models". Any fit gives a valid map.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.columns import column_dots, or_one, ridge_slopes
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

DRAWS_TO_FIT = 100
"""The fewest draws to which a straightening can be fitted."""
MOST_ROTATED = 160
"""The most coordinates among which all dependence is fitted. The cost grows with their cube."""
ANCHORS = 12
"""A larger model has at most this many coordinates that the others depend on. More add noise."""
LEAST_CORRELATION = 0.17
"""A neck's coordinate has at least this correlation with the log size of other scores. Noise among
a thousand draws stays below it, and a funnel that is milder does not trouble a sampler."""
WILD_SCORE_RATIO = 2.5
"""A score is wild if its sd is this many times its median size. A normal one's ratio is 1.5."""
SIGNIFICANT_ERRORS = 5.0
"""A narrowing counts from this many standard errors on. Noise would be magnified down the neck."""
FITTED_AT_ONCE = 32
"""The members that are fitted together. The arrays of many more would not stay in the cache."""


class Neck(NamedTuple):
    """A coordinate towards one side of which other scores grow."""

    column: int
    side: int


class Basis(NamedTuple):
    """Directions in which the members are independent, as maps of rows."""

    into: Floats
    out_of: Floats


class Conditional(NamedTuple):
    """The members' normal distribution at each of some points, each shaped (point, member)."""

    mean: Floats
    precision: Floats
    growth: Floats
    """The factor by which the funnel's part of the precision has grown, shaped (point, 1)."""


@dataclass(frozen=True)
class Straightening:
    """Along `column`, how the `members` narrow around a mean that depends on the `anchors`."""

    column: int
    rate: float
    """How fast the log of the growth rises with `column`. Its sign is the side of the neck."""
    members: Ints
    anchors: Ints
    origin: Floats
    scale: Floats
    """The centre and sd of every coordinate. The growth is 1 where `column` is at its origin."""
    basis: Basis | None
    growing: Floats
    steady: Floats
    """Each member's precision is ``growing * growth + steady``."""
    growing_pull: Floats
    steady_pull: Floats
    """The same two parts of the precision times the mean, each shaped (1 + anchor, member)."""
    drift: Floats
    """What each unit of `column` adds to each member's precision times its mean."""

    def carry(self, points: Floats, destinations: Floats) -> tuple[Floats, Floats]:
        """Move points to other values of `column`, and give the log of each map's Jacobian."""
        here = self._conditional(points, points[:, self.column])
        there = self._conditional(points, destinations)
        factor = np.sqrt(here.precision / there.precision)
        moved = points.copy()
        moved[:, self.members] = self._place(there.mean + (self._read(points) - here.mean) * factor)
        moved[:, self.column] = destinations
        return moved, np.log(factor).sum(axis=1)

    def straighten(self, draws: Floats, scores: Floats) -> Points:
        """Carry the members to the origin of `column`, and give the scores of the result."""
        t, origin = draws[:, self.column], np.full(len(draws), self.origin[self.column])
        here, there = self._conditional(draws, t), self._conditional(draws, origin)
        factor = np.sqrt(there.precision / here.precision)
        s = scores[:, self.members] * self.scale[self.members]
        s = s if self.basis is None else s @ self.basis.out_of.T
        narrowing = self.rate * self.growing * here.growth / here.precision
        pull = self.rate * here.growth * (self._anchors(draws) @ self.growing_pull) + self.drift
        velocity = pull / here.precision - narrowing * (self._read(draws) + here.mean) / 2

        def through_anchors(weights: Floats, at: Conditional) -> Floats:
            weights = weights / at.precision
            growing = weights @ self.growing_pull[1:].T
            return at.growth * growing + weights @ self.steady_pull[1:].T

        straight, result = self.carry(draws, origin)[0], scores.copy()
        straight[:, self.column] = t
        result[:, self.column] += (s * velocity - narrowing / 2).sum(axis=1)
        extra = through_anchors(s, here) - through_anchors(s * factor, there)
        result[:, self.anchors] += extra / self.scale[self.anchors]
        s = s * factor if self.basis is None else (s * factor) @ self.basis.into.T
        result[:, self.members] = s / self.scale[self.members]
        return Points(straight, result)

    def _anchors(self, points: Floats) -> Floats:
        values = (points[:, self.anchors] - self.origin[self.anchors]) / self.scale[self.anchors]
        return np.column_stack([np.ones(len(points)), values])

    def _conditional(self, points: Floats, t: Floats) -> Conditional:
        offset, anchors = (t - self.origin[self.column])[:, None], self._anchors(points)
        growth = np.exp(self.rate * offset)
        precision = self.growing * growth + self.steady
        pull = growth * (anchors @ self.growing_pull) + anchors @ self.steady_pull
        return Conditional((pull + offset * self.drift) / precision, precision, growth)

    def _read(self, points: Floats) -> Floats:
        values = (points[:, self.members] - self.origin[self.members]) / self.scale[self.members]
        return values if self.basis is None else values @ self.basis.into

    def _place(self, values: Floats) -> Floats:
        values = values if self.basis is None else values @ self.basis.out_of
        return values * self.scale[self.members] + self.origin[self.members]


def fit_straightening(
    x: Floats, scores: Floats, neck: Neck, probes: Sequence[Points] = ()
) -> Straightening | None:
    """Fit rows of draws and scores; None if they are too few, or too wild to compute with.

    `probes` are points further down the neck, where the scores show the narrowing more clearly.
    """
    t = neck.side * x[:, neck.column]
    if len(x) < DRAWS_TO_FIT or not np.ptp(t) > 0:
        return None
    if len(x) > 12 * min(x.shape[1], MOST_ROTATED) + DRAWS_TO_FIT:
        near = t >= np.quantile(t, 0.3)  # The mouth says little of the neck, and is less normal.
        x, scores, t = x[near], scores[near], t[near]
    origin, scale = np.median(x, axis=0), or_one(x.std(axis=0))
    origin[neck.column] = neck.side * np.quantile(t, 0.75)
    others = np.setdiff1d(np.flatnonzero(~_in_other_necks(scores, t)), neck.column)
    if not len(others):
        return None
    x, scores = map(np.vstack, zip((x, scores), *probes, strict=True))
    data = _Data((x - origin) / scale, scores * scale, x[:, neck.column] - origin[neck.column])
    stiffest = others[np.argsort(-np.median(abs(data.s[:, others]), axis=0))]
    try:
        with np.errstate(over="raise", invalid="raise"):
            rate = _best_rate(data, others, stiffest[:ANCHORS], neck.side)
            small = len(others) <= min(MOST_ROTATED, len(x) // 6)
            basis = _basis(data, others, rate) if small else None
            anchors = stiffest[: 0 if basis else min(ANCHORS, len(others) // 4)]
            fitted = _fit_members(data, others, anchors, basis, rate)
            if len(anchors):  # One that narrows with the rest would block the way down the neck.
                anchors = anchors[_is_hub(fitted)]
                fitted = _fit_members(data, others, anchors, basis, rate)
    except (FloatingPointError, linalg.LinAlgError):
        return None
    members = np.setdiff1d(others, anchors)
    return Straightening(neck.column, rate, members, anchors, origin, scale, basis, **fitted)


def _in_other_necks(scores: Floats, depths: Floats) -> Bools:
    """Tell the scores that are wild but do not grow with depth. They would swamp the fit."""
    stride = max(len(scores) // 1000, 1)
    scores, depths = scores[::stride], depths[::stride] - depths[::stride].mean()
    sizes = log_sizes(scores, np.arange(scores.shape[1] + 1))
    growth = depths @ sizes / (len(depths) * depths.std())
    wild = scores.std(axis=0) > WILD_SCORE_RATIO * np.median(abs(scores), axis=0)
    return np.asarray(wild & (growth < LEAST_CORRELATION * sizes.std(axis=0)))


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


def _best_rate(data: _Data, others: Ints, stiffest: Ints, side: int) -> float:
    """Choose the rate that best explains the scores that grow the most.

    A log sd has a rate of 2 and a log variance of 1. Any other is found to within a fifth.
    """
    rows = slice(None, None, max(len(data.z) // 600, 1))
    data = _Data(data.z[rows], data.s[rows], data.offset[rows])
    sizes = log_sizes(data.s[:, others], np.arange(len(others) + 1))
    slopes = side * (data.offset - data.offset.mean()) @ sizes / (len(sizes) * data.offset.var())
    growing = others[np.argsort(-slopes)[:ANCHORS]]
    guess = max(slopes.max(), 0.2 / data.offset.std())
    reach = float(abs(data.offset).max())
    rates = [rate for rate in (1.0, 2.0, *guess * 1.4 ** np.arange(-1, 4)) if rate * reach < 100]
    shared_weights = (1 + np.exp(np.minimum(side * guess * data.offset, 100)))[:, None] ** -0.5

    def residual(rate: float) -> float:
        design, weights = data.design(data.z[:, np.union1d(growing, stiffest)], side * rate)
        design, outputs = design / weights * shared_weights, data.s[:, growing] * shared_weights
        squares = ((outputs - design @ ridge_slopes(design, outputs)) ** 2).sum(axis=0)
        return float(np.log(squares + 1e-12 * (outputs**2).sum(axis=0) + 1e-300).sum())

    return side * float(min(rates, key=residual, default=1 / reach))


def _basis(data: _Data, members: Ints, rate: float) -> Basis | None:
    """Find the directions that make both parts of the precision diagonal."""
    design, weights = data.design(data.z[:, members], rate)
    outputs = data.s[:, members] * weights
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


def _fit_members(
    data: _Data, others: Ints, anchors: Ints, basis: Basis | None, rate: float
) -> dict[str, Floats]:
    """Fit those of the `others` that are no `anchors`."""
    members = np.setdiff1d(others, anchors)
    y, s, fits = data.z[:, members], data.s[:, members], []
    if basis:
        y, s = y @ basis.into, s @ basis.out_of.T
    for start in range(0, len(members), FITTED_AT_ONCE):
        part = np.s_[:, start : start + FITTED_AT_ONCE]
        some = _Data(y[part].copy(), s[part].copy(), data.offset)
        fits.append(_fit_each(some, data.z[:, anchors], rate))
    return {name: np.hstack([fit[name] for fit in fits]) for name in fits[0]}


def _is_hub(fitted: dict[str, Floats]) -> Bools:
    """Tell the anchors that the members' means depend on, by more than noise."""
    pulls = fitted["growing_pull"][1:] + fitted["steady_pull"][1:]
    shifts = (pulls**2 / (fitted["growing"] + fitted["steady"])).sum(axis=1)
    return np.asarray(shifts > max(0.5, min(5 * np.median(shifts), 0.02 * pulls.shape[1])))


def _fit_each(data: _Data, anchors: Floats, rate: float) -> dict[str, Floats]:
    """Regress each member's score on the member itself and on what all of them share."""
    shared, weights = data.design(anchors, rate)
    count = 1 + anchors.shape[1]
    s, steady_y = data.s * weights, -data.z * weights
    growing_y = steady_y * np.exp(rate * data.offset)[:, None]

    def rest(columns: Floats, design: Floats) -> Floats:
        return columns - design @ ridge_slopes(design, columns)

    def slope(outputs: Floats, inputs: Floats) -> Floats:
        return column_dots(outputs, inputs) / np.maximum(column_dots(inputs, inputs), 1e-300)

    s_rest, steady_rest, growing_rest = (rest(part, shared) for part in (s, steady_y, growing_y))
    growing_alone = growing_rest - steady_rest * slope(growing_rest, steady_rest)
    growing = slope(s_rest, growing_alone)
    left = s_rest - growing * growing_rest
    steady = slope(left, steady_rest)
    noise = (left - steady * steady_rest).std(axis=0)
    clear = growing * np.linalg.norm(growing_alone, axis=0) > SIGNIFICANT_ERRORS * noise
    narrows = clear & (growing > 1e-6 * abs(steady))
    growing = np.where(steady < 0, slope(s_rest, growing_rest), growing)
    narrows &= growing > 0

    level = shared[:, count:]
    plain = slope(rest(s, level), rest(steady_y, level))
    growing = np.where(narrows, growing, 0)
    steady = np.where(narrows, np.maximum(steady, 0), np.maximum(plain, 0))
    unexplained = s - growing * growing_y - steady * steady_y
    pulls = ridge_slopes(shared, unexplained)
    pulls[:, ~narrows] = 0
    pulls[count:, ~narrows] = ridge_slopes(level, unexplained[:, ~narrows])
    # Far down the neck, a drift that is only noise would carry a member away.
    scatter = (unexplained - shared @ pulls).std(axis=0)
    lever = np.linalg.norm(rest(shared[:, -1:], shared[:, :-1]))
    pulls[-1] *= narrows | (abs(pulls[-1]) * lever > 2 * scatter)
    lost = growing + steady <= 0  # Such a member is left where it is.
    steady[lost], pulls[:, lost] = 1, 0
    return {
        "growing": growing,
        "steady": steady,
        "growing_pull": pulls[:count],
        "steady_pull": pulls[count:-1],
        "drift": pulls[-1],
    }


def log_sizes(scores: Floats, edges: Ints) -> Floats:
    """Give the log size of each draw's scores, in the groups of columns between `edges`."""
    squares = (scores - np.median(scores, axis=0)) ** 2
    with np.errstate(over="ignore"):  # If most draws are stuck at one point, the median is zero.
        squares /= np.maximum(np.median(squares, axis=0), 1e-300)
    return np.log(np.add.reduceat(np.minimum(squares, 1e30), edges[:-1], axis=1) + 0.05)
