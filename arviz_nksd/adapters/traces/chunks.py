"""Applying a function to every draw in bounded memory, now or lazily with Dask."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, Lazy, is_lazy
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.progress import progress

DRAWS_PER_CALL = 1000
"""The most draws in one call. More would save calls, but make progress and Ctrl-C less prompt."""
ELEMENTS_PER_CALL = 2**19
"""The most numbers in one call. The copies of more would each need fresh memory, which is slow."""
CHUNK_ELEMENTS = 2**22
"""A Dask chunk of the trace is split if it is larger than this: 32 MiB."""


class Labels(NamedTuple):
    """The labels by which a message names a draw."""

    chains: Sequence[Any]
    draws: Sequence[Any]


class DrawError(NKSDError):
    """A fault at one of the draws that a mapped function was given."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause)
        self.row = row


def draw_labels(trace: Trace) -> Labels:
    """Give the labels by which the user knows the chains and draws."""
    return Labels(trace.apart.chains, trace.data.get_index(trace.sample_dims[-1]))


def at_draw(labels: Labels, chain: int, draw: int, error: NKSDError) -> NKSDError:
    """Say where an error happened, given the positions of its chain and draw."""
    # If the chains are laid end to end, `draw` runs on into the later ones.
    chains_passed, place = divmod(draw, len(labels.draws))
    chain_label = labels.chains[chain + chains_passed]
    return NKSDError(f"At chain {chain_label}, draw {labels.draws[place]}, {error}")


def map_draws(
    function: Callable[[list[Floats]], Floats],
    arrays: Sequence[Lazy],
    width: int,
    progressbar: bool,
    labels: Labels | None = None,
) -> Lazy:
    """Map arrays shaped (chain, draw, element) to one shaped (chain, draw, `width`).

    `function` gets a few draws of each array, shaped (draw, element). If any array is a Dask
    array the result is one too, and nothing is computed yet. A `DrawError` is reported with the
    `labels` of its draw, or else with its position.
    """
    if labels is None:
        labels = Labels(range(arrays[0].shape[0]), range(arrays[0].shape[1]))
    if not any(map(is_lazy, arrays)):
        return _map_chunk(function, width, progressbar, labels, *arrays)
    import dask.array as da

    arrays = _common_chunks(arrays)
    return da.map_blocks(
        partial(_map_chunk, function, width, False, labels),
        *arrays,
        chunks=(*arrays[0].chunks[:2], (width,)),
        meta=np.empty((0, 0, 0)),
        name=f"scores-{uuid4().hex}",
    )


def join(arrays: Sequence[Lazy], axis: int) -> Lazy:
    """Concatenate arrays shaped (chain, draw, ...), lazily if any is lazy."""
    if not any(map(is_lazy, arrays)):
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
    import dask.array as da

    return da.concatenate(_common_chunks(arrays) if axis == 2 else arrays, axis)


def _common_chunks(arrays: Sequence[Lazy]) -> list[Lazy]:
    """Chunk all arrays as the widest is chunked, with whole draws and a bounded size."""
    import dask.array as da

    widest = max(filter(is_lazy, arrays), key=lambda array: array.shape[2])
    chain_chunks, draw_chunks = widest.chunks[:2]
    width = sum(array.shape[2] for array in arrays)
    most_draws = max(1, CHUNK_ELEMENTS // (max(chain_chunks) * width))
    split_chunks = tuple(
        min(most_draws, size - start)
        for size in draw_chunks
        for start in range(0, size, most_draws)
    )
    return [da.asarray(array).rechunk((chain_chunks, split_chunks, -1)) for array in arrays]


def _map_chunk(
    function: Callable[[list[Floats]], Floats],
    width: int,
    progressbar: bool,
    labels: Labels,
    *arrays: Floats,
    block_info: Any = None,
) -> Floats:
    """Map one chunk. Dask passes `block_info`, which says where the chunk lies."""
    first_chain = first_draw = 0
    if block_info:
        first_chain, first_draw, _ = (start for start, _ in block_info[0]["array-location"])
    chains, length = arrays[0].shape[:2]
    elements = sum(array.shape[2] for array in arrays)
    step = max(1, min(DRAWS_PER_CALL, ELEMENTS_PER_CALL // elements))
    out = np.empty((chains, length, width))
    starts = range(0, length, step)
    with progress("Scores", chains * len(starts), progressbar) as advance:
        for chain in range(chains):
            for start in starts:
                where = (chain, slice(start, start + step))
                try:
                    out[where] = function([array[where] for array in arrays])
                except DrawError as error:
                    draw = first_draw + start + error.row
                    raise at_draw(labels, first_chain + chain, draw, error) from error.__cause__
                advance()
    return out
