"""The points from which the hunt for modes climbs."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.rough import thinned
from arviz_nksd.core.draws.sample import LARGEST_VALUE, Draws, is_new, log_densities
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.climb import WIDE
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.runtime.arrays import Bools, Floats

MOST_PLACES = 32
"""The most places where chains stood that are climbed from. This serves about a dozen chains."""
PRIOR_SHARE = 0.7
"""This share of the candidates take their new values from the prior, if the model has one."""
NEAR_THE_DRAWS = 5
"""A candidate is passed over if every coordinate is within this many sd of the draws' mean."""
SPREAD_DRAWS = 400
"""The draws that give that mean and sd."""


class Spread(NamedTuple):
    """The mean and sd of each continuous coordinate in the main mode."""

    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, draws: Draws) -> "Spread":
        """Measure flat draws."""
        x = thinned(draws.x, SPREAD_DRAWS)
        return cls(x.mean(axis=0), x.std(axis=0))

    def distances(self, points: Floats) -> Floats:
        """Give the most sd by which any coordinate of each point is from its mean."""
        gaps = abs(points[:, : len(self.mean)] - self.mean)
        with np.errstate(over="ignore"):
            gaps /= np.maximum(self.sd, 1e-300)
        return np.asarray(gaps.max(axis=1))


def starts_in_chains(chains: Draws, spread: Spread) -> Floats:
    """Give each chain's highest draw, its longest stay and its last.

    Those that are furthest from the main mode's draws come first.
    """
    places = {}
    for number in range(len(chains)):
        chain = chains[number]
        in_range = (abs(chain.points) < LARGEST_VALUE).all(axis=1)
        valid = chain[np.isfinite(chain.log_density) & in_range]
        if len(valid):
            stay_edges = np.flatnonzero(np.append(is_new(valid.x), True))
            highest = valid.log_density.argmax()
            longest = stay_edges[np.diff(stay_edges).argmax()]
            for point in valid.points[np.array([highest, longest, -1])]:
                places[point.tobytes()] = point
    points = np.reshape(list(places.values()), (-1, chains.points.shape[2]))
    return points[np.argsort(-spread.distances(points), kind="stable")[:MOST_PLACES]]


def dispersed_starts(
    posterior: Posterior,
    draws: Draws,
    spread: Spread,
    discrete: Discrete,
    count: int,
    candidate_count: int,
    rng: np.random.Generator,
) -> Floats:
    """Choose up to `count` starts among candidates that lie far from the draws.

    Half are taken at random, and half for their density, which finds narrow basins.
    """
    changes_all = rng.random(candidate_count) < 0.5
    if draws.dim > WIDE:
        # Such a candidate is never among the highest, so it is only wanted for the random half.
        changes_all = np.append(changes_all[:count], changes_all[count:][~changes_all[count:]])
    candidates = _candidates(posterior, draws, spread.sd, changes_all, rng)
    # A candidate that is high only because it has hardly left the draws would be wasted.
    candidates = candidates[spread.distances(candidates) >= NEAR_THE_DRAWS]
    heights = log_densities(posterior.target, candidates)
    at_random, rest = np.split(np.flatnonzero(np.isfinite(heights)), [(count + 1) // 2])
    highest = rest[np.argsort(-heights[rest])[: count // 2]]
    starts = candidates[np.append(at_random, highest)]
    # With the discrete values of a draw, a climb would only lead back to that draw.
    if len(discrete.free.columns):
        for start in starts:
            start[:] = discrete.ascend(posterior.target, start)
    return starts


def _candidates(
    posterior: Posterior, draws: Draws, sd: Floats, changes_all: Bools, rng: np.random.Generator
) -> Floats:
    """Give draws whose coordinates are scattered, mirrored or drawn from the prior.

    Those that do not change all of their coordinates keep most near values that fit the data.
    """
    dim = draws.dim
    count = len(changes_all)
    candidates = draws.points[rng.integers(len(draws), size=count)]
    to_mirror = candidates[:3, :dim].copy()
    changed = rng.random((count, dim)) < np.where(changes_all, 1.0, 1.5 / dim)[:, None]
    changed[np.arange(count), rng.integers(dim, size=count)] = True
    rows, columns = np.nonzero(changed)
    original = candidates[rows, columns]

    # Half are scattered on the scale of the draws' sd, and half on that of their size.
    by_sd = rng.random(count) < 0.5
    reach = np.where(by_sd[rows], 3 * sd[columns], np.maximum(abs(original) / 2, 1))
    magnification = 10 ** rng.uniform(0, 1.2, count)
    far = original + reach * magnification[rows] * rng.standard_normal(len(rows))

    from_prior = rng.random(count) < PRIOR_SHARE
    # A candidate that changes few coordinates can share a draw of the prior with any other.
    wanted = int((from_prior & changes_all).sum()) + 1
    prior = posterior.prior(wanted, rng)
    if prior is not None:
        in_turn = np.cumsum(from_prior & changes_all)
        sources = np.where(changes_all, in_turn, rng.integers(wanted, size=count))
        drawn = prior[sources[rows], columns]
        far = np.where(from_prior[rows] & np.isfinite(drawn), drawn, far)
    candidates[rows, columns] = far

    # The first is mirrored in every coordinate, and the next two in a random half of them.
    candidates[0, :dim] = -to_mirror[0]
    candidates[1:3, :dim] = to_mirror[1:] * rng.choice([-1, 1], (2, dim))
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
