"""The normal scores of ranks, on which R-hat and ESS are measured."""

from functools import lru_cache

import numpy as np
from scipy import special

from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit


def normal_scores(rows: Floats) -> tuple[Floats, Floats]:
    """Give the normal quantile of each value's average rank in its row, and the sorted rows."""
    order, ordered = _sort(rows)
    return _scores(order, ordered), ordered


def bulk_and_folded_scores(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Give the normal scores of `values`, and those of their distances from the median.

    Both have the shape of `values`, whose first axis holds the sets that are ranked apart. The
    third array has a row for each set, with its sorted values.
    """
    order, ordered = _sort(values.reshape(len(values), -1))
    folded_order = np.empty_like(order)
    distances = np.empty_like(ordered)
    _fold(order, ordered, folded_order, distances)
    bulk = _scores(order, ordered)
    folded = _scores(folded_order, distances)
    return bulk.reshape(values.shape), folded.reshape(values.shape), ordered


def _sort(rows: Floats) -> tuple[Ints, Floats]:
    """Give the positions that sort each row, and the sorted rows."""
    rows = np.ascontiguousarray(rows, dtype=float)
    order = rows.argsort(axis=1)
    row_starts = rows.shape[1] * np.arange(len(rows))[:, None]
    return order, rows.take(order + row_starts)


def _scores(order: Ints, ordered: Floats) -> Floats:
    scores = np.empty_like(ordered)
    _place_scores(order, ordered, _scores_by_half_rank(order.shape[1]), scores)
    return scores


@lru_cache(maxsize=1)
def _scores_by_half_rank(count: int) -> Floats:
    """Tabulate Blom's scores for every average rank, which is a multiple of a half."""
    return np.asarray(special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4)))


@jit
def _place_scores(order: Ints, ordered: Floats, by_half_rank: Floats, scores: Floats) -> None:
    """Give each run of equal values the score of its average rank, at their unsorted positions."""
    rows, count = order.shape
    for row in range(rows):
        first = 0
        for last in range(count):
            if last + 1 < count and ordered[row, last + 1] == ordered[row, last]:
                continue
            score = by_half_rank[first + last]
            while first <= last:
                scores[row, order[row, first]] = score
                first += 1


@jit
def _fold(order: Ints, ordered: Floats, folded_order: Ints, distances: Floats) -> None:
    """Sort the distances from the median, by merging the two ends of each sorted row."""
    rows, count = order.shape
    for row in range(rows):
        median = (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2
        low = 0
        high = count - 1
        for place in range(count - 1, -1, -1):
            low_is_further = median - ordered[row, low] > ordered[row, high] - median
            furthest = low if low_is_further else high
            folded_order[row, place] = order[row, furthest]
            distances[row, place] = abs(ordered[row, furthest] - median)
            # As sums, these steps need no branch, which the processor could not predict.
            low += low_is_further
            high -= not low_is_further
