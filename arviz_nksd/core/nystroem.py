"""The Nyström approximation: Stein features of draws in the span of a few landmarks."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from arviz_nksd.core.frame import Frame
from arviz_nksd.core.limits import require_memory
from arviz_nksd.core.sample import Piece, Sample, segment_sums
from arviz_nksd.core.signs import DrawSigns
from arviz_nksd.core.tiles import Landmarks, pack_landmarks, require_no_overflow, stein_sums
from arviz_nksd.core.types import Floats, Ints

PIVOT_TOLERANCE = 1e-13


@dataclass(frozen=True)
class KernelSums:
    """Sums the Stein kernel between a piece and fixed landmarks, for each of `rates`."""

    frame: Frame
    landmarks: Landmarks
    rates: tuple[float, ...]

    @property
    def work(self) -> int:
        """Rough cost of one draw."""
        return self.landmarks.size * (3 * self.landmarks.panels.shape[2] + 20 * len(self.rates))

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, rate, landmark)."""
        draws, scores = self.frame.to_units(piece.draws, piece.scores)
        beta = self.frame.profile.beta
        return stein_sums(draws, scores, labels, self.landmarks, beta, self.rates)


class Nystroem:
    """A sample's Stein features: its draws, projected onto landmarks shaped (2, landmark, dim)."""

    def __init__(
        self, sample: Sample, frame: Frame, landmarks: Floats, rates: tuple[float, ...] = (1.0,)
    ) -> None:
        self.sample, self.frame = sample, frame
        self._points = frame.to_units(*landmarks)
        self.sums = KernelSums(frame, pack_landmarks(*self._points), rates)

    def whiten(self, sums: Floats) -> list[Floats]:
        """Map kernel sums B, (row, rate, landmark), to an F for each rate: F F' = B K_mm^- B'."""
        landmarks, beta = self.sums.landmarks, self.frame.profile.beta
        labels = np.arange(landmarks.size)
        grams = stein_sums(*self._points, labels, landmarks, beta, self.sums.rates)
        require_no_overflow(sums, grams)
        return [_solve_root(grams[:, rate], sums[:, rate]) for rate in range(sums.shape[1])]

    def features(self, edges: Ints) -> Floats:
        """Sum the features of the draws between each pair of `edges`: (segment, rank)."""
        return self.whiten(segment_sums(self.sample, edges, self.sums, self.sums.work))[0]

    def gram(self, edges: Ints) -> Floats:
        """Sum the approximate Stein kernel over each pair of the segments between `edges`."""
        features = self.features(edges)
        return features @ features.T

    def signed_totals(self, signs: DrawSigns) -> Floats:
        """Give w' K_nm K_mm^- K_mn w for each pattern w."""
        shape = (signs.patterns, 1, self.sums.landmarks.size)
        require_memory("The replicates", 8 * math.prod(shape), "Lower n_bootstrap or landmarks.")
        total = np.zeros(shape)

        def fold(sums: Floats) -> None:
            total[:, 0] += sums

        self.sample.sweep(
            partial(_signed_sums, self.sums, signs), fold, self.sums.work + total.size
        )
        return (self.whiten(total)[0] ** 2).sum(axis=1)


def _signed_sums(sums: KernelSums, signs: DrawSigns, piece: Piece) -> Floats:
    return signs[piece.rows] @ sums(piece, np.arange(len(piece.draws)))[:, 0]


def _solve_root(gram: Floats, sums: Floats) -> Floats:
    """Multiply `sums` by a square root of the pseudo-inverse of `gram`.

    Repeated draws make `gram` singular. Pivoted Cholesky on a unit diagonal drops them, and spans
    the same space as the pseudo-inverse. `gram` is overwritten.
    """
    scale = np.diag(gram) ** -0.5
    gram *= scale
    gram *= scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, PIVOT_TOLERANCE, lower=1, overwrite_a=1)
    factor, kept = factor[:rank, :rank], pivots[:rank] - 1
    scaled = (sums[:, kept] * scale[kept]).T
    return solve_triangular(factor, scaled, lower=True, overwrite_b=True, check_finite=False).T
