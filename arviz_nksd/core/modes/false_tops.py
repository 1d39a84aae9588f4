"""Telling the tops that only rounding error has made, as where huge terms cancel."""

import numpy as np

from arviz_nksd.core.draws.sample import Target, log_densities
from arviz_nksd.runtime.arrays import Floats

NUDGES = 12
"""The number of tiny steps from an optimum that show whether it is only a spike of rounding."""
NUDGE = 1e-7
"""Relative steps this small change a density only by its rounding error. A longer one would take a
very narrow mode for an error."""
LARGEST_ROUNDING = 0.1
"""An optimum is a spike if a nudge changes its log density by this much."""
PATH_POINTS = 32
"""The way to an optimum is nudged at this many points. The noise spans a few orders of magnitude of
a concentration, so fewer could step over it."""
LARGEST_NOISE = 1.0
STEEPEST = 1e-3
"""A nudge there may change the log density by the first, plus this share of the valley's depth."""
LEAST_FALL = 0.1
"""A gradient is false if the density falls by less than this share of what it promises."""


def is_spike(target: Target, point: Floats, sd: Floats, rng: np.random.Generator) -> bool:
    """Tell whether an optimum is only rounding error, as where huge log-gamma terms cancel."""
    dim = len(sd)
    nearby = np.tile(point, (1 + NUDGES, 1))
    reach = NUDGE * np.maximum(sd, abs(point[:dim]))
    nearby[1:, :dim] += reach * rng.standard_normal((NUDGES, dim))
    heights = log_densities(target, nearby)
    nudged = heights[1:]
    changes = abs(nudged[np.isfinite(nudged)] - heights[0])
    is_smooth = len(changes) > 0 and changes.max() < LARGEST_ROUNDING
    return not is_smooth


def has_false_slope(target: Target, point: Floats, sd: Floats) -> bool:
    """Tell whether a climb ended only because the gradient there has lost its digits.

    Against a true gradient, the density falls from a top at least as fast as that gradient says.
    """
    [height], [gradient] = target(point[None])
    steepness = float(((gradient * sd) ** 2).sum())
    if not steepness > 1:
        return False
    downhill = point.copy()
    downhill[: len(sd)] -= gradient * sd**2 / steepness  # The log density should fall by one.
    return bool(height - log_densities(target, downhill[None])[0] < LEAST_FALL)


def lies_beyond_noise(
    target: Target, point: Floats, known: Floats, sd: Floats, rng: np.random.Generator
) -> bool:
    """Tell whether the density loses its digits on the way from a known mode to an optimum.

    Further out, terms that cancel can do so exactly. The density is then smooth again, but wrong.
    """
    dim = len(sd)
    path = np.linspace(known, point, PATH_POINTS)
    nudged = path.copy()
    reach = NUDGE * np.maximum(sd, abs(path[:, :dim]))
    nudged[:, :dim] += reach * rng.standard_normal((PATH_POINTS, dim))
    heights, nudged_heights = np.split(log_densities(target, np.vstack([path, nudged])), 2)
    is_finite = np.isfinite(heights) & np.isfinite(nudged_heights)
    changes = abs(nudged_heights[is_finite] - heights[is_finite])
    depths = abs(heights[is_finite] - heights[0])
    return bool((changes > LARGEST_NOISE + STEEPEST * depths).any())
