"""Stretches in which a chain stands still for far longer than its other rejections explain."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, Lazy, as_floats

STALL_DRAWS = 50
STALL_SHARE = 0.1
SHORTEST_STALL = 20
"""A stall has this many draws; in a short chain this share will do, down to the last figure. Less
would find shorter stalls, and blame NUTS for a brief visit to a tight corner."""
LEAST_EXCESS = 5
"""A stall is this many times the longest run that the chain's rate of rejection predicts. Less
would find stalls in slow Metropolis chains sooner, and blame more of those that are correct."""
FROZEN_DRAWS = 50
FROZEN_BY_CHANCE = 1e-4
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


class _Run(NamedTuple):
    """The first three fields of a `StillRun`."""

    start: int
    stop: int
    excess: float


def find_stalls(sample: Sample, moments: Moments) -> dict[int, StillRun]:
    """Find the chains that stall, as a whole or in some coordinates."""
    if moments.length <= SHORTEST_STALL:
        return {}
    # The scores give the posterior's scale even if a far start has blown up that of the draws.
    score_variance = moments.score_variance()
    still_step = STILL_STEP * moments.scale / np.sqrt(np.maximum(score_variance, 1))
    is_continuous = score_variance > 0  # Any other column has a constant score.
    stalls = {}
    for chain, fingerprints in enumerate(moments.fingerprints):
        candidates = [_long_run(fingerprints[1:] == fingerprints[:-1])]
        # The cells point to the coordinate that rests longest, so only that one need be loaded.
        cell_means = moments.cells.x[chain] / moments.cell_sizes[:, None]
        is_resting = (abs(np.diff(cell_means, axis=0)) <= still_step) & is_continuous
        if is_resting.any():
            column = int(run_lengths(is_resting).max(axis=0).argmax())
            steps = np.diff(as_floats(sample.draws[chain, :, column]))
            candidates.append(_long_run(abs(steps) <= still_step[column]))
        runs = [run for run in candidates if run is not None]
        if runs:
            longest = max(runs, key=lambda run: run.stop - run.start)
            stalls[chain] = _with_coordinates(longest, sample.draws[chain], moments, still_step)
    return stalls


def _with_coordinates(run: _Run, draws: Lazy, moments: Moments, still_step: Floats) -> StillRun:
    """Find the coordinates that stood still, from the run's first, middle and last draws."""
    start, stop, excess = run
    probes = as_floats(draws[[start, (start + stop) // 2, stop - 1]])
    still = np.flatnonzero(np.ptp(probes, axis=0) <= (stop - start) * still_step)
    distances = abs(probes[0] - moments.mean) / moments.scale
    furthest_first = still[np.argsort(-distances[still])]
    return StillRun(start, stop, excess, furthest_first, probes[0, furthest_first])


def run_lengths(stays: Bools) -> Ints:
    """Count the true values in a row that end at each place in a column."""
    counts = np.cumsum(stays, axis=0)
    return counts - np.maximum.accumulate(np.where(stays, 0, counts), axis=0)


def could_freeze(stays: Bools, chains: int, length: Ints | int) -> Bools:
    """Tell whether chains that reject as often as `stays` shows could reject every step."""
    return np.asarray(chains * stays.mean(axis=0) ** (length - 1) > FROZEN_BY_CHANCE)


def _long_run(stays: Bools) -> _Run | None:
    """Give the longest run of steps that were no move, if it is long enough to be a stall."""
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
    rejection_rate = 1 - (len(runs) - 1) / (length - runs[longest])
    expected = 1.0
    if rejection_rate > 0:
        expected += math.log(len(runs)) / -math.log(rejection_rate)
    excess = float(runs[longest] / expected)
    return _Run(start, stop, excess) if excess >= LEAST_EXCESS else None
