"""R-hat and the effective sample size of many coordinates at once, with ArviZ's values.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC". Arrays are shaped
(coordinate, chain, draw).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.threads import threaded_map

LEAST_DRAWS = 8
"""Each half of a chain needs four."""
TAILS = (0.05, 0.95)
"""The quantiles of the tail ESS, as the paper defines it. ArviZ's default differs between its
versions, and with its settings."""
PIECE_ELEMENTS = 2**17
"""Handled at once by one thread. More would save calls, and leave the cache."""


class Mixing(NamedTuple):
    """One entry for each coordinate."""

    r_hat: Floats
    """The larger of that of the ranks and that of the folded ranks."""
    ess: Floats
    """The smallest of the bulk ESS and that of each tail."""


def measure_mixing(draws: Floats) -> Mixing:
    """Measure finite draws. A single chain is compared by halves."""
    if draws.shape[1] == 1:
        draws = draws[:, 0, draws.shape[2] % 2 :].reshape(len(draws), 2, -1)
    step = max(1, PIECE_ELEMENTS // draws[0].size)
    pieces = (draws[start : start + step] for start in range(0, len(draws), step))
    with threaded_map(_measure_piece, pieces) as results:
        return Mixing(*np.hstack(list(results)))


def _measure_piece(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    split = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    edges = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        sizes = [_ess(bulk), *(_ess((split <= edge).astype(float)) for edge in edges)]
        return np.array([np.fmax(_r_hat(bulk), _r_hat(folded)), np.fmin.reduce(sizes)])


def _normal_scores(draws: Floats) -> Floats:
    ranks = rankdata(draws.reshape(len(draws), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _r_hat(draws: Floats) -> Floats:
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _ess(draws: Floats) -> Floats:
    """Sum autocorrelations in pairs, while those are positive, and never letting them rise."""
    size, length = draws[0].size, draws.shape[2]
    rho = _autocorrelations(draws)[:, : (length - 1) // 2 * 2]
    even, pairs = rho[:, ::2], rho[:, ::2] + rho[:, 1::2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=counted) - 1
    # The next even lag steadies the estimate for chains whose draws alternate.
    stop = np.arange(len(draws)), counted.sum(axis=1)
    time += np.where(pairs[stop] >= 0, even[stop], np.maximum(even[stop], 0))
    varies = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(varies, size / np.maximum(time, 1 / np.log10(size)), size)


def _autocorrelations(draws: Floats) -> Floats:
    """(coordinate, lag): of all chains together, counting the differences between them."""
    length, means = draws.shape[2], draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(draws - means, padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    variance = covariances[:, :1]
    within = variance * length / (length - 1)
    rho = 1 - (within - covariances) / (variance + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    return rho
