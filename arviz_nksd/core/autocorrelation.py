"""Long-run variances from sums over consecutive draws."""

import numpy as np

from arviz_nksd.core.jit import jit
from arviz_nksd.core.types import Floats, Ints


@jit
def long_run_variances(series: Floats, sizes: Ints) -> Floats:
    """Estimate lim n Var(mean) for each row of sums, whose terms cover `sizes` draws each.

    Uses the initial monotone sequence of Geyer (1992), "Practical Markov Chain Monte Carlo".
    """
    count, total = len(sizes), sizes.sum()
    variances = np.empty(len(series))
    for row in range(len(series)):
        centred = series[row] - series[row].sum() / total * sizes
        variance, previous = -np.dot(centred, centred), np.inf
        for lag in range(0, count - 1, 2):
            pair = np.dot(centred[lag:], centred[: count - lag])
            pair += np.dot(centred[lag + 1 :], centred[: count - lag - 1])
            if not pair > 0:
                break
            previous = min(pair, previous)
            variance += 2 * previous
        variances[row] = max(variance, 0.0) / total
    return variances
