"""Moves for the exact chains that Hamiltonian dynamics cannot make."""

from collections.abc import Iterator

import numpy as np

from arviz_nksd.core.draws.density import Target
from arviz_nksd.core.draws.excerpt import Draws
from arviz_nksd.core.moves.local import Sites, random_steps
from arviz_nksd.core.moves.straightening import Straightening
from arviz_nksd.runtime.types import Bools, Floats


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
