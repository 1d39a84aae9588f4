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

SHORTEST_STEP = 0.8
LONGEST_STEP = 2.2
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
CORRELATED_SD = 0.8
"""A coordinate counts as correlated if its sd given the others is below this share of its own."""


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
    whole_steps = np.where(jumps, np.ceil(rng.random(len(chosen)) * reach), np.round(steps))
    return np.where(stepped.discrete[chosen], np.clip(whole_steps, 1, np.maximum(width, 1)), steps)


def with_fixed_sums(
    target: Target, draws: Draws, stepped: Stepped, rng: np.random.Generator
) -> Stepped:
    """Keep the groups whose sum is the same in all flat `draws`, and which no single step leaves.

    A variable whose groups' sums vary may still have a fixed total. It is then one group.
    """
    groups = np.full(len(stepped.columns), NONE)
    for variable in np.unique(stepped.variables[stepped.groups != NONE]):
        members = np.flatnonzero(stepped.variables == variable)
        values = draws.points[:, stepped.columns[members]]
        given = stepped.groups[members]
        sums = np.add.reduceat(values, first_rows(given), axis=1)
        total_varies = np.ptp(sums.sum(axis=1)) != 0
        if total_varies or _can_step_alone(target, draws, stepped, members, rng):
            continue
        sums_vary = np.ptp(sums, axis=0).any()
        groups[members] = given[0] if sums_vary else given
    return stepped._replace(groups=groups)


def _can_step_alone(
    target: Target, draws: Draws, stepped: Stepped, members: Ints, rng: np.random.Generator
) -> bool:
    """Tell whether a change of 1 in just one of the `members` ever keeps a positive density."""
    rows = np.arange(PROBES)
    chosen = rng.choice(members, PROBES)
    columns = stepped.columns[chosen]
    points = draws.points[rng.integers(len(draws), size=PROBES)]
    points[rows, columns] += np.resize([1, -1], PROBES)
    allowed = stepped.allows(chosen, points[rows, columns])
    return bool(np.isfinite(log_densities(target, points[allowed])).any())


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
        used = draws[rows]
        other = draws.points[~half]
        chosen = rng.choice(len(chance), len(used), p=chance / chance.sum())
        columns = stepped.columns[chosen]
        steps = random_steps(stepped, chosen, other.std(axis=0)[columns], rng)
        shifts = _shifts(other, stepped, draws.dim, chosen, steps, rng)
        donors = _donors(stepped, chosen, rng)
        transfers = donors != chosen
        shifts[transfers, stepped.columns[donors[transfers]]] = -steps[transfers]
        if half is late:  # Halves that chose each other's partners would echo each other's noise.
            partners, values = _partners(other, used.points, stepped, chosen, draws.dim)
            record.partners[rows] = partners
            record.partner_values[rows] = values
        moves = np.arange(len(used))
        record.columns[rows] = columns
        record.starts[rows] = used.points[moves, columns]
        record.steps[rows] = shifts[moves, columns]
        record.log_ratios[rows, 0] = _log_ratios(target, used, shifts, stepped, chosen, donors)
        record.log_ratios[rows, 1] = _log_ratios(target, used, -shifts, stepped, chosen, donors)
    return record


def _log_ratios(
    target: Target, draws: Draws, shifts: Floats, stepped: Stepped, chosen: Ints, donors: Ints
) -> Floats:
    """Give the change in log density of each shift; minus infinity if it leaves the limits."""
    points = draws.points + shifts
    rows = np.arange(len(draws))
    possible = stepped.allows(chosen, points[rows, stepped.columns[chosen]])
    possible &= stepped.allows(donors, points[rows, stepped.columns[donors]])
    log_ratios = np.full(len(draws), -np.inf)
    log_ratios[possible] = log_densities(target, points[possible]) - draws.log_density[possible]
    return log_ratios


def _shifts(
    other: Floats, stepped: Stepped, dim: int, chosen: Ints, steps: Floats, rng: np.random.Generator
) -> Floats:
    """Give each move's shift of all coordinates.

    Where the draws are correlated, half of the continuous moves take the other coordinates along,
    which tests that one's own distribution. The rest are shortened to test it given the others.
    """
    columns = stepped.columns[chosen]
    rows = np.arange(len(chosen))
    shifts = np.zeros((len(chosen), other.shape[1]))
    shifts[rows, columns] = steps
    if not 1 < dim <= min(MOST_FOLLOWERS, len(other) // DRAWS_PER_FOLLOWER):
        return shifts
    covariance = np.cov(other[:, :dim].T)
    variances = np.diag(covariance)
    if not variances.all():
        return shifts
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    conditional_sd = np.diag(np.linalg.inv(correlation + 1e-9 * np.eye(dim))) ** -0.5
    continuous = rows[columns < dim]
    correlated = continuous[conditional_sd[columns[continuous]] < CORRELATED_SD]
    takes_others_along = rng.random(len(correlated)) < 0.5

    leading = correlated[takes_others_along]
    slopes = covariance[columns[leading]] / variances[columns[leading], None]
    shifts[leading, :dim] = steps[leading, None] * slopes
    shortened = correlated[~takes_others_along]
    shifts[shortened] *= conditional_sd[columns[shortened], None]
    return shifts


def _donors(stepped: Stepped, chosen: Ints, rng: np.random.Generator) -> Ints:
    """Choose the other count that gives what each step takes; the same one if no sum is fixed."""
    donors = chosen.copy()
    groups = stepped.groups[chosen]
    for group in np.unique(groups[groups != NONE]):
        members = np.flatnonzero(stepped.groups == group)
        rows = groups == group
        places = np.searchsorted(members, chosen[rows])
        offsets = rng.integers(1, len(members), rows.sum())
        donors[rows] = members[(places + offsets) % len(members)]
    return donors


def _partners(
    other: Floats, used: Floats, stepped: Stepped, chosen: Ints, dim: int
) -> tuple[Ints, Floats]:
    """Give each discrete step the two coordinates that go with it most in the `other` draws.

    Draws that are dependent where the posterior is not show there. The opposite fault shows in
    the change of log density. Both results are shaped (step, 2): discrete, and then continuous.
    """
    partners = np.full((len(chosen), 2), NONE)
    values = np.zeros((len(chosen), 2))
    steps = np.flatnonzero(stepped.discrete[chosen])
    if not len(steps):
        return partners, values
    movers, mover_of_step = np.unique(chosen[steps], return_inverse=True)
    mover_columns = stepped.columns[movers]
    z_other = bounded(standardised(other, like=other))
    z_used = bounded(standardised(used, like=other))
    groups = np.full(other.shape[1], NONE)
    groups[stepped.columns] = stepped.groups
    for kind, of_kind in enumerate((stepped.columns[stepped.discrete], np.arange(dim))):
        if not len(of_kind):
            continue
        candidates = of_kind[:: 1 + len(of_kind) * len(movers) // MOST_PAIRS]
        # Each candidate has two features: its value and its square.
        features = np.hstack([z_other[:, candidates], z_other[:, candidates] ** 2])
        columns = np.tile(candidates, 2)
        powers = np.repeat([1, 2], len(candidates))
        centres = features.mean(axis=0)
        spreads = np.maximum(features.std(axis=0), 1e-9)
        strength = z_other[:, mover_columns].T @ ((features - centres) / spreads)
        # A partner must be a coordinate that the step leaves alone.
        same_group = (groups[mover_columns, None] == groups[columns]) & (groups[columns] != NONE)
        strength[same_group | (mover_columns[:, None] == columns)] = 0
        best = abs(strength).argmax(axis=1)[mover_of_step]
        feature = z_used[steps, columns[best]] ** powers[best]
        partners[steps, kind] = columns[best]
        values[steps, kind] = np.sign(strength[mover_of_step, best]) * (feature - centres[best])
    return partners, values


def bounded(z: Floats) -> Floats:
    """Squash standardised values into (-2, 2), so that no one draw dominates a sum."""
    return z / np.sqrt(1 + z**2 / 4)
