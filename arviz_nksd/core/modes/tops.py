"""Climbing from chains that never arrived.

Such a chain stands on a slope and hardly moves. In a metric that is fitted to its draws any slope
looks flat, so a climb would end at once, and its end would be taken for a mode.
"""

import numpy as np

from arviz_nksd.core.draws.rough import thinned
from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.normal import Normal
from arviz_nksd.core.modes.climb import Optima, climb
from arviz_nksd.runtime.arrays import Floats

OFF_THE_TOP = 0.5
FAR_FROM_A_TOP = 3.0
"""Two limits on the mean of a score, in its own sd. That is zero in a mode, and for draws that are
only a little off it is their error in sd. Beyond the second, the draws give no usable metric."""
STEEP_OVER_DRAWS = 1e3
"""Draws are also on a slope if that mean changes the log density by this much over one sd of
the draws, as it does when only one chain is far out."""
SLOPE_DRAWS = 400
"""The draws that give that mean, which then has an error of about 0.05 sd."""
MOST_RESTARTS = 8
"""How often a climb starts afresh. The curvature far out says nothing of that near a top."""
LEAST_RISE = 0.5
"""A point is a top if a fresh climb gains less log density than this, which is one sd's worth."""
PLAIN_SCALE = 0.1
"""The sd that is assumed for every coordinate, until a climb has learnt the curvature."""


def is_on_a_slope(draws: Draws, limit: float) -> bool:
    """Tell whether the density rises in one direction from some flat draws, taken together."""
    x = thinned(draws.x, SLOPE_DRAWS)
    scores = thinned(draws.scores, SLOPE_DRAWS)
    slope = abs(scores.mean(axis=0))
    is_steep = (slope > limit * scores.std(axis=0)) | (slope * x.std(axis=0) > STEEP_OVER_DRAWS)
    return bool(is_steep.any())


def plain_metric(dim: int) -> Normal:
    """Give a metric that owes nothing to any draws."""
    return Normal(np.zeros(dim), np.full(dim, PLAIN_SCALE), np.empty((dim, 0)), np.empty(0))


def highest(draws: Draws) -> Floats:
    """Give the point of the highest of some flat draws."""
    return np.asarray(draws.points[draws.log_density.argmax()])


def reach_tops(target: Target, starts: Floats, dim: int, rounds: float) -> Optima:
    """Climb from each row in its first `dim` coordinates, until a fresh climb gains nothing."""
    points = starts.copy()
    heights = log_densities(target, points)
    converged = np.zeros(len(points), dtype=bool)
    rows = np.flatnonzero(np.isfinite(heights))
    for _ in range(MOST_RESTARTS):
        if not len(rows):
            break
        before = heights[rows]
        ends = climb(target, points[rows], plain_metric(dim), rounds / MOST_RESTARTS)
        points[rows], heights[rows], _ = ends
        has_risen = ends.heights > before + LEAST_RISE
        converged[rows] = ends.converged & ~has_risen
        rows = rows[has_risen]
    return Optima(points, heights, converged)
