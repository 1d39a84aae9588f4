"""The mass beyond the last draw, against what chance would leave there.

A reversible chain in equilibrium misses a set of mass m for n steps with probability at most
exp(-m n / t), where t is its relaxation time: Aldous and Fill (2002), "Reversible Markov Chains
and Random Walks on Graphs", chapter 3.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.record import LEAST_MASS, Interval, Tail
from arviz_nksd.core.statistics.interface import Bootstrap, KnownNull, Resampling
from arviz_nksd.runtime.arrays import Floats, Ints

TAIL = "tail"
LEVEL_SHARE = 0.5
"""This statistic's part of the test's level, where that of a score statistic is 1. Its evidence is
seldom marginal, so more would only take power from the others."""
LEAST_CHANCES = 300
"""Chains are credited with this many chances however slow they are. They then fail once about 3% of
the posterior is unvisited, which slowness may explain but does not excuse."""
ERROR_WIDENING = 1.5
"""The error of a log mass is multiplied by this. Less covers the truth too seldom on real funnels,
such as those of `benchmarks.calibration.masses`."""
LARGEST_MASS = 0.999
"""An unvisited mass is capped at this, so that its evidence is finite."""


class Unvisited(NamedTuple):
    """What lies beyond the last draw in one tail, or in like tails of several elements."""

    tails: tuple[Tail, ...]
    """The tails, with the heaviest first."""
    edge: float
    """The value of the last draw in the heaviest tail."""
    mass: Interval
    """The unvisited mass, as a share of that of all modes."""
    chances: float
    """The number of independent tries that the chains had to get there."""

    @property
    def quoted(self) -> Interval:
        """The mass, with an error that is wide enough upwards.

        Orbits' masses have a long upper tail, so a sample of them is mostly low, and so is its
        scatter. Two of these errors reach the upper limit of an interval for the log mass.
        """
        mass = self.mass.estimate
        error = self.mass.standard_error
        factor = math.exp(2 * ERROR_WIDENING * min(error / mass, 1)) if mass else 1.0
        upper_limit = min(mass * factor, 1)
        return Interval.around(mass, max(upper_limit - mass, 2 * error) / 2)

    @property
    def neg_log_p(self) -> float:
        """The evidence. For correct draws, the tails' total mass times the chances is gamma."""
        least = self.mass.estimate - 2 * self.mass.standard_error
        if least < LEAST_MASS:
            return 0.0
        expected_visits = -self.chances * math.log1p(-min(least, LARGEST_MASS))
        # A gamma's upper tail is the Poisson probability of fewer visits than there are tails.
        visits = np.arange(len(self.tails))
        log_terms = visits * math.log(expected_visits) - gammaln(visits + 1)
        return expected_visits - float(np.logaddexp.reduce(log_terms))


def unvisited(
    tail: Tail, edge: float, of_mode: Interval, moments: Moments, position: int
) -> Unvisited:
    """Weigh a tail beyond its `edge`, in a mode whose share of the posterior is `of_mode`.

    Its coordinate has that `position` among those of `moments`.
    """
    relaxation = (np.maximum(moments.draw_times[:, position], 1) + 1) / 2
    chances = max(float((moments.length / relaxation).sum()), min(LEAST_CHANCES, moments.size))
    return Unvisited((tail,), edge, tail.beyond(edge).times(of_mode), chances)


def together(parts: list[Unvisited]) -> Unvisited:
    """Give the mass in any of several independent tails, whose errors may all lean one way."""
    parts = sorted(parts, key=lambda part: -part.mass.estimate)
    masses = np.array([part.mass.estimate for part in parts])
    errors = np.array([part.mass.standard_error for part in parts])
    mass = Interval.around(float(1 - np.prod(1 - masses)), float(errors.sum()))
    tails = tuple(tail for part in parts for tail in part.tails)
    return Unvisited(tails, parts[0].edge, mass, min(part.chances for part in parts))


@dataclass(frozen=True)
class TailStatistic:
    """Tests the pooled draws alone: a tail counts as visited if any chain went there."""

    tails: list[Unvisited]
    chains: int
    summer = None

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        return [KnownNull(TAIL, LEVEL_SHARE, self._neg_log_p, resampling)]

    def _neg_log_p(self, chains: Ints) -> float | None:
        if len(chains) < self.chains:
            return None
        return self.tails[0].neg_log_p - math.log(len(self.tails))
