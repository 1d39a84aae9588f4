"""The points from which the hunt for modes climbs."""

import numpy as np

from arviz_nksd.core.draws.sample import LARGEST_VALUE, Draws, is_new, log_densities
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.runtime.arrays import Floats

MOST_PLACES = 32
"""The most places where chains stood that are climbed from. This serves about a dozen chains."""
PRIOR_SHARE = 0.7
"""This share of the candidates take their new values from the prior, if the model has one."""
NEAR_THE_DRAWS = 5
"""A candidate is passed over if every coordinate is within this many sd of the draws' mean."""


def starts_in_chains(chains: Draws, main: Draws) -> Floats:
    """Give each chain's highest draw, its longest stay and its last.

    Those that are furthest from the `main` mode's draws come first.
    """
    places = [main.points[:0]]
    for number in range(len(chains)):
        chain = chains[number]
        in_range = (abs(chain.points) < LARGEST_VALUE).all(axis=1)
        valid = chain[np.isfinite(chain.log_density) & in_range]
        if len(valid):
            stay_edges = np.flatnonzero(np.append(is_new(valid.x), True))
            highest = valid.log_density.argmax()
            longest = stay_edges[np.diff(stay_edges).argmax()]
            places.append(valid.points[np.array([highest, longest, -1])])
    points = np.unique(np.vstack(places), axis=0)
    sd = np.maximum(main.x.std(axis=0), 1e-300)
    distances = (abs(points[:, : main.dim] - main.x.mean(axis=0)) / sd).max(axis=1)
    return points[np.argsort(-distances, kind="stable")[:MOST_PLACES]]


def dispersed_starts(
    posterior: Posterior,
    draws: Draws,
    discrete: Discrete,
    count: int,
    candidate_count: int,
    rng: np.random.Generator,
) -> Floats:
    """Choose up to `count` starts among candidates that lie far from the draws.

    Half are taken at random, and half for their density, which finds narrow basins.
    """
    candidates = _candidates(posterior, draws, candidate_count, rng)
    heights = log_densities(posterior.target, candidates)
    # A candidate that is high only because it has hardly left the draws would be wasted.
    distances = abs(candidates[:, : draws.dim] - draws.x.mean(axis=0))
    near = (distances < NEAR_THE_DRAWS * draws.x.std(axis=0)).all(axis=1)
    usable = np.flatnonzero(np.isfinite(heights) & ~near)
    at_random, rest = np.split(usable, [(count + 1) // 2])
    highest = rest[np.argsort(-heights[rest])[: count // 2]]
    starts = candidates[np.append(at_random, highest)]
    # With the discrete values of a draw, a climb would only lead back to that draw.
    if len(discrete.free.columns):
        for start in starts:
            start[:] = discrete.ascend(posterior.target, start)
    return starts


def _candidates(posterior: Posterior, draws: Draws, count: int, rng: np.random.Generator) -> Floats:
    """Give `count` draws whose coordinates are scattered, mirrored or drawn from the prior."""
    dim = draws.dim
    prior = posterior.prior(count, rng)
    candidates = draws.points[rng.integers(len(draws), size=count)]
    original = candidates[:, :dim].copy()

    # Half are scattered on the scale of the draws' sd, and half on that of their size.
    by_sd = rng.random((count, 1)) < 0.5
    reach = np.where(by_sd, 3 * draws.x.std(axis=0), np.maximum(abs(original) / 2, 1))
    magnification = 10 ** rng.uniform(0, 1.2, (count, 1))
    far = original + reach * magnification * rng.standard_normal((count, dim))
    if prior is not None:
        from_prior = np.isfinite(prior[:, :dim]) & (rng.random((count, 1)) < PRIOR_SHARE)
        far = np.where(from_prior, prior[:, :dim], far)

    # Changing a few coordinates keeps the others near values that fit the data.
    changes_all = rng.random((count, 1)) < 0.5
    changed = rng.random((count, dim)) < np.where(changes_all, 1.0, 1.5 / dim)
    changed[np.arange(count), rng.integers(dim, size=count)] = True
    candidates[:, :dim] = np.where(changed, far, original)

    # The first is mirrored in every coordinate, and the next two in a random half of them.
    candidates[0, :dim] = -original[0]
    candidates[1:3, :dim] = original[1:3] * rng.choice([-1, 1], (2, dim))
    return candidates


def starts_at_unseen_values(
    discrete: Discrete, draws: Draws, count: int, rng: np.random.Generator
) -> Floats:
    """Give up to `count` draws, each with one discrete coordinate at a value that no draw has."""
    lows, highs = discrete.seen
    changes = []
    reaches = []
    for coordinate, window in enumerate(discrete.windows):
        low = lows[coordinate]
        high = highs[coordinate]
        for value in np.arange(low - window, high + window + 1):
            is_seen = low <= value <= high
            if discrete.free.allows(np.array(coordinate), value) and not is_seen:
                changes.append((coordinate, value))
                reaches.append(max(value - low, high - value))
    # Values next to the draws' come first, and those of coordinates that never change.
    order = sorted(rng.permutation(len(changes)).tolist(), key=lambda index: reaches[index])
    points = draws.points[rng.integers(len(draws), size=min(count, len(changes)))]
    values = points[:, discrete.free.columns]
    for row, index in enumerate(order[:count]):
        coordinate, value = changes[index]
        values[row, coordinate] = value
    points = discrete.with_values(points, values)
    return points[np.isfinite(points).all(axis=1)]
