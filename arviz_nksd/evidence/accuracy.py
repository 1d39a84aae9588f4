"""How far off draws can be that have divergences, but no other sign of trouble.

A divergent transition is rejected, so it biases nothing by itself. The harm lies in the part of the
posterior that the chains visit too seldom. So the bounds add up the Monte Carlo errors, and what
the draws lack of the measured mass in each neck. No further point of the model is evaluated.
"""

import numpy as np
from scipy import special

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.estimates.errors import draw_moments
from arviz_nksd.core.record import Tail
from arviz_nksd.core.statistics.unvisited_tail import ERROR_WIDENING
from arviz_nksd.evidence.health import UsableChains
from arviz_nksd.runtime.arrays import Floats, as_floats
from arviz_nksd.values import ACCURACY_LEVEL, Accuracy, Regions

MASS_ERRORS = 2 * ERROR_WIDENING
"""A neck's measured mass is raised by this many of its standard errors."""


def measure_accuracy(scored: ScoredTrace, usable: UsableChains, regions: Regions) -> Accuracy:
    """Bound the errors of the pooled draws, on the scale on which they were sampled."""
    moments = draw_moments(usable.landmarked.moments, -1)
    sd = or_one(moments.sd)
    mean_error = float((moments.mean_se / sd).max())
    sd_error = float((moments.sd_se / sd).max())
    # Each coordinate has a mean and an sd, which can each be too high or too low.
    z = -special.ndtri(ACCURACY_LEVEL / (4 * len(sd)))

    shortfalls: list[Floats] = [np.zeros(3)]
    for tail in regions.record.tails:
        draws = as_floats(scored.whole.draws[:, :, tail.column])[usable.positions]
        shortfalls.append(_shortfall(tail, draws.ravel()))
    of_mean, of_sd, of_mass = np.max(shortfalls, axis=0)
    return Accuracy(
        mean=float(z * mean_error + of_mean),
        sd=float(z * sd_error + of_sd),
        mass=float(of_mass),
        coordinates=len(sd),
    )


def _shortfall(tail: Tail, draws: Floats) -> Floats:
    """Give what the draws lack in a neck: of their mean, their relative sd, and its mass."""
    depths = np.sort(tail.side * draws)
    cuts = tail.side * tail.cuts
    shares = 1 - np.searchsorted(depths, cuts, side="right") / len(depths)
    # Where there are draws, the Monte Carlo errors already allow for the noise.
    at_most = np.minimum(tail.masses + MASS_ERRORS * tail.errors * (shares == 0), 1)
    lacking = np.maximum(at_most - shares, 0)

    # The mean of a function is the integral of its slope times the mass beyond.
    z = (cuts - depths.mean()) / depths.std()
    of_mean = lacking[:-1] @ np.diff(z)
    of_variance = lacking[:-1] @ np.diff(np.maximum(z, 0) ** 2)
    beyond = np.interp(depths[-1], cuts, at_most)
    return np.array([of_mean, np.sqrt(1 + of_variance) - 1, beyond])
