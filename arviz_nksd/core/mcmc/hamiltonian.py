"""Hamiltonian moves, after Neal (2011), "MCMC using Hamiltonian dynamics"."""

import math

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.mcmc.metropolis import Proposal, metropolis
from arviz_nksd.core.mcmc.normal import fit_normal, widest_directions
from arviz_nksd.runtime.arrays import Floats

ACCEPTANCE = 0.8
"""The acceptance rate aimed at. A higher one reaches narrower regions, in more steps."""
STEP_RANGE = 3.0
"""Each chain's step is drawn afresh from a range this wide, so that one that is stuck gets free."""
MOST_LEAPS = 48
"""The most leapfrog steps in a move. More would suit a badly scaled model, but allow few moves."""
MOST_LEAPS_IF_ROUGH = 3
ACCEPTANCE_IF_ROUGH = 0.6
"""These replace the settings above for a density with a bound, a jump or an approximate gradient.
Those reject a move however finely it is integrated, so more leaps would be wasted."""
LEAST_STRETCH = 1.25
"""Correlations that change a direction's length by less are not worth their noise."""


class Hamiltonian:
    """Hamiltonian moves of many chains, which share their tuning. It starts from `guide`."""

    def __init__(self, target: Target, guide: Draws, smooth: bool) -> None:
        self._target = target
        self._step = guide.dim**-0.25
        self._duration = math.pi / 2
        self._metric = fit_normal(guide.x, guide.scores, LEAST_STRETCH)
        self._most_leaps = MOST_LEAPS if smooth else MOST_LEAPS_IF_ROUGH
        self._acceptance = ACCEPTANCE if smooth else ACCEPTANCE_IF_ROUGH

    def retune(self, recent: Draws) -> None:
        """Fit the metric and the length of a move to recent states, shaped (move, chain, ...)."""
        flat = recent.flat()
        self._metric = fit_normal(flat.x, flat.scores, LEAST_STRETCH)
        z = self._metric.whiten(recent.x)
        z -= z.mean(axis=(0, 1))
        # Among many directions some look wide by chance, so other chains measure the widest.
        found_on = z[:, 0::2].reshape(-1, flat.dim)
        measured_on = z[:, 1::2].reshape(-1, flat.dim)
        widest = (measured_on @ widest_directions(found_on, count=1, rounds=10)).std()
        self._duration = math.pi / 2 * max(float(widest), 1.0)

    def move(self, now: Draws, rng: np.random.Generator) -> Draws:
        """Move every chain once, and adapt the step to the share that was accepted."""
        steps = self._step * STEP_RANGE ** rng.uniform(-0.5, 0.5, (len(now), 1))
        usual_leaps = min(self._duration / self._step, self._most_leaps)
        leaps = math.ceil(usual_leaps * rng.uniform(0.5, 1.5))
        with np.errstate(all="ignore"):
            proposal = self._integrate(now, rng.standard_normal(now.scores.shape), steps, leaps)
        following, chance = metropolis(now, proposal, rng)
        self._step *= math.exp(1.5 * (chance.mean() - self._acceptance))
        return following

    def _integrate(self, now: Draws, first_momentum: Floats, steps: Floats, leaps: int) -> Proposal:
        """Take leapfrog steps. A chain that leaves the support stays there, and is rejected."""
        points = now.points.copy()
        log_density = now.log_density.copy()
        scores = now.scores.copy()
        metric = self._metric
        alive = np.ones(len(now), dtype=bool)
        momentum = first_momentum + steps / 2 * metric.whiten_scores(scores)
        for leap in range(leaps):
            points[:, : now.dim] += steps * metric.colour_steps(momentum)
            alive &= np.isfinite(points.sum(axis=1))
            log_density[alive], scores[alive] = self._target(points[alive])
            alive &= np.isfinite(log_density)
            kick = steps / 2 if leap == leaps - 1 else steps
            momentum += kick * metric.whiten_scores(scores)
        states = Draws(points, np.where(alive, log_density, -np.inf), scores)
        kinetic_fall = ((first_momentum**2).sum(axis=1) - (momentum**2).sum(axis=1)) / 2
        return Proposal(states, kinetic_fall)
