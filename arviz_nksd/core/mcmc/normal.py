"""The shape of a posterior, from draws and their scores.

The covariance S with S Cov(s) S = Cov(x) is exact for a normal posterior wherever the draws lie,
so even those of a poor fit give it. Seyboldt, Carlson and Carpenter use it to precondition HMC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.runtime.arrays import Floats

MOST_DIRECTIONS = 256
"""That may differ from the diagonal. More would suit a larger model, and slow every step."""
RIDGE = 1e-9
"""Keeps the matrices invertible. More would blunt the strongest correlations."""


@dataclass(frozen=True)
class Metric:
    """The root R = D (I + U (stretch - 1) U') of a covariance R R', with D diagonal."""

    scale: Floats
    directions: Floats
    """U: (dim, direction), orthonormal."""
    stretch: Floats

    @classmethod
    def diagonal(cls, scale: Floats) -> "Metric":
        """Make a metric with no correlations."""
        return cls(scale, np.empty((len(scale), 0)), np.empty(0))

    def colour(self, z: Floats) -> Floats:
        """Map standard normal rows to rows with this covariance."""
        return self._stretched(z, self.stretch) * self.scale

    def whiten(self, x: Floats) -> Floats:
        """Undo `colour`."""
        return self._stretched(x / self.scale, 1 / self.stretch)

    def whiten_scores(self, scores: Floats) -> Floats:
        """Give the scores of the whitened draws."""
        return self._stretched(scores * self.scale, self.stretch)

    @cached_property
    def log_determinant(self) -> float:
        """Of the root."""
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    @cached_property
    def sd(self) -> Floats:
        """Of each coordinate."""
        return self.scale * np.sqrt(1 + self.directions**2 @ (self.stretch**2 - 1))

    def _stretched(self, rows: Floats, factors: Floats) -> Floats:
        if not len(factors):
            return rows
        return rows + (rows @ self.directions * (factors - 1)) @ self.directions.T


def fit_metric(x: Floats, scores: Floats, least_stretch: float = 1.0) -> Metric:
    """Fit a metric to rows of draws and scores.

    Directions that are stretched or squeezed by less than `least_stretch` are left alone. A
    coordinate whose score does not vary is scaled by its draws alone.
    """
    x, scores = x - x.mean(axis=0), scores - scores.mean(axis=0)
    sd, score_sd = x.std(axis=0), scores.std(axis=0)
    sd = np.where(sd > 0, sd, 1.0)
    varies = score_sd * sd > 1e-8
    scale = np.sqrt(sd / np.where(varies, score_sd, 1 / sd))
    if least_stretch == np.inf:
        return Metric.diagonal(scale)
    z = x / scale
    t = np.where(varies, scores * scale, -z)
    basis, most = None, min(MOST_DIRECTIONS, len(x) // 3)
    if len(scale) > most:
        basis = linalg.orth(np.hstack([_leading(rows, most // 2) for rows in (z, t)]))
        z, t = z @ basis, t @ basis
    if not z.size:
        return Metric.diagonal(scale)
    root = _power(_covariance(z), 0.5)
    values, vectors = linalg.eigh(root @ _power(root @ _covariance(t) @ root, -0.5) @ root)
    stretch = np.sqrt(np.maximum(values, RIDGE))
    kept = abs(np.log(stretch)) >= np.log(least_stretch)
    return Metric(scale, (vectors if basis is None else basis @ vectors)[:, kept], stretch[kept])


def _covariance(rows: Floats) -> Floats:
    matrix = rows.T @ rows / len(rows)
    return matrix + RIDGE * np.diag(np.diag(matrix) + RIDGE)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T


def _leading(rows: Floats, count: int) -> Floats:
    """Find about the `count` directions of largest variance, by subspace iteration."""
    basis = rows[:: max(len(rows) // max(count, 1), 1)][:count].T
    for _ in range(2 if count else 0):
        basis = linalg.qr(rows.T @ (rows @ basis), mode="economic")[0]
    return basis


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
