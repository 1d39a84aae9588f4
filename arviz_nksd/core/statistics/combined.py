"""The combined test: a list of statistics on shared block signs, for each chain and pooled.

Statistics are joined by their smallest p-value, recalibrated on the same replicates: Westfall and
Young (1993), "Resampling-Based Multiple Testing".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.bootstrap.wild import Plan, exceedance, neg_log_p
from arviz_nksd.core.draws.sweep import SegmentSums, sweep
from arviz_nksd.core.draws.tails import ScoreTails
from arviz_nksd.core.statistics import covariance
from arviz_nksd.core.statistics.interface import Alarm, Bootstrap, KnownNull, Resampling, Statistic
from arviz_nksd.core.statistics.kernel import KernelStatistic
from arviz_nksd.core.statistics.marginal import MarginalStatistic
from arviz_nksd.core.stein.landmarks import LandmarkedSample
from arviz_nksd.runtime.arrays import Floats


@dataclass(frozen=True)
class CombinedTest:
    """Results with one row for each chain and a last one for the pooled draws."""

    plan: Plan
    bootstraps: list[Bootstrap]
    by_statistic: Floats
    """Each statistic's observed value on the scale of -log p, shaped (row, statistic)."""
    evidence: Floats
    """The combined statistic on the same scale, shaped (row, 1 + replicate)."""
    pareto_k: Floats
    """The Pareto k of each coordinate's scores."""
    elsewhere: Floats | float = 0.0
    """The largest evidence in tests of other rows, with which this test shares its level."""

    @cached_property
    def strongest(self) -> Floats:
        """The largest evidence of any row that has enough blocks, for each pattern of signs."""
        here = np.max(self.evidence, axis=0, where=self.plan.testable[:, None], initial=0)
        return np.maximum(here, self.elsewhere)

    @cached_property
    def p_value(self) -> Floats:
        """The p-value of each row; NaN if it has too few blocks."""
        values = [exceedance(values[0], values) for values in self.evidence]
        return np.where(self.plan.testable, values, np.nan)

    @cached_property
    def p_adjusted(self) -> Floats:
        """The p-value of each row, adjusted for testing all rows."""
        values = exceedance(self.evidence[:, 0], self.strongest)
        return np.where(self.plan.testable, values, np.nan)

    def critical_value(self, alpha: float) -> float:
        """Give the `evidence` beyond which a row's adjusted p-value is at most `alpha`."""
        return float(np.sort(self.strongest[1:])[-int(alpha * self.evidence.shape[1])])

    def alarms(self, row: int, alpha: float) -> dict[str, Alarm]:
        """Hear the statistics that reject a failing row, by name and the strongest first.

        Those are the strongest, and any other that would reject with its share of `alpha`.
        """
        each = self.by_statistic[row]
        level = min(-math.log(alpha / self.by_statistic.size), each.max())
        fired = [self.bootstraps[i] for i in np.argsort(-each, kind="stable") if each[i] >= level]
        return {test.name: test.alarm(self.plan.blocks.rows[row]) for test in fired}

    def alarms_without_blocks(self, row: int, alpha: float) -> dict[str, Alarm]:
        """Hear the statistics that need no blocks, for a row that has too few.

        Each gets the share of `alpha` that Bonferroni's rule would give it.
        """
        level = -math.log(alpha / self.by_statistic.size)
        tests = [test for test in self.bootstraps if isinstance(test, KnownNull)]
        blocks = self.plan.blocks.rows[row]
        return {t.name: t.alarm(blocks) for t in tests if (t.neg_log_p(blocks) or 0) >= level}


def combined_test(
    landmarked: LandmarkedSample | None, plan: Plan, statistics: Sequence[Statistic]
) -> CombinedTest:
    """Sum all statistics in one pass over the sample, if they need one, and test every row."""
    sums = [SegmentSums(s.summer, plan.blocks.edges) if s.summer else None for s in statistics]
    pareto_k: Floats = np.empty(0)
    if landmarked is not None:
        tails = ScoreTails(landmarked.moments, landmarked.typical.scores)
        sweep(landmarked.sample, tails.collector, *(part.collector for part in sums if part))
        pareto_k = tails.pareto_k()
    resampling = Resampling(plan.blocks, plan.signs, pareto_k)
    bootstraps = [
        bootstrap
        for statistic, part in zip(statistics, sums, strict=True)
        for bootstrap in statistic.bootstraps(part.totals if part else np.empty(0), resampling)
    ]

    del sums  # They take as much memory as all that follows.
    by_statistic, evidence = list[Floats](), list[Floats]()
    for row in plan.blocks.rows:
        if evidence and row == plan.blocks.rows[0]:  # The pooled draws of one chain are that chain.
            by_statistic.append(by_statistic[0])
            evidence.append(evidence[0])
            continue
        each = np.array([neg_log_p(b.replicates(row)) + math.log(b.share) for b in bootstraps])
        each = each if bootstraps else np.zeros((1, len(plan.signs)))
        by_statistic.append(each[:, 0].copy())
        evidence.append(neg_log_p(each.max(axis=0)))
    return CombinedTest(plan, bootstraps, np.array(by_statistic), np.array(evidence), pareto_k)


def score_statistics(
    landmarked: LandmarkedSample, blocks: Blocks
) -> tuple[list[Statistic], KernelStatistic]:
    """Set up the statistics that suit a sample. Also give the one that is reported as the KSD."""
    kernel, moments = KernelStatistic(landmarked), landmarked.moments
    statistics: list[Statistic] = [MarginalStatistic(moments), kernel]
    if landmarked.sample.shape[2] >= covariance.LEAST_DIMENSIONS:
        statistics.append(covariance.CovarianceStatistic(covariance.product_sums(moments, blocks)))
    return statistics, kernel
