"""Runs of consecutive draws, given by their edges with the chains laid end to end."""

from collections.abc import Iterable

import numpy as np

from arviz_nksd.runtime.types import Ints


def even_edges(length: int, parts: int) -> Ints:
    """Cut ``range(length)`` into `parts` runs whose lengths differ by at most one."""
    return np.arange(parts + 1) * length // parts


def chain_edges(length: int, parts: Iterable[int]) -> Ints:
    """Cut each chain evenly into its number of `parts`, with the chains laid end to end."""
    cuts = [chain * length + even_edges(length, count)[1:] for chain, count in enumerate(parts)]
    return np.concatenate([[0], *cuts])


def segment_labels(edges: Ints, rows: slice) -> tuple[slice, Ints]:
    """Return the segments between `edges` that `rows` meet, and each row's among them."""
    labels = np.searchsorted(edges, np.arange(rows.start, rows.stop), "right") - 1
    return slice(labels[0], labels[-1] + 1), labels - labels[0]
