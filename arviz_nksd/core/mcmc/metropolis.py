"""The Metropolis step, and its proposals along a neck and along a single coordinate."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.funnels.straightening import Straightening
from arviz_nksd.core.mcmc.steps import Stepped, random_steps
from arviz_nksd.runtime.arrays import Floats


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
    return _proposal_at(target, now, points, log_jacobian)


def along_coordinate(
    target: Target, now: Draws, stepped: Stepped, sd: Floats, rng: np.random.Generator
) -> Proposal:
    """Propose a step of one of the `stepped` coordinates, whose values have this `sd`."""
    rows = np.arange(len(now))
    chosen = rng.integers(len(stepped.columns), size=len(now))
    points = now.points.copy()
    columns = stepped.columns[chosen]
    signs = rng.choice([-1, 1], len(now))
    points[rows, columns] += signs * random_steps(stepped, chosen, sd[chosen], rng)
    possible = stepped.allows(chosen, points[rows, columns])
    return _proposal_at(target, now, points, np.where(possible, 0, -np.inf))


def _proposal_at(target: Target, now: Draws, points: Floats, log_factor: Floats) -> Proposal:
    """Ask the model about the points that are possible. The others are sure to be rejected."""
    possible = np.isfinite(log_factor) & np.isfinite(points).all(axis=1)
    points = np.where(possible[:, None], points, now.points)
    return Proposal(Draws(points, *target(points)), np.where(possible, log_factor, -np.inf))
