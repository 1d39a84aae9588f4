"""From bootstrap replicates to p-values, alone and over several statistics.

Every array holds the observed value first and its replicates after it, along the last axis.
"""

import numpy as np

from arviz_nksd.runtime.types import Floats

TAIL_SHARE = 0.02
"""The ranks that `neg_log_p` spreads out. More would steady the fit of the tail, and bend it."""
TIE = 1e-6
"""Replicates are summed in single precision, so values this close count as equal."""


def exceedance(observed: Floats | float, values: Floats) -> Floats:
    """Give (1 + replicates that reach `observed`) / (1 + replicates). Near ties count."""
    replicates = np.sort(values[1:])
    slack = TIE * (replicates[-1] - replicates[0])
    return (len(values) - np.searchsorted(replicates, observed - slack)) / len(values)


def neg_log_p(values: Floats) -> Floats:
    """Put a statistic on the scale of -log p, so that different statistics compare.

    Ranks alone would let each statistic's largest replicate tie with the observed value, and
    with many chains those ties would hide any mismatch. So the top ranks are spread out along an
    exponential tail. The observed value and the replicates are treated alike, which keeps the
    p-value of a maximum over statistics exact.
    """
    size = len(values)
    order = np.argsort(values)
    ordered = values[order]
    distinct = np.append(True, np.diff(ordered) > TIE * (ordered[-2] - ordered[0]))
    first = np.maximum.accumulate(np.where(distinct, np.arange(size), 0))
    ordered, scores = ordered[first], -np.log1p(-first / size)
    knee = size - 1 - int(TAIL_SHARE * size)
    excess = ordered[knee:] - ordered[knee]
    if excess[-1] > 0:
        scores[knee:] = scores[knee] + excess / excess[excess > 0].mean()
    result = np.empty(size)
    result[order] = scores
    return result
