"""The statistics that `summary` combines. A new one is listed here."""

from typing import NamedTuple

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.statistics.covariance import CovarianceStatistic
from arviz_nksd.core.statistics.interface import Statistic
from arviz_nksd.core.statistics.kernel import KernelStatistic
from arviz_nksd.core.statistics.marginal import MarginalStatistic
from arviz_nksd.core.statistics.sketch import SketchedCovariance
from arviz_nksd.core.stein.frame import LandmarkedSample


class ScoreStatistics(NamedTuple):
    """The statistics of the scores."""

    all: list[Statistic]
    kernel: KernelStatistic
    """The one among them whose value is reported."""


def score_statistics(landmarked: LandmarkedSample, blocks: Blocks) -> ScoreStatistics:
    """Set up the statistics that suit a sample."""
    kernel = KernelStatistic(landmarked)
    statistics: list[Statistic] = [MarginalStatistic(landmarked.moments), kernel]
    if CovarianceStatistic.suits(landmarked.sample.shape[2], blocks):
        statistics.append(CovarianceStatistic(landmarked.moments))
    elif SketchedCovariance.suits(landmarked.sample.shape[2], blocks):
        statistics.append(SketchedCovariance(landmarked.moments, blocks))
    return ScoreStatistics(statistics, kernel)
