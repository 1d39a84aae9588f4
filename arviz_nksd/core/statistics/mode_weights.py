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
LARGEST_MISSED_MASS = 0.999
"""The mass of a mode that has no draws is capped at this, so that its evidence is finite."""


class ModeFamily(NamedTuple):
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


def weigh_families(modes: tuple[Mode, ...], labels: Ints) -> list[ModeFamily]:
    """Compare each family's mass with its draws. `labels` is each draw's mode: (chain, draw)."""
    paths = [chain[chain != NONE] for chain in labels]
    groups = _mirror_groups(modes, paths)
    with_draws = np.unique(labels)
    visited = [mode for group in groups if np.isin(group, with_draws).any() for mode in group]
    families = []
    for group in groups:
        inside = [np.isin(path, group) for path in paths]
        switches = int(sum(np.count_nonzero(np.diff(path)) for path in inside))
        family = ModeFamily(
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
    originals = np.array([mode.original for mode in modes])
    mirror_switches = np.zeros(len(modes), dtype=int)
    for path in paths:
        before = path[:-1]
        after = path[1:]
        is_mirror_switch = (after != before) & (originals[after] == originals[before])
        mirror_switches += np.bincount(originals[after[is_mirror_switch]], minlength=len(modes))
    moves_freely = mirror_switches[originals] >= FREE_SWITCHES
    keys = np.where(moves_freely, np.arange(len(modes)), originals)
    return [tuple(np.flatnonzero(keys == key).tolist()) for key in np.unique(keys)]


def _indicator_time(inside: Floats, switches: int) -> float:
    """Give the autocorrelation time of a series of zeros and ones, on the slow side."""
    # The time of a two-state Markov chain is too short if switches come in bursts.
    markov = 4 * len(inside) * inside.var() / switches - 1
    sizes = np.ones(len(inside), dtype=int)
    [measured] = autocorrelation_times(inside[:, None], sizes, inside.var(keepdims=True))
    return float(TIME_MARGIN * max(markov, measured, 1.0))


@dataclass(frozen=True)
class ModeWeights:
    """Tests the shares of the families that have draws, and that none that matters has no draws."""

    families: list[ModeFamily]
    summer = None

    @property
    def missed(self) -> list[ModeFamily]:
        """The families that matter, and have no draws."""
        return [f for f in self.families if f.expected is None and f.mass.low >= LEAST_MASS]

    @property
    def visited(self) -> list[ModeFamily]:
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
        is_pooled = len(chains) == len(self.families[0].counts)
        evidence = []
        if is_pooled:
            for family in self.missed:
                mass = min(family.mass.low, LARGEST_MISSED_MASS)
                evidence.append(-size * math.log1p(-mass))
        if size:
            copies = len(chains) if dependent else 1
            for family in self.visited:
                share = family.counts[chains].sum() / size
                evidence.append(_share_evidence(family, share, size / family.time / copies))
        if not evidence:
            return None
        tests = len(evidence)
        if len(self.visited) == 2:  # Either share fixes the other, so they make one test.
            tests -= 1
        return float(max(evidence) - math.log(tests))  # This is Bonferroni's correction.


def _share_evidence(family: ModeFamily, share: float, effective: float) -> float:
    """Give -log p for a family that has this `share` of so many `effective` draws."""
    mass = family.expected
    assert mass is not None
    if not family.switches:
        return CERTAIN_EVIDENCE if mass.distance(share) > SHARE_TOLERANCE else 0.0
    if family.switches < LEAST_SWITCHES and mass.high < LEAST_MASS and share > 0.5:
        return CERTAIN_EVIDENCE  # Having once left a mode with no mass does not excuse staying.
    # Markov's inequality holds however slowly the chains mix.
    evidence = math.log(max(share, 1e-300) / max(mass.high, 1e-300))
    if family.switches >= LEAST_SWITCHES:
        evidence = max(evidence, _likelihood_ratio_evidence(mass, share, effective))
    return max(evidence, 0.0)


def _likelihood_ratio_evidence(mass: Interval, share: float, effective: float) -> float:
    """Give the two-sided -log p of a binomial `share`, allowing for the error of the `mass`."""
    expected = float(np.clip(mass.estimate, 1e-12, 1 - 1e-12))
    deviance = 2 * effective * (rel_entr(share, expected) + rel_entr(1 - share, 1 - expected))
    overdispersion = 1 + effective * mass.standard_error**2 / (expected * (1 - expected))
    z = max(deviance / overdispersion, 0) ** 0.5
    return -math.log(2) - log_ndtr(-z)
