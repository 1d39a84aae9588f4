"""Finding a wrong correlation or a wrong shape in the draws.

These name what a test has already rejected, so their level only weighs a wrong name against none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from arviz_nksd.core.draws.columns import standardised
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.runtime.arrays import Floats

NAMING_LEVEL = 0.01
"""The level at which a wrong correlation or shape is named."""
BATCHES = 32
"""The batches behind a standard error. More would steady it, but be less independent."""


class WrongCorrelation(NamedTuple):
    """A pair of coordinates, and its correlation."""

    first: int
    second: int
    in_draws: float
    in_posterior: float

    @property
    def size(self) -> float:
        """How wrong the correlation is, on the scale of `error_size`."""
        return float(abs(_fisher(np.array(self.in_draws)) - _fisher(np.array(self.in_posterior))))


class WrongShape(NamedTuple):
    """How the draws of a coordinate differ from the posterior."""

    kind: str
    coordinate: int | None
    """The coordinate that shows it; None if no single one does, but all together do."""
    strength: float
    """The size of the difference, in standard errors."""


def wrong_correlation(x: Floats, posterior: Floats, effective: float) -> WrongCorrelation | None:
    """Find the pair whose correlation in the rows `x` is furthest from that in `posterior`.

    `effective` counts the independent draws whose noise equals that of the difference.
    """
    if x.shape[1] < 2:
        return None
    with np.errstate(all="ignore"):
        in_draws = np.asarray(np.corrcoef(x.T))
    gaps = np.triu(np.nan_to_num(abs(_fisher(in_draws) - _fisher(posterior))), k=1)
    pair = divmod(int(gaps.argmax()), len(gaps))
    if gaps[pair] * effective**0.5 < -ndtri(NAMING_LEVEL / gaps.size):
        return None
    return WrongCorrelation(*pair, float(in_draws[pair]), float(posterior[pair]))


def _fisher(correlation: Floats) -> Floats:
    return np.arctanh(np.clip(correlation, -1 + 1e-9, 1 - 1e-9))


def wrong_shape(x: Floats, marginal_scores: Floats) -> WrongShape | None:
    """Find the clearest difference in skew or tails, by Stein features of the rows `x`."""
    if len(x) < 2 * BATCHES:
        return None
    z = standardised(x)
    scores = marginal_scores * x.std(axis=0)
    features = {
        ("heavier tails", "lighter tails"): (z * scores + 1 - 2 * z * z) * np.exp(-z * z),
        ("right skew", "left skew"): (scores - z) * np.exp(-z * z / 2),
    }
    single = []
    joint = []
    for (if_positive, if_negative), values in features.items():
        batches = np.add.reduceat(values, even_edges(len(x), BATCHES)[:-1])
        # The last column is that of all coordinates together.
        batches = np.column_stack([batches, batches.sum(axis=1)])
        t_values = batches.mean(axis=0) / (batches.std(axis=0, ddof=1) + 1e-300) * BATCHES**0.5
        largest = int(abs(t_values[:-1]).argmax())
        kinds = np.where(t_values > 0, if_positive, if_negative).tolist()
        single.append(WrongShape(kinds[largest], largest, abs(t_values[largest])))
        joint.append(WrongShape(kinds[-1], None, abs(t_values[-1])))
    sides = 2 * len(features)
    for shapes, tests in ((single, sides * x.shape[1]), (joint, sides)):
        best = max(shapes, key=lambda shape: shape.strength)
        if best.strength > -stdtrit(BATCHES - 1, NAMING_LEVEL / tests):
            return best
    return None
