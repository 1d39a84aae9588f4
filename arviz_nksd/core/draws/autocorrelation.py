"""Long-run variances from sums over consecutive draws."""

import numpy as np

from arviz_nksd.runtime.jit import jit
from arviz_nksd.runtime.types import Floats, Ints

_COLUMNS = 64
"""Series are taken this many at a time, so that their sums stay in cache and vectorise."""


def autocorrelation_times(series: Floats, sizes: Ints, variances: Floats) -> Floats:
    """Give the draws that are worth one independent draw, for each column of sums.

    `variances` are those of single draws. A constant has a time of 1.
    """
    with np.errstate(all="ignore"):
        times = long_run_variances(series, sizes) / variances
    return np.where((variances > 0) & np.isfinite(times), np.minimum(times, sizes.sum()), 1.0)


def long_run_variances(series: Floats, sizes: Ints) -> Floats:
    """Estimate lim n Var(mean) for each column of sums, whose terms cover `sizes` draws each.

    Uses the initial monotone sequence of Geyer (1992), "Practical Markov Chain Monte Carlo".
    """
    centred = series - np.outer(sizes / sizes.sum(), series.sum(axis=0))
    return _geyer(centred) / sizes.sum()


@jit
def _geyer(centred: Floats) -> Floats:
    count, width = centred.shape
    totals = np.zeros(width)
    for left in range(0, width, _COLUMNS):
        part, total = centred[:, left : left + _COLUMNS].copy(), totals[left : left + _COLUMNS]
        total -= (part * part).sum(axis=0)
        previous = np.full(len(total), np.inf)
        for lag in range(0, count - 1, 2):
            pair = part[count - 1] * part[count - 1 - lag]
            for i in range(count - lag - 1):
                for j in range(len(total)):
                    pair[j] += part[i, j] * (part[i + lag, j] + part[i + lag + 1, j])
            previous = np.where(pair > 0, np.minimum(pair, previous), 0.0)
            if not previous.any():
                break
            total += 2 * previous
    return np.maximum(totals, 0.0)
