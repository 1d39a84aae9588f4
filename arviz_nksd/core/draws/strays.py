"""Chains that are unlike the others, where each is too short to be tested against the model."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import special

from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.slowest import normal_scores
from arviz_nksd.core.draws.stalls import (
    FROZEN_DRAWS,
    LEAST_EXCESS,
    SHORTEST_STALL,
    could_freeze,
    run_lengths,
)
from arviz_nksd.runtime.arrays import Floats, Ints

Way = Literal["frozen", "stall", "steps", "location", "scale"]
FALSE_ALARM_RATE, LEAST_DISTANCE = 1e-3, 7.0
"""A stray is so far out, in sds between chains, that normal means reach it with this probability,
and at least this far. In the study of shapes, exact Metropolis chains come close to the latter."""
LARGEST_RANK = 2.0
"""Normal scores stop here, since exact chains make long excursions into a heavy tail."""
LEAST_DIFFERENCES: dict[Way, float] = {"location": 0.25, "scale": 0.25, "steps": 0.5}
"""Chains that are tuned apart differ by less. The last stands for steps a third as long."""
LOADED_ELEMENTS = 2**17
"""This many values are compared at once. More would save calls, and take more memory."""


class Stray(NamedTuple):
    """A chain that is unlike the others in some coordinates."""

    way: Way
    coordinates: Ints


def find_strays(
    sample: Sample, length: int, sources: Ints | None = None, ways: tuple[Way, ...] = get_args(Way)
) -> dict[int, Stray]:
    """Give each odd chain's plainest fault. Chains have one `length`, or draws their `sources`."""
    chains = np.arange(sample.size) // length if sources is None else sources
    labels, starts = np.unique(chains, return_index=True)
    edges, step = np.append(starts, sample.size), max(1, LOADED_ELEMENTS // sample.size)
    batches = np.split(np.arange(sample.shape[2]), range(step, sample.shape[2], step))
    with np.errstate(all="ignore"):
        found = [_compare(*sample.columns(batch).load(), edges) for batch in batches]
    strays: dict[int, Stray] = {}
    for way in ways:
        for chain, is_odd in zip(labels, np.hstack([part[way] for part in found]), strict=True):
            if is_odd.any():
                strays.setdefault(int(chain), Stray(way, np.flatnonzero(is_odd)))
    return strays


def _compare(draws: Floats, scores: Floats, edges: Ints) -> dict[Way, np.ndarray]:
    """Tell in which ways each chain is odd, as (chain, dim)."""
    starts, sizes = edges[:-1], np.diff(edges)[:, None]
    steps = np.diff(draws, axis=0, prepend=np.nan)
    steps[starts] = np.nan
    runs = 1 + np.maximum.reduceat(run_lengths(steps == 0), starts)
    # The third term keeps a large minority of stalled chains from excusing each other.
    usual = np.minimum(_without_the_largest(runs)[0], 3 * np.median(runs, axis=0))
    stalls = (runs >= LEAST_EXCESS * usual) & (runs >= np.minimum(SHORTEST_STALL, sizes / 2))
    is_long = (sizes >= FROZEN_DRAWS) & ~could_freeze(steps == 0, len(sizes), sizes)
    thirds = (starts[:, None] + sizes * np.arange(3) // 3).ravel()

    def means(values: Floats) -> Floats:
        counts = np.maximum(np.diff(thirds, append=len(values)), 1)[:, None]
        return (np.add.reduceat(values, thirds) / counts).reshape(len(starts), 3, -1)

    z, jumps = _positions(draws, scores), means(np.nan_to_num(steps) ** 2)
    jumps /= np.median(jumps.mean(axis=1), axis=0)
    return {
        "frozen": (runs == sizes) & (stalls | is_long),
        "stall": stalls,
        "steps": _far_out(jumps, 1 / 3, sizes, "steps") & (jumps.mean(axis=1) < 1),
        "location": _far_out(means(z), 1, sizes, "location"),
        "scale": _far_out(means(z**2), 1 / 2, sizes, "scale"),
    }


def _positions(draws: Floats, scores: Floats) -> Floats:
    """Turn ranks into normal scores. A draw counts as further out only if its score is large too.

    That is so beyond a light tail, and not in a heavy tail or in the neck of a funnel.
    """
    z = normal_scores(draws.T)[0].T.clip(-LARGEST_RANK, LARGEST_RANK)
    sizes = abs(draws - np.median(draws, axis=0)), abs(scores)
    reach = np.minimum(*(size / np.quantile(size, special.erf(0.5**0.5), axis=0) for size in sizes))
    return np.sign(z) * np.fmax(abs(z), reach)


def _far_out(thirds: Floats, power: float, sizes: Ints, way: Way) -> np.ndarray:
    """Find the outliers among means shaped (chain, third, dim), which `power` makes about normal.

    A difference that does not last through all thirds of a long chain counts for as little as half.
    """
    values = thirds.mean(axis=1) ** power
    centre, weights = np.median(values, axis=0), np.sqrt(sizes / sizes.mean())
    difference, side = abs(values - centre), np.sign(values - centre)[:, None]
    least = difference / np.clip(sizes / SHORTEST_STALL, 1, 2)
    lasting = np.clip(2 * (side * (thirds**power - centre)).min(axis=1), least, difference)
    bound, share = _without_the_largest(difference * weights)
    # A quantile estimates an sd about as well as six tenths as many values would directly.
    by_chance = -special.stdtrit(0.6 * len(values), FALSE_ALARM_RATE / (6 * values.size))
    limit = max(by_chance, LEAST_DISTANCE) * bound / -special.ndtri(share / 2)
    return (lasting * weights > limit) & (difference > LEAST_DIFFERENCES[way])


def _without_the_largest(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the largest value of all chains but a few, and the share to be expected beyond it."""
    rank = min(math.isqrt(len(values)) + 1, (len(values) + 1) // 2)
    return np.sort(values, axis=0)[-rank], rank / (len(values) + 1)
