"""Which draws serve as landmarks, and the kernel and coordinates in which a sample is measured."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments, Product
from arviz_nksd.core.draws.sample import Points, Sample
from arviz_nksd.core.stein.kernels import IMQ, Kernel, Profile, kernel_profile, median_rows
from arviz_nksd.core.stein.precondition import (
    Precondition,
    Preconditioner,
    fit_preconditioner,
    products_needed,
)
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.errors import MAX_LANDMARKS, NKSDError, require_count


@dataclass(frozen=True)
class KernelFrame:
    """A kernel with its width fixed, and a map of draws into units of that width."""

    to_units: Preconditioner
    profile: Profile

    @property
    def unit(self) -> float:
        """The factor that turns a squared KSD in units of the width into the paper's."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.profile.log_height) / self.profile.width**2)


@dataclass(frozen=True)
class LandmarkedSample:
    """A sample with all that a kernel on it needs."""

    sample: Sample
    moments: Moments
    precondition: Precondition
    landmarks: Points
    typical: Points
    """A few random draws, from which medians are taken."""

    def frame(self, kernel: Kernel = IMQ()) -> KernelFrame:
        """Fit the preconditioner, and the kernel's width. The draws must be finite."""
        preconditioner = fit_preconditioner(self.moments, self.precondition)
        profile = kernel_profile(kernel, preconditioner(*self.typical).draws)
        to_units = replace(preconditioner, scale=preconditioner.scale * profile.width)
        return KernelFrame(to_units, profile)


def place_landmarks(
    sample: Sample, rows: Ints, precondition: Precondition, products: tuple[Product, ...] = ()
) -> LandmarkedSample:
    """Measure the sample's moments, and pick the draws at `rows` as landmarks, in one sweep.

    That also sums the matrices that the preconditioner needs, and any further `products`.
    """
    products = tuple(dict.fromkeys((*products_needed(sample, precondition), *products)))
    moments = measure_moments(sample, np.concatenate([rows, median_rows(sample.size)]), products)
    landmarks = moments.picked.take(slice(len(rows)))
    typical = moments.picked.take(slice(len(rows), None))
    return LandmarkedSample(sample, moments, precondition, landmarks, typical)


CHEAP_EVALUATIONS = 750_000
"""This many kernel evaluations cost a few milliseconds, in up to `CHEAP_DIMENSIONS` dimensions.
More would add power where draws are few, and time."""
CHEAP_DIMENSIONS = 64
"""In more dimensions than this, the cost of an evaluation is taken to grow in proportion."""
MOST_BY_DEFAULT = 1024
"""The paper's number reaches this at 65,536 draws. Beyond, the diagnostics keep it, so that their
cost grows only as the draws do. More would find faint structure in many dimensions sooner."""
MOST_EARLY_DRAWS = 256
"""The most early draws that are searched for a transient. More could outnumber the landmarks."""
OUTLIER_FACTOR = 1.25
"""An early draw becomes a landmark if it is this many times as far out as the 99th percentile. Less
would make landmarks of ordinary draws, and more would miss a mild transient."""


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


def diagnostic_landmarks(
    sample: Sample, count: int | None, rng: np.random.Generator, products: tuple[Product, ...] = ()
) -> LandmarkedSample:
    """Place `count` landmarks, or for None the default that all the diagnostics share.

    That is the paper's number up to a limit, or more where draws are few and so cheap. Early draws
    that lie far out are added: random landmarks would likely miss a short transient, and so would
    the KSD.
    """
    if count is not None:
        rows = choose_landmarks(sample.size, count, rng)
        return place_landmarks(sample, rows, "adaptive", products)
    count = _default_count(sample)
    rows = np.sort(rng.choice(sample.size, count, replace=False))
    candidates = np.concatenate([rows, _early_rows(sample)])
    landmarked = place_landmarks(sample, candidates, "adaptive", products)
    early = landmarked.landmarks.take(slice(count, None))
    is_kept = np.append(np.ones(count, dtype=bool), _is_outlier(early, landmarked))
    return replace(landmarked, landmarks=landmarked.landmarks.take(is_kept))


def _default_count(sample: Sample) -> int:
    """Give the paper's number of landmarks, or as many as cost next to nothing if that is more."""
    _, _, dim = sample.shape
    cheap_count = int(CHEAP_EVALUATIONS * min(1, CHEAP_DIMENSIONS / dim) / sample.size)
    return min(sample.size, max(paper_count(sample.size), cheap_count), MOST_BY_DEFAULT)


def _early_rows(sample: Sample) -> Ints:
    """Give the rows of each chain's draws 0, 1, 3, 7, ..., within its first quarter."""
    chains, length, _ = sample.shape
    offsets = 2 ** np.arange((length // 4).bit_length()) - 1
    first_rows = length * np.arange(chains)
    rows: Ints = np.add.outer(offsets, first_rows).ravel()
    return rows[:MOST_EARLY_DRAWS]


def _is_outlier(points: Points, landmarked: LandmarkedSample) -> Bools:
    """Tell which points lie much further out, in some coordinate, than nearly all typical draws."""

    def largest_z(draws: Floats) -> Floats:
        with np.errstate(all="ignore"):
            z = draws - landmarked.moments.mean
            z /= landmarked.moments.scale
            return np.maximum(z.max(axis=1), -z.min(axis=1))

    typical_z = np.sort(largest_z(landmarked.typical.draws))
    percentile_99 = typical_z[int(0.99 * len(typical_z))]
    return largest_z(points.draws) > OUTLIER_FACTOR * percentile_99
