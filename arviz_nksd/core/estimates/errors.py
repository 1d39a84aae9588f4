"""The errors of the draws: of means and sds against exact chains, of correlations, and of shapes.

The last two name what a test has already rejected, so their levels only weigh a wrong name against
none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.core.draws.columns import or_one, standardised
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sweep import even_edges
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
    of_mean = of_variance = np.zeros(len(mean))
    for chain in chains:
        x, xx = moments.cells.x[chain], moments.cells.xx[chain]
        of_mean = of_mean + long_run_variances(x, moments.cell_sizes)
        squares = xx - 2 * (mean - moments.origin[chain]) * x
        of_variance = of_variance + long_run_variances(squares, moments.cell_sizes)
    sd, divisor = variance**0.5, len(chains) * moments.length**0.5
    sd_se = of_variance**0.5 / divisor / (2 * or_one(sd))
    return DrawMoments(mean, sd, of_mean**0.5 / divisor, sd_se)


def measured_errors(draws: DrawMoments, reference: Reference, settled: bool) -> Estimates:
    """Set the draws against exact chains. If those have not `settled`, give lower bounds.

    A lower bound is the estimate moved `BOUND_ERRORS` towards no error.
    """
    mean_noise, log_sd_noise = reference.errors
    with np.errstate(all="ignore"):
        constant = reference.sd <= 1e-12 * abs(reference.mean)
        sd = np.where(constant, np.nan, reference.sd)
        error, ratio = (draws.mean - reference.mean) / sd, draws.sd / sd
        error_noise, ratio_noise = np.hypot(mean_noise, error * log_sd_noise), ratio * log_sd_noise
        z = np.fmax(
            abs(error) / np.hypot(mean_noise, draws.mean_se / sd),
            abs(np.log(ratio)) / np.hypot(log_sd_noise, draws.sd_se / draws.sd),
        )
        error_se = np.hypot(error_noise, draws.mean_se / sd)
        ratio_se = np.hypot(ratio_noise, draws.sd_se / sd)
    is_noisy = np.fmax(error_noise, ratio_noise) > LARGEST_ERROR_OF_A_FIGURE
    bound = ~constant & (is_noisy | (not settled))
    error = np.where(bound, _towards(0, error, BOUND_ERRORS * error_noise), error)
    ratio = np.where(bound, _towards(1, ratio, BOUND_ERRORS * ratio_noise), ratio)
    two_sided_tests = 4 * len(z)
    return Estimates(
        mean_error=np.where(constant, 0, error),
        mean_error_se=np.where(constant, 0, error_se),
        sd_ratio=np.where(constant, 1, ratio),
        sd_ratio_se=np.where(constant, 0, ratio_se),
        p_adjusted=np.minimum(two_sided_tests * stdtr(CHAINS - 1, -np.nan_to_num(z)), 1),
        shape_stands_out=np.zeros(len(z), dtype=bool),
        lower_bound=bound,
    )


def _towards(goal: float, values: Floats, distance: Floats) -> Floats:
    return values + np.clip(goal - values, -distance, distance)


NAMING_LEVEL = 0.01
"""The level at which a wrong correlation or shape is named."""
BATCHES = 32
"""The batches behind a standard error. More would steady it, but be less independent."""


class WrongCorrelation(NamedTuple):
    """A pair of coordinates, and its correlation."""

    first: int
    second: int
    in_draws: float
    in_posterior: float

    @property
    def size(self) -> float:
        """How wrong the correlation is, on the scale of `error_size`."""
        return float(abs(_fisher(np.array(self.in_draws)) - _fisher(np.array(self.in_posterior))))


class WrongShape(NamedTuple):
    """How the draws of a coordinate differ from the posterior."""

    kind: str
    coordinate: int | None
    """The coordinate that shows it; None if no single one does, but all together do."""
    strength: float
    """The size of the difference, in standard errors."""


def wrong_correlation(x: Floats, posterior: Floats, effective: float) -> WrongCorrelation | None:
    """Find the pair whose correlation in the rows `x` is furthest from that in `posterior`.

    `effective` counts the independent draws whose noise equals that of the difference.
    """
    if x.shape[1] < 2:
        return None
    with np.errstate(all="ignore"):
        in_draws = np.asarray(np.corrcoef(x.T))
    gaps = np.triu(np.nan_to_num(abs(_fisher(in_draws) - _fisher(posterior))), k=1)
    pair = divmod(int(gaps.argmax()), len(gaps))
    if gaps[pair] * effective**0.5 < -ndtri(NAMING_LEVEL / gaps.size):
        return None
    return WrongCorrelation(*pair, float(in_draws[pair]), float(posterior[pair]))


def _fisher(correlation: Floats) -> Floats:
    return np.arctanh(np.clip(correlation, -1 + 1e-9, 1 - 1e-9))


def wrong_shape(x: Floats, marginal_scores: Floats) -> WrongShape | None:
    """Find the clearest difference in skew or tails, by Stein features of the rows `x`."""
    if len(x) < 2 * BATCHES:
        return None
    z, s = standardised(x), marginal_scores * x.std(axis=0)
    features = {
        ("heavier tails", "lighter tails"): (z * s + 1 - 2 * z * z) * np.exp(-z * z),
        ("right skew", "left skew"): (s - z) * np.exp(-z * z / 2),
    }
    single, joint = [], []
    for (if_positive, if_negative), values in features.items():
        batches = np.add.reduceat(values, even_edges(len(x), BATCHES)[:-1])
        batches = np.column_stack([batches, batches.sum(axis=1)])
        t = batches.mean(axis=0) / (batches.std(axis=0, ddof=1) + 1e-300) * BATCHES**0.5
        largest = int(abs(t[:-1]).argmax())
        kinds = np.where(t > 0, if_positive, if_negative).tolist()
        single.append(WrongShape(kinds[largest], largest, abs(t[largest])))
        joint.append(WrongShape(kinds[-1], None, abs(t[-1])))
    for found, tests in ((single, 4 * x.shape[1]), (joint, 4)):
        best = max(found, key=lambda shape: shape.strength)
        if best.strength > -stdtrit(BATCHES - 1, NAMING_LEVEL / tests):
            return best
    return None
