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
from arviz_nksd.core.bootstrap.wild import BootstrapPlan, exceedance, neg_log_p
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

    plan: BootstrapPlan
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
        """Give the alarms of the statistics that reject a failing row, the strongest first.

        Those are the strongest, and any other that would reject with its share of `alpha`.
        """
        observed = self.by_statistic[row]
        level = min(-math.log(alpha / self.by_statistic.size), observed.max())
        strongest_first = np.argsort(-observed, kind="stable")
        rejecting = [self.bootstraps[i] for i in strongest_first if observed[i] >= level]
        return {test.name: test.alarm(self.plan.blocks.rows[row]) for test in rejecting}

    def alarms_without_blocks(self, row: int, alpha: float) -> dict[str, Alarm]:
        """Give the alarms of the statistics that need no blocks, for a row that has too few.

        Each gets the share of `alpha` that Bonferroni's rule would give it.
        """
        level = -math.log(alpha / self.by_statistic.size)
        tests = [test for test in self.bootstraps if isinstance(test, KnownNull)]
        blocks = self.plan.blocks.rows[row]
        rejecting = [test for test in tests if (test.neg_log_p(blocks) or 0) >= level]
        return {test.name: test.alarm(blocks) for test in rejecting}


def combined_test(
    landmarked: LandmarkedSample | None, plan: BootstrapPlan, statistics: Sequence[Statistic]
) -> CombinedTest:
    """Sum all statistics in one pass over the sample, if they need one, and test every row."""
    bootstraps, pareto_k = _sum_statistics(landmarked, plan, statistics)
    if len(plan.blocks.counts) == 1:  # The pooled draws of one chain are that chain.
        rows = 2 * [_test_row(bootstraps, plan.blocks.rows[0], len(plan.signs))]
    else:
        rows = [_test_row(bootstraps, row, len(plan.signs)) for row in plan.blocks.rows]
    by_statistic, evidence = zip(*rows, strict=True)
    return CombinedTest(plan, bootstraps, np.array(by_statistic), np.array(evidence), pareto_k)


def _sum_statistics(
    landmarked: LandmarkedSample | None, plan: BootstrapPlan, statistics: Sequence[Statistic]
) -> tuple[list[Bootstrap], Floats]:
    """Give the statistics' tests, and the Pareto k of each coordinate's scores.

    The raw sums take as much memory as all that follows, and are freed on return.
    """
    sums = [SegmentSums(s.summer, plan.blocks.edges) if s.summer else None for s in statistics]
    pareto_k: Floats = np.empty(0)
    if landmarked is not None:
        tails = ScoreTails(landmarked.moments, landmarked.typical.scores)
        sweep(landmarked.sample, tails.collector, *(part.collector for part in sums if part))
        pareto_k = tails.pareto_k()
    resampling = Resampling(plan.blocks, plan.signs, pareto_k)
    bootstraps = []
    for statistic, part in zip(statistics, sums, strict=True):
        totals = part.totals if part else np.empty(0)
        bootstraps += statistic.bootstraps(totals, resampling)
    return bootstraps, pareto_k


def _test_row(bootstraps: list[Bootstrap], row: slice, patterns: int) -> tuple[Floats, Floats]:
    """Give each statistic's observed -log p, and the combined one for each pattern of signs."""
    if bootstraps:
        evidence = np.array([neg_log_p(b.replicates(row)) + math.log(b.share) for b in bootstraps])
    else:
        evidence = np.zeros((1, patterns))
    return evidence[:, 0].copy(), neg_log_p(evidence.max(axis=0))


def score_statistics(
    landmarked: LandmarkedSample, blocks: Blocks
) -> tuple[list[Statistic], KernelStatistic]:
    """Set up the statistics that suit a sample. Also give the one that is reported as the KSD."""
    kernel = KernelStatistic(landmarked)
    moments = landmarked.moments
    statistics: list[Statistic] = [MarginalStatistic(moments), kernel]
    if landmarked.sample.shape[2] >= covariance.LEAST_DIMENSIONS:
        statistics.append(covariance.CovarianceStatistic(covariance.product_sums(moments, blocks)))
    return statistics, kernel
