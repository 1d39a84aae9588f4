"""Pairs of scales of which a density sees only a sum of powers, such as a sum of variances.

If it depends on a**p + c * b**p alone, its derivatives in log a and log b have the ratio
(a / b)**p / c. So the log of that ratio is a straight line in log(a / b), whose slope is p.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.runtime.arrays import Floats, Ints

POWERS = (2, 1, -1)
"""Variances add, whether the model has sds, variances or precisions."""
TOLERANCE = 1e-3
"""The log of the ratio may stray this far from its line, as it does for draws with six digits."""
LEAST_AGREEMENT = 0.9
"""The two derivatives have one sign at this share of the points. It is not all, for rounding."""
LEAST_LOG_SD = 0.3
"""If log(a / b) has a smaller sd, the priors tell the two apart."""


class SumOfScales(NamedTuple):
    """The columns of two logarithms, of whose values only a**power + weight * b**power is seen."""

    first: int
    second: int
    power: int
    weight: float


def find_sums(x: Floats, gradient: Floats, columns: Ints) -> Iterator[SumOfScales]:
    """Try each pair of some columns, which may hold the logarithms of scales."""
    is_positive = gradient[:, columns] > 0
    agreement = (is_positive[:, :, None] == is_positive[:, None, :]).mean(axis=0)
    for i, j in combinations(range(len(columns)), 2):
        if agreement[i, j] < LEAST_AGREEMENT:
            continue
        first = int(columns[i])
        second = int(columns[j])
        gaps = x[:, first] - x[:, second]
        log_ratios = np.log(abs(gradient[:, first] / gradient[:, second]))
        if _robust_sd(gaps) < LEAST_LOG_SD:
            continue
        for power in POWERS:
            log_weights = np.nan_to_num(power * gaps - log_ratios, nan=np.inf)
            if _robust_sd(log_weights) < TOLERANCE:
                yield SumOfScales(first, second, power, float(np.exp(np.median(log_weights))))


def _robust_sd(values: Floats) -> float:
    return float(np.sqrt(typical_square(values - np.median(values))))


def with_effect_summed_out(
    gradient_at: Callable[[Floats], Floats], points: Floats, effect: Ints
) -> Floats | None:
    """Give the gradient of the density that is left once an effect is integrated out.

    That is the gradient's mean over the effect. If the elements are independent normals given the
    rest, the gradient is a sum of quadratics in them, and so two points give its mean exactly.
    The result is None unless they are such normals, and all have one variance.
    """
    first = points[:1]
    step = points[:, effect].std(axis=0) * np.resize([1, -1], len(effect))
    of_elements = _precisions(gradient_at, first, effect, step)[1][0]
    if not np.allclose(of_elements, of_elements[0], rtol=TOLERANCE, atol=0):
        return None

    scores, precisions = _precisions(gradient_at, points, effect, step)
    sides = np.array([points, points])
    sides[:, :, effect] += scores / precisions + np.array([-1, 1])[:, None, None] / precisions**0.5
    return np.mean(np.split(gradient_at(np.concatenate(sides)), 2), axis=0)


def _precisions(
    gradient_at: Callable[[Floats], Floats], points: Floats, effect: Ints, step: Floats
) -> tuple[Floats, Floats]:
    """Give the scores of an effect, and how fast they fall along a step."""
    moved = points.copy()
    moved[:, effect] += step
    here, there = np.split(gradient_at(np.vstack([points, moved]))[:, effect], 2)
    return here, (here - there) / step
