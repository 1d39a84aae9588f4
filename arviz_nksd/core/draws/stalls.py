"""Stretches in which a chain stands still for far longer than its other rejections explain."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, as_floats

STALL_DRAWS, STALL_SHARE, SHORTEST_STALL = 50, 0.1, 20
"""A stall has this many draws; in a short chain this share will do, down to the last figure. Less
would find shorter stalls, and blame NUTS for a brief visit to a tight corner."""
LEAST_EXCESS = 5
"""A stall is this many times the longest run that the chain's rate of rejection predicts. Less
would find stalls in slow Metropolis chains sooner, and blame more of those that are correct."""
FROZEN_DRAWS, FROZEN_BY_CHANCE = 50, 1e-4
"""A correct sampler can stand still for fewer draws than this, or for more if its rate of rejection
gives that this probability. The true one is some ten times higher, since the rate varies."""
STILL_STEP = 1e-5
"""A step this small, in posterior sd, is no move. More would take a slow drift for a stall."""


class StillRun(NamedTuple):
    """A chain's longest stretch without a move."""

    start: int
    stop: int
    excess: float
    """The stretch's length over that of the longest one that ordinary rejections would give."""
    coordinates: Ints
    """The coordinates that stood still, the one furthest from its mean first."""
    values: Floats
    """The values at which those coordinates stood."""


def find_stalls(sample: Sample, moments: Moments) -> dict[int, StillRun]:
    """Find the chains that stall, as a whole or in some coordinates."""
    if moments.length <= SHORTEST_STALL:
        return {}
    # The scores give the posterior's scale even if a far start has blown up that of the draws.
    spread = moments.score_variance()
    reach = STILL_STEP * moments.scale / np.sqrt(np.maximum(spread, 1))
    stalls = {}
    for chain, prints in enumerate(moments.fingerprints):
        found = [_long_run(prints[1:] == prints[:-1])]
        means = moments.cells.x[chain] / moments.cell_sizes[:, None]
        # A column with a constant score is not a continuous variable's.
        resting = (abs(np.diff(means, axis=0)) <= reach) & (spread > 0)
        if resting.any():
            column = int(run_lengths(resting).max(axis=0).argmax())
            steps = np.diff(as_floats(sample.draws[chain, :, column]))
            found.append(_long_run(abs(steps) <= reach[column]))
        if runs := [run for run in found if run is not None]:
            start, stop, excess = max(runs, key=lambda run: run[1] - run[0])
            ends = as_floats(sample.draws[chain][[start, (start + stop) // 2, stop - 1]])
            still = np.flatnonzero(np.ptp(ends, axis=0) <= (stop - start) * reach)
            still = still[np.argsort(-(abs(ends[0] - moments.mean) / moments.scale)[still])]
            stalls[chain] = StillRun(start, stop, excess, still, ends[0, still])
    return stalls


def run_lengths(stays: Bools) -> Ints:
    """Count the true values in a row that end at each place in a column."""
    counts = np.cumsum(stays, axis=0)
    return counts - np.maximum.accumulate(np.where(stays, 0, counts), axis=0)


def could_freeze(stays: Bools, chains: int, length: Ints | int) -> Bools:
    """Tell whether chains that reject as often as `stays` shows could reject every step."""
    return np.asarray(chains * stays.mean(axis=0) ** (length - 1) > FROZEN_BY_CHANCE)


def _long_run(stays: Bools) -> tuple[int, int, float] | None:
    """Give the start, stop and excess of the longest run, given which steps were no move."""
    length = len(stays) + 1
    edges = np.flatnonzero(np.concatenate([[True], ~stays, [True]]))
    runs = np.diff(edges)
    longest = int(runs.argmax())
    start, stop = edges[longest : longest + 2].tolist()
    # A run of sqrt(length) draws adds as much to the variance of a mean as all the other draws.
    least = max(min(STALL_DRAWS, STALL_SHARE * length), SHORTEST_STALL, math.sqrt(length))
    if runs[longest] < least or len(runs) == 1:
        return None
    # Rejections at a steady rate make geometric runs, the longest of which grows with log(count).
    rejected = 1 - (len(runs) - 1) / (length - runs[longest])
    expected = 1 + (math.log(len(runs)) / -math.log(rejected) if rejected > 0 else 0)
    excess = float(runs[longest] / expected)
    return (start, stop, excess) if excess >= LEAST_EXCESS else None
