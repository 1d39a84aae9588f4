"""Steps along single coordinates, for those that have no usable score.

For draws x from p, a symmetric step x -> y that Barker's rule accepts with probability
a = p(y) / (p(x) + p(y)), and any f, E[a (f(y) - f(x))] = 0. That is a Stein identity which needs
no gradient, no smoothness and no unbounded support: Hodgkinson, Salomone and Roosta (2020), "The
reproducing Stein kernel approach for post-hoc corrected sampling".
"""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import standardised
from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.draws.sweep import first_rows
from arviz_nksd.core.record import NONE, LocalMoves
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

SHORTEST_STEP, LONGEST_STEP = 0.8, 2.2
"""The range of a step's length, in sd. Shorter ones see less, and longer ones mostly fail."""
JUMP_SHARE = 0.15
"""This share of a discrete variable's steps reach across its whole range, to find a second mode."""
MOST_FOLLOWERS = 200
"""The most continuous coordinates that follow a step by regression. The cost is their square."""
PROBES = 16
"""A sum counts as fixed if this many single steps all lead to zero density."""
MOST_PAIRS = 2**21
"""The most pairs of coordinates among which partners are sought. More would take seconds."""
DRAWS_PER_FOLLOWER = 20
"""Each follower needs this many draws, or the regression's noise costs more than it gains."""


class Stepped(NamedTuple):
    """The coordinates that steps move, with an entry for each."""

    columns: Ints
    variables: Ints
    """The variable of each coordinate, numbered from zero."""
    discrete: Bools
    lows: Floats
    highs: Floats
    """The limits outside which the density is known to be zero."""
    groups: Ints
    """A number for each run of counts whose sum may be fixed; `NONE` for any other coordinate."""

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


def with_fixed_sums(
    target: Target, draws: Draws, stepped: Stepped, rng: np.random.Generator
) -> Stepped:
    """Keep the groups whose sum is the same in all flat `draws`, and which no single step leaves.

    A variable whose groups' sums vary may still have a fixed total. It is then one group.
    """
    groups = np.full(len(stepped.columns), NONE)
    for variable in np.unique(stepped.variables[stepped.groups != NONE]):
        members = np.flatnonzero(stepped.variables == variable)
        values, given = draws.points[:, stepped.columns[members]], stepped.groups[members]
        sums = np.add.reduceat(values, first_rows(given), axis=1)
        if np.ptp(sums.sum(axis=1)):
            continue
        rows, chosen = np.arange(PROBES), rng.choice(members, PROBES)
        points = draws.points[rng.integers(len(draws), size=PROBES)]
        points[rows, stepped.columns[chosen]] += np.resize([1, -1], PROBES)
        points = points[stepped.allows(chosen, points[rows, stepped.columns[chosen]])]
        if not np.isfinite(log_densities(target, points)).any():
            groups[members] = given[0] if np.ptp(sums, axis=0).any() else given
    return stepped._replace(groups=groups)


def local_moves(
    target: Target, draws: Draws, stepped: Stepped, budget: int, rng: np.random.Generator
) -> LocalMoves:
    """Step each way from as many draws, shaped (chain, draw, ...), as `budget` allows.

    A variable's moves grow only with the root of its size, so that a scalar beside a long vector
    is not lost. Steps are fitted on one half of every chain, and taken from the other.
    """
    shape = draws.log_density.shape
    record = LocalMoves(
        columns=np.full(shape, NONE),
        starts=np.zeros(shape),
        steps=np.zeros(shape),
        log_ratios=np.zeros((*shape, 2)),
        partners=np.full((*shape, 2), NONE),
        partner_values=np.zeros((*shape, 2)),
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
        donors = _donors(stepped, chosen, rng)
        transfers = donors != chosen
        shifts[transfers, stepped.columns[donors[transfers]]] = -steps[transfers]
        if half is late:  # Halves that chose each other's partners would echo each other's noise.
            found = _partners(other, used.points, stepped, chosen, draws.dim)
            record.partners[rows], record.partner_values[rows] = found
        each = np.arange(len(used))
        record.columns[rows], record.starts[rows] = columns, used.points[each, columns]
        record.steps[rows] = shifts[each, columns]
        for way, sign in enumerate((1, -1)):
            points, ratios = used.points + sign * shifts, np.full(len(used), -np.inf)
            possible = np.ones(len(used), dtype=bool)
            for changed in (chosen, donors):
                possible &= stepped.allows(changed, points[each, stepped.columns[changed]])
            ratios[possible] = log_densities(target, points[possible]) - used.log_density[possible]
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


def _donors(stepped: Stepped, chosen: Ints, rng: np.random.Generator) -> Ints:
    """Choose the other count that gives what each step takes; the same one if no sum is fixed."""
    donors = chosen.copy()
    for group in np.unique(stepped.groups[chosen][stepped.groups[chosen] != NONE]):
        members, rows = np.flatnonzero(stepped.groups == group), stepped.groups[chosen] == group
        further = np.searchsorted(members, chosen[rows]) + rng.integers(1, len(members), rows.sum())
        donors[rows] = members[further % len(members)]
    return donors


def _partners(
    other: Floats, used: Floats, stepped: Stepped, chosen: Ints, dim: int
) -> tuple[Ints, Floats]:
    """Give each discrete step the two coordinates that go with it most in the `other` draws.

    Draws that are dependent where the posterior is not show there. The opposite fault shows in
    the change of log density. Both results are shaped (step, 2): discrete, and then continuous.
    """
    partners, values = np.full((len(chosen), 2), NONE), np.zeros((len(chosen), 2))
    steps = np.flatnonzero(stepped.discrete[chosen])
    if not len(steps):
        return partners, values
    movers, place = np.unique(chosen[steps], return_inverse=True)
    z_other, z_used = (bounded(standardised(x, like=other)) for x in (other, used))
    leaders, groups = stepped.columns[movers], np.full(other.shape[1], NONE)
    groups[stepped.columns] = stepped.groups
    for kind, columns in enumerate((stepped.columns[stepped.discrete], np.arange(dim))):
        if not len(columns := columns[:: 1 + len(columns) * len(movers) // MOST_PAIRS]):
            continue
        features = np.hstack([z_other[:, columns], z_other[:, columns] ** 2])
        centres, columns = features.mean(axis=0), np.tile(columns, 2)
        spreads = np.maximum(features.std(axis=0), 1e-9)
        strength = z_other[:, leaders].T @ ((features - centres) / spreads)
        same_group = (groups[leaders, None] == groups[columns]) & (groups[columns] != NONE)
        strength[same_group | (leaders[:, None] == columns)] = 0
        best = abs(strength).argmax(axis=1)[place]
        feature = z_used[steps, columns[best]] ** np.where(best < len(columns) // 2, 1, 2)
        partners[steps, kind] = columns[best]
        values[steps, kind] = np.sign(strength[place, best]) * (feature - centres[best])
    return partners, values


def bounded(z: Floats) -> Floats:
    """Squash standardised values into (-2, 2), so that no one draw dominates a sum."""
    return z / np.sqrt(1 + z**2 / 4)
