"""Means and sds of any quantities, with Stein features as control variates.

A quantity less its fit on features of mean zero has the same mean, and less variance: Mira, Solgi
and Imparato (2013), "Zero variance Markov chain Monte Carlo for Bayesian estimators". Each fold
of the draws is corrected by a fit to the others, so overfitting shows as a larger error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates import control_sums
from arviz_nksd.core.estimates.control_sums import Cells, ControlSums, SteinFeatures
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.threads import serial_blas

GAIN_PER_SET = 1.15
"""A set of features must divide the variance by this for each step up from the empty one. Less
would choose sets for their luck, and understate the error; more would forgo small gains."""
RIDGE = 1e-11
"""This is added to the features' correlation matrix, which is singular on a normal posterior. Less
would not outweigh rounding; more would blunt the fit of strongly correlated parameters."""
MOST_GAIN = 1e12
"""The largest gain that is claimed. An exact fit leaves only rounding, which does not average out
as noise does. A higher limit would claim digits that the scores may not have."""
SAFE_SKEW = 2.0
SAFE_SKEW_OF_FITS = 1.0
"""The skewness of the cells' sums that is harmless, for the plain mean and for a fit. More shows a
long tail, of which most runs see too little, and the error is widened by the excess. A fit's limit
is lower, since it is at its worst where no draw has been."""
MAX_MCSE_INFLATION = 1.6
"""The largest factor by which skewness widens an error. Less covers the sd of a Student-t too
seldom, and more overstates the errors of milder tails (`benchmarks.calibration.estimate`)."""
POOR_GAIN = 8.0
"""A fit with very skewed residuals must gain this much, or half of it for a mean. Beyond this it
follows the tails better, and its error is widened that much less."""
MISSED_MASS_FACTOR = 3.0
"""The mass that was found but not visited counts this many times, since the hunt finds peaks and
misses plateaus. It was chosen on the hares and dugongs of `benchmarks.calibration.estimate`."""


@dataclass(frozen=True)
class Missed:
    """A region in which the draws do not stand for the posterior's mass."""

    mass: float
    values: Floats
    """The quantities at each mirror image of the region, shaped (place, quantity). They are NaN
    where the model cannot give them."""
    distance: float
    """The region's distance in sd of the furthest coordinate. It stands in for NaN `values`."""


class PosteriorEstimates(NamedTuple):
    """One entry for each quantity; NaN if any of its draws is not finite."""

    mean: Floats
    sd: Floats
    mcse_mean: Floats
    mcse_sd: Floats
    gain: Floats
    """The variance of the plain mean over that of `mean`."""


class HeldBack(NamedTuple):
    """For each quantity, whether its errors are mostly due to each of two causes."""

    by_missed_mass: Bools
    by_heavy_tails: Bools


class _Candidates(NamedTuple):
    """Responses, corrected by each set of features."""

    sums: Floats
    """The sums of the corrected responses, shaped (set, cell, quantity)."""
    inflation: Floats
    """The true variance over the one that `sums` show, shaped (set, quantity)."""


class _Choice(NamedTuple):
    """The best candidate for each quantity."""

    chosen: Ints
    variance: Floats
    """The squared Monte Carlo error of the chosen candidate's mean."""
    gain: Floats
    held_back: HeldBack


@serial_blas
@np.errstate(all="ignore")
def posterior_estimates(
    sample: Sample, missed: Sequence[Missed] = ()
) -> tuple[PosteriorEstimates, HeldBack]:
    """Estimate the columns of the draws that come after those with a score.

    With no scores, these are the plain means and sds.
    """
    dim = sample.scores.shape[2]
    size = sample.size
    features = SteinFeatures(dim, size)
    cells = Cells(*sample.shape[:2])
    extent = control_sums.measure_extent(sample)
    sums = control_sums.control_sums(sample, extent, features, cells)
    values, squares = _candidates(sums, features.sizes, cells)
    centre = extent.mean[dim:]
    low = extent.low[dim:]
    high = extent.high[dim:]
    scale = extent.scale[dim:]
    quantities = np.arange(len(centre))

    shifts = values.sums.sum(axis=1) / size
    means = centre + scale * shifts
    plain_sd = np.sqrt(squares.sums[0].sum(axis=0) / size)
    mean_bias, variance_bias = _biases(missed, centre, scale * plain_sd)
    in_range = (low <= means) & (means <= high)
    for_mean = _choose(values, in_range, mean_bias * plain_sd, POOR_GAIN / 2, cells)
    shift = shifts[for_mean.chosen, quantities]

    variances = squares.sums.sum(axis=1) / size - shift**2
    # To first order, this is how the errors of the two moments add up in the variance.
    chosen_sums = values.sums[for_mean.chosen, :, quantities].T
    linearised = squares._replace(sums=squares.sums - 2 * shift * chosen_sums)
    for_variance = _choose(linearised, variances > 0, variance_bias * plain_sd**2, POOR_GAIN, cells)
    # Bessel's correction is for the error of the mean, so it shrinks with that.
    sd = np.sqrt(
        variances[for_variance.chosen, quantities] * (1 + 1 / ((size - 1) * for_mean.gain))
    )
    # The second-order term is all that there is for an event with a probability near one half.
    mcse_sd = np.sqrt(for_variance.variance + 2 * for_mean.variance**2) / (2 * sd)

    constant = (low == high) & (size > 1)
    mcse_mean = np.maximum(scale * np.sqrt(for_mean.variance), np.spacing(abs(centre)))
    estimates = PosteriorEstimates(
        mean=means[for_mean.chosen, quantities],
        sd=np.where(constant, 0.0, scale * sd),
        mcse_mean=np.where(constant, 0.0, mcse_mean),
        mcse_sd=np.where(constant, 0.0, scale * mcse_sd),
        gain=np.where(np.isnan(centre), np.nan, for_mean.gain),
    )
    return estimates, HeldBack(*np.logical_or(for_mean.held_back, for_variance.held_back))


def _biases(missed: Sequence[Missed], mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Give how far the missed mass may move each mean, in sd, and each variance, as a share."""
    of_mean, of_variance = np.zeros((2, len(mean)))
    for region in missed:
        distances = abs(region.values - mean).min(axis=0) / sd
        squares = 1 + np.where(np.isfinite(distances), distances, region.distance) ** 2
        of_mean += MISSED_MASS_FACTOR * region.mass * np.sqrt(squares)
        of_variance += MISSED_MASS_FACTOR * region.mass * squares
    return of_mean, of_variance


def _candidates(
    sums: ControlSums, sizes: list[int], cells: Cells
) -> tuple[_Candidates, _Candidates]:
    """Correct the quantities, and their squares, by each set of features."""
    held_out = np.repeat(sums.responses[None], len(sizes), axis=0)
    inflation = np.ones_like(held_out[:, 0])
    if sizes[-1]:
        products = sums.products.sum(axis=0)
        for fold, in_fold in zip(cells.folds, sums.products, strict=True):
            others = np.delete(np.arange(len(cells.sizes)), fold)
            held_out[:, fold] -= _fit(sums, products - in_fold, cells, others, fold, sizes)
        everywhere = slice(None)
        in_sample = sums.responses - _fit(sums, products, cells, everywhere, everywhere, sizes)
        # Folds are corrected by fits to each other, so their errors are correlated. With p
        # features and n effective draws that adds a share p / n to the variance, and in-sample
        # residuals are 1 - p / n times as large as held-out ones.
        shrinkage = np.sqrt(_scatter(in_sample, cells) / _scatter(held_out, cells))
        inflation = 2 - np.fmin(shrinkage, 1)
    value_sums, square_sums = np.split(held_out, 2, axis=-1)
    value_inflation, square_inflation = np.split(inflation, 2, axis=-1)
    return _Candidates(value_sums, value_inflation), _Candidates(square_sums, square_inflation)


def _fit(
    sums: ControlSums,
    products: Floats,
    cells: Cells,
    source: Ints | slice,
    target: slice,
    sizes: list[int],
) -> Floats:
    """Regress on the `source` cells, whose `products` are given, and predict the `target` cells.

    The result, shaped (set, cell, response), leaves out the intercept. One factorisation serves
    all sets, since they are nested.
    """
    size = sizes[-1]
    totals = np.hstack([sums.features[source], sums.responses[source]]).sum(axis=0)
    centred = products - np.outer(totals[:size], totals / cells.sizes[source].sum())
    # The sums of squares over all cells are what the rounding errors are relative to.
    squares = np.einsum("kii->i", sums.products[:, :, :size])
    gram = centred[:, :size] + np.diag(RIDGE * np.where(squares > 0, squares, 1))
    root = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
    weights, features = (
        linalg.solve_triangular(root, part, lower=True, check_finite=False)
        for part in (centred[:, size:], sums.features[target].T)
    )
    return np.array([features[:count].T @ weights[:count] for count in sizes])


def _choose(
    candidates: _Candidates, possible: Bools, bias: Floats, least_gain: float, cells: Cells
) -> _Choice:
    """Take the `possible` candidate with the least error, leaning towards fewer features.

    The `bias` is one that they all share. A fit with very skewed residuals needs the `least_gain`.
    """
    # These arrays are shaped (set, quantity). The first set is empty, and gives the plain mean.
    noise = np.array([_variance_of_mean(sums, cells) for sums in candidates.sums])
    noise = np.maximum(noise * candidates.inflation, noise[0] / MOST_GAIN)
    plain_noise = noise[0]
    set_numbers = np.arange(len(noise))[:, None]
    is_fit = set_numbers > 0

    excess_skew = _skew(candidates.sums, cells) - np.where(is_fit, SAFE_SKEW_OF_FITS, SAFE_SKEW)
    poorness = np.fmin(POOR_GAIN * noise / plain_noise, 1)
    widening = 1 + poorness * np.clip(excess_skew, 0, MAX_MCSE_INFLATION - 1)
    variances = noise * widening**2 + bias**2
    is_heavy = (least_gain * noise > plain_noise) & (excess_skew > MAX_MCSE_INFLATION - 1)

    costs = variances * GAIN_PER_SET**set_numbers
    allowed = possible & np.isfinite(costs) & ~(is_heavy & is_fit)
    chosen = np.where(allowed, costs, np.inf).argmin(axis=0)
    variance = variances[chosen, np.arange(len(chosen))]
    gain = np.where(chosen > 0, np.maximum((plain_noise + bias**2) / variance, 1), 1.0)

    # Tails are to blame if they spoil the plain mean, or rule out a fit that would have gained.
    is_useful = ~is_fit | (GAIN_PER_SET * noise < plain_noise)
    by_tails = (chosen == 0) & (is_heavy & is_useful).any(axis=0)
    by_mass = bias**2 > variance / 2
    return _Choice(chosen, variance, gain, HeldBack(by_mass, by_tails & ~by_mass))


def _variance_of_mean(sums: Floats, cells: Cells) -> Floats:
    """Give the squared Monte Carlo error of each column's mean, from its sums over cells."""
    # Empty cells after each chain keep lags from crossing into the next, so that chains which
    # disagree count as few draws.
    gaps = ((0, 0), (0, len(cells.sizes) // cells.chains))
    padded = np.pad(sums.reshape(cells.chains, -1, sums.shape[1]), (*gaps, (0, 0)))
    sizes = np.pad(cells.sizes.reshape(cells.chains, -1), gaps).ravel()
    long_run = long_run_variances(padded.reshape(len(sizes), -1), sizes)
    size = cells.sizes.sum()
    count = len(cells.sizes)
    # Cells are seldom anticorrelated, so an estimate below their own scatter is mostly noise.
    variance = np.maximum(long_run, _scatter(sums, cells) / size)
    return variance / size * count / np.float64(count - 1)


def _scatter(sums: Floats, cells: Cells, power: int = 2) -> Floats:
    """Add up a power of the deviations of sums shaped (..., cell, column)."""
    shares = (cells.sizes / cells.sizes.sum())[:, None]
    deviations = sums - shares * sums.sum(axis=-2, keepdims=True)
    return (deviations**2 * deviations ** (power - 2)).sum(axis=-2)


def _skew(sums: Floats, cells: Cells) -> Floats:
    """Give the size of the skewness of the cells' sums."""
    third = _scatter(sums, cells, power=3) / len(cells.sizes)
    second = _scatter(sums, cells) / len(cells.sizes)
    return np.nan_to_num(abs(third) / second**1.5)
