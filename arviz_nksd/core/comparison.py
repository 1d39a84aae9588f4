"""The KSD of several samples under one kernel, as if each had as few draws as the smallest."""

import math
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.blocks import Blocks, choose_blocks
from arviz_nksd.core.frame import Surveyed, first_pass
from arviz_nksd.core.landmarks import paper_count
from arviz_nksd.core.nystroem import Nystroem
from arviz_nksd.core.precondition import whitening
from arviz_nksd.core.regression import regression_survey
from arviz_nksd.core.sample import Sample

LEAST_BLOCKS = 8


class Standing(NamedTuple):
    """One sample's result."""

    ksd: float
    ksd_se: float
    ksd_bias: float
    enough_blocks: bool


def compare_samples(samples: list[Sample], rng: np.random.Generator) -> list[Standing]:
    """Measure each sample in the frame of the one whose moments are closest to right.

    A frame from all draws together would let one wild sample blur the others. Each sample gives
    the same share of its draws as landmarks, since a landmark adds to its own sample's KSD.
    """
    total = sum(sample.size for sample in samples)
    surveys = []
    for sample in samples:
        count = min(math.ceil(paper_count(total) * sample.size / total), sample.size)
        rows = ((np.arange(count) + rng.random(count)) * sample.size / count).astype(int)
        surveys.append(first_pass(sample, rows, "adaptive"))
    reference = int(np.argmin([_moment_mismatch(sample) for sample in samples]))
    frame = surveys[reference].frame()
    landmarks = np.concatenate([surveyed.landmarks for surveyed in surveys], axis=1)
    common = min(sample.size for sample in samples)
    return [_standing(Nystroem(s.sample, frame, landmarks), s, common) for s in surveys]


def _moment_mismatch(sample: Sample) -> float:
    """Measure how far the sample is from E[s] = 0 and E[s x'] = -I, per dimension."""
    survey = regression_survey(sample)
    mean = survey.mean_score * survey.scale
    error = 1 + survey.cross_variance()
    if survey.products:
        forward, backward = whitening(survey.correlation())
        error = np.eye(len(mean)) + backward.T @ survey.cross_covariance() @ forward
        mean = mean @ backward
    return float((mean**2).sum() + (error**2).sum())


def _standing(nystroem: Nystroem, surveyed: Surveyed, common: int) -> Standing:
    """Estimate bias^2 + noise / `common`, with a standard error by the block jackknife."""
    blocks = choose_blocks(surveyed.survey, LEAST_BLOCKS)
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
    return Standing(ksd, error / (2 * ksd or 1), math.sqrt(max(bias[0], 0)), enough)
