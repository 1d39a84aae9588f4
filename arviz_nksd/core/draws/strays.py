"""Chains that are unlike the others, where each is too short to be tested against the model."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import special

from arviz_nksd.core.draws.ranks import normal_scores
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.stalls import (
    FROZEN_DRAWS,
    LEAST_EXCESS,
    SHORTEST_STALL,
    could_freeze,
    run_lengths,
)
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

Way = Literal["frozen", "stall", "steps", "location", "scale"]
"""How a chain can differ from the others, the plainest fault first."""
FALSE_ALARM_RATE = 1e-3
LEAST_DISTANCE = 7.0
"""A stray is so far out, in sds between chains, that normal means reach it with this probability,
and at least this far. In the study of shapes, exact Metropolis chains come close to the latter."""
LARGEST_RANK = 2.0
"""Normal scores stop here, since exact chains make long excursions into a heavy tail."""
LEAST_DIFFERENCES: dict[Way, float] = {"location": 0.25, "scale": 0.25, "steps": 0.5}
"""Chains that are tuned apart differ by less. The last stands for steps a third as long."""
LOADED_ELEMENTS = 2**17
"""This many values are compared at once. More would save calls, and take more memory."""
QUANTILE_EFFICIENCY = 0.6
"""A quantile estimates an sd about as well as this share of the values would directly."""
WITHIN_ONE_SD = special.erf(0.5**0.5)
"""The share of a normal that lies within one sd of its mean."""


class Stray(NamedTuple):
    """A chain that is unlike the others in some coordinates."""

    way: Way
    coordinates: Ints


def find_strays(
    sample: Sample, length: int, sources: Ints | None = None, ways: tuple[Way, ...] = get_args(Way)
) -> dict[int, Stray]:
    """Give each odd chain's plainest fault.

    The chains are laid end to end. Each has `length` draws, or `sources` has each draw's chain.
    """
    chain_of_draw = np.arange(sample.size) // length if sources is None else sources
    chains, starts = np.unique(chain_of_draw, return_index=True)
    edges = np.append(starts, sample.size)
    dim = sample.shape[2]
    width = max(1, LOADED_ELEMENTS // sample.size)
    batches = np.split(np.arange(dim), range(width, dim, width))
    with np.errstate(all="ignore"):
        comparisons = [_compare(*sample.columns(batch).load(), edges) for batch in batches]
    strays: dict[int, Stray] = {}
    for way in ways:
        by_chain = np.hstack([comparison[way] for comparison in comparisons])
        for chain, is_odd in zip(chains, by_chain, strict=True):
            if is_odd.any():
                strays.setdefault(int(chain), Stray(way, np.flatnonzero(is_odd)))
    return strays


def _compare(draws: Floats, scores: Floats, edges: Ints) -> dict[Way, Bools]:
    """Tell in which ways each chain is odd, as (chain, dim)."""
    starts = edges[:-1]
    sizes = np.diff(edges)[:, None]
    steps = np.diff(draws, axis=0, prepend=np.nan)
    steps[starts] = np.nan
    is_frozen, is_stalled = _standing_still(steps == 0, starts, sizes)

    third_starts = (starts[:, None] + sizes * np.arange(3) // 3).ravel()
    third_sizes = np.maximum(np.diff(third_starts, append=len(draws)), 1)[:, None]

    def means_by_third(values: Floats) -> Floats:
        return (np.add.reduceat(values, third_starts) / third_sizes).reshape(len(starts), 3, -1)

    squared_steps = means_by_third(np.nan_to_num(steps) ** 2)
    squared_steps /= np.median(squared_steps.mean(axis=1), axis=0)
    has_short_steps = squared_steps.mean(axis=1) < 1
    z = _positions(draws, scores)
    return {
        "frozen": is_frozen,
        "stall": is_stalled,
        "steps": _far_out(squared_steps, 1 / 3, sizes, "steps") & has_short_steps,
        "location": _far_out(means_by_third(z), 1, sizes, "location"),
        "scale": _far_out(means_by_third(z**2), 1 / 2, sizes, "scale"),
    }


def _standing_still(stays: Bools, starts: Ints, sizes: Ints) -> tuple[Bools, Bools]:
    """Tell where each chain never moves, and where it stalls, given which steps were no move."""
    longest_runs = 1 + np.maximum.reduceat(run_lengths(stays), starts)
    of_most_chains, _ = _without_the_largest(longest_runs)
    # The median keeps a large minority of stalled chains from excusing each other.
    usual = np.minimum(of_most_chains, 3 * np.median(longest_runs, axis=0))
    is_long_run = longest_runs >= np.minimum(SHORTEST_STALL, sizes / 2)
    is_stalled = is_long_run & (longest_runs >= LEAST_EXCESS * usual)
    should_have_moved = (sizes >= FROZEN_DRAWS) & ~could_freeze(stays, len(sizes), sizes)
    is_frozen = (longest_runs == sizes) & (is_stalled | should_have_moved)
    return is_frozen, is_stalled


def _positions(draws: Floats, scores: Floats) -> Floats:
    """Turn ranks into normal scores. A draw counts as further out only if its score is large too.

    That is so beyond a light tail, and not in a heavy tail or in the neck of a funnel.
    """

    def in_sds(deviations: Floats) -> Floats:
        return deviations / np.quantile(deviations, WITHIN_ONE_SD, axis=0)

    z = normal_scores(draws.T)[0].T.clip(-LARGEST_RANK, LARGEST_RANK)
    distance = np.minimum(in_sds(abs(draws - np.median(draws, axis=0))), in_sds(abs(scores)))
    return np.sign(z) * np.fmax(abs(z), distance)


def _far_out(thirds: Floats, power: float, sizes: Ints, way: Way) -> Bools:
    """Find the outliers among means shaped (chain, third, dim), which `power` makes about normal.

    A difference that does not last through all thirds of a long chain counts for as little as half.
    """
    values = thirds.mean(axis=1) ** power
    centre = np.median(values, axis=0)
    difference = abs(values - centre)

    side = np.sign(values - centre)[:, None]
    in_closest_third = (side * (thirds**power - centre)).min(axis=1)
    discounted = difference / np.clip(sizes / SHORTEST_STALL, 1, 2)
    lasting = np.clip(2 * in_closest_third, discounted, difference)

    # The sd between chains comes from a quantile of their differences, which strays do not move.
    weights = np.sqrt(sizes / sizes.mean())
    quantile, share_beyond = _without_the_largest(difference * weights)
    quantile_in_sds = -special.ndtri(share_beyond / 2)
    comparisons = 6 * values.size  # Each value is compared in three ways, on two sides.
    by_chance = -special.stdtrit(QUANTILE_EFFICIENCY * len(values), FALSE_ALARM_RATE / comparisons)
    limit = max(by_chance, LEAST_DISTANCE) * quantile / quantile_in_sds
    return (lasting * weights > limit) & (difference > LEAST_DIFFERENCES[way])


def _without_the_largest(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the largest value of all chains but a few, and the share to be expected beyond it."""
    rank = min(math.isqrt(len(values)) + 1, (len(values) + 1) // 2)
    return np.sort(values, axis=0)[-rank], rank / (len(values) + 1)
