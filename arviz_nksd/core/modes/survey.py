"""All the modes that can be found, with their masses and their symmetries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.mcmc.normal import best_normal
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.core.modes.hunt import climb_all, hunt, why_no_hunt
from arviz_nksd.core.modes.importance import NewMode, log_normaliser
from arviz_nksd.core.modes.visited import Visited, bulk_of, log_masses
from arviz_nksd.core.record import Interval, Mode
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

EXACT_TOLERANCE, ROUGH_TOLERANCE = 0.03, 0.4
"""Mirror images agree to within this many sd: the first for optima, the second for means of draws.
Wider would excuse modes that only look alike."""


class Peak(NamedTuple):
    """Where a mode is."""

    point: Floats
    sd: Floats
    height: float
    exact: bool
    """Whether this is an optimum. Otherwise it is the mean of draws, and of their log densities."""


def originals(peaks: list[Peak], natural: Callable[[Floats], Floats]) -> list[int]:
    """Give for each mode the first one that has the same height and the same values.

    `natural` maps rows of points to values that a symmetry only reorders or negates.
    """
    found: list[int] = []
    for number, peak in enumerate(peaks):
        alike = (first for first in sorted(set(found)) if _alike(peaks[first], peak, natural))
        found.append(next(alike, number))
    return found


def _alike(a: Peak, b: Peak, natural: Callable[[Floats], Floats]) -> bool:
    if a.exact != b.exact:
        return False
    slack = 1e-3 + 1e-6 * abs(a.height) if a.exact else 0.2 + 0.2 * np.count_nonzero(a.sd) ** 0.5
    if abs(a.height - b.height) > slack:
        return False
    sizes, spreads = [], []
    for peak in (a, b):
        signs = np.where(np.arange(len(peak.sd)) % 2, 1, -1)
        offsets = np.outer([0, 1, 1], peak.sd) * [signs, signs, abs(signs)]
        centre, *nearby = natural(peak.point + offsets)
        order = np.argsort(abs(centre))
        sizes.append(abs(centre)[order])
        spreads.append(abs(nearby - centre).max(axis=0)[order])
    tolerance = EXACT_TOLERANCE if a.exact else ROUGH_TOLERANCE
    return bool((abs(sizes[0] - sizes[1]) <= tolerance * np.maximum(*spreads)).all())


NEGLIGIBLE_LOG_MASS = -25.0
"""A hunted mode whose log mass is lower, relative to the main one, is not worth a row."""
MASS_SLACK = 0.2
"""Two modes that look alike are mirror images only if their log masses agree to within this."""
MODE_SEPARATION = 3.0
"""A coordinate tells two modes apart if they lie this many sd from each other along it."""


class FoundMode(NamedTuple):
    """A mode, and the place by which to describe it."""

    mode: Mode
    centre: Floats
    sd: Floats
    """The centre and sd in every coordinate. The sd is zero for those that are held fixed."""

    def in_columns(self, order: Ints) -> "FoundMode":
        """Undo a change of the coordinates' `order`."""
        columns, back = order.tolist(), np.argsort(order)
        mode = self.mode._replace(
            columns=tuple(columns[column] for column in self.mode.columns),
            marginals=tuple((columns[column], at, sd) for column, at, sd in self.mode.marginals),
            centre=tuple(self.centre[back].tolist()),
        )
        return FoundMode(mode, self.centre[back], self.sd[back])


def survey_modes(
    posterior: Posterior,
    visited: Visited,
    chains: Draws,
    budget: int,
    search: int,
    rng: np.random.Generator,
) -> tuple[list[FoundMode], Callable[[Floats], Ints]]:
    """Weigh the visited modes in about `budget` evaluations, and hunt from `search` starts.

    Also give the function that tells each point's mode. The hunt uses all `chains`.
    """
    dim, new = chains.dim, list[NewMode]()
    if len(visited.draws) == 1 and not search:
        return [], lambda points: visited.label(points[:, :dim])
    masses = log_masses(posterior.target, visited, budget)
    typical = [bulk_of(draws) for draws in visited.draws]
    bulks = [draws[test(draws.x)] for draws, test in zip(visited.draws, typical, strict=True)]

    def label(points: Floats) -> Ints:
        """Give a hunted mode the draws in it, and the strays to which it is the nearest."""
        x = points[:, :dim]
        labels, nearest = visited.label(x), np.zeros(len(x))
        for number, bulk in enumerate(bulks if new else ()):
            strays = (labels == number) & ~typical[number](x)
            nearest[strays] = (best_normal(bulk).whiten(x[strays]) ** 2).sum(axis=1)
        for number, mode in enumerate(new, start=len(bulks)):
            distances = np.where(mode.unseen.any(), np.inf, mode.squared_distance(points))
            claimed = (mode.holds(points) | (distances < nearest)) & mode.is_beyond(points)
            labels[claimed], nearest[claimed] = number, distances[claimed]
        return labels

    discrete = Discrete.of(posterior.stepped, visited.all)
    if search and (hunted := hunt(posterior, discrete, bulks, chains, search, rng)):

        def inside(x: Floats) -> Bools:
            return (visited.label(x) == 0) & typical[0](x)

        # The first mode's mass is that of its bulk, over the bulk's share of its draws.
        kept = bulks[0][~np.any([mode.holds(bulks[0].points) for mode in hunted], axis=0)]
        whole = log_normaliser(posterior.target, kept, discrete, inside, rng)
        rest = ~np.any([mode.holds(visited.draws[0].points) for mode in hunted], axis=0)
        whole = Interval(*(value + np.log(rest.sum() / len(kept)) for value in whole))
        for mode in hunted:
            found = mode.log_mass(posterior.target, [m for m in hunted if m is not mode], rng)
            low, high = found.low - whole.high, found.high - whole.low
            mass = Interval(found.estimate - whole.estimate, low, high)
            if mass.estimate > NEGLIGIBLE_LOG_MASS:
                new.append(mode)
                masses.append(mass)
    if len(masses) == 1:
        return [], label
    peaks = _peaks(posterior, visited, bulks, discrete)
    centres = [
        np.append(bulk.x.mean(axis=0), peak.point[dim:])
        for bulk, peak in zip(bulks, peaks, strict=True)
    ]
    for mode in new:
        sd = np.pad(mode.normal.sd, (0, len(mode.point) - dim))
        peaks.append(Peak(mode.point, sd, mode.height, exact=True))
        centres.append(mode.point)
    return _described(posterior, peaks, centres, masses, len(bulks)), label


def _described(
    posterior: Posterior,
    peaks: list[Peak],
    centres: list[Floats],
    masses: list[Interval],
    visited: int,
) -> list[FoundMode]:
    """Find each mode's original and the coordinates that tell it. The first few were `visited`."""
    found, firsts = [], originals(peaks, posterior.natural)
    telling = [_telling(peaks, number) for number in range(len(peaks))]
    clearest = sorted({columns[0] for columns in telling})
    for number, first in enumerate(firsts):
        # A relabelling has exactly the mass of its original.
        mass, first_mass, hunted = masses[number], masses[first], number >= visited
        copy = hunted or mass.low - MASS_SLACK < first_mass.estimate < mass.high + MASS_SLACK
        centre, sd = centres[number].tolist(), peaks[number].sd.tolist()
        mode = Mode(
            log_mass=first_mass if copy and peaks[number].exact else mass,
            original=first if copy else number,
            hunted=hunted,
            columns=telling[number],
            marginals=tuple((column, centre[column], sd[column] or 0.25) for column in clearest),
        )
        found.append(FoundMode(mode, centres[number], peaks[number].sd))
    return found


def _peaks(
    posterior: Posterior, visited: Visited, bulks: list[Draws], discrete: Discrete
) -> list[Peak]:
    """Give the optimum of every visited mode, or if any has none, the means of their draws."""
    dim, means = bulks[0].dim, []
    for bulk in bulks:
        point = np.append(bulk.x.mean(axis=0), bulk.points[bulk.log_density.argmax(), dim:])
        sd = np.pad(bulk.x.std(axis=0), (0, len(point) - dim))
        means.append(Peak(point, sd, float(bulk.log_density.mean()), exact=False))
    # Differences would take a passing test over its budget.
    if why_no_hunt(posterior, discrete.draws) or (len(posterior.scoreless) and len(bulks) > 1):
        return means
    smooth, peaks = posterior.with_true_gradient(means[0].sd), []
    for number, (mean, bulk) in enumerate(zip(means, bulks, strict=True)):
        [point], [height], [converged] = climb_all(
            smooth, mean.point[None], best_normal(bulk), discrete, posterior.rounds
        )
        if not (converged and visited.label(point[None, :dim])[0] == number):
            return means
        peaks.append(Peak(point, mean.sd, height, exact=True))
    return peaks


def _telling(peaks: list[Peak], number: int) -> tuple[int, ...]:
    """Rank the coordinates that set a mode apart from the first, or the first from the next."""
    peak, other = peaks[number], peaks[0 if number else 1]
    distances = distances_apart(peak.point - other.point, np.hypot(peak.sd, other.sd))
    ranked = np.argsort(-distances, kind="stable")
    return tuple(ranked[: max((distances > MODE_SEPARATION / 2**0.5).sum(), 1)].tolist())


def distances_apart(differences: Floats, sd: Floats) -> Floats:
    """Put differences between modes in units of `sd`. A discrete one counts as just apart."""
    return np.divide(abs(differences), sd, out=MODE_SEPARATION * (differences != 0), where=sd > 0)
