"""The errors of the draws' means and sds, measured against exact chains."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.mcmc.short_chains import CHAINS, Reference
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LARGEST_ERROR_OF_A_FIGURE = 0.05
"""A figure whose standard error from the exact chains is larger is given as a lower bound. The
others are then within 0.15 at three standard errors."""
BOUND_ERRORS = 3
"""A lower bound lies this many standard errors from its estimate. More would say less."""


def error_size(mean_error: Floats, sd_ratio: Floats) -> Floats:
    """Put both errors on one scale: the root of twice the KL divergence, for small errors."""
    with np.errstate(all="ignore"):
        return np.hypot(mean_error, 2**0.5 * np.log(sd_ratio))


class Estimates(NamedTuple):
    """The errors of the draws' means and sds, with one entry for each coordinate."""

    mean_error: Floats
    mean_error_se: Floats
    sd_ratio: Floats
    sd_ratio_se: Floats
    p_adjusted: Floats
    shape_stands_out: Bools
    """Whether the shape feature is further from zero than the location and scale features."""
    lower_bound: Bools
    """Whether the errors are only known to be at least this large."""

    @property
    def size(self) -> Floats:
        """The `error_size` of each coordinate; infinite if it could not be estimated."""
        return np.nan_to_num(error_size(self.mean_error, self.sd_ratio), nan=np.inf)

    def order(self, level: float) -> Ints:
        """Rank the coordinates, worst first: those significant at `level` by size, then by p."""
        return np.lexsort((-self.size, np.where(self.p_adjusted <= level, 0, self.p_adjusted)))


class DrawMoments(NamedTuple):
    """The draws' means and sds, with their Monte Carlo errors."""

    mean: Floats
    sd: Floats
    mean_se: Floats
    sd_se: Floats


def draw_moments(moments: Moments, index: int) -> DrawMoments:
    """Describe the chain at `index`, or with -1 the pooled draws."""
    chains = np.arange(len(moments.origin)) if index == -1 else np.array([index])
    mean = moments.chain_means[chains].mean(axis=0)
    variance = (moments.chain_variances + (moments.chain_means - mean) ** 2)[chains].mean(axis=0)
    long_run_of_mean = np.zeros(len(mean))
    long_run_of_variance = np.zeros(len(mean))
    for chain in chains:
        sums = moments.cells.x[chain]
        # But for a constant, these are the cells' sums of squares about `mean`.
        squares = moments.cells.xx[chain] - 2 * (mean - moments.origin[chain]) * sums
        long_run_of_mean += long_run_variances(sums, moments.cell_sizes)
        long_run_of_variance += long_run_variances(squares, moments.cell_sizes)
    sd = variance**0.5
    divisor = len(chains) * moments.length**0.5
    mean_se = long_run_of_mean**0.5 / divisor
    sd_se = long_run_of_variance**0.5 / divisor / (2 * or_one(sd))
    return DrawMoments(mean, sd, mean_se, sd_se)


def measured_errors(draws: DrawMoments, reference: Reference, settled: bool) -> Estimates:
    """Set the draws against exact chains. If those have not `settled`, give lower bounds.

    A lower bound is the estimate moved `BOUND_ERRORS` towards no error.
    """
    mean_noise, log_sd_noise = reference.errors
    with np.errstate(all="ignore"):
        constant = reference.sd <= 1e-12 * abs(reference.mean)
        sd = np.where(constant, np.nan, reference.sd)
        error = (draws.mean - reference.mean) / sd
        ratio = draws.sd / sd
        error_noise = np.hypot(mean_noise, error * log_sd_noise)
        ratio_noise = ratio * log_sd_noise
        z = np.fmax(
            abs(error) / np.hypot(mean_noise, draws.mean_se / sd),
            abs(np.log(ratio)) / np.hypot(log_sd_noise, draws.sd_se / draws.sd),
        )
        error_se = np.hypot(error_noise, draws.mean_se / sd)
        ratio_se = np.hypot(ratio_noise, draws.sd_se / sd)
    is_noisy = np.fmax(error_noise, ratio_noise) > LARGEST_ERROR_OF_A_FIGURE
    is_bound = ~constant & (is_noisy | (not settled))
    error = np.where(is_bound, _towards(0, error, BOUND_ERRORS * error_noise), error)
    ratio = np.where(is_bound, _towards(1, ratio, BOUND_ERRORS * ratio_noise), ratio)
    two_sided_tests = 4 * len(z)
    return Estimates(
        mean_error=np.where(constant, 0, error),
        mean_error_se=np.where(constant, 0, error_se),
        sd_ratio=np.where(constant, 1, ratio),
        sd_ratio_se=np.where(constant, 0, ratio_se),
        p_adjusted=np.minimum(two_sided_tests * stdtr(CHAINS - 1, -np.nan_to_num(z)), 1),
        shape_stands_out=np.zeros(len(z), dtype=bool),
        lower_bound=is_bound,
    )


def _towards(goal: float, values: Floats, distance: Floats) -> Floats:
    return values + np.clip(goal - values, -distance, distance)
