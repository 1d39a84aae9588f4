"""A quick R-hat and ESS of every element, so that ArviZ need only measure the worst.

ArviZ takes the elements one at a time, which for thousands costs a good part of sampling. These are
the same statistics (Vehtari et al. 2021) for many at once. `rough_mixing` is cheap enough for all
elements, and `quick_mixing` lacks only the small corrections that seldom change their order.
Neither is ever printed. The same ranks give the R-hat that chance can reach.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.core.draws.levels import BATCH, level_sums
from arviz_nksd.core.draws.ranks import bulk_and_folded_scores
from arviz_nksd.runtime.arrays import Floats

ENOUGH_IN_ALL = 200
"""From this many effective draws in all, chains may each be short. It is half of what `check` asks
for, since the autocorrelation times that it is compared with are on the slow side."""
TIME_BIAS = 10
"""Centring a chain shortens its estimated time, by up to this many times the time's share of the
chain. Less would raise false alarms in AR(1) and Metropolis chains that are a few times long."""
FIRST_LAGS = 12
"""The autocorrelation of most series dies out within this many lags, which are summed directly.
Only the other series pay for a Fourier transform."""


class Mixing(NamedTuple):
    """How well the chains of each element have mixed."""

    r_hat: Floats
    ess: Floats
    """The lesser of the bulk and the tail ESS."""


def rough_mixing(draws: Floats, tail: float) -> Mixing:
    """Come close to `quick_mixing` from batch sums of coarse ranks.

    Elements with many ties, such as discrete ones, get their exact ranks.
    """
    halves = _half_chains(draws)
    elements, chains, _ = halves.shape
    sums, mean_squares, has_ties = level_sums(halves, tail)
    length = BATCH * sums.shape[3]
    means = sums.sum(axis=3, dtype=float) / length
    with np.errstate(all="ignore"):
        r_hat = np.fmax.reduce(_r_hat(means[:2], mean_squares[:2], length))
        series = sums[1:].reshape(-1, *sums.shape[2:])
        batch_times = _times_across_chains(series).reshape(-1, elements)
        batch_variances = series.var(axis=(1, 2)).reshape(-1, elements)
        variances = mean_squares[1:] - means[1:].mean(axis=2) ** 2
        times = batch_times * batch_variances / (BATCH * variances)
        ess = chains * length / np.fmax.reduce(times)
    if has_ties.any():
        r_hat[has_ties], ess[has_ties] = quick_mixing(draws[:, :, has_ties], tail)
    return Mixing(r_hat, ess)


def quick_mixing(draws: Floats, tail: float) -> Mixing:
    """Measure draws shaped (chain, draw, element) by their exact ranks.

    The tail ESS is that of the quantiles `tail` and ``1 - tail``.
    """
    halves = _half_chains(draws)
    bulk, folded, ordered = bulk_and_folded_scores(halves)
    length = halves.shape[2]
    size = ordered.shape[1]
    low = ordered[:, int(tail * (size - 1)), None, None]
    high = ordered[:, int((1 - tail) * (size - 1)), None, None]
    with np.errstate(all="ignore"):
        r_hats = [_r_hat(z.mean(axis=2), (z**2).mean(axis=(1, 2)), length) for z in (bulk, folded)]
        series = np.concatenate([bulk, halves <= low, halves <= high], dtype=np.float32)
        times = _times_across_chains(series).reshape(-1, len(halves))
        return Mixing(np.fmax(*r_hats), size / np.fmax.reduce(times))


def r_hat_by_chance(draws: Floats, probability: float, chain_by_chain: bool) -> Floats:
    """Give the R-hat that stationary chains exceed with this probability, for each element.

    The autocorrelation is measured within half chains, so that no disagreement can excuse itself.
    R-hat dilutes one odd chain among the others. So with `chain_by_chain` the value is 1 if the
    mean of any chain is too far out, which happens by chance with the same probability.
    """
    halves = _half_chains(draws)
    _, chains, length = halves.shape
    bulk, folded, _ = bulk_and_folded_scores(halves)
    bulk_times = _times_within_chains(bulk)
    times = np.maximum(bulk_times, _times_within_chains(folded))
    allowed_times = np.minimum(times, max(chains * length / ENOUGH_IN_ALL, 1))
    # The bulk and the folded R-hat each get half of the probability.
    variance_ratio = special.chdtri(chains - 1, probability / 2) / (chains - 1)
    r_hat = np.sqrt(1 + (allowed_times * variance_ratio - 1) / length)
    if chain_by_chain:
        r_hat[_has_a_chain_apart(bulk, bulk_times, probability)] = 1
    return np.ceil(1000 * r_hat) / 1000


def _times_within_chains(scores: Floats) -> Floats:
    """Give the autocorrelation time of (element, chain, draw), raised for its bias."""
    elements, chains, length = scores.shape
    z = (scores - scores.mean(axis=2, keepdims=True)).reshape(elements, -1).T
    times = autocorrelation_times(z, np.ones(chains * length, int), z.var(axis=0)).clip(min=1)
    return times * (1 + TIME_BIAS * times / length)


def _has_a_chain_apart(halves: Floats, times: Floats, probability: float) -> np.ndarray:
    """Tell for which elements a whole chain's mean is further out than chance explains."""
    elements, _, length = halves.shape
    means = halves.mean(axis=2).reshape(elements, 2, -1).mean(axis=1)
    chains = means.shape[1]
    distances = abs(means - means.mean(axis=1, keepdims=True)).max(axis=1)
    variances = halves.var(axis=2).mean(axis=1) * times / (2 * length) * (chains - 1) / chains
    return np.asarray(distances > -special.ndtri(probability / (2 * chains)) * np.sqrt(variances))


def _half_chains(draws: Floats) -> Floats:
    """Make two chains of each, from its first and its last half: (element, chain, draw)."""
    chains, length, elements = draws.shape
    half = length // 2
    by_element = draws.transpose(2, 0, 1)
    halves = np.empty((elements, 2 * chains, half))
    halves[:, :chains] = by_element[:, :, :half]
    halves[:, chains:] = by_element[:, :, -half:]
    return halves


def _r_hat(means: Floats, mean_squares: Floats, length: int) -> Floats:
    """Give R-hat from the chains' `means`, on the last axis, and the mean square of all draws."""
    within = (mean_squares - (means**2).mean(axis=-1)).clip(min=0)
    between = means.var(axis=-1, ddof=1)
    return np.asarray(np.sqrt((1 + between / within) * (length - 1) / length))


def _times_across_chains(series: Floats) -> Floats:
    """Give the autocorrelation time behind the ESS, for series shaped (series, chain, draw).

    It sums Geyer's initial monotone sequence, and grows if the chains disagree.
    """
    length = series.shape[2]
    means = series.mean(axis=2, keepdims=True)
    centred = series - means
    between = means.var(axis=1, ddof=1)
    pairs = _monotone_pairs(_first_covariances(centred), between, length)
    sums = pairs.sum(axis=1)
    goes_on = pairs[:, -1] > 0
    if goes_on.any():
        covariances = _all_covariances(centred[goes_on])
        sums[goes_on] = _monotone_pairs(covariances, between[goes_on], length).sum(axis=1)
    return np.where(np.isnan(sums), 1, 2 * sums - 1)  # A constant series has a time of 1.


def _monotone_pairs(covariances: Floats, between: Floats, length: int) -> Floats:
    """Sum the correlations at adjacent lags, and make those sums fall, to no less than zero."""
    variance = covariances[:, :1]
    within = variance * length / (length - 1)
    correlations = 1 - (within - covariances) / (variance + between)
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    return np.minimum.accumulate(pairs, axis=1).clip(min=0)


def _first_covariances(centred: Floats) -> Floats:
    """Give the autocovariances at the `FIRST_LAGS`, as a mean over the chains."""
    count, chains, length = centred.shape
    # With zeros after each chain, one dot product serves all chains.
    padded = np.zeros((count, chains, length + FIRST_LAGS), dtype=centred.dtype)
    padded[:, :, :length] = centred
    joined = padded.reshape(count, -1)
    lagged = sliding_window_view(joined, joined.shape[1] - FIRST_LAGS + 1, axis=1)
    products = lagged[:, :, None, :] @ lagged[:, :1, :, None]
    return np.asarray(products[:, :, 0, 0] / (chains * length))


def _all_covariances(centred: Floats) -> Floats:
    """Give the autocovariances at all lags that ArviZ uses, as a mean over the chains."""
    length = centred.shape[2]
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(centred, size)) ** 2).mean(axis=1)
    return np.asarray(fft.irfft(power, size)[:, : 2 * (length // 2 - 1)] / length)
