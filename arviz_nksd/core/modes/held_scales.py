"""Hunting in a large hierarchy, whose density has no top near its mass.

It rises along the scales, far beyond all draws. With those held at their means, each mode has a top
close by. The draws are then carried from their own top to a new one, and weighed there. Whatever
the two modes share cancels from the weights, however many effects that is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.draws.rough import thinned
from arviz_nksd.core.draws.sample import Draws, Evaluation, Target, log_densities
from arviz_nksd.core.mcmc.normal import Normal
from arviz_nksd.core.modes.starts import SPREAD_DRAWS, Spread
from arviz_nksd.runtime.arrays import Floats, Ints

LEAST_PULL = 1.5
"""A coordinate is held if the slope at the draws' mean would take it this many sd further than the
mean slope would. For a normal posterior the two are equal."""
MOST_HELD = 32
"""The most coordinates that are held. A mode that differs only in those cannot be found."""
FITTED_DRAWS = 100
CARRIED_DRAWS = 400
"""The draws that show how much narrower a new mode is, and those that weigh it."""
CLEAR_CHANGE = 1.2
"""A coordinate is rescaled if its score grows or shrinks by this factor. Rescaling by less would
add noise from each of a thousand effects."""


class Held(NamedTuple):
    """Some coordinates, and the values at which they are held."""

    columns: Ints
    values: Floats

    @classmethod
    def scales_of(cls, target: Target, draws: Draws, spread: Spread) -> "Held":
        """Choose the coordinates along which a climb would leave some flat draws far behind."""
        [slope] = target(spread.mean[None]).gradient
        mean_slope = thinned(draws.scores, SPREAD_DRAWS).mean(axis=0)
        pulls = np.nan_to_num(abs(slope - mean_slope) * spread.sd)
        strongest = np.argsort(-pulls)[:MOST_HELD]
        columns = np.sort(strongest[pulls[strongest] > LEAST_PULL])
        return cls(columns, spread.mean[columns])

    def points(self, points: Floats) -> Floats:
        """Give rows of points the held values."""
        points = points.copy()
        points[:, self.columns] = self.values
        return points

    def target(self, target: Target) -> Target:
        """Give the density with no slope along the held coordinates."""
        if not len(self.columns):
            return target

        def without_slopes(points: Floats) -> Evaluation:
            log_density, gradient = target(points)
            gradient = gradient.copy()
            gradient[:, self.columns] = 0
            return Evaluation(log_density, gradient)

        return without_slopes

    def metric(self, metric: Normal) -> Normal:
        """Give a metric in which no step of the other coordinates moves the held ones."""
        if not (len(self.columns) and len(metric.stretch)):
            return metric
        # The root of the covariance keeps only its rows and columns for the other coordinates.
        directions = metric.directions.copy()
        directions[self.columns] = 0
        basis, weights = np.linalg.qr(directions)
        changes, turns = np.linalg.eigh(weights * (metric.stretch - 1) @ weights.T)
        directions = basis @ turns
        directions[self.columns] = 0
        return replace(metric, directions=directions, stretch=1 + changes)


NOTHING_HELD = Held(np.empty(0, dtype=int), np.empty(0))


class Carried(NamedTuple):
    """Draws of one mode that have been carried to another."""

    points: Floats
    log_weights: Floats
    """The mean of these weights is the new mode's mass over that of the draws' own."""
    normal: Normal
    """The normal that fits the points."""
    top: Floats
    """The new mode's top, with the scales held."""


def carry(target: Target, draws: Draws, normal: Normal, own_top: Floats, top: Floats) -> Carried:
    """Shift flat draws, which `normal` fits, and rescale the coordinates whose scores change."""
    shift = top - own_top
    fitted = draws[: len(draws) // 2 : max(len(draws) // 2 // FITTED_DRAWS, 1)]
    used = draws[len(draws) // 2 :: max(len(draws) // 2 // CARRIED_DRAWS, 1)]
    with np.errstate(all="ignore"):
        scores = target(fitted.x + shift).gradient
        ratios = or_one(fitted.scores.std(axis=0) / scores.std(axis=0))
        is_changed = np.isfinite(ratios) & (abs(np.log(ratios)) > np.log(CLEAR_CHANGE))
    factors = np.where(is_changed, ratios, 1)
    centre = draws.x.mean(axis=0)
    points = centre + shift + (used.x - centre) * factors
    log_weights = log_densities(target, points) - used.log_density + np.log(factors).sum()
    moved = replace(normal, mean=centre + shift, scale=normal.scale * factors)
    return Carried(points, log_weights, moved, top)
