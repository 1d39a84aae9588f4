"""Summaries of the columns of a large matrix, from some of its rows or without a copy of it."""

import numpy as np

from arviz_nksd.runtime.arrays import Floats

BATCH_COLUMNS = 64
"""The columns that are worked on together. The arrays of many more would not stay in the cache."""
ROWS_OF_A_MEDIAN = 200
"""A median of this many rows is within a tenth of an sd, which is enough for a unit or origin."""


def thinned(rows: np.ndarray, least: int) -> np.ndarray:
    """Give a view of evenly spread rows: all of them, or from `least` to twice as many."""
    return rows[:: max(len(rows) // least, 1)]


def sorted_columns(rows: Floats) -> Floats:
    """Give each column in order, as a row. NumPy sorts faster than it selects a quantile."""
    columns = rows.T.copy()
    columns.sort()
    return columns


def column_batches(dim: int) -> list[slice]:
    """Cut columns into batches whose copies stay in the cache."""
    return [slice(start, start + BATCH_COLUMNS) for start in range(0, max(dim, 1), BATCH_COLUMNS)]


def column_sds(rows: Floats) -> Floats:
    """Give the sd of each column."""
    return np.hstack([rows[:, batch].std(axis=0) for batch in column_batches(rows.shape[1])])


def medians(rows: Floats) -> Floats:
    """Give what ``np.median`` does along the first axis, several times sooner."""
    count = len(rows)
    table = rows.reshape(count, -1)
    middles = np.empty(table.shape[1])
    for batch in column_batches(table.shape[1]):
        ordered = sorted_columns(table[:, batch])
        middle = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
        middles[batch] = np.where(np.isnan(ordered[:, -1]), np.nan, middle)
    return middles.reshape(rows.shape[1:])


def rough_medians(rows: Floats) -> Floats:
    """Give the median of each column, from a few hundred rows."""
    return medians(thinned(rows, ROWS_OF_A_MEDIAN))
