"""A normal that stands for one mode."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.draws.excerpt import Draws
from arviz_nksd.core.moves.metric import MOST_DIRECTIONS, RIDGE, Metric, fit_metric
from arviz_nksd.runtime.types import Floats

STRETCHES = (np.inf, 1.0)
"""The fits that are tried: with no correlations, and with all."""
CLEAR_SKEW = 1.5
"""In standard errors. A sign that is only noise would mirror a coordinate for nothing."""


@dataclass(frozen=True)
class Normal:
    """A mean and a covariance, and the side to which each whitened coordinate is skewed."""

    mean: Floats
    metric: Metric
    skew_signs: Floats
    """Zero where there is no clear skew."""

    def whiten(self, x: Floats) -> Floats:
        """Map rows to standard normal ones."""
        return self.metric.whiten(x - self.mean)

    def colour(self, z: Floats) -> Floats:
        """Undo `whiten`."""
        return self.mean + self.metric.colour(z)

    def log_density(self, x: Floats) -> Floats:
        """Give the log density of rows, less a constant that depends only on the dimension."""
        return -(self.whiten(x) ** 2).sum(axis=1) / 2 - self.metric.log_determinant


def fit_normal(draws: Draws) -> Normal:
    """Fit flat draws, with correlations only if those help on held-out draws."""
    first, second = draws[: len(draws) // 2], draws[len(draws) // 2 :]

    def misfit(least_stretch: float) -> float:
        normal = _fit(first, least_stretch)
        return float(np.var(second.log_density - normal.log_density(second.x)))

    return _fit(draws, min(STRETCHES, key=misfit) if draws.dim > 1 else np.inf)


def _fit(draws: Draws, least_stretch: float) -> Normal:
    x, scores = draws.x, draws.scores
    if not scores.any():
        scores = normal_scores(x)(x)
    metric = fit_metric(x, scores, least_stretch)
    # The mean score, which is zero for the posterior, corrects the noise in the mean.
    shift = metric.whiten_scores(scores.mean(axis=0))
    mean = x.mean(axis=0) + metric.colour(shift)
    z = metric.whiten(x - x.mean(axis=0))
    # A skew bends the score into a parabola, which shows in far fewer draws than a third moment.
    bend = (metric.whiten_scores(scores) - shift + z) * (z**2 - 1) if draws.scores.any() else z**3
    clear = abs(bend.mean(axis=0)) > CLEAR_SKEW * bend.std(axis=0) / len(x) ** 0.5
    return Normal(mean, metric, np.sign(bend.mean(axis=0)) * clear)


def normal_scores(x: Floats) -> Callable[[Floats], Floats]:
    """Give the score function of the normal that has the moments of the rows `x`."""
    mean, sd = x.mean(axis=0), x.std(axis=0)
    sd[sd == 0] = 1
    if len(x) < 5 * len(sd) or len(sd) > MOST_DIRECTIONS:
        return lambda rows: (mean - rows) / sd**2
    z = (x - mean) / sd
    precision = np.linalg.inv(z.T @ z / len(z) + RIDGE * np.eye(len(sd))) / np.outer(sd, sd)
    return lambda rows: (mean - rows) @ precision
