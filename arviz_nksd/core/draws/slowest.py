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
for, since the autocorrelation times that it is held against are on the slow side."""
TIME_BIAS = 10
"""Centring a chain shortens its estimated time, by up to this many times the time's share of the
chain. Less would raise false alarms in AR(1) and Metropolis chains that are a few times long."""


def slowness(draws: Floats, tail: float) -> Floats:
    """Give a row that rises with R-hat and one that rises as ESS falls, for (chain, draw, element).

    The tail ESS is that of the quantiles `tail` and ``1 - tail``.
    """
    half = draws.shape[1] // 2
    x = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    flat = x.reshape(len(x), -1)
    bulk, ordered = normal_scores(flat)
    low, median, high = np.quantile(ordered, [tail, 0.5, 1 - tail], axis=1)[:, :, None]
    folded, _ = normal_scores(abs(flat - median))
    with np.errstate(all="ignore"):
        ratios = [_variance_ratio(z.reshape(x.shape)) for z in (bulk, folded)]
        series = bulk, flat <= low, flat <= high
        times = [_autocorrelation_time(s.reshape(x.shape).astype(np.float32)) for s in series]
    return np.array([np.fmax.reduce(ratios), np.fmax.reduce(times)])


def r_hat_by_chance(draws: Floats, probability: float) -> Floats:
    """Give the R-hat that stationary chains exceed with this probability, for each element.

    The autocorrelation is measured within half chains, so that no disagreement can excuse itself.
    """
    half, count = draws.shape[1] // 2, 2 * len(draws)
    flat = np.concatenate([draws[:, :half], draws[:, -half:]]).reshape(count * half, -1).T
    times = np.ones(len(flat))
    for rows in (flat, abs(flat - np.median(flat, axis=1, keepdims=True))):
        halves = normal_scores(rows)[0].T.reshape(count, half, -1)
        z = (halves - halves.mean(axis=1, keepdims=True)).reshape(count * half, -1)
        times = np.maximum(times, autocorrelation_times(z, np.ones(len(z), int), z.var(axis=0)))
    times = np.minimum(times * (1 + TIME_BIAS * times / half), max(count * half / ENOUGH_IN_ALL, 1))
    ratio = special.chdtri(count - 1, probability / 2) / (count - 1)
    return np.ceil(1000 * np.sqrt(1 + (times * ratio - 1) / half)) / 1000


def normal_scores(rows: Floats) -> tuple[Floats, Floats]:
    """Give the normal quantile of each value's average rank in its row, and the sorted rows."""
    order, count = rows.argsort(axis=1), rows.shape[1]
    ordered = np.take_along_axis(rows, order, axis=1)
    is_first = np.ones(rows.shape, dtype=bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_first)
    ties = np.diff(starts, append=rows.size)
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
    length, means = x.shape[2], x.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(x - means, size)) ** 2).mean(axis=1)
    covariance = fft.irfft(power, size)[:, : 2 * (length // 2 - 1)] / length
    variance = covariance[:, :1]
    within, total = variance * length / (length - 1), variance + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    return np.where(total[:, 0] > 0, 2 * pairs.clip(min=0).sum(axis=1) - 1, 1)
