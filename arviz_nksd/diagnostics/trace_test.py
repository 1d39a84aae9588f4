"""The combined test of a trace, up to its p-values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.moves import require_search
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.bootstrap.blocks import chain_times
from arviz_nksd.core.bootstrap.dependence import allow_for_dependence
from arviz_nksd.core.bootstrap.wild import Plan, make_rng, plan_test, replicates_for
from arviz_nksd.core.draws.moments import Product
from arviz_nksd.core.draws.tails import HEAVY, TOO_HEAVY, pareto_k_alone
from arviz_nksd.core.estimates.regression import regression_products
from arviz_nksd.core.funnels.necks import straightened
from arviz_nksd.core.statistics.combined import CombinedTest, combined_test, score_statistics
from arviz_nksd.core.statistics.kernel import KernelStatistic
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.diagnostics.health import LARGEST_VALUE, model_defects, sound_chains, why_untestable
from arviz_nksd.diagnostics.move_tests import MoveTests
from arviz_nksd.reporting.findings import POOLED, Finding, Verdict
from arviz_nksd.runtime.arrays import Floats, Seed
from arviz_nksd.runtime.errors import MAX_LANDMARKS, MAX_REPLICATES, require_between, require_count
from arviz_nksd.runtime.threads import serial_blas

CHEAP_DIMENSIONS = 32
"""Up to this many, the first pass also serves the regression. That saves a failing trace one pass,
and beyond it would slow a passing one."""


@dataclass(frozen=True)
class Settings:
    """The test's own options, checked before any work starts."""

    alpha: float
    n_bootstrap: int | None = None
    landmarks: int | None = None
    search: int = 0

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 20 / MAX_REPLICATES, 1)
        require_search(self.search)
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


class Outcome(NamedTuple):
    """A combined test, and the statistic whose value is reported if there were scores for it."""

    test: CombinedTest
    kernel: KernelStatistic | None

    @property
    def too_heavy(self) -> bool:
        """Whether the scores' tails keep the test from passing anything."""
        return bool(self.test.pareto_k.max(initial=0) > TOO_HEAVY)


class TraceTest:
    """A trace under test. Each further step is taken when its result is first asked for.

    A row counts among all chains, and an index among the sound ones. For both, -1 is the pooled
    draws.
    """

    def __init__(self, scored: ScoredTrace, settings: Settings, random_seed: Seed) -> None:
        self.scored, self.settings, self.rng = scored, settings, make_rng(random_seed)
        self.labels = [*scored.chain_names, POOLED]
        self.untestable: tuple[Finding, ...] = ()
        self.screened = screened = scored if len(scored.columns) else scored.held_as_draws()
        with serial_blas:
            self.sound = sound_chains(
                screened, self.rng, settings.landmarks, self._spare_products()
            )
        if self.any_sound:
            self.untestable = why_untestable(screened, self.sound.require().moments)
            if scored.model is None and scored.moves is None:
                self.untestable = model_defects(scored) or self.untestable

    def _spare_products(self) -> tuple[Product, ...]:
        """Ask for the regression's matrices where they cost next to nothing."""
        sample = self.screened.sample
        return regression_products(sample) if sample.shape[2] <= CHEAP_DIMENSIONS else ()

    @property
    def any_sound(self) -> bool:
        """Whether there is a chain to test."""
        return bool(len(self.sound.positions))

    @cached_property
    def by_moves(self) -> MoveTests:
        """The tests by moves."""
        return MoveTests(self.scored, self.sound, self.settings.search)

    @cached_property
    def with_scores(self) -> ScoredTrace:
        """The coordinates that their scores test: all but those that moves test instead."""
        moved = self.scored.owned_by(self.by_moves.variables)
        if not moved.any():
            return self.scored
        return replace(self.scored, selection=self.scored.columns[~moved])

    @cached_property
    @serial_blas
    def _landmarked(self) -> LandmarkedSample | None:
        """The sound chains of `with_scores`; None if it has no coordinate."""
        if not len(self.with_scores.columns):
            return None
        if self.with_scores is self.scored:
            return self.sound.require()
        sample = self.with_scores.sample.chains(self.sound.positions)
        return diagnostic_landmarks(sample, self.settings.landmarks, self.rng)

    @cached_property
    def plan(self) -> Plan:
        """The blocks and signs for the draws as they are."""
        return self._plan_for(self._landmarked)

    def _plan_for(self, landmarked: LandmarkedSample | None) -> Plan:
        times = [] if landmarked is None else [landmarked.moments.feature_times]
        if (sites := self.by_moves.sites) is not None:
            times.append(sites.moments.draw_times)
        slowest = np.array([chain_times(own) for own in times]).max(axis=0)
        alpha, replicates = self.settings.alpha, self.settings.replicates
        plan = plan_test(self.scored.trace.length, slowest, alpha, replicates, self.rng)
        return allow_for_dependence(plan, self.sound.require().moments)

    @cached_property
    @serial_blas
    def outcome(self) -> Outcome:
        """The combined test. If a funnel makes the scores too heavy, it is taken out first."""
        outcome = self._run(self._landmarked, self.plan)
        if self._landmarked is None or not outcome.too_heavy:
            return outcome
        if (sample := straightened(self._landmarked.sample)) is None:
            return outcome
        landmarked = diagnostic_landmarks(sample, self.settings.landmarks, self.rng)
        if not (landmarked.moments.score_range.magnitude < LARGEST_VALUE).all():
            return outcome
        second = self._run(landmarked, self._plan_for(landmarked))
        return outcome if second.too_heavy else second

    def _run(self, landmarked: LandmarkedSample | None, plan: Plan) -> Outcome:
        statistics, kernel = (
            ([], None) if landmarked is None else score_statistics(landmarked, plan.blocks)
        )
        return Outcome(
            combined_test(landmarked, plan, [*statistics, *self.by_moves.statistics]), kernel
        )

    @property
    def test(self) -> CombinedTest:
        """The combined test of the sound chains."""
        return self.outcome.test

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
        if self.outcome.too_heavy:
            unproven = adjusted > self.settings.alpha
            own[unproven] = adjusted[unproven] = np.nan
        return PValues(own, adjusted)

    @property
    def mismatched(self) -> bool:
        """Whether the test rejects any row."""
        return bool((self.p_values.adjusted <= self.settings.alpha).any())

    def no_p_values(self) -> tuple[Finding, ...]:
        """Find why no p-value for the pooled draws can be trusted; empty if one can."""
        return self.untestable or (() if self.plan.testable[-1] else (too_few(self.plan, -1),))

    def heavy_tails(self, pareto_k: Floats, verdict: Verdict, outcome: str) -> tuple[Finding, ...]:
        """Name the coordinates whose scores are heavy-tailed, if there are any."""
        heavy = self.with_scores.names(np.flatnonzero(pareto_k > HEAVY))
        facts = {
            "parameters": heavy,
            "pareto_k": float(pareto_k.max(initial=0)),
            "outcome": outcome,
        }
        return (Finding(verdict, "heavy tails", facts),) if heavy else ()

    @cached_property
    def pareto_k(self) -> Floats:
        """Of the scores as they are, by a pass of its own if any may be heavy-tailed."""
        if (landmarked := self._landmarked) is None:
            return np.empty(0)
        return pareto_k_alone(landmarked.sample, landmarked.moments, landmarked.typical.scores)


def too_few(plan: Plan, index: int) -> Finding:
    """Explain why a row has too few blocks."""
    blocks = plan.blocks
    row = blocks.rows[index]
    facts = {
        "length": int(blocks.sizes[row].sum()),
        "time": float(blocks.times[blocks.chain[row]].max()),
        "blocks": int(blocks.row_counts[index]),
        "needed": plan.needed,
    }
    return Finding("inconclusive", "too few effective draws", facts)
