"""Each mode's share of the draws, against its mass.

Blocks that suit the scores are far too short for a chain that seldom changes mode, so the shares
get a likelihood-ratio test with an autocorrelation time of their own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, rel_entr

from arviz_nksd.core.bootstrap.dependence import SharedBlocks
from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.core.record import MATTERS, NONE, Interval, Mode, joint_mass
from arviz_nksd.core.statistics.interface import (
    CERTAIN,
    Alarm,
    Bootstrap,
    Evidence,
    KnownNull,
    Resampling,
)
from arviz_nksd.runtime.arrays import Floats, Ints

LEAST_SWITCHES = 12
"""In and out of a mode, over all chains, for its autocorrelation time to be believed."""
FREE_SWITCHES = 40
"""Chains that move between mirror images this often are expected to weigh them right."""
MATERIAL = 0.05
"""The error of a share that fails chains which never change mode."""
UNPROVEN = 0.15
"""The error of a share that keeps a row from passing, even if chance could explain it."""
TIME_MARGIN = 1.15
"""Allows for the noise in the autocorrelation time. More costs power."""


class Weight(NamedTuple):
    """A mode, with any mirror images, in one row."""

    modes: tuple[int, ...]
    share: float
    mass: Interval
    switches: int
    """In and out of it, in all chains."""
    neg_log_p: float

    @property
    def error(self) -> float:
        """How far the share is from every mass that is plausible."""
        return max(self.mass.low - self.share, self.share - self.mass.high, 0.0)


@dataclass(frozen=True)
class ModeWeights:
    """The modes, and each draw's among them, shaped (chain, draw)."""

    modes: tuple[Mode, ...]
    labels: Ints
    dependent: bool = False
    """Whether the chains move together, so that all of them may be worth only one."""
    summer = None

    @cached_property
    def _paths(self) -> list[Ints]:
        return [labels[labels != NONE] for labels in self.labels]

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The modes, with mirror images together unless the chains move freely between them."""
        first = np.array([mode.original for mode in self.modes])
        among = np.zeros(len(first), dtype=int)
        for path in self._paths:
            mirrored = (path[1:] != path[:-1]) & (first[path[1:]] == first[path[:-1]])
            among += np.bincount(first[path[1:][mirrored]], minlength=len(first))
        free = among[first] >= FREE_SWITCHES
        keys = np.where(free, np.arange(len(first)), first)
        return [tuple(np.flatnonzero(keys == key).tolist()) for key in np.unique(keys)]

    @cached_property
    def _mixing(self) -> list[tuple[int, float]]:
        """For each group, its switches and the autocorrelation time of its indicator."""
        mixing = []
        for group in self.groups:
            paths = [np.isin(path, group) for path in self._paths]
            switches = int(sum(np.count_nonzero(np.diff(path)) for path in paths))
            joined = np.hstack(paths).astype(float)
            # That of a two-state Markov chain is too short if switches come in bursts.
            markov = 4 * len(joined) * joined.var() / max(switches, 1) - 1
            sizes, variance = np.ones(len(joined), dtype=int), joined.var(keepdims=True)
            own = autocorrelation_times(joined[:, None], sizes, variance)[0] if switches else 1
            mixing.append((switches, TIME_MARGIN * max(markov, own, 1.0)))
        return mixing

    def weights(self, chains: Ints) -> list[Weight]:
        """Weigh every group in the row of some `chains`."""
        labels, found = np.hstack([self._paths[chain] for chain in chains]), []
        pooled = len(chains) == len(self._paths)
        for group, (switches, time) in zip(self.groups, self._mixing, strict=True):
            share = float(np.isin(labels, group).mean()) if len(labels) else np.nan
            weight = Weight(group, share, joint_mass(self.modes, np.array(group)), switches, 0.0)
            if not self._is_visited(group):
                missed = pooled and weight.mass.low >= MATTERS
                evidence = -len(labels) * math.log1p(-min(weight.mass.low, 0.999)) if missed else 0
            else:
                copies = len(chains) if self.dependent else 1
                evidence = _evidence(weight, effective=len(labels) / time / copies)
            found.append(weight._replace(neg_log_p=evidence))
        return found

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        own = replace(self, dependent=isinstance(resampling.blocks, SharedBlocks))
        return [KnownNull("mode weights", 1.0, own._judge, resampling)]

    def visited_weights(self, chains: Ints) -> list[Weight]:
        """Weigh the groups that any chain has visited among themselves; none if there is only one.

        A mode that all chains missed is a finding of its own.
        """
        visited = [group for group in self.groups if self._is_visited(group)]
        if len(visited) < 2:
            return []
        kept, nothing = {mode for group in visited for mode in group}, Interval(*[-np.inf] * 3)
        modes = (m if i in kept else m._replace(log_mass=nothing) for i, m in enumerate(self.modes))
        among = self if len(visited) == len(self.groups) else replace(self, modes=tuple(modes))
        return [weight for weight in among.weights(chains) if weight.modes in visited]

    def _is_visited(self, group: tuple[int, ...]) -> bool:
        return bool(np.isin(self._seen, group).any())

    @cached_property
    def _seen(self) -> Ints:
        return np.unique(self.labels)

    def _judge(self, chains: Ints) -> Evidence | None:
        weights, visited = self.weights(chains), self.visited_weights(chains)
        missed = [w for w in weights if w.neg_log_p and not self._is_visited(w.modes)]
        if not (missed or visited):
            return None
        strongest = max(weight.neg_log_p for weight in (*missed, *visited))
        comparisons = len(missed) + len(visited) - (len(visited) == 2)
        return Evidence(strongest - math.log(comparisons), _alarm(weights, missed))


def _evidence(weight: Weight, effective: float) -> float:
    share, mass = weight.share, weight.mass
    if not share >= 0:
        return 0.0
    if not weight.switches:
        return CERTAIN if weight.error > MATERIAL else 0.0
    # Markov's inequality holds however slowly the chains mix.
    evidence = math.log(max(share, 1e-300) / max(mass.high, 1e-300))
    if weight.switches >= LEAST_SWITCHES:
        m = float(np.clip(mass.estimate, 1e-12, 1 - 1e-12))
        square = 2 * effective * (rel_entr(share, m) + rel_entr(1 - share, 1 - m))
        square /= 1 + effective * mass.standard_error**2 / (m * (1 - m))
        evidence = max(evidence, -math.log(2) - log_ndtr(-(max(square, 0) ** 0.5)))
    return max(evidence, 0.0)


def _alarm(weights: list[Weight], missed: list[Weight]) -> Alarm:
    """Name a mode that holds most of a row's draws and no mass; else one missed, or the worst."""
    fullest = max(weights, key=lambda weight: weight.share)
    if missed:
        fault, worst = "missed mode", max(missed, key=lambda weight: weight.mass.estimate)
    elif fullest.share > 1 - MATERIAL and fullest.mass.high < MATTERS:
        fault, worst = "minor mode", fullest
    else:
        fault, worst = "wrong mode weights", max(weights, key=lambda w: w.share - w.mass.estimate)
    return Alarm(fault, facts={"weight": worst})
