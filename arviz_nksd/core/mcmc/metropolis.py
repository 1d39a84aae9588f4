"""Moves for the exact chains that Hamiltonian dynamics cannot make.

Neal (2011), "MCMC using Hamiltonian dynamics". Every move is corrected by Metropolis, so poor
tuning or a wrong gradient costs only speed.
"""

import math
from collections.abc import Iterator

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.funnels.straightening import Straightening
from arviz_nksd.core.mcmc.normal import Metric, fit_metric
from arviz_nksd.core.mcmc.steps import Sites, random_steps
from arviz_nksd.runtime.arrays import Bools, Floats


def along_neck(
    target: Target, now: Draws, neck: Straightening, rng: np.random.Generator
) -> tuple[Draws, Bools]:
    """Propose a step up or down a funnel that keeps the straightened coordinates as they are."""
    steps = 2 * neck.scale[neck.column] * rng.standard_normal(len(now))
    with np.errstate(all="ignore"):
        points, log_jacobian = neck.carry(now.points, now.points[:, neck.column] + steps)
    return _decide(target, now, points, log_jacobian, rng)


def at_a_site(
    target: Target, now: Draws, sites: Sites, sd: Floats, rng: np.random.Generator
) -> tuple[Draws, Bools]:
    """Propose a step of one of the `sites`, whose values have this `sd`, in each chain."""
    rows, chosen = np.arange(len(now)), rng.integers(len(sites.columns), size=len(now))
    points, columns = now.points.copy(), sites.columns[chosen]
    points[rows, columns] += rng.choice([-1, 1], len(now)) * random_steps(
        sites, chosen, sd[chosen], rng
    )
    ends = points[rows, columns]
    possible = (ends >= sites.lows[chosen]) & (ends <= sites.highs[chosen])
    return _decide(target, now, points, np.where(possible, 0, -np.inf), rng)


def walk(
    target: Target, start: Draws, sites: Sites, steps: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Run chains that only step at `sites`, and yield their points after each step."""
    now, sd = start, start.points[:, sites.columns].std(axis=0)
    for _ in range(steps):
        now = now.replaced(*at_a_site(target, now, sites, sd, rng))
        yield now.points


def _decide(
    target: Target, now: Draws, points: Floats, log_factor: Floats, rng: np.random.Generator
) -> tuple[Draws, Bools]:
    possible = np.isfinite(log_factor) & np.isfinite(points).all(axis=1)
    points = np.where(possible[:, None], points, now.points)
    proposed = Draws(points, *target(points))
    possible &= np.isfinite(proposed.log_density) & np.isfinite(proposed.scores).all(axis=1)
    with np.errstate(invalid="ignore"):
        log_ratio = proposed.log_density - now.log_density + log_factor
    return proposed, possible & (-rng.exponential(size=len(now)) < log_ratio)


ACCEPTANCE = 0.8
"""Higher takes shorter steps, which reach narrow regions but cost more."""
STEP_RANGE = 3.0
"""Each chain's step is drawn afresh from a range this wide, so that one that is stuck gets free."""
MOST_LEAPS = 48
"""In a move. More would suit a badly scaled model, and leave too few moves in the budget."""
MOST_LEAPS_IF_ROUGH, ACCEPTANCE_IF_ROUGH = 3, 0.6
"""A bound, a jump or a stand-in gradient rejects a move however finely it is integrated, so there
more leaps would be wasted."""
LEAST_STRETCH = 1.25
"""Correlations that change a direction's length by less are not worth their noise."""


class HamiltonianChains:
    """Chains that start at `start`, tuned first on the draws in `guide`."""

    def __init__(
        self, target: Target, start: Draws, guide: Draws, smooth: bool, rng: np.random.Generator
    ) -> None:
        self._target, self._rng, self.state = target, rng, start
        self._step, self._duration = start.dim**-0.25, math.pi / 2
        self._metric: Metric = fit_metric(guide.x, guide.scores, LEAST_STRETCH)
        self._most_leaps = MOST_LEAPS if smooth else MOST_LEAPS_IF_ROUGH
        self._acceptance = ACCEPTANCE if smooth else ACCEPTANCE_IF_ROUGH
        self.evaluations = 0

    def retune(self, recent: Draws) -> None:
        """Fit the metric and the length of a move to recent states, shaped (move, chain, ...)."""
        flat = recent.flat()
        self._metric = fit_metric(flat.x, flat.scores, LEAST_STRETCH)
        widest = _widest_sd(self._metric.whiten(recent.x - flat.x.mean(axis=0)))
        self._duration = math.pi / 2 * max(widest, 1.0)

    def move(self) -> None:
        """Move every chain once, and adapt the step to the share that was accepted."""
        rng, now = self._rng, self.state
        steps = self._step * STEP_RANGE ** rng.uniform(-0.5, 0.5, (len(now), 1))
        leaps = math.ceil(
            min(self._duration / self._step, self._most_leaps) * rng.uniform(0.5, 1.5)
        )
        momentum = rng.standard_normal(now.scores.shape)
        with np.errstate(all="ignore"):
            end, end_momentum = self._integrate(momentum, steps, leaps)
            kinetic = ((end_momentum**2).sum(axis=1) - (momentum**2).sum(axis=1)) / 2
            chance = np.nan_to_num(
                np.exp(np.minimum(end.log_density - now.log_density - kinetic, 0))
            )
        self.accept(end, rng.random(len(now)) < chance)
        self._step *= math.exp(1.5 * (chance.mean() - self._acceptance))

    def accept(self, proposed: Draws, accepted: Bools) -> None:
        """Put some chains at their proposed states."""
        self.state = self.state.replaced(proposed, accepted)

    def _integrate(self, momentum: Floats, steps: Floats, leaps: int) -> tuple[Draws, Floats]:
        """Take leapfrog steps. A chain that leaves the support stays there, and is rejected."""
        now, metric = self.state, self._metric
        points, log_density, scores = now.points.copy(), now.log_density.copy(), now.scores.copy()
        alive = np.ones(len(now), dtype=bool)
        momentum = momentum + steps / 2 * metric.whiten_scores(scores)
        for leap in range(leaps):
            points[:, : now.dim] += steps * metric.colour(momentum)
            alive &= np.isfinite(points.sum(axis=1))
            log_density[alive], scores[alive] = self._target(points[alive])
            self.evaluations += len(now)
            alive &= np.isfinite(log_density)
            momentum += steps / (2 if leap == leaps - 1 else 1) * metric.whiten_scores(scores)
        return Draws(points, np.where(alive, log_density, -np.inf), scores), momentum


def _widest_sd(z: Floats) -> float:
    """Give the sd along the widest direction of centred states shaped (move, chain, dim).

    The direction is found on half of the chains and measured on the others, since among many
    directions some look wide by chance.
    """
    found_on, measured_on = (z[:, half::2].reshape(-1, z.shape[2]) for half in (0, 1))
    direction = found_on[-1]
    for _ in range(10):
        direction = found_on.T @ (found_on @ direction)
        direction /= np.linalg.norm(direction) or 1.0
    return float((measured_on @ direction).std())
