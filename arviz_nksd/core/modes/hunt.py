"""The hunt for modes that have no cluster of draws: climb from far and wide, and keep what is new.

An optimum is judged by its mass and never by its height, since a funnel has any height and no mass.
"""

from dataclasses import replace

import numpy as np

from arviz_nksd.core.draws.sample import LARGEST_VALUE, Draws, Target, is_new, log_densities
from arviz_nksd.core.mcmc.normal import MOST_DIRECTIONS, Normal, best_normal, fit_normal
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.climb import MOST_STEPS, Optima, climb
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.core.modes.importance import HalfSpace, NewMode
from arviz_nksd.core.modes.visited import SMALLEST_CLUSTER, has_valley
from arviz_nksd.runtime.arrays import Floats

CANDIDATES = 24
"""The points that are tried for each start. More would hit a narrower basin, and cost more."""
MOST_HUNTED, MOST_COPIES = 8, 8
"""The most new optima that are weighed, the highest first, and the most others that are exactly as
high as a known one. More would find a low, wide mode among many."""
NUDGES, NUDGE, LARGEST_ROUNDING = 12, 1e-7, 0.1
"""Relative steps this small change a density only by its rounding error. A longer one would take a
very narrow mode for an error."""
MOST_FITTED = 1000
"""The most draws to which a normal of many dimensions is fitted. Its low rank needs no more."""
MOST_PLACES = 32
"""The most places where chains stood that are climbed from. This serves about a dozen chains."""
DISCRETE_ROUNDS = 4
"""How often the continuous and the discrete coordinates are climbed in turn. More change little."""
MOST_ALTERNATIVES = 10_000
"""The most other values of all discrete coordinates. Each is evaluated in every start and round."""


def why_no_hunt(posterior: Posterior, draws: Draws) -> str:
    """Say what keeps the density from being climbed; empty if nothing does."""
    discrete = Discrete.of(posterior.stepped, draws)
    others = np.setdiff1d(np.arange(draws.dim, draws.points.shape[1]), discrete.all.columns)
    if np.ptp(draws.points[:, others], axis=0).any():
        return "a continuous variable that has no score, or is frozen, cannot climb"
    if 2 * discrete.windows.sum() > MOST_ALTERNATIVES:
        return "the discrete variables have too many values to try"
    return "" if posterior.can_climb else "too many parameters have no gradient"


def why_hunt_is_cut(posterior: Posterior) -> str:
    """Say how the hunt falls short where rounds are dear; empty if it does not."""
    if posterior.rounds >= MOST_STEPS:
        return ""
    return (
        f"each round of evaluations starts a process, so a climb had {posterior.rounds:.0f} steps "
        f"and not {MOST_STEPS}"
    )


def climb_all(
    target: Target,
    starts: Floats,
    metric: Normal,
    discrete: Discrete,
    rounds: float,
    guides: int = 0,
) -> Optima:
    """Climb in the continuous coordinates, and by turns in any discrete ones."""
    points, heights, converged = optima = climb(target, starts, metric, rounds, guides)
    rows = np.flatnonzero(np.isfinite(heights))
    for _ in range(DISCRETE_ROUNDS if len(discrete.free.columns) else 0):
        # Many climbs end at one optimum, and a round is dear.
        x, values = np.hsplit(points[rows], [len(metric.mean)])
        places = np.hstack([metric.whiten(x).round(1), values])
        _, first = np.unique(places, return_index=True, axis=0)
        converged[np.setdiff1d(rows, rows[first])] = False
        rows = rows[first]
        ascended = [discrete.ascend(target, points[row]) for row in rows]
        raised = np.reshape(ascended, (-1, points.shape[1]))
        moved = (raised != points[rows]).any(axis=1)
        if not (rows := rows[moved]).size:
            break
        points[rows], heights[rows], converged[rows] = climb(target, raised[moved], metric)
    return optima


def hunt(
    posterior: Posterior,
    discrete: Discrete,
    bulks: list[Draws],
    chains: Draws,
    search: int,
    rng: np.random.Generator,
) -> list[NewMode]:
    """Find the modes other than those whose typical draws are the `bulks`.

    The climbs start wherever the `chains` stood, and at `search` dispersed points.
    """
    target, main = posterior.target, bulks[0]
    smooth, is_wide = posterior.with_true_gradient(main.x.std(axis=0)), main.dim > MOST_DIRECTIONS
    normals = [best_normal(b[:: max(is_wide * len(b) // MOST_FITTED, 1)]) for b in bulks]
    in_bulks = np.vstack([bulk.points[[0, -1]] for bulk in bulks])
    starts = [in_bulks, _places(chains, main), _dispersed(posterior, main, discrete, search, rng)]
    starts.append(_changed(discrete, main, search, rng))
    # Climbs from other discrete values lead elsewhere, so they can follow no guide.
    guides = len(in_bulks) if in_bulks.shape[1] == main.dim else 0
    ends = climb_all(smooth, np.vstack(starts), normals[0], discrete, posterior.rounds, guides)
    known, optima = ends.take(slice(len(in_bulks))), ends.take(slice(len(in_bulks), None))
    others = [*known.points[known.converged], *(_centre(bulk) for bulk in bulks)]

    new, heights, copies = list[NewMode](), list(known.heights), 0
    for row in np.argsort(-np.nan_to_num(optima.heights, nan=-np.inf)):
        point, height = optima.points[row], float(optima.heights[row])
        is_copy = bool(np.isclose(heights, height, rtol=1e-9, atol=1e-4).any())
        full = copies == MOST_COPIES if is_copy else len(new) - copies == MOST_HUNTED
        if full or not optima.converged[row] or any(mode.is_at(point) for mode in new):
            continue
        unseen = discrete.is_unseen(point[None])[0]
        if not _is_apart(target, point, others, normals[0], rng):
            continue
        others.append(point)
        normal = _laplace_normal(smooth, point, normals[0], rng)
        conditionals = discrete.conditionals(target, point)
        mode = NewMode(point, height, normal, discrete, conditionals, unseen)
        # A few draws may be in it, as when a chain stalls there, though too few for a cluster.
        held = [(bulk, mode.holds(bulk.points)) for bulk in bulks]
        rests = [bulk[~rows] for bulk, rows in held]
        inside = sum(len(bulk[rows].distinct()) for bulk, rows in held)
        if inside > 4 * SMALLEST_CLUSTER or not all(map(len, rests)):
            continue
        x = point[: main.dim]
        sides = [HalfSpace.facing(x, *pair) for pair in zip(rests, normals, strict=True)]
        mode = replace(mode, sides=sides)
        if mode.is_beyond(point[None])[0]:
            new.append(mode)
            heights.append(height)
            copies += is_copy
    return new


def _centre(draws: Draws) -> Floats:
    return np.append(draws.x.mean(axis=0), draws.points[0, draws.dim :])


def _is_apart(
    target: Target, point: Floats, others: list[Floats], main: Normal, rng: np.random.Generator
) -> bool:
    """Tell whether an optimum is real, and a valley or a discrete value parts it from `others`."""
    dim = len(main.mean)
    alike = [other for other in others if (other[dim:] == point[dim:]).all()]
    z = main.whiten(point[:dim])
    if any(abs(main.whiten(other[:dim]) - z).max() < 0.01 for other in alike):
        return False
    # Where huge log-gamma terms cancel, rounding error makes spikes.
    nearby = np.tile(point, (1 + NUDGES, 1))
    reach = NUDGE * np.maximum(main.sd, abs(point[:dim]))
    nearby[1:, :dim] += reach * rng.standard_normal((NUDGES, dim))
    heights = log_densities(target, nearby)
    changes = abs(heights[1:][np.isfinite(heights[1:])] - heights[0])
    if not (len(changes) and changes.max() < LARGEST_ROUNDING):
        return False
    return all(has_valley(target, point, other) for other in alike)


def _places(chains: Draws, main: Draws) -> Floats:
    """Give each chain's highest draw, its longest stay and its last, the furthest ones first."""
    places = [main.points[:0]]
    for chain in (chains[number] for number in range(len(chains))):
        in_range = (abs(chain.points) < LARGEST_VALUE).all(axis=1)
        valid = chain[np.isfinite(chain.log_density) & in_range]
        if len(valid):
            edges = np.flatnonzero(np.append(is_new(valid.x), True))
            highest, longest = valid.log_density.argmax(), edges[np.diff(edges).argmax()]
            places.append(valid.points[np.array([highest, longest, -1])])
    points = np.unique(np.vstack(places), axis=0)
    sd = np.maximum(main.x.std(axis=0), 1e-300)
    distances = (abs(points[:, : main.dim] - main.x.mean(axis=0)) / sd).max(axis=1)
    return points[np.argsort(-distances, kind="stable")[:MOST_PLACES]]


def _dispersed(
    posterior: Posterior, draws: Draws, discrete: Discrete, count: int, rng: np.random.Generator
) -> Floats:
    """Choose starts among draws from the prior, and draws that are scattered or mirrored.

    Half are taken at random, and half for their density, which finds narrow basins.
    """
    # Where rounds are dear, each candidate that the model rejects costs one.
    shape = (int(np.clip(posterior.rounds, 3 * count, CANDIDATES * count)), draws.dim)
    prior = posterior.prior(shape[0], rng)
    candidates = draws.points[rng.integers(len(draws), size=shape[0])]
    base, sd = candidates[:, : draws.dim].copy(), draws.x.std(axis=0)
    reach = np.where(rng.random((shape[0], 1)) < 0.5, 3 * sd, np.maximum(abs(base) / 2, 1))
    far = base + reach * 10 ** rng.uniform(0, 1.2, (shape[0], 1)) * rng.standard_normal(shape)
    if prior is not None:
        from_prior = np.isfinite(prior[:, : draws.dim]) & (rng.random((shape[0], 1)) < 0.7)
        far = np.where(from_prior, prior[:, : draws.dim], far)
    # Changing a few coordinates keeps the others near values that fit the data.
    share = np.where(rng.random((shape[0], 1)) < 0.5, 1.0, 1.5 / draws.dim)
    changed = rng.random(shape) < share
    changed[np.arange(shape[0]), rng.integers(draws.dim, size=shape[0])] = True
    x = candidates[:, : draws.dim]
    x[:] = np.where(changed, far, base)
    x[0], x[1:3] = -base[0], base[1:3] * rng.choice([-1, 1], (2, draws.dim))

    heights = log_densities(posterior.target, candidates)
    # A candidate that is high only because it has hardly left the draws would be wasted.
    near = (abs(x - draws.x.mean(axis=0)) < 5 * sd).all(axis=1)
    usable = np.flatnonzero(np.isfinite(heights) & ~near)
    at_random, rest = np.split(usable, [(count + 1) // 2])
    starts = candidates[np.append(at_random, rest[np.argsort(-heights[rest])[: count // 2]])]
    # With the discrete values of a draw, a climb would only lead back to that draw.
    for start in starts if len(discrete.free.columns) else ():
        start[:] = discrete.ascend(posterior.target, start)
    return starts


def _changed(discrete: Discrete, draws: Draws, count: int, rng: np.random.Generator) -> Floats:
    """Give up to `count` draws, each with one discrete coordinate at a value that no draw has."""
    (low, high), free = discrete.seen, discrete.free
    changes = [
        (which, value)
        for which, window in enumerate(discrete.windows)
        for value in np.arange(low[which] - window, high[which] + window + 1)
        if free.allows(np.array(which), value) and not low[which] <= value <= high[which]
    ]
    # Values next to the draws' come first, and those of coordinates that never change.
    reaches = [max(value - low[which], high[which] - value) for which, value in changes]
    order = sorted(rng.permutation(len(changes)).tolist(), key=lambda i: reaches[i])
    points = draws.points[rng.integers(len(draws), size=min(count, len(changes)))]
    values = points[:, free.columns]
    for row, (which, value) in enumerate(changes[i] for i in order[:count]):
        values[row, which] = value
    points = discrete.with_values(points, values)
    return points[np.isfinite(points).all(axis=1)]


def _laplace_normal(
    target: Target, optimum: Floats, guide: Normal, rng: np.random.Generator
) -> Normal:
    """Fit a normal at an optimum, from gradients close by and then at its own width."""
    normal, dim = guide, len(guide.mean)
    points = np.tile(optimum, (3 * min(dim, MOST_DIRECTIONS) + 30, 1))
    for spread in (0.01, 0.7):
        steps = normal.colour_steps(rng.standard_normal((len(points), dim)))
        points[:, :dim] = optimum[:dim] + spread * steps
        found = target(points)
        usable = np.isfinite(found.log_density) & np.isfinite(found.gradient).all(axis=1)
        largest = max(abs(values[usable]).max(initial=0) for values in (points, found.gradient))
        if usable.sum() > len(points) // 4 and largest < LARGEST_VALUE:
            normal = fit_normal(points[usable, :dim], found.gradient[usable])
    return replace(normal, mean=optimum[:dim])
