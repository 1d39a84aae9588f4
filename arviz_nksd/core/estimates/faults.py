"""Faults that leave every mean and sd right: a correlation, a skew or a tail.

These name what a test has already rejected, so their levels only weigh a wrong name against none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from arviz_nksd.core.draws.segments import even_edges
from arviz_nksd.runtime.types import Floats

LEVEL = 0.01
BATCHES = 32
"""For standard errors. More would steady them, and leave the batches more dependent."""


class WrongCorrelation(NamedTuple):
    """A pair of coordinates, and its correlation."""

    first: int
    second: int
    in_draws: float
    in_posterior: float

    @property
    def size(self) -> float:
        """On the scale of `error_size`."""
        return float(abs(_fisher(np.array(self.in_draws)) - _fisher(np.array(self.in_posterior))))


class WrongShape(NamedTuple):
    """How the draws of a coordinate differ from the posterior."""

    kind: str
    coordinate: int | None
    """None if no one coordinate shows it, but all together do."""
    strength: float
    """In standard errors."""


def wrong_correlation(x: Floats, posterior: Floats, effective: float) -> WrongCorrelation | None:
    """Find the pair whose correlation in the rows `x` is furthest from that in `posterior`.

    `effective` counts the independent draws whose noise equals that of the difference.
    """
    if x.shape[1] < 2:
        return None
    with np.errstate(all="ignore"):
        own = np.asarray(np.corrcoef(x.T))
    gaps = np.triu(np.nan_to_num(abs(_fisher(own) - _fisher(posterior))), k=1)
    first, second = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
    if gaps[first, second] * effective**0.5 < -ndtri(LEVEL / gaps.size):
        return None
    return WrongCorrelation(
        first, second, float(own[first, second]), float(posterior[first, second])
    )


def _fisher(correlation: Floats) -> Floats:
    return np.arctanh(np.clip(correlation, -1 + 1e-9, 1 - 1e-9))


def wrong_shape(x: Floats, marginal_scores: Floats) -> WrongShape | None:
    """Find the clearest difference in skew or tails, by Stein features of the rows `x`."""
    if len(x) < 2 * BATCHES:
        return None
    sd = x.std(axis=0)
    z, s = (x - x.mean(axis=0)) / np.where(sd > 0, sd, 1), marginal_scores * sd
    features = {
        ("heavier tails", "lighter tails"): (z * s + 1 - 2 * z * z) * np.exp(-z * z),
        ("right skew", "left skew"): (s - z) * np.exp(-z * z / 2),
    }
    single, joint = [], []
    for (if_positive, if_negative), values in features.items():
        batches = np.add.reduceat(values, even_edges(len(x), BATCHES)[:-1])
        batches = np.column_stack([batches, batches.sum(axis=1)])
        t = batches.mean(axis=0) / (batches.std(axis=0, ddof=1) + 1e-300) * BATCHES**0.5
        largest = int(abs(t[:-1]).argmax())
        kinds = np.where(t > 0, if_positive, if_negative).tolist()
        single.append(WrongShape(kinds[largest], largest, abs(t[largest])))
        joint.append(WrongShape(kinds[-1], None, abs(t[-1])))
    for found, tests in ((single, 4 * x.shape[1]), (joint, 4)):
        best = max(found, key=lambda shape: shape.strength)
        if best.strength > -stdtrit(BATCHES - 1, LEVEL / tests):
            return best
    return None
