"""The hunt for modes that have no draws: climb from far and wide, and weigh each new optimum.

An optimum is judged by its mass and never by its height, since a funnel has any height and no mass.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.normal import MOST_DIRECTIONS, Normal, best_normal, fit_normal
from arviz_nksd.core.modes.visited import FAR, log_mass_ratio
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Bools, Floats

CANDIDATES = 24
"""For each start. More would hit a narrower basin, at one evaluation each."""
WEIGHED_POINTS = 400
"""For each optimum. More would sharpen its mass, which seldom decides a verdict."""
NUDGES, NUDGE, LARGEST_ROUNDING = 12, 1e-7, 0.1
"""Relative steps this small change a density only by its rounding error. A longer one would take a
very narrow mode for an error."""
WIDE_SHARE = 0.25
"""Of those points, to be drawn from a wider normal, in case the mode's tails are heavy."""


def dispersed_starts(
    target: Target, draws: Draws, prior: Floats | None, count: int, rng: np.random.Generator
) -> Floats:
    """Choose starts among draws from the `prior`, and draws that are scattered or reordered.

    Half are taken at random, and half for their density, which finds narrow basins.
    """
    shape = (count * CANDIDATES, draws.dim)
    base = draws.x[rng.integers(len(draws), size=shape[0])]
    sd = draws.x.std(axis=0)
    reach = np.where(rng.random((shape[0], 1)) < 0.5, 3 * sd, np.maximum(abs(base) / 2, 1))
    far = base + reach * 10 ** rng.uniform(0, 1.2, (shape[0], 1)) * rng.standard_normal(shape)
    if prior is not None:
        from_prior = np.isfinite(prior) & (rng.random((shape[0], 1)) < 0.7)
        far = np.where(from_prior, prior, far)
    # Changing a few coordinates keeps the others near values that fit the data.
    share = np.where(rng.random((shape[0], 1)) < 0.5, 1.0, 1.5 / draws.dim)
    changed = rng.random(shape) < share
    changed[np.arange(shape[0]), rng.integers(draws.dim, size=shape[0])] = True
    candidates = np.where(changed, far, base)
    candidates[0], candidates[1:3] = -base[0], base[1:3] * rng.choice([-1, 1], (2, draws.dim))

    heights = log_densities(target, candidates)
    # A candidate that is high only because it has hardly left the draws would be wasted.
    near = (abs(candidates - draws.x.mean(axis=0)) < 5 * sd).all(axis=1)
    usable = np.flatnonzero(np.isfinite(heights) & ~near)
    at_random, rest = np.split(usable, [(count + 1) // 2])
    return candidates[np.append(at_random, rest[np.argsort(-heights[rest])[: count // 2]])]


class HalfSpace(NamedTuple):
    """The side of a hyperplane on which one mode has no draws."""

    normal: Normal
    direction: Floats
    position: float

    @classmethod
    def facing(cls, point: Floats, draws: Draws, normal: Normal) -> "HalfSpace":
        """Put the hyperplane at the last of the `draws` on the way to `point`."""
        direction = normal.whiten(point)
        return cls(normal, direction, float((normal.whiten(draws.x) @ direction).max()))

    def contains(self, x: Floats) -> Bools:
        """Tell which rows are on that side."""
        return self.normal.whiten(x) @ self.direction > self.position


def log_normaliser(
    target: Target, draws: Draws, inside: Callable[[Floats], Bools], rng: np.random.Generator
) -> Interval:
    """Estimate the log mass `inside` a mode from its draws, in units of `Normal.log_density`."""
    normal, used = best_normal(draws[: len(draws) // 2]), draws[len(draws) // 2 :]
    points = normal.colour(rng.standard_normal((WEIGHED_POINTS, draws.dim)))
    offset = float(np.median(used.log_density - normal.log_density(used.x)))
    forward = log_densities(target, points) - normal.log_density(points) - offset
    backward = normal.log_density(used.x) - used.log_density + offset
    found = log_mass_ratio(np.where(inside(points), forward, -np.inf), backward)
    return Interval(*(value + offset for value in found))


def is_computable(target: Target, optimum: Floats, sd: Floats, rng: np.random.Generator) -> bool:
    """Tell an optimum from a spike of rounding error, as where huge log-gamma terms cancel."""
    steps = NUDGE * np.maximum(sd, abs(optimum)) * rng.standard_normal((NUDGES, len(optimum)))
    heights = log_densities(target, np.vstack([optimum, optimum + steps]))
    changes = abs(heights[1:] - heights[0])[np.isfinite(heights[1:])]
    return bool(len(changes)) and changes.max() < LARGEST_ROUNDING


def laplace_normal(
    target: Target, optimum: Floats, guide: Normal, rng: np.random.Generator
) -> Normal:
    """Fit a normal at an optimum, from gradients close by and then at its own width."""
    normal, count = guide, 3 * min(len(optimum), MOST_DIRECTIONS) + 30
    for spread in (0.01, 0.7):
        points = optimum + spread * normal.colour_steps(rng.standard_normal((count, len(optimum))))
        found = target(points)
        usable = np.isfinite(found.log_density) & np.isfinite(found.gradient).all(axis=1)
        if usable.sum() > count // 4 and abs(found.gradient[usable]).max() < 1e60:
            normal = fit_normal(points[usable], found.gradient[usable])
    return replace(normal, mean=optimum)


def log_mass_beyond(
    target: Target,
    normal: Normal,
    sides: list[HalfSpace],
    rivals: list[Normal],
    rng: np.random.Generator,
) -> Interval:
    """Weigh what lies around `normal`, on all the `sides` and nearer to it than to its `rivals`.

    This is importance sampling. The lower limit leaves out the largest weights, so that it does
    not rest on a few lucky points.
    """
    dim = len(normal.mean)
    wide = 1 + 2 / dim**0.5
    z = rng.standard_normal((WEIGHED_POINTS, dim))
    z[: int(WIDE_SHARE * WEIGHED_POINTS)] *= wide
    squares, points = (z**2).sum(axis=1), normal.colour(z)
    proposal = np.logaddexp(
        np.log1p(-WIDE_SHARE) - squares / 2,
        np.log(WIDE_SHARE) - squares / (2 * wide**2) - dim * np.log(wide),
    )
    own = np.all([side.contains(points) for side in sides], axis=0)
    for rival in rivals:
        own &= (rival.whiten(points) ** 2).sum(axis=1) > squares
    logs = log_densities(target, points) - proposal + normal.log_determinant
    logs = np.sort(np.where(own, logs, -np.inf))
    if not np.isfinite(logs[-4]):
        return Interval(-np.inf, -np.inf, -np.inf)
    estimate = float(logsumexp(logs) - np.log(len(logs)))
    spread = 3 * float(np.exp(logs - estimate).std()) / len(logs) ** 0.5
    trimmed = float(logsumexp(logs[:-3]) - np.log(len(logs)))
    return Interval(
        estimate, max(min(trimmed, estimate - spread), estimate - FAR), estimate + spread
    )
