"""Draws with their scores, and the one way to visit them: piece by piece."""

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np

from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.progress import progress
from arviz_nksd.core.threads import serial_blas, threaded_map
from arviz_nksd.core.types import Floats, Ints, Lazy

Result = TypeVar("Result")

PIECE_ELEMENTS = 2**22
PIECE_WORK = 2**24
"""Work is counted in multiply-adds. A piece is long enough to hide the cost of handing it out."""
PIECE_ROWS = 256
BATCH_BYTES = 2**26
FIRST_BATCH, LARGEST_BATCH = 4, 512
"""Dask chunks are sent off in batches, whose results together take about `BATCH_BYTES`."""


class Status(IntEnum):
    """What the model made of a draw. The numbers are part of the stored format."""

    OK = 0
    OUTSIDE_SUPPORT = 1
    ON_BOUND = 2
    NO_GRADIENT = 3


class Piece(NamedTuple):
    """Consecutive draws of one chain. `start` counts through all chains, laid end to end."""

    chain: int
    start: int
    draws: Floats
    scores: Floats
    status: Ints

    @property
    def rows(self) -> slice:
        """Where the piece lies among all draws."""
        return slice(self.start, self.start + len(self.draws))


def segment_labels(edges: Ints, rows: slice) -> tuple[slice, Ints]:
    """Return the segments between `edges` that `rows` meet, and each row's among them."""
    labels = np.searchsorted(edges, np.arange(rows.start, rows.stop), "right") - 1
    return slice(labels[0], labels[-1] + 1), labels - labels[0]


def is_lazy(array: Any) -> bool:
    """Tell a Dask array from a NumPy one without importing Dask."""
    return hasattr(array, "to_delayed")


def compute(*arrays: Lazy) -> tuple[Any, ...]:
    """Load arrays together, so that Dask does their shared work once.

    Graphs are never fused, since the scheduler expects a key to mean one task in every pass.
    """
    if not any(map(is_lazy, arrays)):
        return arrays
    import dask

    return tuple(dask.compute(*arrays, optimize_graph=False))


def as_floats(array: Lazy) -> Floats:
    """Load one array in double precision."""
    return np.ascontiguousarray(compute(array)[0], dtype=float)


def as_real(name: str, values: Any) -> Lazy:
    """Give `values` as an array of real numbers, without copying or loading it. Masked is NaN."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = values if is_lazy(values) else np.asarray(values)
    except ValueError as error:
        raise NKSDError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "fiub":
        raise NKSDError(f"{name} must hold real numbers; got dtype {array.dtype}.")
    return array


def even_edges(length: int, parts: int) -> Ints:
    """Cut ``range(length)`` into `parts` runs whose lengths differ by at most one."""
    return np.arange(parts + 1) * length // parts


def chain_edges(length: int, parts: Iterable[int]) -> Ints:
    """Cut each chain evenly into its number of `parts`, with the chains laid end to end."""
    cuts = [chain * length + even_edges(length, count)[1:] for chain, count in enumerate(parts)]
    return np.concatenate([[0], *cuts])


@dataclass(frozen=True)
class Sample:
    """Draws and scores shaped (chain, draw, dim), and a `Status` shaped (chain, draw)."""

    draws: Lazy
    scores: Lazy
    status: Lazy
    progressbar: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """Chains, draws in each chain, and dimensions."""
        chains, length, dim = self.draws.shape
        return chains, length, dim

    @property
    def size(self) -> int:
        """Draws in all chains together."""
        return self.shape[0] * self.shape[1]

    def chains(self, index: Ints) -> "Sample":
        """Keep some chains."""
        return self._take(index)

    def span(self, draws: slice) -> "Sample":
        """Keep some draws of each chain."""
        return self._take((slice(None), draws))

    def _take(self, key: Any) -> "Sample":
        return Sample(self.draws[key], self.scores[key], self.status[key], self.progressbar)

    def load(self) -> tuple[Floats, Floats]:
        """Bring all draws and scores into memory, shaped (draw, dim)."""
        draws, scores = (array.reshape(self.size, -1) for array in compute(self.draws, self.scores))
        return np.ascontiguousarray(draws, float), np.ascontiguousarray(scores, float)

    def columns(self, index: Ints) -> "Sample":
        """Keep some coordinates, given in order."""
        if len(index) == self.shape[2]:
            return self
        return replace(self, draws=self.draws[:, :, index], scores=self.scores[:, :, index])

    def sweep(
        self, function: Callable[[Piece], Result], fold: Callable[[Result], None], work: int
    ) -> None:
        """Apply `function` to every piece, in parallel, and hand each result to `fold` in order.

        `work` is the rough cost of one draw. With Dask arrays `function` runs on the active
        scheduler, so it must pickle, and only its results come back.
        """
        chains, length, dim = self.shape
        rows = max(1, min(max(PIECE_WORK // work, PIECE_ROWS, dim), PIECE_ELEMENTS // dim))
        task = partial(_visit, function, length, rows)
        with ExitStack() as stack:
            if is_lazy(self.draws):
                total, results = int(np.prod(self.draws.numblocks[:2])), self._on_dask(task)
            else:
                parts = -(-length // rows)
                parts += 1 < parts < length and parts * chains % 2  # Two cores end together.
                edges = even_edges(length, parts)
                spans = [(chain, *span) for chain in range(chains) for span in pairwise(edges)]
                total, run = len(spans), partial(self._in_memory, task)
                long = self.size * work > PIECE_WORK
                results = stack.enter_context(threaded_map(run, spans)) if long else map(run, spans)
            advance = stack.enter_context(progress("Stein sums", total, self.progressbar))
            for group in results:
                for result in group:
                    fold(result)
                advance()

    def _in_memory(self, task: Any, span: tuple[int, int, int]) -> Any:
        chain, start, stop = span
        where = (slice(chain, chain + 1), slice(start, stop))
        return task(chain, start, self.draws[where], self.scores[where], self.status[where])

    def _on_dask(self, task: Any) -> Iterator[Any]:
        import dask
        from dask.sizeof import sizeof

        chunks = self.draws.chunks[:2]
        arrays = (
            self.draws.rechunk((*chunks, -1)),
            self.scores.rechunk((*chunks, -1)),
            self.status.rechunk(chunks),
        )
        blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
        first_chains, first_draws = (np.cumsum([0, *sizes[:-1]]).tolist() for sizes in chunks)
        corners = [(chain, start) for chain in first_chains for start in first_draws]
        shared = dask.delayed(task, name=f"task-{uuid4().hex}", traverse=False)
        visit = dask.delayed(operator.call, pure=False)
        jobs = [
            visit(shared, *corner, *data) for corner, *data in zip(corners, *blocks, strict=True)
        ]
        size = FIRST_BATCH
        while jobs:
            results, jobs = dask.compute(*jobs[:size]), jobs[size:]
            size = int(np.clip(BATCH_BYTES * size // sizeof(results), FIRST_BATCH, LARGEST_BATCH))
            yield from results


def _visit(
    function: Callable[[Piece], Result],
    length: int,
    rows: int,
    first_chain: int,
    first_draw: int,
    draws: Floats,
    scores: Floats,
    status: Ints,
) -> list[Result]:
    """Cut one chunk into pieces of at most `rows` draws, and apply `function` to each."""
    results = []
    with serial_blas, np.errstate(all="ignore"):
        for offset, start in np.ndindex(len(draws), -(-draws.shape[1] // rows)):
            chain, where = first_chain + offset, (offset, slice(start * rows, (start + 1) * rows))
            piece = Piece(
                chain,
                chain * length + first_draw + start * rows,
                np.ascontiguousarray(draws[where], dtype=float),
                np.ascontiguousarray(scores[where], dtype=float),
                status[where],
            )
            results.append(function(piece))
    return results


def segment_sums(
    sample: Sample, edges: Ints, function: Callable[[Piece, Ints], Floats], work: int
) -> Floats:
    """Add up `function` over the draws between each pair of `edges`.

    `function` gets a piece and each draw's segment, counted from the piece's first, and returns
    one row for each of those segments.
    """
    totals: list[Floats] = []

    def fold(result: tuple[slice, Floats]) -> None:
        where, sums = result
        if not totals:
            totals.append(np.zeros((len(edges) - 1, *sums.shape[1:])))
        totals[0][where] += sums

    sample.sweep(partial(_sum_piece, function, edges), fold, work)
    return totals[0]


def _sum_piece(
    function: Callable[[Piece, Ints], Floats], edges: Ints, piece: Piece
) -> tuple[slice, Floats]:
    where, labels = segment_labels(edges, piece.rows)
    return where, function(piece, labels)
