"""Each mode's share of the draws, against its mass.

Blocks that suit the scores are far too short for a chain that seldom changes mode, so the shares
get a likelihood-ratio test with an autocorrelation time of their own.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, rel_entr

from arviz_nksd.core.bootstrap.dependence import SharedBlocks
from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.core.record import LEAST_MASS, NONE, Interval, Mode, joint_mass
from arviz_nksd.core.statistics.interface import Bootstrap, KnownNull, Resampling
from arviz_nksd.runtime.arrays import Floats, Ints

MODE_WEIGHTS = "mode weights"
LEAST_SWITCHES = 12
"""A mode's autocorrelation time is believed if the chains enter or leave it this often in all."""
FREE_SWITCHES = 40
"""Chains that move between mirror images this often are expected to weigh them right."""
SHARE_TOLERANCE = 0.05
"""The error of a share that fails chains which never change mode."""
TIME_MARGIN = 1.15
"""The autocorrelation time is multiplied by this, to allow for its noise. More costs power."""
CERTAIN_EVIDENCE = 1000.0
"""This stands for -log p where a fault is known rather than inferred."""


class Family(NamedTuple):
    """A mode with its mirror images, which are weighed as one."""

    members: tuple[int, ...]
    mass: Interval
    """The family's share of the mass of all modes."""
    expected: Interval | None
    """The family's share among the modes that have draws; None if it has none itself."""
    counts: Ints
    """The number of the family's draws in each chain."""
    switches: int
    """How often the chains enter or leave the family, in all."""
    time: float
    """The autocorrelation time of the indicator of being in the family."""


def weigh_families(modes: tuple[Mode, ...], labels: Ints) -> list[Family]:
    """Set the modes against each draw's among them, shaped (chain, draw)."""
    paths = [chain[chain != NONE] for chain in labels]
    groups, seen, families = _mirror_groups(modes, paths), np.unique(labels), []
    visited = [mode for group in groups if np.isin(group, seen).any() for mode in group]
    for group in groups:
        inside = [np.isin(path, group) for path in paths]
        switches = int(sum(np.count_nonzero(np.diff(path)) for path in inside))
        family = Family(
            members=group,
            mass=joint_mass(modes, group),
            expected=joint_mass(modes, group, among=visited) if group[0] in visited else None,
            counts=np.array([path.sum() for path in inside]),
            switches=switches,
            time=_indicator_time(np.hstack(inside).astype(float), switches) if switches else 1.0,
        )
        families.append(family)
    return families


def _mirror_groups(modes: tuple[Mode, ...], paths: list[Ints]) -> list[tuple[int, ...]]:
    """Put mirror images together, unless the chains move freely between them."""
    first = np.array([mode.original for mode in modes])
    among = np.zeros(len(first), dtype=int)
    for path in paths:
        mirrored = (path[1:] != path[:-1]) & (first[path[1:]] == first[path[:-1]])
        among += np.bincount(first[path[1:][mirrored]], minlength=len(first))
    keys = np.where(among[first] >= FREE_SWITCHES, np.arange(len(first)), first)
    return [tuple(np.flatnonzero(keys == key).tolist()) for key in np.unique(keys)]


def _indicator_time(inside: Floats, switches: int) -> float:
    # That of a two-state Markov chain is too short if switches come in bursts.
    markov = 4 * len(inside) * inside.var() / switches - 1
    sizes = np.ones(len(inside), dtype=int)
    [measured] = autocorrelation_times(inside[:, None], sizes, inside.var(keepdims=True))
    return float(TIME_MARGIN * max(markov, measured, 1.0))


@dataclass(frozen=True)
class ModeWeights:
    """Tests the shares of the families that have draws, and that none that matters has no draws."""

    families: list[Family]
    summer = None

    @property
    def missed(self) -> list[Family]:
        """The families that matter, and have no draws."""
        return [f for f in self.families if f.expected is None and f.mass.low >= LEAST_MASS]

    @property
    def visited(self) -> list[Family]:
        """The families that have draws; none if there is only one, whose share says nothing."""
        visited = [family for family in self.families if family.expected is not None]
        return visited if len(visited) > 1 else []

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        test = partial(self._neg_log_p, dependent=isinstance(resampling.blocks, SharedBlocks))
        return [KnownNull(MODE_WEIGHTS, 1.0, test, resampling)]

    def _neg_log_p(self, chains: Ints, dependent: bool) -> float | None:
        """Test a row. Chains that are `dependent` may all together be worth only one."""
        size = sum(family.counts[chains].sum() for family in self.families)
        pooled = len(chains) == len(self.families[0].counts)
        found = [-size * math.log1p(-min(f.mass.low, 0.999)) for f in self.missed if pooled]
        for family in self.visited if size else ():
            effective = size / family.time / (len(chains) if dependent else 1)
            found.append(_share_evidence(family, family.counts[chains].sum() / size, effective))
        if not found:
            return None
        return float(max(found) - math.log(len(found) - (len(self.visited) == 2)))


def _share_evidence(family: Family, share: float, effective: float) -> float:
    mass = family.expected
    assert mass is not None
    if not family.switches:
        return CERTAIN_EVIDENCE if mass.distance(share) > SHARE_TOLERANCE else 0.0
    if family.switches < LEAST_SWITCHES and mass.high < LEAST_MASS and share > 0.5:
        return CERTAIN_EVIDENCE  # Having once left a mode with no mass does not excuse staying.
    # Markov's inequality holds however slowly the chains mix.
    evidence = math.log(max(share, 1e-300) / max(mass.high, 1e-300))
    if family.switches >= LEAST_SWITCHES:
        m = float(np.clip(mass.estimate, 1e-12, 1 - 1e-12))
        square = 2 * effective * (rel_entr(share, m) + rel_entr(1 - share, 1 - m))
        square /= 1 + effective * mass.standard_error**2 / (m * (1 - m))
        evidence = max(evidence, -math.log(2) - log_ndtr(-(max(square, 0) ** 0.5)))
    return max(evidence, 0.0)
