"""Stein features of single coordinates: f(z) s + f'(z), whose mean is zero for correct draws.

A kernel spreads its power over every direction. These find one wrong parameter among many.
"""

from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.bootstrap.studentised import Studentised
from arviz_nksd.core.draws.moments import Halves, Moments
from arviz_nksd.core.draws.sample import Piece
from arviz_nksd.core.draws.tails import HEAVY_K
from arviz_nksd.core.statistics.interface import Alarm, Bootstrap, Resampling
from arviz_nksd.core.stein.tiles import exp_of_negative
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit

FEATURES = ("location", "scale", "shape")
LOCATION, SCALE, SHAPE = range(len(FEATURES))
"""These are the features for which f(z) is 1, z and z exp(-z^2)."""
SUMMED = (SCALE, SHAPE)
"""Many small errors of these kinds tend to have one sign, so their sums are tested too."""
OUT_OF_REACH = 2.0
"""A chain whose mean z is beyond this, as in another mode, has no shape feature there. Only its
rare draws would reach the bump of exp(-z^2), and so skewed a sum raises false alarms."""


@jit
def add_features(
    draws: Floats, scores: Floats, mean: Floats, scale: Floats, labels: Ints, out: Floats
) -> None:
    """Add each draw's features to ``out[label]``, shaped (feature, dim)."""
    for i in range(len(draws)):
        sums = out[labels[i]]
        draw = draws[i]
        score = scores[i]
        for j in range(len(mean)):
            z = (draw[j] - mean[j]) / scale[j]
            s = score[j] * scale[j]
            sums[LOCATION, j] += s
            sums[SCALE, j] += z * s + 1.0
            sums[SHAPE, j] += (z * s + 1.0 - 2.0 * z * z) * exp_of_negative(-z * z)


@dataclass(frozen=True)
class MarginalSums:
    """Sums the features, standardising each half of the draws by the other half's moments.

    Standardising draws by their own moments biases each feature a little, and over hundreds of
    coordinates those biases add up to a false alarm.
    """

    halves: Halves

    @property
    def work(self) -> int:
        """Rough cost of one draw, in multiply-adds."""
        return 100 * self.halves.means.shape[1]

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, feature, dim)."""
        split, means, scales = self.halves
        out = np.zeros((labels[-1] + 1, len(FEATURES), piece.draws.shape[1]))
        cut = max(split - piece.start, 0)
        for half, rows in enumerate([slice(cut), slice(cut, None)]):
            other = 1 - half
            add_features(
                piece.draws[rows],
                piece.scores[rows],
                means[other],
                scales[other],
                labels[rows],
                out,
            )
        return out


class MarginalStatistic:
    """The largest studentised feature, of any coordinate or summed over all of them."""

    def __init__(self, moments: Moments) -> None:
        halves = moments.halves()
        self.summer = MarginalSums(halves)
        z = (moments.chain_means[:, None] - halves.means) / halves.scales
        self._is_far = (abs(z) > OUT_OF_REACH).any(axis=1)

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        sums[:, SHAPE][self._is_far[resampling.blocks.chain]] = 0
        return [_LargestMarginal(sums, resampling)]


class _LargestMarginal:
    """The test of the block sums. Its columns are each (feature, coordinate), and then `SUMMED`."""

    name = "marginal"
    share = 1.0

    def __init__(self, sums: Floats, resampling: Resampling) -> None:
        self._dim = sums.shape[2]
        self._signs = resampling.signs
        by_coordinate = sums.reshape(len(sums), -1)
        over_coordinates = sums.sum(axis=2)[:, SUMMED]
        is_heavy = resampling.pareto_k > HEAVY_K
        self._features = Studentised(
            np.hstack([by_coordinate, over_coordinates]),
            resampling.blocks,
            heavy=np.append(np.tile(is_heavy, len(FEATURES)), [is_heavy.any()] * len(SUMMED)),
        )

    def replicates(self, row: slice) -> Floats:
        return self._features.largest(row, self._signs)

    def alarm(self, row: slice) -> Alarm:
        largest = int(self._features.observed(row).argmax())
        first_summed = len(FEATURES) * self._dim
        if largest >= first_summed:
            return Alarm(FEATURES[SUMMED[largest - first_summed]])
        feature, coordinate = divmod(largest, self._dim)
        return Alarm(FEATURES[feature], coordinates=(coordinate,))
