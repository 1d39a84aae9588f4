"""Nested R-hat, which compares groups of chains, and so suits chains that are short.

Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat: Assessing the
convergence of Markov chain Monte Carlo when running many short chains".
"""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.evidence.weights import rank_series
from arviz_nksd.runtime.arrays import Floats, Ints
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
        got = f"{superchains.size:,} labels" if superchains.ndim else repr(superchains.item())
        if superchains.ndim > 1:
            got = f"an array of shape {superchains.shape}"
        elif any(np.ndim(label) for label in superchains.flat):
            got = "lists of different lengths"
        raise NKSDError(
            f"superchains must be a count, or a flat list with a label for each of the {total:,} "
            f"chains, such as [0, 0, 1, 1]; got {got}."
        )
    labels = superchains[trace.kept.get(dim, slice(None)) if total > 1 else slice(None)]
    numbers = pd.factorize(labels, use_na_sentinel=False)[0]
    sizes = np.bincount(numbers)
    if len(sizes) < 2 or sizes.min() < 2 or np.ptp(sizes):
        raise NKSDError(
            "Nested R-hat needs two or more superchains, each with the same number of chains and "
            f"at least two; got {len(sizes):,}, with {sizes.min():,} to {sizes.max():,} chains."
        )
    return np.argsort(numbers, kind="stable").reshape(len(sizes), -1)


def arbitrary_groups(chains: int) -> Ints:
    """Group consecutive chains, and leave out the few that are left over."""
    return np.arange(chains - chains % ARBITRARY_GROUPS).reshape(ARBITRARY_GROUPS, -1)


def plain_r_hat_by_chance(chains: int, length: int, elements: int) -> float:
    """Give the largest plain R-hat that independent draws reach among this many elements."""
    halves, half = 2 * max(chains, 2), max(length // (2 if chains > 1 else 4), 2)
    factor = stats.f.isf(FALSE_ALARM_RATE / (2 * max(elements, 1)), halves - 1, halves * (half - 1))
    return math.sqrt(1 + (factor - 1) / half)


def worst_nested_r_hat(
    batches: Iterable[tuple[np.ndarray, Floats]],
    groups: Ints,
    are_given: bool,
    weights: Floats | None,
) -> Extreme:
    """Find the largest value that chance cannot explain, or else the largest.

    Each batch has labels, and draws shaped (chain, draw, element) that are finite and vary.
    """
    count, size = groups.shape
    labels, values, noises = list[str](), list[float](), list[float]()
    for names, draws in batches:
        found, noise = _rank_normalised(draws[groups], None if weights is None else weights[groups])
        labels, values, noises = [*labels, *names], [*values, *found], [*noises, *noise]
    if not labels:
        return Extreme(np.nan, "any variable")
    # For stationary chains, the variance between superchains over `noise` has an F distribution.
    factor = stats.f.isf(FALSE_ALARM_RATE / (2 * len(labels)), count - 1, count * (size - 1))
    chances = np.sqrt(1 + factor * np.array(noises))
    worst = max(range(len(labels)), key=lambda i: (values[i] > chances[i], values[i]))
    nesting = Nesting(count, size, are_given, math.ceil(1000 * chances[worst]) / 1000)
    return Extreme(float(values[worst]), labels[worst], nesting=nesting)


def _rank_normalised(draws: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Give the larger nested R-hat of the ranks and of the folded ranks, as ArviZ 1 does.

    `draws` are shaped (superchain, chain, draw, element), and `weights` alike without elements.
    Also give the square less 1 that is to be expected of stationary chains.
    """
    count, size, length, _ = draws.shape
    is_split = length >= SHORTEST_SPLIT

    def halves(x: Floats) -> Floats:
        parts = [x[:, :, : length // 2], x[:, :, -(length // 2) :]]
        return np.concatenate(parts, axis=1) if is_split else x

    draws, values, noises = halves(draws), [], []
    flat_weights = None if weights is None else halves(weights).ravel()
    for series in rank_series(draws.reshape(-1, draws.shape[3]), flat_weights):
        z = series.reshape(draws.shape)
        means = z.mean(axis=2)
        within_chains = z.var(axis=2, ddof=1).mean(axis=1) if length > 1 else 0
        within = means.var(axis=1, ddof=1) + within_chains
        whole = means.reshape(count, 1 + is_split, size, -1).mean(axis=1)
        with np.errstate(all="ignore"):
            values.append(np.sqrt(1 + means.mean(axis=1).var(axis=0, ddof=1) / within.mean(axis=0)))
            noises.append(whole.var(axis=1, ddof=1).mean(axis=0) / size / within.mean(axis=0))
    return np.fmax(*values), np.nan_to_num(np.fmax(*noises))
