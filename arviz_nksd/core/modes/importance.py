"""Weighing a mode that the hunt found against one that has draws, by importance sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.normal import Normal, normal_of_mode
from arviz_nksd.core.modes.discrete import Categorical, Discrete
from arviz_nksd.core.modes.held_scales import Carried
from arviz_nksd.core.modes.mass_ratios import LARGEST_LOG_RATIO, log_mass_ratio
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Bools, Floats

WEIGHED_POINTS = 400
"""The importance samples for each mode. More would sharpen a mass that seldom decides a verdict."""
WIDE_SHARE = 0.25
"""This share of the samples comes from a wider normal, in case the mode's tails are heavy."""
UNCLAIMED_MASS = 1e-6
"""A new mode may claim the draws in the ellipsoid that holds all but this mass of its normal, as
far as they are on its own side of the valley."""
TRIMMED_WEIGHTS = 3
"""The number of largest weights that the lower limit of a mass leaves out."""


class HalfSpace(NamedTuple):
    """The side of a hyperplane on which one mode has no draws."""

    normal: Normal
    direction: Floats
    position: float

    @classmethod
    def facing(cls, point: Floats, draws: Draws, normal: Normal) -> "HalfSpace":
        """Put the hyperplane at the last of the `draws` on the way to `point`."""
        direction = normal.whiten(point)
        return cls(normal, direction, float((normal.whiten(draws.x) @ direction).max()))

    def contains(self, x: Floats) -> Bools:
        """Tell which rows are on that side."""
        return self.normal.whiten(x) @ self.direction > self.position


@dataclass(frozen=True)
class NewMode:
    """An optimum, the distribution that approximates the density around it, and where it ends."""

    point: Floats
    height: float
    normal: Normal
    discrete: Discrete
    categorical: Categorical
    unseen: Bools
    """The discrete coordinates whose value here no draw has."""
    valleys: Sequence[Floats]
    """The lowest point on the way to each mode that has draws, if a valley lies between."""
    carried: Carried | None
    """The main mode's draws, if they were carried here. The `point` is then their mean."""
    sides: Sequence[HalfSpace] = ()
    """For each mode that has draws, the half-space that lies beyond them."""

    def squared_distance(self, points: Floats) -> Floats:
        """Give the squared whitened distance from the optimum, plus a term for discrete values."""
        of_values = self.categorical.log_density(points[:, self.discrete.free.columns])
        of_values -= self.categorical.log_chances.max(axis=1).sum()
        z = self.normal.whiten(points[:, : len(self.normal.mean)])
        return (z**2).sum(axis=1) - 2 * of_values

    def is_at(self, point: Floats) -> bool:
        """Tell whether another optimum is this one."""
        near = abs(self.normal.whiten(point[: len(self.normal.mean)])).max() < 1
        return bool(near and (self.discrete.is_unseen(point[None]) == self.unseen).all())

    def holds(self, points: Floats) -> Bools:
        """Tell which draws are in the mode. None is, if it has a value that no draw has."""
        if self.unseen.any():
            return np.zeros(len(points), dtype=bool)
        reach = chdtri(len(self.normal.mean) + len(self.unseen), UNCLAIMED_MASS)
        is_inside = self.squared_distance(points) < reach
        # The ellipsoid may reach over a valley, and in many dimensions it does so by far.
        z = self.normal.whiten(points[:, : len(self.normal.mean)])
        for valley in self.valleys:
            towards = self.normal.whiten(valley[: len(self.normal.mean)])
            is_inside &= z @ towards <= towards @ towards
        return np.asarray(is_inside)

    def is_beyond(self, points: Floats) -> Bools:
        """Tell which points are where the other modes have no draws."""
        x = points[:, : len(self.normal.mean)]
        beyond = np.all([side.contains(x) for side in self.sides], axis=0)
        if self.unseen.any():
            beyond = beyond | self.discrete.is_unseen(points)[:, self.unseen].all(axis=1)
        return np.asarray(beyond)

    def log_mass(
        self, target: Target, rivals: list["NewMode"], rng: np.random.Generator
    ) -> Interval:
        """Weigh what lies beyond the draws, and nearer to this mode than to its `rivals`.

        The lower limit leaves out the largest weights, so that it does not rest on a few lucky
        points. The unit is that of `Normal.log_density`.
        """
        points, values, log_proposal = self._propose(rng)
        heights = log_densities(target, self.discrete.with_values(points, values))
        points[:, self.discrete.free.columns] = values
        return self.weigh(points, heights - log_proposal + self.normal.log_determinant, rivals)

    def weigh(self, points: Floats, log_weights: Floats, rivals: list["NewMode"]) -> Interval:
        """Give the log of the mean weight, counting only the points that this mode can claim."""
        claimed = self.is_beyond(points)
        distance = self.squared_distance(points)
        for rival in rivals:
            claimed &= rival.squared_distance(points) > distance
        return _log_mean_weight(np.where(claimed, log_weights, -np.inf))

    def _propose(self, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Draw points, discrete values for them, and the whitened log density of each pair."""
        dim = len(self.normal.mean)
        widening = 1 + 2 / dim**0.5
        z = rng.standard_normal((WEIGHED_POINTS, dim))
        z[: int(WIDE_SHARE * WEIGHED_POINTS)] *= widening
        values = self.categorical.draw(WEIGHED_POINTS, rng)
        points = np.tile(self.point, (WEIGHED_POINTS, 1))
        points[:, :dim] = self.normal.colour(z)
        squares = (z**2).sum(axis=1)
        log_narrow = np.log1p(-WIDE_SHARE) - squares / 2
        log_wide = np.log(WIDE_SHARE) - squares / (2 * widening**2) - dim * np.log(widening)
        log_proposal = self.categorical.log_density(values) + np.logaddexp(log_narrow, log_wide)
        return points, values, log_proposal


def _log_mean_weight(log_weights: Floats) -> Interval:
    """Give the log of the mean importance weight; minus infinity if hardly any point has one."""
    log_weights = np.sort(log_weights)
    without_largest = log_weights[:-TRIMMED_WEIGHTS]
    if not np.isfinite(without_largest[-1]):
        return Interval(-np.inf, -np.inf, -np.inf)
    count = len(log_weights)
    estimate = float(np.logaddexp.reduce(log_weights) - np.log(count))
    spread = 3 * float(np.exp(log_weights - estimate).std()) / count**0.5
    trimmed = float(np.logaddexp.reduce(without_largest) - np.log(count))
    low = max(min(trimmed, estimate - spread), estimate - LARGEST_LOG_RATIO)
    return Interval(estimate, low, estimate + spread)


def log_normaliser(
    target: Target,
    draws: Draws,
    discrete: Discrete,
    inside: Callable[[Floats], Bools],
    rng: np.random.Generator,
) -> Interval:
    """Estimate the log mass `inside` a mode from its draws, in units of `Normal.log_density`."""
    fitted = draws[: len(draws) // 2]
    used = draws[len(draws) // 2 :]
    normal = normal_of_mode(fitted)
    categorical = discrete.marginals(fitted)
    x = normal.colour(rng.standard_normal((WEIGHED_POINTS, draws.dim)))
    values = categorical.draw(WEIGHED_POINTS, rng)
    points = np.hstack([x, np.tile(draws.points[0, draws.dim :], (len(x), 1))])
    points = discrete.with_values(points, values)
    forward = log_densities(target, points) - normal.log_density(x)
    forward -= categorical.log_density(values)
    backward = normal.log_density(used.x) - used.log_density
    # The density's own constant may be huge, so it is taken out while the ratio is solved for.
    offset = -float(np.median(backward))
    backward += categorical.log_density(used.points[:, discrete.free.columns])
    log_ratio = log_mass_ratio(np.where(inside(x), forward - offset, -np.inf), backward + offset)
    return Interval(*(value + offset for value in log_ratio))
