"""The prior's share in the precision of an effect's elements, which tells what form suits it."""

import numpy as np

from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.runtime.arrays import Floats

PRIOR_LED = 0.5
"""An effect should be non-centred if its prior has a larger mean share of the precision."""
NECK = 0.9
"""A funnel's trouble is in its neck, so a centred element's share is taken at this quantile."""
LEAST_DEPTH = 0.25
"""A funnel needs this much variance in the log sds, summed over the elements that they lead."""


def prior_shares(scores_of_data: Floats, sds: Floats) -> Floats:
    """Give the shares of a prior with these `sds`. All arrays are shaped (draw, element).

    The square of the score, less that of the prior, estimates the precision that the data add.
    """
    return 1 / (1 + typical_square(scores_of_data) * sds**2)


def shares_in_the_neck(shares: Floats) -> Floats:
    """Give each element's share where its prior is narrow."""
    return np.asarray(np.quantile(shares, NECK, axis=0))


def leads_in_the_neck(shares: Floats) -> bool:
    """Tell whether a prior says more than the data where it is narrow."""
    return bool(shares_in_the_neck(shares).mean() > PRIOR_LED)


def depths(shares: Floats, log_sds: Floats) -> Floats:
    """Give the variance that a prior's log sd passes on to that of each element's posterior."""
    return np.asarray(np.nan_to_num(shares.mean(axis=0) ** 2 * log_sds.var(axis=0)))
