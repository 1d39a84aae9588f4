"""What a statistic must offer to take part in the combined test."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.sweep import Summer
from arviz_nksd.core.draws.tails import HEAVY, TOO_HEAVY
from arviz_nksd.runtime.types import Floats


@dataclass(frozen=True)
class Resampling:
    """What all statistics share, so that their replicates can be compared."""

    blocks: Blocks
    signs: Floats
    """(1 + replicate, block). The first pattern is all plus."""
    pareto_k: Floats
    """Of each coordinate's scores."""

    @property
    def trust(self) -> float:
        """The share of its evidence that a statistic with no guard against skewness may keep."""
        heaviest = self.pareto_k.max(initial=0)
        return 0.0 if heaviest > TOO_HEAVY else 0.5 if heaviest > HEAVY else 1.0


@dataclass(frozen=True)
class Alarm:
    """What a statistic has to say of a row that it rejects."""

    fault: str
    """The kind of fault that it points to."""
    coordinates: tuple[int, ...] = ()
    """Those at fault, if it can tell."""
    facts: Mapping[str, Any] = field(default_factory=dict)


class Bootstrap(Protocol):
    """A statistic whose block sums are known. A row is a run of blocks: one chain's, or all."""

    @property
    def name(self) -> str:
        """What results call the statistic."""

    @property
    def share(self) -> float:
        """Its part of the test's level, where that of an ordinary statistic is 1."""

    def replicates(self, row: slice) -> Floats:
        """Give the observed value, and then one for each other pattern of signs. Large is bad."""

    def alarm(self, row: slice) -> Alarm:
        """Say what is wrong with a row whose observed value is too large."""


class Statistic(Protocol):
    """Features whose mean is zero for correct draws, and the test of their sums."""

    @property
    def summer(self) -> Summer | None:
        """Sums the features over blocks, in the pass that all share; None if they are known."""

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Turn the sums, shaped (block, ...), into one test or several."""
