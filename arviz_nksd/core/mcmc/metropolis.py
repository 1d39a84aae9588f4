"""The Metropolis step, and the three proposals of the exact chains.

Hamiltonian moves follow Neal (2011), "MCMC using Hamiltonian dynamics". Every proposal is
corrected by the one step, so poor tuning or a wrong gradient costs only speed.
"""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.funnels.straightening import Straightening
from arviz_nksd.core.mcmc.normal import fit_normal, widest_directions
from arviz_nksd.core.mcmc.steps import Stepped, random_steps
from arviz_nksd.runtime.arrays import Floats

ACCEPTANCE = 0.8
"""The acceptance rate aimed at. A higher one reaches narrower regions, in more steps."""
STEP_RANGE = 3.0
"""Each chain's step is drawn afresh from a range this wide, so that one that is stuck gets free."""
MOST_LEAPS = 48
"""The most leapfrog steps in a move. More would suit a badly scaled model, but allow few moves."""
MOST_LEAPS_IF_ROUGH, ACCEPTANCE_IF_ROUGH = 3, 0.6
"""These replace the settings above for a density with a bound, a jump or a stand-in gradient. Those
reject a move however finely it is integrated, so more leaps would be wasted."""
LEAST_STRETCH = 1.25
"""Correlations that change a direction's length by less are not worth their noise."""


class Proposal(NamedTuple):
    """A new state for each chain."""

    states: Draws
    log_factor: Floats
    """What the Metropolis ratio has beside the densities: a Jacobian, or a kinetic energy."""


def metropolis(now: Draws, proposal: Proposal, rng: np.random.Generator) -> tuple[Draws, Floats]:
    """Give each chain's next state, and the chance with which its proposal was accepted."""
    states, log_factor = proposal
    possible = np.isfinite(states.log_density) & np.isfinite(states.scores).all(axis=1)
    with np.errstate(all="ignore"):
        chance = np.exp(np.minimum(states.log_density - now.log_density + log_factor, 0))
    chance = np.where(possible, np.nan_to_num(chance), 0)
    return now.replaced(states, rng.random(len(now)) < chance), chance


def along_neck(
    target: Target, now: Draws, neck: Straightening, rng: np.random.Generator
) -> Proposal:
    """Propose a step up or down a funnel that keeps the straightened coordinates as they are."""
    steps = 2 * neck.scale[neck.column] * rng.standard_normal(len(now))
    with np.errstate(all="ignore"):
        points, log_jacobian = neck.carry(now.points, now.points[:, neck.column] + steps)
    return _evaluated(target, now, points, log_jacobian)


def along_coordinate(
    target: Target, now: Draws, stepped: Stepped, sd: Floats, rng: np.random.Generator
) -> Proposal:
    """Propose a step of one of the `stepped` coordinates, whose values have this `sd`."""
    rows, chosen = np.arange(len(now)), rng.integers(len(stepped.columns), size=len(now))
    points, columns = now.points.copy(), stepped.columns[chosen]
    signs = rng.choice([-1, 1], len(now))
    points[rows, columns] += signs * random_steps(stepped, chosen, sd[chosen], rng)
    possible = stepped.allows(chosen, points[rows, columns])
    return _evaluated(target, now, points, np.where(possible, 0, -np.inf))


def _evaluated(target: Target, now: Draws, points: Floats, log_factor: Floats) -> Proposal:
    """Ask the model about the points that are possible. The others are sure to be rejected."""
    possible = np.isfinite(log_factor) & np.isfinite(points).all(axis=1)
    points = np.where(possible[:, None], points, now.points)
    return Proposal(Draws(points, *target(points)), np.where(possible, log_factor, -np.inf))


class Hamiltonian:
    """Hamiltonian moves of many chains, which share their tuning. It starts from `guide`."""

    def __init__(self, target: Target, guide: Draws, smooth: bool) -> None:
        self._target = target
        self._step, self._duration = guide.dim**-0.25, math.pi / 2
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
        found_on, measured_on = (z[:, half::2].reshape(-1, flat.dim) for half in (0, 1))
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

    def _integrate(self, now: Draws, start: Floats, steps: Floats, leaps: int) -> Proposal:
        """Take leapfrog steps. A chain that leaves the support stays there, and is rejected."""
        points, log_density, scores = now.points.copy(), now.log_density.copy(), now.scores.copy()
        metric, alive = self._metric, np.ones(len(now), dtype=bool)
        momentum = start + steps / 2 * metric.whiten_scores(scores)
        for leap in range(leaps):
            points[:, : now.dim] += steps * metric.colour_steps(momentum)
            alive &= np.isfinite(points.sum(axis=1))
            log_density[alive], scores[alive] = self._target(points[alive])
            alive &= np.isfinite(log_density)
            momentum += steps / (2 if leap == leaps - 1 else 1) * metric.whiten_scores(scores)
        states = Draws(points, np.where(alive, log_density, -np.inf), scores)
        return Proposal(states, ((start**2).sum(axis=1) - (momentum**2).sum(axis=1)) / 2)
