"""The combined test of a trace, up to its p-values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.bootstrap.signs import make_rng
from arviz_nksd.core.draws.moments import Product
from arviz_nksd.core.draws.tails import HEAVY, TOO_HEAVY, pareto_k_alone
from arviz_nksd.core.estimates.regression import regression_products
from arviz_nksd.core.statistics.catalogue import ScoreStatistics, score_statistics
from arviz_nksd.core.statistics.combined import CombinedTest, combined_test
from arviz_nksd.core.statistics.plan import Plan, plan_test, replicates_for
from arviz_nksd.diagnostics.health import sound_chains, why_untestable
from arviz_nksd.reporting.findings import POOLED, Finding, Verdict
from arviz_nksd.runtime.errors import require_between, require_count
from arviz_nksd.runtime.limits import MAX_LANDMARKS, MAX_REPLICATES
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.runtime.types import Floats, Seed

CHEAP_DIMENSIONS = 32
"""Up to this many, the first pass also serves the regression. That saves a failing trace one pass,
and beyond it would slow a passing one."""


@dataclass(frozen=True)
class Settings:
    """The test's own options, checked before any work starts."""

    alpha: float
    n_bootstrap: int | None = None
    landmarks: int | None = None

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 20 / MAX_REPLICATES, 1)
        if self.landmarks is not None:
            require_count("landmarks", self.landmarks, most=MAX_LANDMARKS)
        if self.n_bootstrap is not None:
            least = int(np.ceil(1 / self.alpha)) - 1
            require_count(
                f"n_bootstrap for alpha={self.alpha}", self.n_bootstrap, least, MAX_REPLICATES
            )

    @property
    def replicates(self) -> int:
        """Number of bootstrap replicates."""
        return self.n_bootstrap or replicates_for(self.alpha)


class PValues(NamedTuple):
    """One entry for each row; NaN where it cannot be trusted."""

    own: Floats
    adjusted: Floats


class TraceTest:
    """A trace under test. Each further step is taken when its result is first asked for.

    A row counts among all chains, and an index among the sound ones. For both, -1 is the pooled
    draws.
    """

    def __init__(self, scored: ScoredTrace, settings: Settings, random_seed: Seed) -> None:
        self.scored, self.settings, self.rng = scored, settings, make_rng(random_seed)
        self.labels = [*scored.chain_names, POOLED]
        self.untestable: tuple[Finding, ...] = ()
        with serial_blas:
            self.sound = sound_chains(scored, self.rng, settings.landmarks, self._spare_products())
            if self.any_sound:
                self.untestable = why_untestable(scored, self.sound.require().moments)

    def _spare_products(self) -> tuple[Product, ...]:
        """Ask for the regression's matrices where they cost next to nothing."""
        sample = self.scored.sample
        return regression_products(sample) if sample.shape[2] <= CHEAP_DIMENSIONS else ()

    @property
    def any_sound(self) -> bool:
        """Whether there is a chain to test."""
        return bool(len(self.sound.positions))

    @cached_property
    def plan(self) -> Plan:
        """The blocks and signs."""
        alpha, replicates = self.settings.alpha, self.settings.replicates
        return plan_test(self.sound.require().moments, alpha, replicates, self.rng)

    @cached_property
    @serial_blas
    def statistics(self) -> ScoreStatistics:
        """The statistics that suit the sound chains."""
        return score_statistics(self.sound.require(), self.plan.blocks)

    @cached_property
    @serial_blas
    def test(self) -> CombinedTest:
        """The combined test of the sound chains."""
        return combined_test(self.sound.require(), self.plan, self.statistics.all)

    def spread(self, values: Floats) -> Floats:
        """Place the test's rows among all rows, with NaN for the chains that it left out."""
        result = np.full((len(self.labels), *values.shape[1:]), np.nan)
        result[np.append(self.sound.positions, -1)] = values
        return result

    @cached_property
    def p_values(self) -> PValues:
        """The p-values of all rows."""
        if not self.any_sound or self.untestable:
            return PValues(*np.full((2, len(self.labels)), np.nan))
        own, adjusted = self.spread(self.test.p_value), self.spread(self.test.p_adjusted)
        if self.test.pareto_k.max() > TOO_HEAVY:
            unproven = adjusted > self.settings.alpha
            own[unproven] = adjusted[unproven] = np.nan
        return PValues(own, adjusted)

    @property
    def mismatched(self) -> bool:
        """Whether the test rejects any row."""
        return bool((self.p_values.adjusted <= self.settings.alpha).any())

    def no_p_values(self) -> tuple[Finding, ...]:
        """Find why no p-value for the pooled draws can be trusted; empty if one can."""
        return self.untestable or (() if self.plan.testable[-1] else (self.too_few(-1),))

    def too_few(self, index: int) -> Finding:
        """Explain why a row has too few blocks."""
        blocks = self.plan.blocks
        row = blocks.rows[index]
        facts = {
            "length": int(blocks.sizes[row].sum()),
            "time": float(blocks.times[blocks.chain[row]].max()),
            "blocks": int(blocks.row_counts[index]),
            "needed": self.plan.needed,
        }
        return Finding("inconclusive", "too few effective draws", facts)

    def heavy_tails(self, pareto_k: Floats, verdict: Verdict, outcome: str) -> tuple[Finding, ...]:
        """Name the coordinates whose scores are heavy-tailed, if there are any."""
        heavy = self.scored.names(np.flatnonzero(pareto_k > HEAVY))
        facts = {"parameters": heavy, "pareto_k": float(pareto_k.max()), "outcome": outcome}
        return (Finding(verdict, "heavy tails", facts),) if heavy else ()

    @cached_property
    def pareto_k(self) -> Floats:
        """Of each coordinate's scores: from the test if that has run, else from a light pass."""
        if "test" in vars(self):
            return self.test.pareto_k
        landmarked = self.sound.require()
        return pareto_k_alone(landmarked.sample, landmarked.moments, landmarked.typical.scores)
