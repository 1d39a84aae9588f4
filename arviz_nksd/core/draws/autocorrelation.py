"""Long-run variances from sums over consecutive draws."""

import numpy as np

from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit

_COLUMNS = 64
"""Series are taken this many at a time, so that their sums stay in cache and vectorise."""


def autocorrelation_times(series: Floats, sizes: Ints, variances: Floats) -> Floats:
    """Give each column's autocorrelation time: the draws that are worth one independent draw.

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
    totals = -np.einsum("ij,ij->j", centred, centred)
    for left in range(0, len(totals), _COLUMNS):
        part = np.ascontiguousarray(centred[:, left : left + _COLUMNS])
        pair = np.empty(part.shape[1])
        least = np.full(part.shape[1], np.inf)
        _add_pairs(part, pair, least, totals[left : left + _COLUMNS])
    return np.maximum(totals, 0.0) / sizes.sum()


@jit
def _add_pairs(centred: Floats, pair: Floats, least: Floats, totals: Floats) -> None:
    """Add Geyer's sequence of autocovariances, twice over, to each column's total.

    Each term is the sum at two adjacent lags, capped by the `least` term so far, and zero once one
    was not positive. `pair` is working space.
    """
    count, width = centred.shape
    for lag in range(0, count - 1, 2):
        for j in range(width):
            pair[j] = centred[count - 1, j] * centred[count - 1 - lag, j]
        for i in range(count - lag - 1):
            for j in range(width):
                pair[j] += centred[i, j] * (centred[i + lag, j] + centred[i + lag + 1, j])
        positive = False
        for j in range(width):
            if not pair[j] >= least[j]:  # This is true of NaN too.
                least[j] = pair[j] if pair[j] > 0 else 0.0
            totals[j] += 2 * least[j]
            positive |= least[j] > 0
        if not positive:
            return
