"""Weighing a mode that the hunt found against one that has draws, by importance sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.normal import Normal, best_normal
from arviz_nksd.core.modes.discrete import Categorical, Discrete
from arviz_nksd.core.modes.visited import LARGEST_LOG_RATIO, log_mass_ratio
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Bools, Floats

WEIGHED_POINTS = 400
"""The importance samples for each mode. More would sharpen a mass that seldom decides a verdict."""
WIDE_SHARE = 0.25
"""This share of the samples comes from a wider normal, in case the mode's tails are heavy."""
UNCLAIMED_MASS = 1e-6
"""A new mode may claim the draws in the ellipsoid that holds all but this mass of its normal."""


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
        reach = chdtri(len(self.normal.mean) + len(self.unseen), UNCLAIMED_MASS)
        return (self.squared_distance(points) < reach) & (not self.unseen.any())

    def is_beyond(self, points: Floats) -> Bools:
        """Tell which points are where the other modes have no draws."""
        x = points[:, : len(self.normal.mean)]
        beyond = np.all([side.contains(x) for side in self.sides], axis=0)
        unseen = self.discrete.is_unseen(points)[:, self.unseen].all(axis=1) & self.unseen.any()
        return np.asarray(beyond | unseen)

    def log_mass(
        self, target: Target, rivals: list["NewMode"], rng: np.random.Generator
    ) -> Interval:
        """Weigh what lies beyond the draws, and nearer to this mode than to its `rivals`.

        The lower limit leaves out the largest weights, so that it does not rest on a few lucky
        points. The unit is that of `Normal.log_density`.
        """
        dim = len(self.normal.mean)
        wide = 1 + 2 / dim**0.5
        z = rng.standard_normal((WEIGHED_POINTS, dim))
        z[: int(WIDE_SHARE * WEIGHED_POINTS)] *= wide
        squares, values = (z**2).sum(axis=1), self.categorical.draw(WEIGHED_POINTS, rng)
        points = np.tile(self.point, (WEIGHED_POINTS, 1))
        points[:, :dim] = self.normal.colour(z)
        proposal = self.categorical.log_density(values) + np.logaddexp(
            np.log1p(-WIDE_SHARE) - squares / 2,
            np.log(WIDE_SHARE) - squares / (2 * wide**2) - dim * np.log(wide),
        )
        logs = log_densities(target, self.discrete.with_values(points, values))
        points[:, self.discrete.free.columns] = values
        claimed, distance = self.is_beyond(points), self.squared_distance(points)
        for rival in rivals:
            claimed &= rival.squared_distance(points) > distance
        logs = np.sort(np.where(claimed, logs - proposal + self.normal.log_determinant, -np.inf))
        if not np.isfinite(logs[-4]):
            return Interval(-np.inf, -np.inf, -np.inf)
        estimate = float(np.logaddexp.reduce(logs) - np.log(len(logs)))
        spread = 3 * float(np.exp(logs - estimate).std()) / len(logs) ** 0.5
        trimmed = float(np.logaddexp.reduce(logs[:-3]) - np.log(len(logs)))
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
    fitted, used = draws[: len(draws) // 2], draws[len(draws) // 2 :]
    normal, categorical = best_normal(fitted), discrete.marginals(fitted)
    x = normal.colour(rng.standard_normal((WEIGHED_POINTS, draws.dim)))
    values = categorical.draw(WEIGHED_POINTS, rng)
    points = np.hstack([x, np.tile(draws.points[0, draws.dim :], (len(x), 1))])
    points = discrete.with_values(points, values)
    forward = log_densities(target, points) - normal.log_density(x)
    forward -= categorical.log_density(values)
    backward = normal.log_density(used.x) - used.log_density
    offset = -float(np.median(backward))
    backward += categorical.log_density(used.points[:, discrete.free.columns])
    found = log_mass_ratio(np.where(inside(x), forward - offset, -np.inf), backward + offset)
    return Interval(*(value + offset for value in found))
