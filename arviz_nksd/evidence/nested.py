"""Nested R-hat, which compares groups of chains, and so suits chains that are short.

Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat: Assessing the
convergence of Markov chain Monte Carlo when running many short chains".

ArviZ 1 has ``rhat_nested``, and a test compares the two. It cannot replace this module: ArviZ 0.x
lacks it, it gives NaN for chains of one to three draws, and it takes no weights. Nor does it give
the variances from which the limit for chance follows. It is also about four times as slow, at
0.64 s against 0.15 s for 300 elements in 512 chains of 8 draws (ArviZ 1.3, one core).
"""

import math
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.evidence.elements import Elements
from arviz_nksd.evidence.weights import rank_series
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.values import Extreme, Nesting

ARBITRARY_GROUPS = 8
"""Short chains are dealt into this many groups if no superchains are given."""
FALSE_ALARM_RATE = 0.002
"""The probability that stationary chains exceed the limit, in the bulk or tails of any element."""
SHORTEST_SPLIT = 4
"""Each half of a chain needs two draws."""


def read_superchains(trace: Trace, superchains: Any) -> Ints:
    """Give the positions of each superchain's chains among those asked for: (superchain, chain)."""
    dim = trace.sample_dims[0]
    total = trace.groups[trace.name].sizes[dim] if len(trace.sample_dims) == 2 else 1
    if isinstance(superchains, Integral) and not isinstance(superchains, bool):
        count = int(superchains)
        if count < 2 or total % count:
            raise NKSDError(
                f"superchains={count} must be at least 2, and divide the {total:,} chains evenly."
            )
        superchains = np.arange(total) // (total // count)
    superchains = np.array(superchains, dtype=object)
    if superchains.shape != (total,) or any(np.ndim(label) for label in superchains):
        raise NKSDError(
            f"superchains must be a count, or a flat list with a label for each of the {total:,} "
            f"chains, such as [0, 0, 1, 1]; got {_describe(superchains)}."
        )
    labels = superchains
    if total > 1 and dim in trace.kept:
        labels = superchains[trace.kept[dim]]
    numbers = pd.factorize(labels, use_na_sentinel=False)[0]
    sizes = np.bincount(numbers)
    if len(sizes) < 2 or sizes.min() < 2 or np.ptp(sizes):
        raise NKSDError(
            "Nested R-hat needs two or more superchains, each with the same number of chains and "
            f"at least two; got {len(sizes):,}, with {sizes.min():,} to {sizes.max():,} chains."
        )
    return np.argsort(numbers, kind="stable").reshape(len(sizes), -1)


def _describe(labels: np.ndarray) -> str:
    """Say what was passed in the place of a label for each chain."""
    if labels.ndim > 1:
        return f"an array of shape {labels.shape}"
    if any(np.ndim(label) for label in labels.flat):
        return "lists of different lengths"
    return f"{labels.size:,} labels" if labels.ndim else repr(labels.item())


def arbitrary_groups(chains: int) -> Ints:
    """Group consecutive chains, and leave out the few that are left over."""
    return np.arange(chains - chains % ARBITRARY_GROUPS).reshape(ARBITRARY_GROUPS, -1)


def plain_r_hat_by_chance(chains: int, length: int, elements: int) -> float:
    """Give the largest plain R-hat that independent draws reach among this many elements."""
    halves = 2 * max(chains, 2)  # A single chain is compared as two, each of which is split.
    half = max(length // (2 if chains > 1 else 4), 2)
    level = FALSE_ALARM_RATE / (2 * max(elements, 1))
    factor = stats.f.isf(level, halves - 1, halves * (half - 1))
    return math.sqrt(1 + (factor - 1) / half)


def worst_nested_r_hat(
    elements: Elements, groups: Ints, are_given: bool, weights: Floats | None
) -> Extreme:
    """Find the largest value that chance cannot explain, or else the largest."""
    count, size = groups.shape
    grouped_weights = None if weights is None else weights[groups]
    numbers: list[int] = []
    values: list[float] = []
    noises: list[float] = []
    for batch in elements.batches():
        r_hat, noise = _rank_normalised(as_floats(batch.draws[groups]), grouped_weights)
        numbers.extend(batch.numbers)
        values.extend(r_hat)
        noises.extend(noise)
    if not numbers:
        return elements.extreme()
    # For stationary chains, the variance between superchains over `noise` has an F distribution.
    factor = stats.f.isf(FALSE_ALARM_RATE / (2 * len(numbers)), count - 1, count * (size - 1))
    chances = np.sqrt(1 + factor * np.array(noises))
    worst = max(range(len(numbers)), key=lambda i: (values[i] > chances[i], values[i]))
    nesting = Nesting(count, size, are_given, math.ceil(1000 * chances[worst]) / 1000)
    return elements.extreme(values[worst], numbers[worst])._replace(nesting=nesting)


def _rank_normalised(draws: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Give the larger nested R-hat of the ranks and of the folded ranks, as ArviZ 1 does.

    `draws` are shaped (superchain, chain, draw, element), and `weights` alike without elements.
    Also give the noise: the value of R-hat squared, less 1, that stationary chains have on average.
    """
    count, size, length, _ = draws.shape
    is_split = length >= SHORTEST_SPLIT

    def split(x: Floats) -> Floats:
        if not is_split:
            return x
        half = length // 2
        return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)

    draws = split(draws)
    flat_weights = None if weights is None else split(weights).ravel()
    values = []
    noises = []
    for series in rank_series(draws.reshape(-1, draws.shape[3]), flat_weights):
        z = series.reshape(draws.shape)
        means = z.mean(axis=2)
        within_chains = z.var(axis=2, ddof=1).mean(axis=1) if length > 1 else 0
        within = (means.var(axis=1, ddof=1) + within_chains).mean(axis=0)
        between = means.mean(axis=1).var(axis=0, ddof=1)
        # Whole chains are independent of each other, though their halves are not.
        whole_means = means.reshape(count, 2 if is_split else 1, size, -1).mean(axis=1)
        between_by_chance = whole_means.var(axis=1, ddof=1).mean(axis=0) / size
        with np.errstate(all="ignore"):
            values.append(np.sqrt(1 + between / within))
            noises.append(between_by_chance / within)
    return np.fmax(*values), np.nan_to_num(np.fmax(*noises))
