"""A quick ranking of elements by R-hat and ESS, so that ArviZ need only measure the worst.

ArviZ takes the elements one at a time, which for thousands costs a good part of sampling. These are
the same statistics (Vehtari et al. 2021) for all at once, less the small corrections that seldom
change their order. They are never printed. The same ranks give the R-hat that chance can reach.
"""

import numpy as np
from scipy import fft, special

from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.runtime.arrays import Floats

ENOUGH_IN_ALL = 200
"""From this many effective draws in all, chains may each be short. It is half of what `check` asks
for, since the autocorrelation times that it is compared with are on the slow side."""
TIME_BIAS = 10
"""Centring a chain shortens its estimated time, by up to this many times the time's share of the
chain. Less would raise false alarms in AR(1) and Metropolis chains that are a few times long."""


def slowness(draws: Floats, tail: float) -> Floats:
    """Give a row that rises with R-hat and one that rises as ESS falls, for (chain, draw, element).

    The tail ESS is that of the quantiles `tail` and ``1 - tail``.
    """
    x = _split_chains(draws).transpose(2, 0, 1)
    flat = x.reshape(len(x), -1)
    bulk, ordered = normal_scores(flat)
    low, median, high = np.quantile(ordered, [tail, 0.5, 1 - tail], axis=1)[:, :, None]
    folded, _ = normal_scores(abs(flat - median))
    with np.errstate(all="ignore"):
        ratios = [_variance_ratio(z.reshape(x.shape)) for z in (bulk, folded)]
        times = [
            _autocorrelation_time(series.reshape(x.shape).astype(np.float32))
            for series in (bulk, flat <= low, flat <= high)
        ]
    return np.array([np.fmax.reduce(ratios), np.fmax.reduce(times)])


def r_hat_by_chance(draws: Floats, probability: float) -> Floats:
    """Give the R-hat that stationary chains exceed with this probability, for each element.

    The autocorrelation is measured within half chains, so that no disagreement can excuse itself.
    """
    split = _split_chains(draws)
    chains, length = split.shape[:2]
    size = chains * length
    flat = split.reshape(size, -1).T
    folded = abs(flat - np.median(flat, axis=1, keepdims=True))
    times = np.ones(len(flat))
    for rows in (flat, folded):
        by_chain = normal_scores(rows)[0].T.reshape(chains, length, -1)
        z = (by_chain - by_chain.mean(axis=1, keepdims=True)).reshape(size, -1)
        times = np.maximum(times, autocorrelation_times(z, np.ones(len(z), int), z.var(axis=0)))
    unbiased_times = times * (1 + TIME_BIAS * times / length)
    allowed_times = np.minimum(unbiased_times, max(size / ENOUGH_IN_ALL, 1))
    # The bulk and the folded R-hat each get half of the probability.
    variance_ratio = special.chdtri(chains - 1, probability / 2) / (chains - 1)
    r_hat = np.sqrt(1 + (allowed_times * variance_ratio - 1) / length)
    return np.ceil(1000 * r_hat) / 1000


def _split_chains(draws: Floats) -> Floats:
    """Make two chains of each, from its first and its last half."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def normal_scores(rows: Floats) -> tuple[Floats, Floats]:
    """Give the normal quantile of each value's average rank in its row, and the sorted rows."""
    count = rows.shape[1]
    order = rows.argsort(axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    is_first = np.ones(rows.shape, dtype=bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_first)
    ties = np.diff(starts, append=rows.size)
    # An average rank is a multiple of a half, so Blom's scores are tabulated for those.
    by_half_rank = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    sorted_scores = np.repeat(by_half_rank[2 * (starts % count) + ties - 1], ties)
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, sorted_scores.reshape(rows.shape), axis=1)
    return scores, ordered


def _variance_ratio(x: Floats) -> Floats:
    """Give the variance between chains over that within them, for (element, chain, draw)."""
    return np.asarray(x.mean(axis=2).var(axis=1) / x.var(axis=2).mean(axis=1))


def _autocorrelation_time(x: Floats) -> Floats:
    """Sum Geyer's initial monotone sequence, for (element, chain, draw)."""
    length = x.shape[2]
    means = x.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(x - means, size)) ** 2).mean(axis=1)
    covariance = fft.irfft(power, size)[:, : 2 * (length // 2 - 1)] / length
    variance = covariance[:, :1]
    within = variance * length / (length - 1)
    total = variance + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    return np.where(total[:, 0] > 0, 2 * pairs.clip(min=0).sum(axis=1) - 1, 1)
