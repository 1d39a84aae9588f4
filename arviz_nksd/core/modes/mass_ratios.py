"""The ratio of two masses, from moves between them: Bennett's acceptance ratio.

It is the ratio at which Barker's rule accepts as many moves in one direction as in the other:
Bennett (1976), "Efficient estimation of free energy differences from Monte Carlo data".
"""

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit

from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Floats

LARGEST_LOG_RATIO = 1e4
"""A log ratio beyond this is as good as infinite."""
BATCHES = 16
"""The batches behind a standard error. More would steady it, but be less independent."""
LEAST_OVERLAP = 5.0
"""The fewest accepted moves between two modes from which the standard error can be believed."""


def log_mass_ratio(forward: Floats, backward: Floats) -> Interval:
    """Estimate log(mass B / mass A).

    `forward` holds the log Metropolis ratios of moves from draws of A to B, and `backward` those
    of the inverse moves from draws of B, each in the order of the draws.
    """
    far = LARGEST_LOG_RATIO
    forward = np.nan_to_num(forward, nan=-far).clip(-far, far)
    backward = np.nan_to_num(backward, nan=-far).clip(-far, far)
    log_count_ratio = np.log(len(backward) / len(forward))

    def imbalance(log_ratio: float) -> float:
        there = log_expit(forward - log_ratio + log_count_ratio)
        back = log_expit(backward + log_ratio - log_count_ratio)
        return float(np.logaddexp.reduce(there) - np.logaddexp.reduce(back))

    estimate = optimize.brentq(imbalance, -2 * far, 2 * far)
    accepted_there = expit(forward - estimate + log_count_ratio)
    accepted_back = expit(backward + estimate - log_count_ratio)
    if accepted_there.sum() < LEAST_OVERLAP:
        # Jensen's inequality still gives limits.
        low = min(float(forward.mean()), estimate - 1)
        high = max(-float(backward.mean()), estimate + 1)
        return Interval(estimate, low, high)
    variance = _relative_variance(accepted_there) + _relative_variance(accepted_back)
    return Interval.around(estimate, float(np.sqrt(variance)))


def _relative_variance(terms: Floats) -> float:
    """Give the mean's relative variance: by batches, but at least that of independent terms."""
    edges = even_edges(len(terms), min(BATCHES, len(terms)))
    batch_means = np.add.reduceat(terms, edges[:-1]) / np.diff(edges)
    by_batches = batch_means.var(ddof=1) / len(batch_means)
    if_independent = terms.var() / len(terms)
    return float(max(by_batches, if_independent) / terms.mean() ** 2)
