"""The one way to visit a sample: piece by piece, in parallel, for several collectors at once."""

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import numpy as np

from arviz_nksd.core.draws.sample import Piece, Sample
from arviz_nksd.runtime.arrays import Floats, Ints, divide_up, is_lazy
from arviz_nksd.runtime.progress import progress
from arviz_nksd.runtime.threads import serial_blas, threaded_map

PIECE_ELEMENTS = 2**21
"""The most numbers in a piece. More would save calls, at the cost of memory in every thread."""
PIECE_WORK = 2**26
"""The multiply-adds in a piece. They hide the cost of handing it out, yet take milliseconds."""
THREADED_WORK = 2**24
"""A sweep of more multiply-adds than this repays the starting of threads."""
PIECE_ROWS = 256
"""The fewest draws in a piece. Matrix products on fewer are slow."""
BATCH_BYTES = 2**26
FIRST_BATCH = 4
LARGEST_BATCH = 512
"""Dask chunks are sent off in batches, whose results together take about `BATCH_BYTES`. Larger
batches keep more workers busy, and take more of the calling process's memory."""


class Collector(NamedTuple):
    """Something to be learnt in a sweep."""

    visit: Callable[[Piece], Any]
    """Measures one piece. It runs on any thread or Dask worker, so it must pickle and be pure."""
    fold: Callable[[Any], None]
    """Gets each result of `visit`, in the order of the draws, in the calling thread."""
    work: int
    """Rough cost of one draw, in multiply-adds."""
    least_rows: int = PIECE_ROWS


class Summer(Protocol):
    """Sums features of draws. It must pickle, as `Collector.visit` must."""

    @property
    def work(self) -> int:
        """Rough cost of one draw, in multiply-adds."""

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label. Labels rise from zero: (label, ...)."""


class SegmentSums:
    """Collects the sums of `summer` over the draws between each pair of `edges`."""

    def __init__(self, summer: Summer, edges: Ints) -> None:
        self._summer = summer
        self._edges = edges
        self.totals: Floats = np.empty(0)
        """The sums, shaped (segment, ...), once the sweep is over."""

    @property
    def collector(self) -> Collector:
        """What to hand to `sweep`."""
        visit = partial(_sum_piece, self._summer, self._edges)
        return Collector(visit, self._fold, self._summer.work)

    def _fold(self, result: tuple[slice, Floats]) -> None:
        segments, sums = result
        if not len(self.totals):
            self.totals = np.zeros((len(self._edges) - 1, *sums.shape[1:]), sums.dtype)
        self.totals[segments] += sums


def _sum_piece(summer: Summer, edges: Ints, piece: Piece) -> tuple[slice, Floats]:
    segments, labels = segment_labels(edges, piece.rows)
    return segments, summer(piece, labels)


def segment_sums(sample: Sample, edges: Ints, summer: Summer) -> Floats:
    """Sweep the sample for the sums of one `summer`: (segment, ...)."""
    sums = SegmentSums(summer, edges)
    sweep(sample, sums.collector)
    return sums.totals


def sweep(sample: Sample, *collectors: Collector) -> None:
    """Read the sample once, and serve every collector.

    With Dask arrays the visits run on the active scheduler, and only their results come back.
    """
    _, length, dim = sample.shape
    work = sum(collector.work for collector in collectors)
    least_rows = max(dim, *(collector.least_rows for collector in collectors))
    wanted_rows = max(PIECE_WORK // work, least_rows)
    rows = max(1, min(wanted_rows, PIECE_ELEMENTS // dim))
    task = _ChunkTask(tuple(collector.visit for collector in collectors), length, rows)
    with ExitStack() as stack:
        if is_lazy(sample.draws):
            total = int(np.prod(sample.draws.numblocks[:2]))
            chunks = _on_dask(sample, task)
        else:
            spans = _spans(sample, rows)
            total = len(spans)
            run = partial(_in_memory, sample, task)
            chunks = map(run, spans)
            if sample.size * work > THREADED_WORK:
                chunks = stack.enter_context(threaded_map(run, spans))
        advance = stack.enter_context(progress("Stein sums", total, sample.progressbar))
        for pieces in chunks:
            for results in pieces:
                for collector, result in zip(collectors, results, strict=True):
                    collector.fold(result)
            advance()


@dataclass(frozen=True)
class _ChunkTask:
    """Cuts a chunk into pieces of at most `rows` draws, and makes every visit to each."""

    visits: tuple[Callable[[Piece], Any], ...]
    length: int
    rows: int

    def __call__(
        self, first_chain: int, first_draw: int, draws: Floats, scores: Floats, status: Ints
    ) -> list[list[Any]]:
        """Give a list for each piece, with the result of each visit."""
        results = []
        with serial_blas, np.errstate(all="ignore"):
            for offset in range(len(draws)):
                chain = first_chain + offset
                for start in range(0, draws.shape[1], self.rows):
                    where = (offset, slice(start, start + self.rows))
                    piece = Piece(
                        chain=chain,
                        start=chain * self.length + first_draw + start,
                        draws=np.ascontiguousarray(draws[where], dtype=float),
                        scores=np.ascontiguousarray(scores[where], dtype=float),
                        status=status[where],
                    )
                    results.append([visit(piece) for visit in self.visits])
        return results


def _spans(sample: Sample, rows: int) -> list[tuple[int, int, int]]:
    """Cut each chain into runs of at most `rows` draws: (chain, start, stop)."""
    chains, length, _ = sample.shape
    parts = divide_up(length, rows)
    is_odd = (parts * chains) % 2 == 1
    if is_odd and 1 < parts < length:
        parts += 1  # With an odd number of runs, one of two threads would idle through the last.
    edges = even_edges(length, parts)
    return [(chain, *span) for chain in range(chains) for span in pairwise(edges)]


def _in_memory(sample: Sample, task: _ChunkTask, span: tuple[int, int, int]) -> list[list[Any]]:
    chain, start, stop = span
    where = (slice(chain, chain + 1), slice(start, stop))
    return task(chain, start, sample.draws[where], sample.scores[where], sample.status[where])


def _on_dask(sample: Sample, task: _ChunkTask) -> Iterator[list[list[Any]]]:
    """Yield the results of `task` for each chunk, in order."""
    import dask
    from dask.sizeof import sizeof

    chunks = sample.draws.chunks[:2]
    arrays = (
        sample.draws.rechunk((*chunks, -1)),
        sample.scores.rechunk((*chunks, -1)),
        sample.status.rechunk(chunks),
    )
    blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    first_chains, first_draws = (np.cumsum([0, *sizes[:-1]]).tolist() for sizes in chunks)
    corners = product(first_chains, first_draws)
    shared = dask.delayed(task, name=f"task-{uuid4().hex}", traverse=False)
    visit = dask.delayed(operator.call, pure=False)
    jobs = [visit(shared, *corner, *data) for corner, *data in zip(corners, *blocks, strict=True)]
    size = FIRST_BATCH
    while jobs:
        results = dask.compute(*jobs[:size])
        jobs = jobs[size:]
        size = int(np.clip(BATCH_BYTES * size // sizeof(results), FIRST_BATCH, LARGEST_BATCH))
        yield from results


def even_edges(length: int, parts: int) -> Ints:
    """Cut ``range(length)`` into `parts` runs whose lengths differ by at most one."""
    return np.arange(parts + 1) * length // parts


def chain_edges(length: int, parts: Iterable[int]) -> Ints:
    """Cut each chain evenly into its number of `parts`, with the chains laid end to end."""
    cuts = [chain * length + even_edges(length, count)[1:] for chain, count in enumerate(parts)]
    return np.concatenate([[0], *cuts])


def first_rows(labels: Ints) -> Ints:
    """Give the first row of each run of equal labels, which must not be negative."""
    return np.flatnonzero(np.diff(labels, prepend=-1))


def segment_labels(edges: Ints, rows: slice) -> tuple[slice, Ints]:
    """Return the segments between `edges` that `rows` meet, and each row's among them."""
    labels = np.searchsorted(edges, np.arange(rows.start, rows.stop), "right") - 1
    return slice(labels[0], labels[-1] + 1), labels - labels[0]
