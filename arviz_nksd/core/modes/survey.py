"""All the modes that can be found, with their masses and their symmetries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.mcmc.normal import Normal, best_normal
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes import hunt
from arviz_nksd.core.modes.climb import climb
from arviz_nksd.core.modes.visited import Visited, has_valley, log_masses
from arviz_nksd.core.record import Interval, Mode
from arviz_nksd.runtime.arrays import Floats, Ints

EXACT_TOLERANCE, ROUGH_TOLERANCE = 0.03, 0.4
"""In sd, for optima and for the means of draws. Wider would excuse modes that only look alike."""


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
    slack = 1e-3 + 1e-6 * abs(a.height) if a.exact else 0.2 + 0.2 * len(a.sd) ** 0.5
    if abs(a.height - b.height) > slack:
        return False
    sizes, spreads = [], []
    for peak in (a, b):
        signs = np.where(np.arange(len(peak.sd)) % 2, 1, -1)
        centre, *nearby = natural(
            peak.point + np.outer([0, 1, 1], peak.sd) * [signs, signs, abs(signs)]
        )
        order = np.argsort(abs(centre))
        sizes.append(abs(centre)[order])
        spreads.append(abs(nearby - centre).max(axis=0)[order])
    tolerance = EXACT_TOLERANCE if a.exact else ROUGH_TOLERANCE
    return bool((abs(sizes[0] - sizes[1]) <= tolerance * np.maximum(*spreads)).all())


MOST_HUNTED = 8
"""New optima that are weighed, the highest first. More would find a low, wide mode among many."""
NEGLIGIBLE = -25.0
"""A hunted mode whose log mass is lower, relative to the main one, is not worth a row."""
MASS_SLACK = 0.2
"""In log mass, for two modes that look alike to count as mirror images."""
APART = 3.0
"""In sd, for a coordinate to tell two modes apart."""


class FoundMode(NamedTuple):
    """A mode, and the place by which to describe it."""

    mode: Mode
    centre: Floats
    sd: Floats
    """Of every coordinate; zero for those that are held fixed."""

    def in_columns(self, order: Ints) -> "FoundMode":
        """Undo a change of the coordinates' `order`."""
        columns, back = order.tolist(), np.argsort(order)
        mode = self.mode._replace(
            columns=tuple(columns[column] for column in self.mode.columns),
            marginals=tuple((columns[column], at, sd) for column, at, sd in self.mode.marginals),
        )
        return FoundMode(mode, self.centre[back], self.sd[back])


def why_no_hunt(posterior: Posterior, draws: Draws) -> str:
    """Say what keeps the density from being climbed; empty if nothing does."""
    if draws.points.shape[1] > draws.dim:
        return "variables that have no score, or are frozen, cannot climb"
    return "" if posterior.can_climb else "too many parameters have no gradient"


def survey_modes(
    posterior: Posterior, visited: Visited, budget: int, search: int, rng: np.random.Generator
) -> list[FoundMode]:
    """Weigh the visited modes in about `budget` evaluations, and hunt from `search` starts."""
    main = visited.draws[0]
    if len(visited.draws) == 1 and not search:
        return []
    masses = log_masses(posterior.target, visited, budget)
    normals = [best_normal(draws) for draws in visited.draws]
    can_climb = not why_no_hunt(posterior, main)
    smooth = posterior.with_true_gradient(main.x.std(axis=0)) if can_climb else None
    # Differences would take a passing test over its budget.
    for_peaks = None if len(posterior.scoreless) and len(visited.draws) > 1 else smooth
    peaks = _peaks(for_peaks, visited, normals)
    centres = [np.append(d.x.mean(axis=0), d.points[0, d.dim :]) for d in visited.draws]
    if search and smooth is not None:
        for normal, height, mass in _hunt(posterior, smooth, visited, normals, search, rng):
            masses.append(mass)
            peaks.append(Peak(normal.mean, normal.sd, height, exact=True))
            centres.append(normal.mean)
    if len(masses) == 1:
        return []

    def natural(x: Floats) -> Floats:
        return posterior.natural(np.hstack([x, np.tile(main.points[0, main.dim :], (len(x), 1))]))

    found, firsts = [], originals(peaks, natural)
    telling = [_telling(peaks, number) for number in range(len(peaks))]
    clearest = sorted({columns[0] for columns in telling})
    for number, first in enumerate(firsts):
        hunted = number >= len(visited.draws)
        # A relabelling has exactly the mass of its original.
        own, first_mass = masses[number], masses[first]
        copy = hunted or own.low - MASS_SLACK < first_mass.estimate < own.high + MASS_SLACK
        mass = first_mass if copy and peaks[number].exact else own
        centre, sd = centres[number].tolist(), peaks[number].sd.tolist()
        marginals = tuple((column, centre[column], sd[column]) for column in clearest)
        mode = Mode(mass, first if copy else number, hunted, telling[number], marginals=marginals)
        found.append(FoundMode(mode, centres[number], np.pad(sd, (0, len(centre) - len(sd)))))
    return found


def _peaks(smooth: Target | None, visited: Visited, normals: list[Normal]) -> list[Peak]:
    """Give the optimum of every visited mode, or if any has none, the means of their draws."""
    means = [
        Peak(
            draws.x.mean(axis=0), draws.x.std(axis=0), float(draws.log_density.mean()), exact=False
        )
        for draws in visited.draws
    ]
    if smooth is None:
        return means
    peaks = []
    for number, (mean, normal) in enumerate(zip(means, normals, strict=True)):
        optimum = climb(smooth, mean.point[None], normal)
        if not (optimum.converged[0] and visited.label(optimum.points)[0] == number):
            return means
        peaks.append(Peak(optimum.points[0], mean.sd, optimum.heights[0], exact=True))
    return peaks


def _hunt(
    posterior: Posterior,
    smooth: Target,
    visited: Visited,
    normals: list[Normal],
    search: int,
    rng: np.random.Generator,
) -> list[tuple[Normal, float, Interval]]:
    """Give a normal, the height and the relative log mass of each mode that has no draws."""
    target, main = posterior.target, visited.draws[0]
    prior = posterior.prior(search * hunt.CANDIDATES, rng)
    starts = hunt.dispersed_starts(target, main, prior, search, rng)
    from_draws = np.vstack([draws.x[[0, -1]] for draws in visited.draws])
    optima = climb(smooth, np.vstack([from_draws, starts]), normals[0])
    known = list(optima.points[: len(from_draws)][optima.converged[: len(from_draws)]])

    def sides(optimum: Floats) -> list[hunt.HalfSpace]:
        return [
            hunt.HalfSpace.facing(optimum, *pair)
            for pair in zip(visited.draws, normals, strict=True)
        ]

    new: list[tuple[Normal, float]] = []
    for row in np.argsort(-np.nan_to_num(optima.heights, nan=-np.inf)):
        optimum = optima.points[row]
        if row < len(from_draws) or not optima.converged[row] or len(new) == MOST_HUNTED:
            continue
        if not all(side.contains(optimum[None])[0] for side in sides(optimum)):
            continue
        if any(abs(normal.whiten(optimum)).max() < 1 for normal, _ in new):
            continue
        if not hunt.is_computable(target, optimum, normals[0].sd, rng):
            continue
        others = (*known, *(draws.x.mean(axis=0) for draws in visited.draws))
        if all(has_valley(target, optimum, other) for other in others):
            new.append(
                (hunt.laplace_normal(smooth, optimum, normals[0], rng), float(optima.heights[row]))
            )
            known.append(optimum)
    if not new:
        return []

    whole = hunt.log_normaliser(target, main, lambda x: visited.label(x) == 0, rng)
    found = []
    for normal, height in new:
        rivals = [other for other, _ in new if other is not normal]
        own = hunt.log_mass_beyond(target, normal, sides(normal.mean), rivals, rng)
        mass = Interval(own.estimate - whole.estimate, own.low - whole.high, own.high - whole.low)
        if mass.estimate > NEGLIGIBLE:
            found.append((normal, height, mass))
    return found


def _telling(peaks: list[Peak], number: int) -> tuple[int, ...]:
    """Rank the coordinates that set a mode apart from the first, or the first from the next."""
    own, other = peaks[number], peaks[0 if number else 1]
    distances = abs(own.point - other.point) / np.maximum(np.hypot(own.sd, other.sd), 1e-300)
    ranked = np.argsort(-distances, kind="stable")
    return tuple(ranked[: max((distances > APART / 2**0.5).sum(), 1)].tolist())
