"""The first pass over a sample: moments, ranges, faults, and a few chosen draws.

Each chain is cut into at most `CELLS` cells. Sums over cells add across pieces, and are enough to
estimate autocorrelation times, so the result does not depend on how the sample is chunked.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from arviz_nksd.core.autocorrelation import long_run_variances
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.jit import jit
from arviz_nksd.core.limits import MAX_CHAINS
from arviz_nksd.core.sample import (
    Piece,
    Sample,
    Status,
    as_floats,
    chain_edges,
    even_edges,
    segment_labels,
)
from arviz_nksd.core.types import Floats, Ints

CELLS = 128

# Sums kept for each cell, and for each chain. x is a draw less its chain's origin, s its score.
X, S, XS, XX = range(4)
SS, XSS, XXSS, BAD_X, BAD_S = range(5)


@jit
def _accumulate(
    draws: Floats, scores: Floats, origin: Floats, labels: Ints
) -> tuple[Floats, Floats, Floats]:
    dim = len(origin)
    cells = np.zeros((labels[-1] + 1, 4, dim))
    sums = np.zeros((5, dim))
    peaks = np.full((4, dim), -np.inf)
    for i in range(len(draws)):
        cell, draw, score = cells[labels[i]], draws[i], scores[i]
        for j in range(dim):
            x, s = draw[j] - origin[j], score[j]
            cell[X, j] += x
            cell[S, j] += s
            cell[XS, j] += x * s
            cell[XX, j] += x * x
        for j in range(dim):
            x, s = draw[j] - origin[j], score[j]
            sums[SS, j] += s * s
            sums[XSS, j] += x * s * s
            sums[XXSS, j] += x * s * x * s
            sums[BAD_X, j] += not abs(draw[j]) < np.inf
            sums[BAD_S, j] += not abs(s) < np.inf
        for j in range(dim):
            peaks[0, j] = max(peaks[0, j], draw[j])
            peaks[1, j] = max(peaks[1, j], -draw[j])
            peaks[2, j] = max(peaks[2, j], score[j])
            peaks[3, j] = max(peaks[3, j], -score[j])
    return cells, sums, peaks


@jit
def _fingerprints(bits: Ints) -> Ints:
    """Hash each row. Mixing first keeps mirrored or rounded draws from colliding."""
    hashes = np.zeros(len(bits), dtype=np.int64)
    for i in range(len(bits)):
        total = 0
        for j in range(bits.shape[1]):
            mixed = ((bits[i, j] ^ (bits[i, j] >> 31)) + j) * 0x5851F42D4C957F2D
            total += mixed ^ (mixed >> 29)
        hashes[i] = total
    return hashes


@dataclass
class Survey:
    """What one pass learns of a sample."""

    length: int
    origin: Floats
    """(chain, dim): each chain's middle draw, taken off before summing to keep precision."""
    cells: Floats
    """(chain, cell, 4, dim)"""
    sums: Floats
    """(chain, 5, dim)"""
    peaks: Floats
    """(chain, 4, dim): the largest draw, minus the smallest, and the same for scores."""
    status_counts: Ints
    """(chain, status)"""
    bad_counts: Ints
    """(chain, 2): draws that are not finite, and finite draws whose score is not."""
    fingerprints: Ints
    """(chain, draw): equal for equal draws."""
    products: dict[str, Floats]
    """Those of the sums of x x', s x' and s s' that were asked for, as "xx", "sx" and "ss"."""
    picked: Floats
    """(2, row, dim): the draws and scores at the rows that were asked for."""

    @property
    def size(self) -> int:
        """Draws in all chains together."""
        return len(self.origin) * self.length

    @cached_property
    def cell_sizes(self) -> Ints:
        """Draws in each cell of a chain."""
        return np.diff(even_edges(self.length, self.cells.shape[1]))

    @cached_property
    def chain_moments(self) -> Floats:
        """(chain, 4, dim): means of x, s, x s and x x."""
        return self.cells.sum(axis=1) / self.length

    @cached_property
    def chain_means(self) -> Floats:
        """Mean of each chain."""
        return self.origin + self.chain_moments[:, X]

    @cached_property
    def mean(self) -> Floats:
        """Mean of all draws."""
        return self.chain_means.mean(axis=0)

    @cached_property
    def mean_score(self) -> Floats:
        """Mean of all scores."""
        return self.chain_moments[:, S].mean(axis=0)

    @cached_property
    def chain_variances(self) -> Floats:
        """Variance within each chain."""
        return np.maximum(self.chain_moments[:, XX] - self.chain_moments[:, X] ** 2, 0)

    @cached_property
    def scale(self) -> Floats:
        """Standard deviation of all draws; 1 for a coordinate that never moves."""
        sd = np.sqrt(self.chain_variances.mean(axis=0) + self.chain_means.var(axis=0))
        moves = self.peaks[:, 0].max(axis=0) > -self.peaks[:, 1].max(axis=0)
        return np.where(moves & (sd > 0), sd, 1.0)

    def correlation(self) -> Floats:
        """Correlation matrix of all draws."""
        shift, spread = self.chain_moments[:, X], self.chain_means - self.mean
        between = (spread.T @ spread - shift.T @ shift) / len(shift)
        return (self.products["xx"] / self.size + between) / np.outer(self.scale, self.scale)

    def score_variance(self) -> Floats:
        """Variance of the scores, in units of `scale`."""
        return (self.sums[:, SS].sum(axis=0) / self.size - self.mean_score**2) * self.scale**2

    def score_covariance(self) -> Floats:
        """Covariance matrix of the scores, in units of `scale`."""
        centred = self.products["ss"] / self.size - np.outer(self.mean_score, self.mean_score)
        return centred * np.outer(self.scale, self.scale)

    def cross_covariance(self) -> Floats:
        """Covariance of the scores (rows) with the draws (columns), in units of `scale`."""
        between = self.chain_moments[:, S].T @ (self.origin - self.mean) / len(self.origin)
        return (self.products["sx"] / self.size + between) * np.outer(self.scale, 1 / self.scale)

    def cross_variance(self) -> Floats:
        """Give the diagonal of `cross_covariance`, which is -1 for correct draws."""
        moments = self.chain_moments
        return (moments[:, XS] + moments[:, S] * (self.origin - self.mean)).mean(axis=0)

    def half_moments(self) -> tuple[int, Floats, Floats]:
        """Split all draws in two. Return the split, and each half's mean and sd: (2, dim)."""
        chains, per_chain = self.cells.shape[:2]
        first = (np.arange(chains * per_chain) < chains * per_chain // 2).reshape(chains, -1)
        offset = self.origin - self.mean
        means, scales = [], []
        for weights in (first.astype(float), (~first).astype(float)):
            counts = (weights @ self.cell_sizes)[:, None]
            x, xx = (np.einsum("ck,ckd->cd", weights, self.cells[:, :, k]) for k in (X, XX))
            total = max(counts.sum(), 1)
            mean = (x + counts * offset).sum(axis=0) / total
            variance = (xx + 2 * offset * x + counts * offset**2).sum(axis=0) / total - mean**2
            means.append(self.mean + mean)
            scales.append(np.sqrt(np.maximum(variance, (1e-3 * self.scale) ** 2)))
        return int((first @ self.cell_sizes).sum()), np.array(means), np.array(scales)

    @cached_property
    def effective_size(self) -> float:
        """Effective draws in all chains together, for a typical coordinate."""
        times = [
            self._times(cells[:, X], variance)
            for cells, variance in zip(self.cells, self.chain_variances, strict=True)
        ]
        return float(np.sum(self.length / np.maximum(np.median(times, axis=1), 1)))

    @cached_property
    def feature_times(self) -> Floats:
        """(chain, 2 dim): autocorrelation times of the location and scale Stein features."""
        times = []
        for cells, sums, moments in zip(self.cells, self.sums, self.chain_moments, strict=True):
            centre, s = moments[X], moments[S]
            square = (sums[XXSS] - 2 * centre * sums[XSS] + centre**2 * sums[SS]) / self.length
            location = self._times(cells[:, S], sums[SS] / self.length - s**2)
            scale = self._times(
                cells[:, XS] - centre * cells[:, S], square - (moments[XS] - centre * s) ** 2
            )
            times.append(np.concatenate([location, scale]))
        return np.array(times)

    def _times(self, cells: Floats, variance: Floats) -> Floats:
        long_run = long_run_variances(cells, self.cell_sizes)
        with np.errstate(all="ignore"):
            times = long_run / variance
        return np.where((variance > 0) & np.isfinite(times), np.minimum(times, self.length), 1.0)


def _survey_piece(
    origin: Floats, edges: Ints, rows: Ints, products: tuple[str, ...], piece: Piece
) -> tuple[Any, ...]:
    draws, scores = piece.draws, piece.scores
    where, labels = segment_labels(edges, piece.rows)
    cells, sums, peaks = _accumulate(draws, scores, origin[piece.chain], labels)
    bad = np.zeros(2, dtype=int)
    if sums[BAD_X:].any():
        judged = piece.status == Status.OK
        finite = np.isfinite(draws).all(axis=1)
        bad[:] = (judged & ~finite).sum(), (judged & finite & ~np.isfinite(scores).all(1)).sum()
    factors = {"x": draws - origin[piece.chain], "s": scores} if products else {}
    matrices = [factors[name[0]].T @ factors[name[1]] for name in products]
    inside = np.flatnonzero((rows >= piece.rows.start) & (rows < piece.rows.stop))
    local = rows[inside] - piece.start
    return (
        (piece.chain, piece.rows, where, inside),
        (cells, sums, peaks, matrices),
        (np.bincount(piece.status, minlength=len(Status)), bad),
        (_fingerprints(draws.view(np.int64)), (draws[local], scores[local])),
    )


def survey_sample(sample: Sample, rows: Ints, products: tuple[str, ...] = ()) -> Survey:
    """Survey `sample`, picking out `rows` and keeping the matrices named in `products`."""
    chains, length, dim = sample.shape
    if chains > MAX_CHAINS:
        raise NKSDError(
            f"{chains:,} chains of {length:,} draws are above the limit of {MAX_CHAINS:,} chains. "
            "Check that the axes are in the order (chain, draw)."
        )
    per_chain = min(CELLS, length)
    survey = Survey(
        length=length,
        origin=as_floats(sample.draws[:, length // 2]),
        cells=np.zeros((chains, per_chain, 4, dim)),
        sums=np.zeros((chains, 5, dim)),
        peaks=np.full((chains, 4, dim), -np.inf),
        status_counts=np.zeros((chains, len(Status)), dtype=int),
        bad_counts=np.zeros((chains, 2), dtype=int),
        fingerprints=np.zeros((chains, length), dtype=np.int64),
        products={name: np.zeros((dim, dim)) for name in products},
        picked=np.zeros((2, len(rows), dim)),
    )

    def fold(result: tuple[Any, ...]) -> None:
        (chain, span, where, inside), (cells, sums, peaks, matrices), counts, kept = result
        survey.cells.reshape(-1, 4, dim)[where] += cells
        survey.sums[chain] += sums
        np.maximum(survey.peaks[chain], peaks, out=survey.peaks[chain])
        for total, matrix in zip(survey.products.values(), matrices, strict=True):
            total += matrix
        survey.status_counts[chain] += counts[0]
        survey.bad_counts[chain] += counts[1]
        survey.fingerprints.reshape(-1)[span] = kept[0]
        survey.picked[:, inside] = kept[1]

    edges = chain_edges(length, [per_chain] * chains)
    visit = partial(_survey_piece, survey.origin, edges, rows, products)
    with np.errstate(all="ignore"):
        sample.sweep(visit, fold, work=dim * (30 + len(products) * dim))
    return survey
