"""The Nyström approximation: Stein features of draws in the span of a few landmarks.

Kalinke, Szabó and Sriperumbudur, "Nyström Kernel Stein Discrepancy", Lemma 1. As there, K_mm is
the Stein kernel between the m landmarks, K_mn is that between them and the n draws, and K_mm^- is
a pseudo-inverse.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from arviz_nksd.core.bootstrap.draw_signs import BATCH_ROWS, DrawSigns
from arviz_nksd.core.draws.sample import Piece, Points, Sample
from arviz_nksd.core.draws.sweep import Collector, segment_sums, sweep
from arviz_nksd.core.stein.landmarks import KernelFrame
from arviz_nksd.core.stein.tiles import Landmarks, pack_landmarks, require_no_overflow, stein_sums
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.errors import require_memory

PIVOT_TOLERANCE = 1e-13
"""Landmarks that add less than this are dropped. Keeping them would only magnify rounding."""
SINGLE_PIVOT_TOLERANCE = 1e-4
"""This replaces `PIVOT_TOLERANCE` if the kernel's matrix products are in single precision."""
SIGNED_ROWS = 4000
"""The draws in a piece, in `signed_totals`. Each piece gives a large result, shaped (pattern,
landmark). Longer pieces would give fewer of those, but share the work among threads less evenly."""


@dataclass(frozen=True)
class KernelSums:
    """Sums the Stein kernel between a piece and fixed landmarks, for each of `rates`."""

    frame: KernelFrame
    landmarks: Landmarks
    rates: tuple[float, ...]
    """Each multiplies the squared distances, so a higher rate gives a narrower kernel."""

    @property
    def work(self) -> int:
        """Rough cost of one draw, in multiply-adds."""
        dim = self.landmarks.panels.shape[2]
        return self.landmarks.size * (3 * dim + 20 * len(self.rates))

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, rate, landmark)."""
        draws, scores = self.frame.to_units(piece.draws, piece.scores, self.landmarks.panels.dtype)
        beta = self.frame.profile.beta
        return stein_sums(draws, scores, labels, self.landmarks, beta, self.rates)


class Nystroem:
    """A sample's Stein features: its draws, projected onto landmarks."""

    def __init__(
        self,
        sample: Sample,
        frame: KernelFrame,
        landmarks: Points,
        rates: tuple[float, ...] = (1.0,),
        dtype: DTypeLike = float,
    ) -> None:
        self.sample = sample
        self.frame = frame
        self._landmark_points = frame.to_units(*landmarks, dtype)
        self.summer = KernelSums(frame, pack_landmarks(*self._landmark_points), rates)

    def whiten(self, sums: Floats) -> list[Floats]:
        """Turn kernel sums into features, whose inner products approximate the Stein kernel.

        `sums` is shaped (segment, rate, landmark). For the sums B of each rate, the result has a
        matrix F with F F' = B K_mm^- B'.
        """
        landmarks = self.summer.landmarks
        labels = np.arange(landmarks.size)  # With a label each, the sums are K_mm itself.
        rates = self.summer.rates[: sums.shape[1]]
        grams = stein_sums(
            *self._landmark_points, labels, landmarks, self.frame.profile.beta, rates
        )
        require_no_overflow(sums, grams)
        is_single = landmarks.panels.dtype == np.float32
        tolerance = SINGLE_PIVOT_TOLERANCE if is_single else PIVOT_TOLERANCE
        return [
            _times_inverse_root(grams[:, index], sums[:, index], tolerance)
            for index in range(len(rates))
        ]

    def features(self, edges: Ints) -> Floats:
        """Sum the features of the draws between each pair of `edges`: (segment, rank)."""
        return self.whiten(segment_sums(self.sample, edges, self.summer))[0]

    def gram(self, edges: Ints) -> Floats:
        """Sum the approximate Stein kernel over each pair of the segments between `edges`."""
        features = self.features(edges)
        return features @ features.T

    def signed_totals(self, signs: DrawSigns) -> Floats:
        """Sum the approximate kernel over all pairs of draws, under each pattern of signs w.

        That is w' K_nm K_mm^- K_mn w.
        """
        shape = (signs.patterns, 1, self.summer.landmarks.size)
        require_memory("The replicates", 8 * math.prod(shape), "Lower n_bootstrap or landmarks.")
        all_sums = np.zeros(shape)

        def fold(piece_sums: Floats) -> None:
            all_sums[:, 0] += piece_sums

        visit = partial(_signed_sums, self.summer, signs)
        rows = min(SIGNED_ROWS, max(self.sample.size // 4, BATCH_ROWS))
        sweep(self.sample, Collector(visit, fold, work=self.summer.work, least_rows=rows))
        return (self.whiten(all_sums)[0] ** 2).sum(axis=1)


def _signed_sums(summer: KernelSums, signs: DrawSigns, piece: Piece) -> Floats:
    """Sum the kernel over the piece under each pattern of signs: (pattern, landmark)."""
    points = summer.frame.to_units(piece.draws, piece.scores)

    def kernel_rows(start: int) -> Floats:
        draws, scores = points.take(slice(start, start + BATCH_ROWS))
        labels = np.arange(len(draws))
        return stein_sums(draws, scores, labels, summer.landmarks, summer.frame.profile.beta)[:, 0]

    batches = map(kernel_rows, range(0, len(piece.draws), BATCH_ROWS))
    return signs.times(piece.start, batches, summer.landmarks.size)


def _times_inverse_root(gram: Floats, sums: Floats, tolerance: float) -> Floats:
    """Multiply `sums` by a square root of the pseudo-inverse of `gram`.

    Repeated draws make `gram` singular. Pivoted Cholesky on a unit diagonal drops them, and spans
    the same space as the pseudo-inverse. `gram` is overwritten.
    """
    scale = np.diag(gram) ** -0.5
    gram *= scale
    gram *= scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tolerance, lower=1, overwrite_a=1)
    # Solving with the leading columns as they lie saves a copy of the factor.
    kept = pivots[:rank] - 1  # LAPACK counts from one.
    scaled = (sums[:, kept] * scale[kept]).T
    return lapack.dtrtrs(factor[:, :rank], scaled, lower=1, overwrite_b=1)[0].T
