"""The shape of a posterior, from draws and their scores.

The covariance S with S Cov(s) S = Cov(x) is exact for a normal posterior wherever the draws lie,
so even those of a poor fit give it. Seyboldt, Carlson and Carpenter use it to precondition HMC.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from arviz_nksd.runtime.types import Floats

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
