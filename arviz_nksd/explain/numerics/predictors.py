"""The predictor that a coefficient multiplies, read from how the observations' parameters move."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LINKS = (np.positive, np.log, special.logit, special.ndtri)
"""The identity, and the log, logit and probit links."""
STEP = 10.0
"""A coefficient moves by this many conditional sds, which is well clear of rounding."""


def find_predictors(
    parameters: Callable[[Floats], Sequence[Floats]],
    pair: Floats,
    columns: Ints,
    sds: Floats,
    is_log: Bools,
    tolerance: float,
) -> dict[int, Floats]:
    """Give the predictor of each of the `columns` that has one.

    A coefficient has a predictor if, under some link, a parameter of the observations is linear in
    it, with the same slopes at both of a `pair` of points. `sds` and `is_log` are of those columns.
    """
    points = np.repeat(pair[:, None], 1 + len(columns), axis=1)
    steps = np.where(is_log, np.minimum(STEP * sds, 1), STEP * sds) * [[1], [-1]]
    points[:, 1 + np.arange(len(columns)), columns] += steps
    # A positive coefficient multiplies its predictor on its own scale.
    changes = np.where(is_log, np.exp(pair[:, columns]) * np.expm1(steps), steps)
    predictors: dict[int, Floats] = {}
    given = parameters(np.concatenate(points))
    # The two shapes of a beta distribution have the odds of its mean as their ratio.
    ratios = [a / b for a, b in pairwise(given) if a.shape == b.shape]
    for values in (*given, *ratios):
        for link in LINKS:
            linked = link(values.reshape(2, 1 + len(columns), -1))
            first, second = (linked[:, 1:] - linked[:, :1]) / changes[:, :, None]
            size = np.median(abs(first), axis=1, keepdims=True) + abs(first)
            is_linear = (abs(first - second) <= tolerance * size).all(axis=1)
            for at in np.flatnonzero(is_linear & first.any(axis=1)):
                predictors.setdefault(int(columns[at]), first[at])
    return predictors
