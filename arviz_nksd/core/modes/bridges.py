"""The masses of the modes that have draws, by bridge sampling between their fitted normals."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import centred
from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.normal import Normal, best_normal
from arviz_nksd.core.modes.mass_ratios import log_mass_ratio
from arviz_nksd.core.modes.visited import Visited
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Floats

CLEAR_SKEW = 1.5
"""A skew counts from this many standard errors on. Noise would mirror a coordinate for nothing."""


class _Half(NamedTuple):
    """Half of a mode's draws, and what was fitted to the other half."""

    draws: Draws
    normal: Normal
    skew_signs: Floats
    """The side to which each whitened coordinate is skewed; zero if that is not clear."""


def _half(used: Draws, fitted: Draws) -> _Half:
    normal = best_normal(fitted)
    z = centred(normal.whiten(fitted.x))
    scores = centred(normal.whiten_scores(fitted.scores))
    # A skew bends the score into a parabola, which shows in far fewer draws than a third moment.
    skew = (scores + z) * (z**2 - 1) if scores.any() else z**3
    is_clear = abs(skew.mean(axis=0)) > CLEAR_SKEW * skew.std(axis=0) / len(z) ** 0.5
    return _Half(used, normal, np.where(is_clear, np.sign(skew.mean(axis=0)), 0))


def _halves(draws: Draws, most: int) -> list[_Half]:
    """Cut a mode's draws in two, and thin each half to no more than `most` draws."""
    early = draws[: len(draws) // 2]
    late = draws[len(draws) // 2 :]
    return [
        _half(early[:: math.ceil(len(early) / most)], fitted=late),
        _half(late[:: math.ceil(len(late) / most)], fitted=early),
    ]


def log_masses(target: Target, visited: Visited, budget: int) -> list[Interval]:
    """Weigh each mode against the first, by the affine maps between their normals."""
    if len(visited.draws) == 1:
        return [Interval(0.0, 0.0, 0.0)]
    draws_per_half = max(budget // (4 * (len(visited.draws) - 1)), 8)
    halves = [_halves(draws, draws_per_half) for draws in visited.draws]

    def ratios(source: int, destination: int) -> Floats:
        pairs = zip(halves[source], halves[destination], strict=True)
        return np.hstack([_log_ratios(target, visited, a, b, destination) for a, b in pairs])

    others = [log_mass_ratio(ratios(0, mode), ratios(mode, 0)) for mode in range(1, len(halves))]
    return [Interval(0.0, 0.0, 0.0), *others]


def _log_ratios(
    target: Target, visited: Visited, source: _Half, destination: _Half, mode: int
) -> Floats:
    """Map draws onto another mode, mirrored where the two are skewed opposite ways."""
    draws = source.draws
    normal = source.normal
    other = destination.normal
    mirror = np.where(source.skew_signs * destination.skew_signs < 0, -1, 1)
    moved = draws.points.copy()
    moved[:, : draws.dim] = other.colour(mirror * normal.whiten(draws.x))
    log_jacobian = other.log_determinant - normal.log_determinant
    ratios = log_densities(target, moved) - draws.log_density + log_jacobian
    return np.where(visited.label(moved[:, : draws.dim]) == mode, ratios, -np.inf)
