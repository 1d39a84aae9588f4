"""The KSD of several samples under one kernel, as if each had as few draws as the smallest."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks, choose_blocks
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Points, Sample
from arviz_nksd.core.estimates.regression import regression_products
from arviz_nksd.core.stein.landmarks import LandmarkedSample, paper_count, place_landmarks
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.core.stein.precondition import whitening

LEAST_BLOCKS = 8
"""The fewest blocks for the jackknife. Fewer would admit slower chains, but with a noisy error."""


class KSDEstimate(NamedTuple):
    """One sample's result."""

    ksd: float
    ksd_se: float
    ksd_bias: float
    enough_blocks: bool


def share_landmarks(samples: list[Sample], rng: np.random.Generator) -> list[LandmarkedSample]:
    """Make each sample's first pass.

    Each gives the same share of its draws as landmarks, since a landmark adds to its own sample's
    KSD.
    """
    total = sum(sample.size for sample in samples)
    landmarked = []
    for sample in samples:
        count = min(math.ceil(paper_count(total) * sample.size / total), sample.size)
        # One landmark is drawn from each of `count` equal stretches of the sample.
        rows = ((np.arange(count) + rng.random(count)) * sample.size / count).astype(int)
        landmarked.append(place_landmarks(sample, rows, "adaptive", regression_products(sample)))
    return landmarked


def compare_samples(samples: list[LandmarkedSample]) -> list[KSDEstimate]:
    """Measure each sample in the frame of the one whose moments are closest to right.

    A frame from all draws together would let one wild sample blur the others.
    """
    frame = min(samples, key=lambda sample: _moment_mismatch(sample.moments)).frame()
    landmarks = Points(*np.concatenate([sample.landmarks for sample in samples], axis=1))
    common_size = min(sample.moments.size for sample in samples)
    return [
        _estimate(Nystroem(landmarked.sample, frame, landmarks), landmarked.moments, common_size)
        for landmarked in samples
    ]


def _moment_mismatch(moments: Moments) -> float:
    """Measure how far the sample is from E[s] = 0 and E[s x'] = -I, per dimension."""
    mean = moments.mean_score * moments.scale
    error = 1 + moments.cross_variance()
    if moments.products:
        forward, backward = whitening(moments.correlation())
        error = np.eye(len(mean)) + backward.T @ moments.cross_covariance() @ forward
        mean = mean @ backward
    return float((mean**2).sum() + (error**2).sum())


def _estimate(nystroem: Nystroem, moments: Moments, common_size: int) -> KSDEstimate:
    """Estimate bias^2 + noise / `common_size`, with the block jackknife of Künsch (1989)."""
    blocks = choose_blocks(moments, LEAST_BLOCKS)
    inflation = blocks.inflation(blocks.rows[-1])
    enough_blocks = len(blocks.sizes) >= LEAST_BLOCKS
    if not enough_blocks:
        per_chain = min(math.ceil(LEAST_BLOCKS / len(blocks.counts)), blocks.length)
        blocks = Blocks(blocks.length, np.full_like(blocks.counts, per_chain), blocks.times)
    sums = nystroem.features(blocks.edges)
    sizes = blocks.sizes.astype(float)
    gram = sums @ sums.T * nystroem.frame.unit

    # The first row keeps all blocks, and each of the others leaves one out.
    kept = np.vstack([np.ones(len(sizes)), 1 - np.eye(len(sizes))])
    kept_draws = kept @ sizes
    squared_mean = np.einsum("ij,ij->i", kept @ gram, kept) / kept_draws**2
    scatter = kept @ (np.diag(gram) / sizes) - kept_draws * squared_mean
    noise = inflation * scatter / (kept.sum(axis=1) - 1)
    squared_bias = squared_mean - noise / kept_draws
    squared_ksd = squared_bias + noise / common_size

    ksd = math.sqrt(max(squared_ksd[0], 0))
    error_of_square = math.sqrt((len(sizes) - 1) * inflation * squared_ksd[1:].var())
    error = error_of_square / (2 * ksd) if ksd else error_of_square
    return KSDEstimate(ksd, error, math.sqrt(max(squared_bias[0], 0)), enough_blocks)
