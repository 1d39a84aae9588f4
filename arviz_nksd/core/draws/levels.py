"""Coarse ranks, which stand in for normal scores at a fraction of their cost.

A draw's *level* is the number of some fixed quantiles that it exceeds. Those are evenly spaced on
the normal scale, so the level is all but a linear function of the normal score, whatever the tails.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit

CUTS = 13
"""The number of quantiles. The median is the middle one."""
TAIL_CUT = 2
"""This many quantiles lie beyond each of the two that bound the tails."""
BATCH = 5
"""The levels are summed over this many consecutive draws."""
FOLDED_VALUES = 500
"""The quantiles of the distance from the median come from about this many of the sorted draws."""


class LevelSums(NamedTuple):
    """The sums of four series: the folded levels, the levels, and the flags of the two tails."""

    sums: Floats
    """Shaped (series, element, chain, batch)."""
    mean_squares: Floats
    """Of single draws, shaped (series, element)."""
    has_ties: np.ndarray
    """Whether two quantiles of an element are equal. Its levels then misstate its ranks."""


def level_sums(values: Floats, tail: float) -> LevelSums:
    """Sum the levels of `values`, shaped (element, chain, draw), over batches of draws.

    The tails are those beyond the quantiles `tail` and ``1 - tail``. Up to ``BATCH - 1`` draws at
    the end of each chain are left out.
    """
    elements, chains, length = values.shape
    middle = CUTS // 2
    spacing = -special.ndtri(tail) / (middle - TAIL_CUT)
    shares = special.ndtr(spacing * (np.arange(CUTS) - middle))
    ordered = np.sort(values.reshape(elements, -1))
    cuts = _quantiles(ordered, shares)
    step = max(1, ordered.shape[1] // FOLDED_VALUES)
    distances = np.sort(abs(ordered[:, step // 2 :: step] - cuts[:, middle, None]))
    folded_cuts = _quantiles(distances, shares)
    sums = np.empty((4, elements, chains, length // BATCH), dtype=np.float32)
    squares = np.zeros((2, elements))
    levels = np.empty((2, length), dtype=np.int32)
    _sum_levels(values, cuts, folded_cuts, levels, sums, squares)
    # A flag is its own square.
    all_squares = np.concatenate([squares, sums[2:].sum(axis=(2, 3))])
    has_ties = (np.diff(cuts) == 0).any(axis=1)
    return LevelSums(sums, all_squares / (chains * sums.shape[3] * BATCH), has_ties)


def _quantiles(ordered: Floats, shares: Floats) -> Floats:
    return ordered.take((shares * (ordered.shape[1] - 1)).astype(int), axis=1)


@jit
def _sum_levels(
    values: Floats, cuts: Floats, folded_cuts: Floats, levels: Ints, sums: Floats, squares: Floats
) -> None:
    """Fill `sums`, and add to the `squares` of both kinds of level. `levels` is working space."""
    elements, chains, _ = values.shape
    for element in range(elements):
        median = cuts[element, CUTS // 2]
        for chain in range(chains):
            draws = values[element, chain]
            squares[0, element] += _find_levels(draws, folded_cuts[element], median, levels[0])
            squares[1, element] += _find_levels(draws, cuts[element], None, levels[1])
            for batch in range(sums.shape[3]):
                folded = 0
                bulk = 0
                low = 0
                high = 0
                for offset in range(BATCH):
                    draw = batch * BATCH + offset
                    folded += levels[0, draw]
                    bulk += levels[1, draw]
                    low += levels[1, draw] <= TAIL_CUT
                    high += levels[1, draw] >= CUTS - TAIL_CUT
                sums[0, element, chain, batch] = folded
                sums[1, element, chain, batch] = bulk
                sums[2, element, chain, batch] = low
                sums[3, element, chain, batch] = high


@jit
def _find_levels(draws: Floats, cuts: Floats, median: float | None, levels: Ints) -> int:
    """Fill in the `levels` of whole batches, folded about any `median`, and sum their squares."""
    squares = 0
    for draw in range(len(draws) - len(draws) % BATCH):
        value = draws[draw] if median is None else abs(draws[draw] - median)
        level = 0
        for cut in range(CUTS):
            level += value > cuts[cut]
        levels[draw] = level
        squares += level * level
    return squares
