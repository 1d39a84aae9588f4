"""The exact kernel: the quadratic-time statistics, and Stein thinning.

The statistics are summed in square chunks of the upper triangle. The thinning is that of Riabiz et
al. (2022), "Optimal thinning of MCMC output".
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from arviz_nksd.core.bootstrap.draw_signs import DrawSigns
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.sweep import first_rows, segment_labels
from arviz_nksd.core.stein import tiles
from arviz_nksd.core.stein.landmarks import KernelFrame
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.errors import MAX_EXACT_DRAWS, NKSDError
from arviz_nksd.runtime.progress import progress
from arviz_nksd.runtime.threads import threaded_map

Result = TypeVar("Result")

CHUNK = 1024
"""The draws on each side of a chunk. More repack the columns less often, and take more memory."""


def require_exact_size(size: int) -> None:
    """Refuse a sample too large for quadratic time."""
    if size > MAX_EXACT_DRAWS:
        raise NKSDError(
            f"The exact statistics take quadratic time, and their limit is {MAX_EXACT_DRAWS:,} "
            f'draws; got {size:,}. Use estimator="nystroem", or fewer draws.'
        )


class Exact:
    """Sums of the Stein kernel over all pairs of a sample's draws."""

    def __init__(self, sample: Sample, frame: KernelFrame) -> None:
        self._draws, self._scores = frame.to_units(*sample.load())
        self.sample = sample
        self.frame = frame
        self._beta = frame.profile.beta

    def trace(self) -> float:
        """Sum h(x, x) over the draws."""
        return float(tiles.stein_diagonal(self._scores, self._beta).sum())

    def gram(self, edges: Ints) -> Floats:
        """Sum h over each pair of the segments between `edges`."""

        def part(rows: slice, columns: slice) -> tuple[slice, slice, Floats]:
            row_segments, row_labels = segment_labels(edges, rows)
            column_segments, column_labels = segment_labels(edges, columns)
            by_column = self._sums(rows, columns, row_labels)
            sums = np.add.reduceat(by_column, first_rows(column_labels), axis=1)
            return row_segments, column_segments, sums

        segments = len(edges) - 1
        half = np.zeros((segments, segments))
        for weight, (row_segments, column_segments, sums) in self._triangle(part):
            half[row_segments, column_segments] += weight * sums
        tiles.require_no_overflow(half)
        return half + half.T

    def signed_totals(self, signs: DrawSigns) -> Floats:
        """Give w'Kw for each pattern w."""

        def part(rows: slice, columns: slice) -> Floats:
            tile = self._sums(rows, columns, np.arange(rows.stop - rows.start))
            signed = signs.times(rows.start, [tile], tile.shape[1])
            return np.einsum("ij,ij->i", signed, signs[columns])

        totals = np.zeros(signs.patterns)
        for weight, values in self._triangle(part):
            totals += 2 * weight * values
        tiles.require_no_overflow(totals)
        return totals

    def _sums(self, rows: slice, columns: slice, labels: Ints) -> Floats:
        """Sum h over the `rows` with each label, for each of the `columns`: (label, column)."""
        others = tiles.pack_landmarks(self._draws[columns], self._scores[columns])
        sums = tiles.stein_sums(self._draws[rows], self._scores[rows], labels, others, self._beta)
        return sums[:, 0]

    def _triangle(self, part: Callable[[slice, slice], Result]) -> Iterator[tuple[float, Result]]:
        """Yield `part` of each pair of chunks, with a weight of a half on the diagonal."""
        size = len(self._draws)
        chunks = [slice(start, min(start + CHUNK, size)) for start in range(0, size, CHUNK)]
        pairs = list(combinations_with_replacement(chunks, 2))
        with (
            progress("Exact KSD", len(pairs), self.sample.progressbar) as advance,
            threaded_map(lambda pair: part(*pair), pairs) as results,
        ):
            for (rows, columns), result in zip(pairs, results, strict=True):
                yield (0.5 if rows == columns else 1.0), result
                advance()


def stein_thin(sample: Sample, frame: KernelFrame, size: int) -> Ints:
    """Choose `size` rows one by one, each lowering the exact KSD of the choice the most."""
    draws, scores = frame.to_units(*sample.load())
    candidates = tiles.pack_landmarks(draws, scores)
    beta = frame.profile.beta
    cost = tiles.stein_diagonal(scores, beta) / 2
    tiles.require_no_overflow(cost)
    chosen = np.empty(size, dtype=int)
    label = np.zeros(1, dtype=int)
    with progress("Stein thinning", size, sample.progressbar) as advance:
        for step in range(size):
            best = int(cost.argmin())
            chosen[step] = best
            row = slice(best, best + 1)
            cost += tiles.stein_sums(draws[row], scores[row], label, candidates, beta)[0, 0]
            advance()
    return chosen
