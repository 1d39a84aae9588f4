"""One random sign for each draw, as in the paper, and sums under those signs.

The bootstrap multiplies a matrix of signs, (pattern, draw), by one of values, (draw, column). Under
a pattern, the signed sum is twice the sum of the draws whose sign is plus, less the sum of all. So
it is enough to sum subsets of the draws, and that is done with tables, in the manner of the "four
Russians" (Arlazarov, Dinic, Kronrod and Faradzev, 1970):

- A *table* has the sum of each of the 32 subsets of five draws. Bit k of an entry's number says
  whether draw k is in the subset, so a pattern's five signs name the entry that it needs.
- A *group* is the thirty draws of six tables, which are filled and then read by every pattern.
- A *strip* is as many columns as make one vector. The tables serve one strip at a time.

That is quicker than a matrix product even in single precision, whose rounding the inverse of the
landmarks' kernel would magnify.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from arviz_nksd.runtime.arrays import Floats, divide_up
from arviz_nksd.runtime.errors import require_memory
from arviz_nksd.runtime.jit import VECTOR_WIDTH, add_vectors, aligned_zeros, jit

_SIGNS_PER_BATCH = 2**17
"""The number of signs that are drawn at once. More would save calls, and leave the cache."""
_DRAWS_IN_TABLE = 5
_TABLES_IN_GROUP = 6
"""More or larger tables would leave the first-level cache. `_add_subsets` spells out all six."""
_ENTRIES_IN_TABLE = 2**_DRAWS_IN_TABLE
_DRAWS_IN_GROUP = _DRAWS_IN_TABLE * _TABLES_IN_GROUP
BATCH_ROWS = 8 * _DRAWS_IN_GROUP
"""A good number of draws to give `DrawSigns.times` at once."""


@dataclass(frozen=True)
class DrawSigns:
    """One sign for each draw and pattern. The first pattern is all plus."""

    bits: NDArray[np.uint8]
    """A row for each draw, with eight patterns in a byte. A bit that is set stands for minus."""
    patterns: int

    def __getitem__(self, rows: slice) -> Floats:
        """Give the signs of some draws: (pattern, draw)."""
        is_minus = np.unpackbits(self.bits[rows], axis=1, count=self.patterns)
        return (1.0 - 2.0 * is_minus).T

    def times(self, start: int, batches: Iterable[Floats], columns: int) -> Floats:
        """Multiply the signs of the draws from `start` on by a matrix, given in batches of rows.

        The result is shaped (pattern, column).
        """
        strips = divide_up(columns, VECTOR_WIDTH)
        plus_sums = aligned_zeros(strips * self.patterns * VECTOR_WIDTH)
        tables = aligned_zeros(_TABLES_IN_GROUP * _ENTRIES_IN_TABLE * VECTOR_WIDTH)
        for batch in batches:
            groups = divide_up(len(batch), _DRAWS_IN_GROUP)
            padded = np.zeros((groups * _DRAWS_IN_GROUP, strips * VECTOR_WIDTH))
            padded[: len(batch), :columns] = batch
            _add_subsets(self._entries(start, len(batch)), padded, tables, plus_sums)
            start += len(batch)
        sums = plus_sums.reshape(strips, self.patterns, VECTOR_WIDTH).swapaxes(0, 1)
        # The first pattern has the sum of all draws, and a signed sum is 2 (plus - all / 2).
        sums -= sums[0] / 2
        return 2 * sums.reshape(self.patterns, -1)[:, :columns]

    def _entries(self, start: int, count: int) -> NDArray[np.uint8]:
        """Give the entry that sums the draws whose sign is plus: (group, table, pattern).

        Entries are numbered through all the tables of a group.
        """
        groups = divide_up(count, _DRAWS_IN_GROUP)
        is_plus = np.zeros((groups, _TABLES_IN_GROUP, _DRAWS_IN_TABLE, self.patterns), np.uint8)
        by_draw = is_plus.reshape(-1, self.patterns)
        inverted_bits = ~self.bits[start : start + count]
        by_draw[:count] = np.unpackbits(inverted_bits, axis=1, count=self.patterns)
        entries = np.arange(_TABLES_IN_GROUP, dtype=np.uint8)[:, None] * np.uint8(_ENTRIES_IN_TABLE)
        for place in range(_DRAWS_IN_TABLE):
            entries = entries + is_plus[:, :, place] * np.uint8(1 << place)
        return entries


def markov_signs(
    replicates: int, size: int, flip_probability: float, rng: np.random.Generator
) -> DrawSigns:
    """Give signs that flip from one draw to the next; a probability of 0.5 is independence."""
    require_memory("The bootstrap's signs", replicates * size / 8, "Lower n_bootstrap.")
    patterns = 1 + replicates
    # These two share their memory: flips are written by the byte, and accumulated by the word.
    words = np.zeros((size, divide_up(patterns, 64)), dtype=np.uint64)
    bits = words.view(np.uint8)
    batch_rows = max(1, _SIGNS_PER_BATCH // replicates)
    for start in range(0, size, batch_rows):
        stop = min(start + batch_rows, size)
        flips = rng.random((stop - start, patterns), dtype=np.float32) < flip_probability
        flips[:, 0] = False
        bits[start:stop, : divide_up(patterns, 8)] = np.packbits(flips, axis=1)
    # A sign is minus after an odd number of flips.
    np.bitwise_xor.accumulate(words, axis=0, out=words)
    return DrawSigns(bits, patterns)


@jit
def _add_subsets(entries: NDArray[np.uint8], values: Floats, tables: Floats, sums: Floats) -> None:
    """Add each pattern's subset of the rows of `values` to `sums`: (strip, pattern, column).

    `tables` is working space, in which the first entry of each table, the empty subset, stays zero.
    """
    strips = values.shape[1] // VECTOR_WIDTH
    groups, _, patterns = entries.shape
    for strip in range(strips):
        for group in range(groups):
            # Fill the tables. Each draw doubles the subsets, by joining every earlier one.
            for table in range(_TABLES_IN_GROUP):
                empty = table * _ENTRIES_IN_TABLE
                for place in range(_DRAWS_IN_TABLE):
                    draw = group * _DRAWS_IN_GROUP + table * _DRAWS_IN_TABLE + place
                    earlier = 1 << place
                    for subset in range(empty, empty + earlier):
                        with_draw = subset + earlier
                        add_vectors(tables, with_draw, subset, values, (draw * strips + strip,))
            # Give each pattern its entry of every table.
            for pattern in range(patterns):
                of_group = entries[group]
                subsets = (
                    of_group[0, pattern],
                    of_group[1, pattern],
                    of_group[2, pattern],
                    of_group[3, pattern],
                    of_group[4, pattern],
                    of_group[5, pattern],
                )
                total = strip * patterns + pattern
                add_vectors(sums, total, total, tables, subsets)
