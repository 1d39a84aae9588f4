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
    total, landmarked = sum(sample.size for sample in samples), []
    for sample in samples:
        count = min(math.ceil(paper_count(total) * sample.size / total), sample.size)
        rows = ((np.arange(count) + rng.random(count)) * sample.size / count).astype(int)
        landmarked.append(place_landmarks(sample, rows, "adaptive", regression_products(sample)))
    return landmarked


def compare_samples(samples: list[LandmarkedSample]) -> list[KSDEstimate]:
    """Measure each sample in the frame of the one whose moments are closest to right.

    A frame from all draws together would let one wild sample blur the others.
    """
    frame = min(samples, key=lambda sample: _moment_mismatch(sample.moments)).frame()
    landmarks = Points(*np.concatenate([sample.landmarks for sample in samples], axis=1))
    common = min(sample.moments.size for sample in samples)
    return [_estimate(Nystroem(s.sample, frame, landmarks), s.moments, common) for s in samples]


def _moment_mismatch(moments: Moments) -> float:
    """Measure how far the sample is from E[s] = 0 and E[s x'] = -I, per dimension."""
    mean = moments.mean_score * moments.scale
    error = 1 + moments.cross_variance()
    if moments.products:
        forward, backward = whitening(moments.correlation())
        error = np.eye(len(mean)) + backward.T @ moments.cross_covariance() @ forward
        mean = mean @ backward
    return float((mean**2).sum() + (error**2).sum())


def _estimate(nystroem: Nystroem, moments: Moments, common: int) -> KSDEstimate:
    """Estimate bias^2 + noise / `common`, with the block jackknife of Künsch (1989)."""
    blocks = choose_blocks(moments, LEAST_BLOCKS)
    inflation, enough = blocks.inflation(blocks.rows[-1]), len(blocks.sizes) >= LEAST_BLOCKS
    if not enough:
        count = min(math.ceil(LEAST_BLOCKS / len(blocks.counts)), blocks.length)
        blocks = Blocks(blocks.length, np.full_like(blocks.counts, count), blocks.times)
    sums, sizes = nystroem.features(blocks.edges), blocks.sizes.astype(float)
    gram = sums @ sums.T * nystroem.frame.unit
    kept = np.vstack([np.ones(len(sizes)), 1 - np.eye(len(sizes))])
    size = kept @ sizes
    square = np.einsum("ij,ij->i", kept @ gram, kept) / size**2
    noise = inflation * (kept @ (np.diag(gram) / sizes) - size * square) / (kept.sum(axis=1) - 1)
    bias = square - noise / size
    estimates = bias + noise / common
    ksd = math.sqrt(max(estimates[0], 0))
    error = math.sqrt((len(sizes) - 1) * inflation * estimates[1:].var())
    return KSDEstimate(ksd, error / (2 * ksd or 1), math.sqrt(max(bias[0], 0)), enough)
