"""The one way to fit a normal: to draws and their scores.

The covariance S with S Cov(s) S = Cov(x) is exact for a normal posterior wherever the draws lie,
so even those of a poor fit give it. Seyboldt, Carlson and Carpenter use it to precondition HMC.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.runtime.arrays import Floats

MOST_DIRECTIONS = 256
"""The most directions in which a covariance differs from a diagonal one. Each slows every step."""
MOST_FITTED = 1000
"""The most draws to which a normal of many dimensions is fitted. Its low rank needs no more."""
RIDGE = 1e-9
"""This is added to keep the matrices invertible. More would blunt the strongest correlations."""


@dataclass(frozen=True)
class Normal:
    """A mean, and the root R = D (I + U (stretch - 1) U') of a covariance R R', with D diagonal."""

    mean: Floats
    scale: Floats
    directions: Floats
    """The orthonormal columns of U, shaped (dim, direction)."""
    stretch: Floats

    def whiten(self, x: Floats) -> Floats:
        """Map rows to standard normal ones."""
        return self._stretched((x - self.mean) / self.scale, 1 / self.stretch)

    def colour(self, z: Floats) -> Floats:
        """Undo `whiten`."""
        return self.mean + self.colour_steps(z)

    def colour_steps(self, z: Floats) -> Floats:
        """Map differences between whitened rows to differences between rows."""
        return self._stretched(z, self.stretch) * self.scale

    def whiten_scores(self, scores: Floats) -> Floats:
        """Give the scores of the whitened draws."""
        return self._stretched(scores * self.scale, self.stretch)

    def log_density(self, x: Floats) -> Floats:
        """Give the log density of rows, less a constant that depends only on the dimension."""
        return -(self.whiten(x) ** 2).sum(axis=1) / 2 - self.log_determinant

    def scores(self, x: Floats) -> Floats:
        """Give the gradient of `log_density`."""
        return -self._stretched(self.whiten(x), 1 / self.stretch) / self.scale

    @cached_property
    def log_determinant(self) -> float:
        """The log determinant of the root R."""
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    @cached_property
    def sd(self) -> Floats:
        """The standard deviation of each coordinate."""
        return self.scale * np.sqrt(1 + self.directions**2 @ (self.stretch**2 - 1))

    def _stretched(self, rows: Floats, factors: Floats) -> Floats:
        if not len(factors):
            return rows
        return rows + (rows @ self.directions * (factors - 1)) @ self.directions.T


def fit_normal(
    x: Floats, scores: Floats, least_stretch: float = 1.0, most_directions: int = MOST_DIRECTIONS
) -> Normal:
    """Fit rows of draws and scores. With scores that are all zero, match the draws' moments.

    Directions that are stretched or squeezed by less than `least_stretch` are left alone. A
    coordinate whose score does not vary is scaled by its draws alone.
    """
    mean = x.mean(axis=0)
    mean_score = scores.mean(axis=0)
    sd = or_one(x.std(axis=0))
    score_sd = scores.std(axis=0)
    varies = score_sd * sd > 1e-8
    scale = np.sqrt(sd / np.where(varies, score_sd, 1 / sd))
    directions: Floats = np.empty((len(scale), 0))
    stretch: Floats = np.empty(0)
    if least_stretch < np.inf:
        z = (x - mean) / scale
        z_scores = np.where(varies, (scores - mean_score) * scale, -z)
        if not scores.any() and len(sd) <= min(len(x) / 5, MOST_DIRECTIONS):
            z_scores = -z @ np.linalg.inv(_covariance(z))  # A normal with these moments has them.
        directions, stretch = _stretches(z, z_scores, most_directions)
    kept = abs(np.log(stretch)) >= np.log(least_stretch)
    at_the_mean = Normal(mean, scale, directions[:, kept], stretch[kept])
    # The mean score, which is zero for the posterior, corrects the noise in the mean.
    corrected = at_the_mean.colour(at_the_mean.whiten_scores(mean_score))
    return replace(at_the_mean, mean=corrected)


def best_normal(draws: Draws, most_directions: int = MOST_DIRECTIONS) -> Normal:
    """Fit flat draws, with correlations only if those help on held-out draws."""
    first = draws[: len(draws) // 2]
    second = draws[len(draws) // 2 :]

    def misfit(least_stretch: float) -> float:
        normal = fit_normal(first.x, first.scores, least_stretch, most_directions)
        return float(np.var(second.log_density - normal.log_density(second.x)))

    least_stretch = min((np.inf, 1.0), key=misfit) if draws.dim > 1 else np.inf
    return fit_normal(draws.x, draws.scores, least_stretch, most_directions)


def normal_of_mode(draws: Draws) -> Normal:
    """Give the `best_normal` of a mode's flat draws, thinned if they have many dimensions."""
    if draws.dim > MOST_DIRECTIONS:
        return best_normal(draws[:: max(len(draws) // MOST_FITTED, 1)])
    return best_normal(draws)


def widest_directions(rows: Floats, count: int, rounds: int) -> Floats:
    """Find about the `count` directions of largest variance, as columns, by subspace iteration."""
    basis = rows[:: max(len(rows) // max(count, 1), 1)][:count].T
    if not count:
        return basis
    for _ in range(rounds):
        basis = linalg.qr(rows.T @ (rows @ basis), mode="economic")[0]
    return basis


def _stretches(z: Floats, scores: Floats, most_directions: int) -> tuple[Floats, Floats]:
    """Give the eigenvectors of S, and the roots of its eigenvalues, for centred rows.

    In many dimensions, S is fitted only where the draws or the scores vary the most.
    """
    most = min(most_directions, len(z) // 3)
    if z.shape[1] <= most:
        return _full_stretches(z, scores)
    widest = [widest_directions(rows, most // 2, rounds=2) for rows in (z, scores)]
    basis = linalg.orth(np.hstack(widest))
    if not basis.size:
        return basis, np.empty(0)
    vectors, stretch = _full_stretches(z @ basis, scores @ basis)
    return basis @ vectors, stretch


def _full_stretches(z: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Solve S Cov(scores) S = Cov(z), and give what `_stretches` does."""
    root = _power(_covariance(z), 0.5)
    solution = root @ _power(root @ _covariance(scores) @ root, -0.5) @ root
    values, vectors = linalg.eigh(solution)
    return vectors, np.sqrt(np.maximum(values, RIDGE))


def _covariance(rows: Floats) -> Floats:
    matrix = rows.T @ rows / len(rows)
    return matrix + RIDGE * np.diag(np.diag(matrix) + RIDGE)


def _power(matrix: Floats, exponent: float) -> Floats:
    """Raise a symmetric matrix to a power. Eigenvalues that are lost in rounding get a floor."""
    values, vectors = linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T
