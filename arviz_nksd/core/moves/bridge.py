"""The ratio of two masses, from moves between them.

Bennett (1976), "Efficient estimation of free energy differences from Monte Carlo data". The ratio
is the one at which the flows that Barker's rule accepts are equal in both directions.
"""

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit

from arviz_nksd.core.draws.segments import even_edges
from arviz_nksd.core.moves.record import Interval
from arviz_nksd.runtime.types import Floats

FAR = 1e4
"""A log ratio beyond this is as good as infinite."""
BATCHES = 16
"""For the standard error. More would steady it, and leave the batches more dependent."""
LEAST_OVERLAP = 5.0
"""Accepted moves, below which the standard error cannot be believed."""


def log_mass_ratio(forward: Floats, backward: Floats) -> Interval:
    """Estimate log(mass B / mass A).

    `forward` holds the log Metropolis ratios of moves from draws of A to B, and `backward` those
    of the inverse moves from draws of B, each in the order of the draws.
    """
    forward, backward = (
        np.clip(np.nan_to_num(r, nan=-FAR), -FAR, FAR) for r in (forward, backward)
    )
    sizes = np.log(len(backward) / len(forward))

    def imbalance(ratio: float) -> float:
        there, back = log_expit(forward - ratio + sizes), log_expit(backward + ratio - sizes)
        return float(np.logaddexp.reduce(there) - np.logaddexp.reduce(back))

    ratio = optimize.brentq(imbalance, -2 * FAR, 2 * FAR)
    flows = expit(forward - ratio + sizes), expit(backward + ratio - sizes)
    if flows[0].sum() < LEAST_OVERLAP:
        # Jensen's inequality still gives limits.
        low, high = float(forward.mean()), -float(backward.mean())
        return Interval(ratio, min(low, ratio - 1), max(high, ratio + 1))
    error = float(np.sqrt(sum(map(_relative_variance, flows))))
    return Interval(ratio, ratio - 3 * error, ratio + 3 * error)


def _relative_variance(flow: Floats) -> float:
    """Of the mean: by batches, and never less than for independent terms."""
    edges = even_edges(len(flow), min(BATCHES, len(flow)))
    batches = np.add.reduceat(flow, edges[:-1]) / np.diff(edges)
    return float(max(batches.var(ddof=1) / len(batches), flow.var() / len(flow)) / flow.mean() ** 2)
