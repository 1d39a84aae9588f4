"""The first pass over a sample, which measures its `Moments`.

In the names of the sums, x is a draw less its chain's origin, and s is its score.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.moments import HighOrder, LowOrder, Moments, NonFinite, Product, Range
from arviz_nksd.core.draws.sample import Piece, Points, Sample, Status
from arviz_nksd.core.draws.sweep import Collector, chain_edges, segment_labels, sweep
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.errors import MAX_CHAINS, NKSDError
from arviz_nksd.runtime.jit import jit

CELLS = 128
"""The most cells in a chain. More would steady the autocorrelation times, and take more memory."""
NO_ROWS: Ints = np.empty(0, dtype=int)

# The compiled loop fills plain arrays, whose rows are the fields of these records.
_X, _S, _XS, _XX = range(len(LowOrder._fields))
_SS, _XSS, _XXSS = range(len(HighOrder._fields))
_DRAWS, _SCORES = range(len(Points._fields))


class _PieceMoments(NamedTuple):
    """One piece's part of the `Moments`. Ranges and faults have a row for draws, one for scores."""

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
    lows = np.full((2, chains, dim), np.inf)
    highs = np.full((2, chains, dim), -np.inf)
    bad_values = np.zeros((2, chains, dim))
    bad_rows = np.zeros((2, chains), dtype=int)
    # The fields are views of those arrays, which `fold` fills.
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
    draws = piece.draws
    scores = piece.scores
    dim = draws.shape[1]

    cell_span, labels = segment_labels(edges, piece.rows)
    cells = np.zeros((labels[-1] + 1, len(LowOrder._fields), dim))
    high_order = np.zeros((len(HighOrder._fields), dim))
    _add_sums(draws, scores, origin[piece.chain], labels, cells, high_order)

    lows = np.full((2, dim), np.inf)
    highs = np.full((2, dim), -np.inf)
    bad_values = np.zeros((2, dim))
    _add_range(draws, lows[_DRAWS], highs[_DRAWS], bad_values[_DRAWS])
    _add_range(scores, lows[_SCORES], highs[_SCORES], bad_values[_SCORES])
    bad_rows = _count_bad_rows(piece) if bad_values.any() else np.zeros(2, dtype=int)

    fingerprints = np.empty(len(draws), dtype=np.int64)
    _hash_rows(draws.view(np.int64), fingerprints)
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
        products=_multiply_out(piece, origin[piece.chain], products),
        picked_places=places,
        picked=Points(draws, scores).take(rows[places] - piece.start),
    )


def _count_bad_rows(piece: Piece) -> Ints:
    """Count the accepted draws that are not finite, and the finite ones whose score is not."""
    is_accepted = piece.status == Status.OK
    has_finite_draw = np.isfinite(piece.draws).all(axis=1)
    has_finite_score = np.isfinite(piece.scores).all(axis=1)
    counts = np.zeros(2, dtype=int)
    counts[_DRAWS] = (is_accepted & ~has_finite_draw).sum()
    counts[_SCORES] = (is_accepted & has_finite_draw & ~has_finite_score).sum()
    return counts


def _multiply_out(piece: Piece, origin: Floats, products: tuple[Product, ...]) -> list[Floats]:
    """Give each matrix of sums, whose name is the letters of its two factors."""
    if not products:
        return []
    factors = {"x": piece.draws - origin, "s": piece.scores}
    return [factors[name[0]].T @ factors[name[1]] for name in products]


@jit
def _add_sums(
    draws: Floats, scores: Floats, origin: Floats, labels: Ints, cells: Floats, high_order: Floats
) -> None:
    """Sum over one piece. The inner loops are kept apart so that each vectorises."""
    dim = len(origin)
    for i in range(len(draws)):
        cell = cells[labels[i]]
        draw = draws[i]
        score = scores[i]
        for j in range(dim):
            x = draw[j] - origin[j]
            s = score[j]
            cell[_X, j] += x
            cell[_S, j] += s
            cell[_XS, j] += x * s
            cell[_XX, j] += x * x
        for j in range(dim):
            x = draw[j] - origin[j]
            s = score[j]
            high_order[_SS, j] += s * s
            high_order[_XSS, j] += x * s * s
            high_order[_XXSS, j] += x * s * x * s


@jit
def _add_range(values: Floats, lows: Floats, highs: Floats, bad: Floats) -> None:
    """Widen each column's range to cover `values`, and count those that are NaN or infinite."""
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
