"""The mass beyond the last draw, against what chance would leave there.

A reversible chain in equilibrium misses a set of mass m for n steps with probability at most
exp(-m n / t), where t is its relaxation time: Aldous and Fill (2002), "Reversible Markov Chains
and Random Walks on Graphs", chapter 3.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.record import MATTERS, Interval, Tail
from arviz_nksd.core.statistics.interface import Bootstrap, KnownNull, Resampling
from arviz_nksd.runtime.arrays import Floats, Ints

TAIL = "tail"
SHARE = 0.5
"""Of a score statistic's part of the level. Its evidence is seldom marginal, so more would only
take power from the others."""
LEAST_CHANCES = 300
"""Chains are credited with this many chances however slow they are. They then fail once about 3% of
the posterior is unvisited, which slowness may explain but does not excuse."""


class Unvisited(NamedTuple):
    """What lies beyond the last of all draws in one tail."""

    tail: Tail
    edge: float
    mass: Interval
    neg_log_p: float


def unvisited(
    tails: tuple[Tail, ...], moments: Moments, positions: Mapping[int, int], of_mode: Interval
) -> list[Unvisited]:
    """Weigh the tails whose columns have `positions` among those of `moments`, the worst first.

    They were measured within one mode, whose share of the posterior is `of_mode`.
    """
    found = []
    for tail in (tail for tail in tails if tail.column in positions):
        position, (low, high) = positions[tail.column], moments.draw_range
        edge = float(high[:, position].max() if tail.side > 0 else low[:, position].min())
        mass = tail.beyond(edge).times(of_mode)
        relaxation = (np.maximum(moments.draw_times[:, position], 1) + 1) / 2
        chances = max(float((moments.length / relaxation).sum()), min(LEAST_CHANCES, moments.size))
        least = mass.estimate - 2 * mass.standard_error
        evidence = -chances * math.log1p(-min(least, 0.999)) if least >= MATTERS else 0.0
        found.append(Unvisited(tail, edge, mass, evidence))
    return sorted(found, key=lambda one: (-one.neg_log_p, -one.mass.estimate))


@dataclass(frozen=True)
class TailStatistic:
    """Tests the pooled draws alone: a tail counts as visited if any chain went there."""

    tails: list[Unvisited]
    chains: int
    summer = None

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        return [KnownNull(TAIL, SHARE, self._neg_log_p, resampling)]

    def _neg_log_p(self, chains: Ints) -> float | None:
        if len(chains) < self.chains:
            return None
        return self.tails[0].neg_log_p - math.log(len(self.tails))
