"""The first pass over a sample: what it learns, what follows from that, and its sweep.

Each chain is cut into cells. Sums over cells add across pieces, and are enough to estimate
autocorrelation times, so nothing depends on how the sample is chunked. In the names of the sums,
x is a draw less its chain's origin, and s is its score.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from arviz_nksd.core.draws.autocorrelation import autocorrelation_times
from arviz_nksd.core.draws.sample import Piece, Points, Sample, Status
from arviz_nksd.core.draws.sweep import Collector, chain_edges, even_edges, segment_labels, sweep
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.errors import MAX_CHAINS, NKSDError
from arviz_nksd.runtime.jit import jit

Product = Literal["xx", "sx", "ss"]
"""A matrix of sums: of x x', of s x' or of s s'."""


class LowOrder(NamedTuple):
    """Sums, or means, from which the location and scale Stein features are made."""

    x: Floats
    s: Floats
    xs: Floats
    xx: Floats


class HighOrder(NamedTuple):
    """Sums from which the variances of those features are made, each shaped (chain, dim)."""

    ss: Floats
    xss: Floats
    xxss: Floats


class Range(NamedTuple):
    """The smallest and largest values, each shaped (chain, dim)."""

    low: Floats
    high: Floats

    @property
    def magnitude(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(abs(self.low), abs(self.high))


class NonFinite(NamedTuple):
    """Where draws, or scores, are NaN or infinite."""

    counts: Ints
    """The number of such draws in each chain, without those that the model already rejected. The
    score of a bad draw is not counted."""
    by_coordinate: Floats
    """The number of all such values, shaped (chain, dim)."""


class Halves(NamedTuple):
    """The pooled draws cut in two."""

    split: int
    """The first row of the second half."""
    means: Floats
    scales: Floats
    """The means and the sds of the halves, each shaped (half, dim)."""


@dataclass
class Moments:
    """Moments, ranges and faults of each chain, and a few chosen draws."""

    length: int
    origin: Floats
    """Each chain's middle draw, shaped (chain, dim), which is taken off to keep precision."""
    cells: LowOrder
    """The sums over each cell, shaped (chain, cell, dim)."""
    high_order: HighOrder
    draw_range: Range
    score_range: Range
    bad_draws: NonFinite
    bad_scores: NonFinite
    status_counts: Ints
    """The number of draws with each `Status`, shaped (chain, status)."""
    fingerprints: Ints
    """A hash of each draw, shaped (chain, draw). Equal draws have equal hashes."""
    products: dict[Product, Floats]
    """The matrices of sums that were asked for."""
    picked: Points
    """The draws and scores at the rows that were asked for."""

    @property
    def size(self) -> int:
        """Draws in all chains together."""
        return len(self.origin) * self.length

    @cached_property
    def cell_sizes(self) -> Ints:
        """Draws in each cell of a chain."""
        return np.diff(even_edges(self.length, self.cells.x.shape[1]))

    @cached_property
    def by_chain(self) -> LowOrder:
        """The means of each chain, shaped (chain, dim)."""
        return LowOrder(*(sums.sum(axis=1) / self.length for sums in self.cells))

    @cached_property
    def chain_means(self) -> Floats:
        """Mean of each chain."""
        return self.origin + self.by_chain.x

    @cached_property
    def mean(self) -> Floats:
        """Mean of all draws."""
        return self.chain_means.mean(axis=0)

    @cached_property
    def mean_score(self) -> Floats:
        """Mean of all scores."""
        return self.by_chain.s.mean(axis=0)

    @cached_property
    def chain_variances(self) -> Floats:
        """Variance within each chain."""
        return np.maximum(self.by_chain.xx - self.by_chain.x**2, 0)

    @cached_property
    def scale(self) -> Floats:
        """Standard deviation of all draws; 1 for a coordinate that never moves."""
        sd = np.sqrt(self.chain_variances.mean(axis=0) + self.chain_means.var(axis=0))
        moves = self.draw_range.high.max(axis=0) > self.draw_range.low.min(axis=0)
        return np.where(moves & (sd > 0), sd, 1.0)

    def correlation(self) -> Floats:
        """Correlation matrix of all draws."""
        shift, spread = self.by_chain.x, self.chain_means - self.mean
        between = (spread.T @ spread - shift.T @ shift) / len(shift)
        return (self.products["xx"] / self.size + between) / np.outer(self.scale, self.scale)

    def score_variance(self) -> Floats:
        """Variance of the scores, in units of `scale`."""
        return (self.high_order.ss.sum(axis=0) / self.size - self.mean_score**2) * self.scale**2

    def score_covariance(self) -> Floats:
        """Covariance matrix of the scores, in units of `scale`."""
        centred = self.products["ss"] / self.size - np.outer(self.mean_score, self.mean_score)
        return centred * np.outer(self.scale, self.scale)

    def cross_covariance(self) -> Floats:
        """Covariance of the scores (rows) with the draws (columns), in units of `scale`."""
        between = self.by_chain.s.T @ (self.origin - self.mean) / len(self.origin)
        return (self.products["sx"] / self.size + between) * np.outer(self.scale, 1 / self.scale)

    def cross_variance(self) -> Floats:
        """Give the diagonal of `cross_covariance`, which is -1 for correct draws."""
        return (self.by_chain.xs + self.by_chain.s * (self.origin - self.mean)).mean(axis=0)

    def halves(self) -> Halves:
        """Split all draws in two, at the edge of a cell."""
        chains, per_chain = self.cells.x.shape[:2]
        first = (np.arange(chains * per_chain) < chains * per_chain // 2).reshape(chains, -1)
        offset = self.origin - self.mean
        means, scales = [], []
        for weights in (first.astype(float), (~first).astype(float)):
            counts = (weights @ self.cell_sizes)[:, None]
            x, xx = (np.einsum("ck,ckd->cd", weights, s) for s in (self.cells.x, self.cells.xx))
            total = max(counts.sum(), 1)
            mean = (x + counts * offset).sum(axis=0) / total
            variance = (xx + 2 * offset * x + counts * offset**2).sum(axis=0) / total - mean**2
            means.append(self.mean + mean)
            scales.append(np.sqrt(np.maximum(variance, (1e-3 * self.scale) ** 2)))
        return Halves(int((first @ self.cell_sizes).sum()), np.array(means), np.array(scales))

    @cached_property
    def draw_times(self) -> Floats:
        """The autocorrelation times of the draws themselves, shaped (chain, dim)."""
        return self._times(self.cells.x, self.chain_variances)

    @cached_property
    def effective_size(self) -> float:
        """Effective draws in all chains together, for a typical coordinate."""
        return float(np.sum(self.length / np.maximum(np.median(self.draw_times, axis=1), 1)))

    @cached_property
    def feature_times(self) -> Floats:
        """The autocorrelation times of the location and scale Stein features: (chain, 2 dim)."""
        (ss, xss, xxss), means = self.high_order, self.by_chain
        location = self._times(self.cells.s, ss / self.length - means.s**2)
        square = (xxss - 2 * means.x * xss + means.x**2 * ss) / self.length
        scale = self._times(
            self.cells.xs - means.x[:, None] * self.cells.s,
            square - (means.xs - means.x * means.s) ** 2,
        )
        return np.hstack([location, scale])

    def _times(self, cells: Floats, variances: Floats) -> Floats:
        pairs = zip(cells, variances, strict=True)
        return np.array([autocorrelation_times(c, self.cell_sizes, v) for c, v in pairs])


CELLS = 128
"""The most cells in a chain. More would steady the autocorrelation times, and take more memory."""
NO_ROWS: Ints = np.empty(0, dtype=int)

# The compiled loop fills plain arrays, whose rows are the fields of these records.
_X, _S, _XS, _XX = range(len(LowOrder._fields))
_SS, _XSS, _XXSS = range(len(HighOrder._fields))
_DRAWS, _SCORES = range(len(Points._fields))


class _PieceMoments(NamedTuple):
    chain: int
    rows: slice
    cell_span: slice
    cells: Floats
    high_order: Floats
    lows: Floats
    highs: Floats
    bad_values: Floats
    bad_rows: Ints
    status_counts: Ints
    fingerprints: Ints
    products: list[Floats]
    picked_places: Ints
    picked: Points


def measure_moments(
    sample: Sample, rows: Ints = NO_ROWS, products: tuple[Product, ...] = ()
) -> Moments:
    """Sweep `sample` once, picking out `rows` and keeping the matrices named in `products`."""
    chains, length, dim = sample.shape
    if chains > MAX_CHAINS:
        raise NKSDError(
            f"{chains:,} chains of {length:,} draws are above the limit of {MAX_CHAINS:,} chains. "
            "Check that the axes are in the order (chain, draw)."
        )
    per_chain = min(CELLS, length)
    cells = np.zeros((chains * per_chain, len(LowOrder._fields), dim))
    high_order = np.zeros((len(HighOrder._fields), chains, dim))
    lows, highs = np.full((2, chains, dim), np.inf), np.full((2, chains, dim), -np.inf)
    bad_values, bad_rows = np.zeros((2, chains, dim)), np.zeros((2, chains), dtype=int)
    moments = Moments(
        length=length,
        origin=as_floats(sample.draws[:, length // 2]),
        cells=LowOrder(*np.moveaxis(cells.reshape(chains, per_chain, -1, dim), 2, 0)),
        high_order=HighOrder(*high_order),
        draw_range=Range(lows[_DRAWS], highs[_DRAWS]),
        score_range=Range(lows[_SCORES], highs[_SCORES]),
        bad_draws=NonFinite(bad_rows[_DRAWS], bad_values[_DRAWS]),
        bad_scores=NonFinite(bad_rows[_SCORES], bad_values[_SCORES]),
        status_counts=np.zeros((chains, len(Status)), dtype=int),
        fingerprints=np.zeros((chains, length), dtype=np.int64),
        products={name: np.zeros((dim, dim)) for name in products},
        picked=Points(*np.zeros((2, len(rows), dim))),
    )

    def fold(piece: _PieceMoments) -> None:
        chain = piece.chain
        cells[piece.cell_span] += piece.cells
        high_order[:, chain] += piece.high_order
        np.minimum(lows[:, chain], piece.lows, out=lows[:, chain])
        np.maximum(highs[:, chain], piece.highs, out=highs[:, chain])
        bad_values[:, chain] += piece.bad_values
        bad_rows[:, chain] += piece.bad_rows
        moments.status_counts[chain] += piece.status_counts
        moments.fingerprints.reshape(-1)[piece.rows] = piece.fingerprints
        for total, matrix in zip(moments.products.values(), piece.products, strict=True):
            total += matrix
        for picked, values in zip(moments.picked, piece.picked, strict=True):
            picked[piece.picked_places] = values

    edges = chain_edges(length, [per_chain] * chains)
    visit = partial(_measure_piece, moments.origin, edges, rows, products)
    with np.errstate(all="ignore"):
        sweep(sample, Collector(visit, fold, work=dim * (30 + len(products) * dim)))
    return moments


def _measure_piece(
    origin: Floats, edges: Ints, rows: Ints, products: tuple[Product, ...], piece: Piece
) -> _PieceMoments:
    draws, scores = piece.draws, piece.scores
    cell_span, labels = segment_labels(edges, piece.rows)
    dim = draws.shape[1]
    cells = np.zeros((labels[-1] + 1, len(LowOrder._fields), dim))
    high_order, bad_values = np.zeros((len(HighOrder._fields), dim)), np.zeros((2, dim))
    lows, highs = np.full((2, dim), np.inf), np.full((2, dim), -np.inf)
    _add_sums(draws, scores, origin[piece.chain], labels, cells, high_order)
    for kind, values in enumerate((draws, scores)):
        _add_range(values, lows[kind], highs[kind], bad_values[kind])
    fingerprints = np.empty(len(draws), dtype=np.int64)
    _hash_rows(draws.view(np.int64), fingerprints)
    bad_rows = np.zeros(2, dtype=int)
    if bad_values.any():
        accepted, finite = piece.status == Status.OK, np.isfinite(draws).all(axis=1)
        bad_rows[_DRAWS] = (accepted & ~finite).sum()
        bad_rows[_SCORES] = (accepted & finite & ~np.isfinite(scores).all(axis=1)).sum()
    factors = {"x": draws - origin[piece.chain], "s": scores} if products else {}
    places = np.flatnonzero((rows >= piece.rows.start) & (rows < piece.rows.stop))
    return _PieceMoments(
        chain=piece.chain,
        rows=piece.rows,
        cell_span=cell_span,
        cells=cells,
        high_order=high_order,
        lows=lows,
        highs=highs,
        bad_values=bad_values,
        bad_rows=bad_rows,
        status_counts=np.bincount(piece.status, minlength=len(Status)),
        fingerprints=fingerprints,
        products=[factors[name[0]].T @ factors[name[1]] for name in products],
        picked_places=places,
        picked=Points(draws, scores).take(rows[places] - piece.start),
    )


@jit
def _add_sums(
    draws: Floats, scores: Floats, origin: Floats, labels: Ints, cells: Floats, high_order: Floats
) -> None:
    """Sum over one piece. The inner loops are kept apart so that each vectorises."""
    dim = len(origin)
    for i in range(len(draws)):
        cell, draw, score = cells[labels[i]], draws[i], scores[i]
        for j in range(dim):
            x, s = draw[j] - origin[j], score[j]
            cell[_X, j] += x
            cell[_S, j] += s
            cell[_XS, j] += x * s
            cell[_XX, j] += x * x
        for j in range(dim):
            x, s = draw[j] - origin[j], score[j]
            high_order[_SS, j] += s * s
            high_order[_XSS, j] += x * s * s
            high_order[_XXSS, j] += x * s * x * s


@jit
def _add_range(values: Floats, lows: Floats, highs: Floats, bad: Floats) -> None:
    for i in range(len(values)):
        for j in range(len(bad)):
            value = values[i, j]
            bad[j] += not abs(value) < np.inf
            lows[j] = value if value < lows[j] else lows[j]
            highs[j] = value if value > highs[j] else highs[j]


@jit
def _hash_rows(bits: Ints, hashes: Ints) -> None:
    """Hash each row. Mixing first keeps mirrored or rounded draws from colliding."""
    for i in range(len(bits)):
        total = 0
        for j in range(bits.shape[1]):
            mixed = ((bits[i, j] ^ (bits[i, j] >> 31)) + j) * 0x5851F42D4C957F2D
            total += mixed ^ (mixed >> 29)
        hashes[i] = total
