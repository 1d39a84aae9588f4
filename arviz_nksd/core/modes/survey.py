"""All the modes that can be found, with their masses and their symmetries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Target
from arviz_nksd.core.mcmc.normal import Normal, fit_normal
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes import hunt
from arviz_nksd.core.modes.climb import climb
from arviz_nksd.core.modes.visited import Visited, has_valley, log_masses
from arviz_nksd.core.record import Interval, Mode
from arviz_nksd.runtime.arrays import Floats

EXACT_TOLERANCE, ROUGH_TOLERANCE = 0.03, 0.4
"""In sd, for tops and for the means of draws. Wider would excuse modes that only look alike."""


class Summit(NamedTuple):
    """Where a mode is."""

    point: Floats
    sd: Floats
    height: float
    exact: bool
    """Whether this is a top. Otherwise it is the mean of draws, and of their log densities."""


def originals(summits: list[Summit], natural: Callable[[Floats], Floats]) -> list[int]:
    """Give for each mode the first one that has the same height and the same values.

    `natural` maps rows of points to values that a symmetry only reorders or negates.
    """
    found: list[int] = []
    for number, summit in enumerate(summits):
        alike = (first for first in sorted(set(found)) if _alike(summits[first], summit, natural))
        found.append(next(alike, number))
    return found


def _alike(a: Summit, b: Summit, natural: Callable[[Floats], Floats]) -> bool:
    if a.exact != b.exact:
        return False
    slack = 1e-3 + 1e-6 * abs(a.height) if a.exact else 0.2 + 0.2 * len(a.sd) ** 0.5
    if abs(a.height - b.height) > slack:
        return False
    sizes, spreads = [], []
    for summit in (a, b):
        signs = np.where(np.arange(len(summit.sd)) % 2, 1, -1)
        centre, *nearby = natural(
            summit.point + np.outer([0, 1, 1], summit.sd) * [signs, signs, abs(signs)]
        )
        order = np.argsort(abs(centre))
        sizes.append(abs(centre)[order])
        spreads.append(abs(nearby - centre).max(axis=0)[order])
    tolerance = EXACT_TOLERANCE if a.exact else ROUGH_TOLERANCE
    return bool((abs(sizes[0] - sizes[1]) <= tolerance * np.maximum(*spreads)).all())


MOST_HUNTED = 8
"""New tops that are weighed, the highest first. More would find a low, wide mode among many."""
NEGLIGIBLE = -25.0
"""A hunted mode whose log mass is lower, relative to the main one, is not worth a row."""
MASS_SLACK = 0.2
"""In log mass, for two modes that look alike to count as mirror images."""
APART = 3.0
"""In sd, for a coordinate to tell two modes apart."""


class FoundMode(NamedTuple):
    """A mode, and the point by which to describe it."""

    mode: Mode
    centre: Floats


def survey_modes(
    posterior: Posterior, visited: Visited, budget: int, search: int, rng: np.random.Generator
) -> list[FoundMode]:
    """Weigh the visited modes in about `budget` evaluations, and hunt from `search` starts."""
    main = visited.draws[0]
    if len(visited.draws) == 1 and not search:
        return []
    masses = log_masses(posterior.target, visited, budget)
    normals = [fit_normal(draws) for draws in visited.draws]
    can_climb = posterior.can_climb and main.points.shape[1] == main.dim
    smooth = posterior.with_true_gradient(main.x.std(axis=0)) if can_climb else None
    # Differences would take a passing test over its budget.
    for_summits = None if len(posterior.scoreless) and len(visited.draws) > 1 else smooth
    summits = _summits(for_summits, visited, normals)
    centres = [np.append(d.x.mean(axis=0), d.points[0, d.dim :]) for d in visited.draws]
    if search and smooth is not None:
        for normal, height, mass in _hunt(posterior, smooth, visited, normals, search, rng):
            masses.append(mass)
            summits.append(Summit(normal.mean, normal.metric.sd, height, exact=True))
            centres.append(normal.mean)
    if len(masses) == 1:
        return []

    found, firsts = [], originals(summits, posterior.natural)
    telling = [_telling(summits, number) for number in range(len(summits))]
    clearest = sorted({columns[0] for columns in telling})
    for number, first in enumerate(firsts):
        hunted = number >= len(visited.draws)
        # A relabelling has exactly the mass of its original.
        own, first_mass = masses[number], masses[first]
        copy = hunted or own.low - MASS_SLACK < first_mass.estimate < own.high + MASS_SLACK
        mass = first_mass if copy and summits[number].exact else own
        centre, sd = centres[number].tolist(), summits[number].sd.tolist()
        marginals = tuple((column, centre[column], sd[column]) for column in clearest)
        mode = Mode(mass, first if copy else number, hunted, telling[number], marginals=marginals)
        found.append(FoundMode(mode, centres[number]))
    return found


def _summits(smooth: Target | None, visited: Visited, normals: list[Normal]) -> list[Summit]:
    """Give the top of every visited mode, or if any has none, the means of their draws."""
    means = [
        Summit(
            draws.x.mean(axis=0), draws.x.std(axis=0), float(draws.log_density.mean()), exact=False
        )
        for draws in visited.draws
    ]
    if smooth is None:
        return means
    summits = []
    for number, (mean, normal) in enumerate(zip(means, normals, strict=True)):
        top = climb(smooth, mean.point[None], normal.metric)
        if not (top.converged[0] and visited.label(top.points)[0] == number):
            return means
        summits.append(Summit(top.points[0], mean.sd, top.heights[0], exact=True))
    return summits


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
    tops = climb(smooth, np.vstack([from_draws, starts]), normals[0].metric)
    known = list(tops.points[: len(from_draws)][tops.converged[: len(from_draws)]])

    def fences(top: Floats) -> list[hunt.Fence]:
        return [hunt.Fence.facing(top, *pair) for pair in zip(visited.draws, normals, strict=True)]

    new: list[tuple[Normal, float]] = []
    for row in np.argsort(-np.nan_to_num(tops.heights, nan=-np.inf)):
        top = tops.points[row]
        if row < len(from_draws) or not tops.converged[row] or len(new) == MOST_HUNTED:
            continue
        if not all(fence.beyond(top[None])[0] for fence in fences(top)):
            continue
        if any(abs(normal.whiten(top)).max() < 1 for normal, _ in new):
            continue
        if not hunt.is_computable(target, top, normals[0].metric.sd, rng):
            continue
        others = (*known, *(draws.x.mean(axis=0) for draws in visited.draws))
        if all(has_valley(target, top, other) for other in others):
            new.append((hunt.fit_top(smooth, top, normals[0], rng), float(tops.heights[row])))
            known.append(top)
    if not new:
        return []

    whole = hunt.log_normaliser(target, main, lambda x: visited.label(x) == 0, rng)
    found = []
    for normal, height in new:
        rivals = [other for other, _ in new if other is not normal]
        own = hunt.log_mass_beyond(target, normal, fences(normal.mean), rivals, rng)
        mass = Interval(own.estimate - whole.estimate, own.low - whole.high, own.high - whole.low)
        if mass.estimate > NEGLIGIBLE:
            found.append((normal, height, mass))
    return found


def _telling(summits: list[Summit], number: int) -> tuple[int, ...]:
    """Rank the coordinates that set a mode apart from the first, or the first from the next."""
    own, other = summits[number], summits[0 if number else 1]
    distances = abs(own.point - other.point) / np.maximum(np.hypot(own.sd, other.sd), 1e-300)
    ranked = np.argsort(-distances, kind="stable")
    return tuple(ranked[: max((distances > APART / 2**0.5).sum(), 1)].tolist())
