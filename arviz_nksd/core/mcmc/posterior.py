"""All that the moves need of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Evaluation, Target, log_densities
from arviz_nksd.core.mcmc.normal import normal_scores
from arviz_nksd.core.mcmc.steps import Sites
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_DIFFERENCED = 20
"""Coordinates whose gradient is taken by differences, at two evaluations each."""


@dataclass(frozen=True)
class Posterior:
    """A density, and what is known of its coordinates."""

    target: Target
    sites: Sites
    """The coordinates at which Stein's identity does not hold, or that are held."""
    scoreless: Ints
    """The continuous coordinates whose gradient is missing or wrong."""
    natural: Callable[[Floats], Floats]
    """Maps points to values that a relabelling only reorders."""
    prior: Callable[[int, np.random.Generator], Floats | None]

    @property
    def can_climb(self) -> bool:
        """Whether `with_true_gradient` is affordable."""
        return len(self.scoreless) <= MOST_DIFFERENCED

    def with_stand_in_scores(self, draws: Draws) -> tuple[Target, Draws]:
        """Put a normal's gradient where the model has none. It can guide a corrected move."""
        if not len(self.scoreless):
            return self.target, draws
        scores_at, columns, dim = normal_scores(draws.x), self.scoreless, draws.dim

        def mended(points: Floats, gradient: Floats) -> Floats:
            gradient = gradient.copy()
            gradient[:, columns] = scores_at(points[:, :dim])[:, columns]
            return gradient

        def target(points: Floats) -> Evaluation:
            found = self.target(points)
            return Evaluation(found.log_density, mended(points, found.gradient))

        return target, replace(draws, scores=mended(draws.points, draws.scores))

    def with_true_gradient(self, sd: Floats) -> Target:
        """Take differences where the model has no gradient."""

        def target(points: Floats) -> Evaluation:
            log_density, gradient = self.target(points)
            gradient = gradient.copy()
            for column in self.scoreless:
                step = 1e-3 * sd[column] * (np.arange(points.shape[1]) == column)
                up, down = (log_densities(self.target, points + way) for way in (step, -step))
                with np.errstate(invalid="ignore"):
                    slope = (up - down) / (2 * step[column])
                gradient[:, column] = np.where(np.isfinite(slope), slope, 0)
            return Evaluation(log_density, gradient)

        return target
