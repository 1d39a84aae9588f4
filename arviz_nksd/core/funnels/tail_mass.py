"""The mass in a funnel's neck, from draws that are carried down it.

A draw and its images at evenly spaced depths form an orbit. Weighing them is a Gibbs step along
that orbit (Liu and Sabatti, 2000, "Generalised Gibbs sampler and multigrid Monte Carlo"). So for
correct draws the mean weight beyond any cut is the mass there, and a poor map cannot inflate it.
"""

import numpy as np
from scipy.special import softmax

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.funnels.straightening import Neck, Straightening, fit_straightening
from arviz_nksd.core.record import MATTERS, Tail
from arviz_nksd.runtime.arrays import Floats

DEPTHS = 16
"""Points on an orbit. More would smooth the estimate, and leave fewer orbits in the budget."""
REACH = 6.0
"""How far past the last draw the orbits go, in sd. Further would space their points too widely."""
FIRST_ORBITS, MOST_ORBITS = 20, 160
"""The first few show whether there is any mass to measure."""
FADED = 15.0
"""Once an orbit's log weight has fallen this far, whatever rises again deeper down is more likely
rounding error than mass. Less would cut off orbits that only dip."""
CUTS = 48
"""At which the mass is recorded. It is interpolated between them."""


def tail_mass(
    target: Target, draws: Draws, neck: Neck, budget: int, rng: np.random.Generator
) -> Tail | None:
    """Measure one tail in at most `budget` evaluations; None if that cannot be done.

    `draws` are flat. The map is fitted on three quarters of them, and used on the rest.
    """
    held_out = np.arange(len(draws)) * 32 // len(draws) % 4 == 1
    fit, spare = draws[~held_out], draws[held_out]
    most = min(MOST_ORBITS, budget // DEPTHS, len(spare))
    if most < FIRST_ORBITS or (map_ := fit_straightening(fit.x, fit.scores, neck)) is None:
        return None
    t = neck.side * draws.x[:, neck.column]
    start, stop = float(t.min()), float(t.max() + REACH * t.std())
    cuts = np.union1d(np.linspace(np.median(t), stop, CUTS), t.max())
    spare = spare[rng.permutation(len(spare))[:most]]

    def beyond(some: Draws) -> Floats:
        depths, weights = _orbits(target, map_, some, neck.side, start, stop)
        return np.einsum("ij,ijk->ik", weights, depths[:, :, None] > cuts)

    masses = beyond(spare[:FIRST_ORBITS])
    if masses[:, np.searchsorted(cuts, t.max())].mean() > MATTERS / 3 and most > FIRST_ORBITS:
        masses = np.vstack([masses, beyond(spare[FIRST_ORBITS:])])
    errors = masses.std(axis=0, ddof=1) / len(masses) ** 0.5
    return Tail(neck.column, neck.side, neck.side * cuts, masses.mean(axis=0), errors)


def _orbits(
    target: Target, map_: Straightening, draws: Draws, side: int, start: float, stop: float
) -> tuple[Floats, Floats]:
    """Give the depths and weights on each draw's orbit, each shaped (draw, depth)."""
    spacing = (stop - start) / DEPTHS
    first = start + (side * draws.x[:, map_.column] - start) % spacing
    depths = first[:, None] + spacing * np.arange(DEPTHS)
    with np.errstate(all="ignore"):
        moved, log_jacobian = map_.carry(draws.points.repeat(DEPTHS, axis=0), side * depths.ravel())
        logs = np.nan_to_num(log_densities(target, moved) + log_jacobian, nan=-np.inf)
    logs = np.maximum(logs, -1e300).reshape(depths.shape)
    faded = np.logical_or.accumulate(logs < np.maximum.accumulate(logs, axis=1) - FADED, axis=1)
    return depths, softmax(np.where(faded, -np.inf, logs), axis=1)
