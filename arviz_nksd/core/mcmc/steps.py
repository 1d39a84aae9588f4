"""Steps along single coordinates, for those that have no usable score.

For draws x from p, a symmetric step x -> y that Barker's rule accepts with probability
a = p(y) / (p(x) + p(y)), and any f, E[a (f(y) - f(x))] = 0. That is a Stein identity which needs
no gradient, no smoothness and no unbounded support: Hodgkinson, Salomone and Roosta (2020), "The
reproducing Stein kernel approach for post-hoc corrected sampling".
"""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.record import NONE, LocalMoves
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

SHORTEST_STEP, LONGEST_STEP = 0.8, 2.2
"""In sd. Shorter steps see less, and longer ones are seldom accepted."""
JUMP_SHARE = 0.15
"""Of a discrete variable's steps, to reach across its whole range. They find a second mode."""
MOST_FOLLOWERS = 200
"""Continuous coordinates that can follow a step by regression. The cost grows with their square."""
DRAWS_PER_FOLLOWER = 20
"""With fewer, the regression's noise costs more acceptance than it gains."""


class Stepped(NamedTuple):
    """The coordinates that steps move, with an entry for each."""

    columns: Ints
    variables: Ints
    """Numbered from zero."""
    discrete: Bools
    lows: Floats
    highs: Floats
    """Limits outside which the density is known to be zero."""

    def take(self, kept: Bools) -> "Stepped":
        """Keep some coordinates."""
        return Stepped._make(values[kept] for values in self)

    def allows(self, chosen: Ints, values: Floats) -> Bools:
        """Tell whether `values` of the `chosen` coordinates are within their limits."""
        return (values >= self.lows[chosen]) & (values <= self.highs[chosen])


def random_steps(stepped: Stepped, chosen: Ints, sd: Floats, rng: np.random.Generator) -> Floats:
    """Draw a positive step for each of the `chosen` coordinates, whose values have this `sd`."""
    steps = sd * np.exp(rng.uniform(np.log(SHORTEST_STEP), np.log(LONGEST_STEP), len(chosen)))
    width = (stepped.highs - stepped.lows)[chosen]
    reach = np.where(np.isfinite(width), width, 4 * sd + 1)
    jumps = rng.random(len(chosen)) < JUMP_SHARE
    whole = np.where(jumps, np.ceil(rng.random(len(chosen)) * reach), np.round(steps))
    return np.where(stepped.discrete[chosen], np.clip(whole, 1, np.maximum(width, 1)), steps)


def local_moves(
    target: Target, draws: Draws, stepped: Stepped, budget: int, rng: np.random.Generator
) -> LocalMoves:
    """Step each way from as many draws, shaped (chain, draw, ...), as `budget` allows.

    A variable's moves grow only with the root of its size, so that a scalar beside a long vector
    is not lost. Steps are fitted on one half of every chain, and taken from the other.
    """
    shape = draws.log_density.shape
    record = LocalMoves(
        np.full(shape, NONE), np.zeros(shape), np.zeros(shape), np.zeros((*shape, 2))
    )
    late = np.broadcast_to(np.arange(shape[1]) >= shape[1] // 2, shape)
    chance = np.bincount(stepped.variables)[stepped.variables] ** -0.5
    moved = np.zeros(late.size, dtype=bool)
    moved[np.linspace(0, late.size - 1, min(budget // 2, late.size)).astype(int)] = True
    for half in (late, ~late):
        rows = half & moved.reshape(shape)
        if not (rows.any() and (~half).any()):
            continue
        used, other = draws[rows], draws.points[~half]
        chosen = rng.choice(len(chance), len(used), p=chance / chance.sum())
        columns = stepped.columns[chosen]
        steps = random_steps(stepped, chosen, other.std(axis=0)[columns], rng)
        shifts = _shifts(other, stepped, draws.dim, chosen, steps, rng)
        starts = used.points[np.arange(len(used)), columns]
        record.columns[rows], record.starts[rows] = columns, starts
        record.steps[rows] = shifts[np.arange(len(used)), columns]
        for way, sign in enumerate((1, -1)):
            ends, ratios = starts + sign * record.steps[rows], np.full(len(used), -np.inf)
            possible = stepped.allows(chosen, ends)
            points = used.points[possible] + sign * shifts[possible]
            ratios[possible] = log_densities(target, points) - used.log_density[possible]
            record.log_ratios[rows, way] = ratios
    return record


def _shifts(
    other: Floats, stepped: Stepped, dim: int, chosen: Ints, steps: Floats, rng: np.random.Generator
) -> Floats:
    """Give each move's shift of all coordinates.

    Where the draws are correlated, half of the continuous moves take the other coordinates along,
    which tests that one's own distribution. The rest are shortened to test it given the others.
    """
    columns, rows = stepped.columns[chosen], np.arange(len(chosen))
    shifts = np.zeros((len(chosen), other.shape[1]))
    shifts[rows, columns] = steps
    if not 1 < dim <= min(MOST_FOLLOWERS, len(other) // DRAWS_PER_FOLLOWER):
        return shifts
    covariance = np.cov(other[:, :dim].T)
    variances = np.diag(covariance)
    if not variances.all():
        return shifts
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    narrowing = np.diag(np.linalg.inv(correlation + 1e-9 * np.eye(dim))) ** -0.5
    correlated = rows[columns < dim][narrowing[columns[columns < dim]] < 0.8]
    along = rng.random(len(correlated)) < 0.5
    leaders = columns[correlated[along]]
    slopes = covariance[leaders] / variances[leaders, None]
    shifts[correlated[along], :dim] = steps[correlated[along], None] * slopes
    shifts[correlated[~along]] *= narrowing[columns[correlated[~along]], None]
    return shifts
