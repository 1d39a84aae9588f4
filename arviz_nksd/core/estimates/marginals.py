"""The posterior's mass in bins along one coordinate, from each thing that can tell it."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, softmax

from arviz_nksd.core.record import Mode, Tail
from arviz_nksd.runtime.arrays import Floats, Ints

LEAST_IN_MODE = 100
"""A mode with this many draws is drawn from them, and one with fewer as a normal."""
MOST_KERNELS = 20_000
"""The most values that are smoothed. More would hardly change the curve, and take more memory."""
SCORE_KNOTS = 24
"""The mean score is interpolated between this many knots. More would also follow the noise."""


def of_draws(values: Floats, edges: Floats) -> Floats:
    """Give the share of `values` in each bin."""
    return np.histogram(values, edges)[0] / max(values.size, 1)


def of_states(values: Floats, edges: Floats) -> Floats:
    """Smooth a few thousand values by normal kernels, shrunk so that their variance stays."""
    if (values == values.round()).all() or not values.std():
        return of_draws(values, edges)
    kept = values.ravel()[:: math.ceil(values.size / MOST_KERNELS)]
    # Long tails inflate the sd, so half the central 68% range is taken if that is less, but not 0.
    low, high = np.quantile(kept, [0.16, 0.84])
    spread = min(kept.std(), float(high - low) / 2) if high > low else kept.std()
    width = spread * len(kept) ** -0.2
    centres = kept.mean() + (kept - kept.mean()) * (1 - width**2 / kept.var()) ** 0.5
    ends = kept.min(), kept.max()  # The posterior may have a bound at either.
    points = np.append(np.clip(edges, *ends), ends)
    *below, lowest, highest = ndtr((points - centres[:, None]) / width).mean(axis=0)
    return np.diff(below) / (highest - lowest)


def of_normal(mean: float, sd: float, edges: Floats) -> Floats:
    """Give a normal's mass in each bin."""
    return np.diff(ndtr((edges - mean) / sd))


def of_scores(values: Floats, marginal_scores: Floats, edges: Floats) -> Floats:
    """Integrate the mean score into a log density. Beyond the draws its slope is held."""
    groups = np.array_split(np.argsort(values), min(SCORE_KNOTS, len(values)))
    knots = [values[group].mean() for group in groups]
    slopes = [marginal_scores[group].mean() for group in groups]
    steps = np.interp(edges[1:-1], knots, slopes) * np.diff(edges[:-1])
    return softmax(np.cumsum(np.append(0, steps)))


def of_modes(
    modes: tuple[Mode, ...], column: int, values: Floats, labels: Ints, edges: Floats
) -> Floats:
    """Give each mode its mass, in the shape of its draws, or of a normal if it has few."""
    shapes = []
    for number, mode in enumerate(modes):
        in_mode = values[labels == number]
        if in_mode.size >= LEAST_IN_MODE:
            shapes.append(of_states(in_mode, edges))
        else:
            shapes.append(of_normal(*mode.along(column), edges))
    return softmax([mode.log_mass.estimate for mode in modes]) @ np.array(shapes)


def with_tail(tail: Tail, values: Floats, edges: Floats) -> Floats:
    """Take the masses that the moves measured, and short of their first cut the draws' shape."""
    depths = tail.side * edges
    cuts = tail.side * tail.cuts
    ends = np.append(-np.inf, np.minimum(np.sort(depths), cuts[0]))
    # Of the draws before the first cut, this share lies before each edge.
    before = np.cumsum(of_states(tail.side * values, ends))[:: tail.side]
    before /= before.max()
    beyond = np.interp(depths, cuts, tail.masses) + (1 - tail.masses[0]) * (1 - before)
    return gaussian_filter1d(abs(np.diff(beyond)), sigma=1.5)  # Few orbits end in any one bin.
