"""Which draws serve as landmarks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_nksd.core.errors import NKSDError, require_count
from arviz_nksd.core.frame import Surveyed, first_pass
from arviz_nksd.core.limits import MAX_LANDMARKS
from arviz_nksd.core.sample import Sample
from arviz_nksd.core.types import Floats, Ints

CHEAP_EVALUATIONS = 750_000
"""Kernel evaluations that cost a few milliseconds, up to `CHEAP_DIMENSIONS` dimensions."""
CHEAP_DIMENSIONS = 64
MOST_EARLY_DRAWS = 256
OUTLYING = 1.25
"""Times the 99th percentile of the other draws' distance from the centre."""


def paper_count(size: int) -> int:
    """Give the paper's number of landmarks, 4 sqrt(n)."""
    return min(math.ceil(4 * math.sqrt(size)), MAX_LANDMARKS)


def choose_landmarks(size: int, landmarks: Any, rng: np.random.Generator) -> Ints:
    """Turn None (4 sqrt(n) draws), a count, or indices into distinct rows of the pooled draws."""
    if landmarks is None:
        landmarks = paper_count(size)
    if np.ndim(landmarks) == 0:
        require_count("landmarks", landmarks, most=MAX_LANDMARKS)
        return np.unique(rng.integers(size, size=landmarks))
    rows = np.asarray(landmarks)
    if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu":
        raise NKSDError("landmarks must be a count, or a flat, non-empty list of integer indices.")
    if rows.min() < 0 or rows.max() >= size:
        raise NKSDError(
            f"landmarks index the pooled draws, so they must lie from 0 to {size - 1}; "
            f"got {rows.min()} to {rows.max()}."
        )
    rows = np.unique(rows).astype(int)
    require_count("landmarks", len(rows), most=MAX_LANDMARKS)
    return rows


def diagnostic_pass(sample: Sample, count: int | None, rng: np.random.Generator) -> Surveyed:
    """Survey a sample with `count` landmarks, or with the default that the diagnostics share.

    That is the paper's number, or more where draws are few and so cheap. Early draws that lie far
    out are added: random landmarks would likely miss a short transient, and so would the KSD.
    """
    chains, length, dim = sample.shape
    if count is not None:
        return first_pass(sample, choose_landmarks(sample.size, count, rng), "adaptive")
    cheap = int(CHEAP_EVALUATIONS * min(1, CHEAP_DIMENSIONS / dim) / sample.size)
    count = min(sample.size, max(paper_count(sample.size), cheap))
    rows = np.sort(rng.choice(sample.size, count, replace=False))
    steps = 2 ** np.arange((length // 4).bit_length()) - 1
    early = np.add.outer(steps, length * np.arange(chains)).ravel()[:MOST_EARLY_DRAWS]
    surveyed = first_pass(sample, np.concatenate([rows, early]), "adaptive")

    def reach(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return abs((points[0] - surveyed.survey.mean) / surveyed.survey.scale).max(axis=1)

    usual = np.sort(reach(surveyed.for_median))
    kept = reach(surveyed.landmarks[:, count:]) > OUTLYING * usual[int(0.99 * len(usual))]
    return replace(surveyed, landmarks=surveyed.landmarks[:, np.append([True] * count, kept)])
