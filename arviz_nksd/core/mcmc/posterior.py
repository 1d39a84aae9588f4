"""All that the moves need of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Evaluation, Target, log_densities
from arviz_nksd.core.mcmc.normal import fit_normal
from arviz_nksd.core.mcmc.steps import Stepped
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_DIFFERENCED = 20
"""The most coordinates whose gradient is taken by differences, at two evaluations each."""
DIFFERENCE_STEP = 1e-3
"""The step of a finite difference, in sd."""


@dataclass
class Counted:
    """A target that counts its evaluations, and the calls that they came in."""

    target: Target
    evaluations: int = 0
    rounds: int = 0

    def __call__(self, points: Floats) -> Evaluation:
        """Evaluate the points."""
        self.evaluations += len(points)
        self.rounds += 1
        return self.target(points)


@dataclass(frozen=True)
class Posterior:
    """A density, and what is known of its coordinates."""

    target: Target
    stepped: Stepped
    """The coordinates at which Stein's identity does not hold, or that are fixed."""
    scoreless: Ints
    """The continuous coordinates whose gradient is missing or wrong."""
    natural: Callable[[Floats], Floats]
    """Maps points to values that a relabelling only reorders."""
    prior: Callable[[int, np.random.Generator], Floats | None]
    """Draws so many points from the prior, or gives None if the model cannot."""
    rounds: float = np.inf
    """How often one kind of move may call `target`, however many points each call has."""
    progressbar: bool = False
    """Whether a kind of move that takes long shows its progress."""

    @property
    def can_climb(self) -> bool:
        """Whether `with_true_gradient` is affordable."""
        return len(self.scoreless) <= MOST_DIFFERENCED

    def reordered(self, order: Ints, dim: int) -> "Posterior":
        """Put the coordinates in another `order`, in which only the first `dim` have a score."""
        back = np.argsort(order)

        def target(points: Floats) -> Evaluation:
            log_density, gradient = self.target(points[:, back])
            return Evaluation(log_density, gradient[:, order[:dim]])

        def prior(count: int, rng: np.random.Generator) -> Floats | None:
            points = self.prior(count, rng)
            return None if points is None else points[:, order]

        return Posterior(
            target=target,
            stepped=self.stepped._replace(columns=back[self.stepped.columns]),
            scoreless=back[self.scoreless][back[self.scoreless] < dim],
            natural=lambda points: self.natural(points[:, back]),
            prior=prior,
            rounds=self.rounds,
            progressbar=self.progressbar,
        )

    def with_approximate_scores(self, draws: Draws) -> tuple[Target, Draws]:
        """Put a fitted normal's gradient where the model has none.

        That is good enough to guide a proposal, since the Metropolis step corrects it.
        """
        if not len(self.scoreless):
            return self.target, draws
        normal = fit_normal(draws.x, np.zeros_like(draws.x))
        columns = self.scoreless
        dim = draws.dim

        def filled_in(points: Floats, gradient: Floats) -> Floats:
            gradient = gradient.copy()
            gradient[:, columns] = normal.scores(points[:, :dim])[:, columns]
            return gradient

        def target(points: Floats) -> Evaluation:
            log_density, gradient = self.target(points)
            return Evaluation(log_density, filled_in(points, gradient))

        return target, replace(draws, scores=filled_in(draws.points, draws.scores))

    def with_true_gradient(self, sd: Floats) -> Target:
        """Take central differences, over a small share of `sd`, where the model has no gradient."""

        def target(points: Floats) -> Evaluation:
            log_density, gradient = self.target(points)
            gradient = gradient.copy()
            for column in self.scoreless:
                step = np.zeros(points.shape[1])
                step[column] = DIFFERENCE_STEP * sd[column]
                up = log_densities(self.target, points + step)
                down = log_densities(self.target, points - step)
                with np.errstate(invalid="ignore"):
                    slope = (up - down) / (2 * step[column])
                gradient[:, column] = np.where(np.isfinite(slope), slope, 0)
            return Evaluation(log_density, gradient)

        return target
