"""One random sign for each draw, as in the paper, and sums under those signs.

The sums use tables, in the manner of the "four Russians" (Arlazarov, Dinic, Kronrod and Faradzev,
1970): a few draws have so few subsets that each subset is summed once, and every pattern looks its
own up. That is quicker than a matrix product even in single precision, whose rounding the inverse
of the landmarks' kernel would magnify.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import require_memory
from arviz_nksd.runtime.jit import VECTOR_WIDTH, add_vectors, aligned_zeros, jit

_SIGNS_PER_BATCH = 2**17
"""The number of signs that are drawn at once. More would save calls, and leave the cache."""
_DRAWS_IN_TABLE, _TABLES = 5, 6
"""The tables that are read together. More or larger ones would leave the first-level cache."""
_GROUP = _DRAWS_IN_TABLE * _TABLES
BATCH_ROWS = 8 * _GROUP
"""A good number of draws to give `DrawSigns.times` at once."""


@dataclass(frozen=True)
class DrawSigns:
    """One sign for each draw and pattern, stored as bits. The first pattern is all plus."""

    bits: Any
    patterns: int

    def __getitem__(self, rows: slice) -> Floats:
        """Give the signs of some draws: (pattern, draw)."""
        return (1.0 - 2.0 * np.unpackbits(self.bits[rows], axis=1, count=self.patterns)).T

    def times(self, start: int, batches: Iterable[Floats], columns: int) -> Floats:
        """Multiply the signs of the draws from `start` on by a matrix, given in batches of rows."""
        strips = -(-columns // VECTOR_WIDTH)
        of_plus = aligned_zeros(strips * self.patterns * VECTOR_WIDTH)
        tables = aligned_zeros((_TABLES << _DRAWS_IN_TABLE) * VECTOR_WIDTH)
        for batch in batches:
            padded = np.zeros((_GROUP * -(-len(batch) // _GROUP), strips * VECTOR_WIDTH))
            padded[: len(batch), :columns] = batch
            _add_subsets(self._entries(start, len(batch)), padded, tables, of_plus)
            start += len(batch)
        sums = of_plus.reshape(strips, self.patterns, VECTOR_WIDTH).swapaxes(0, 1)
        sums -= sums[0] / 2
        return 2 * sums.reshape(self.patterns, -1)[:, :columns]

    def _entries(self, start: int, count: int) -> Any:
        """Give the table entry that sums the draws whose sign is plus: (group, table, pattern)."""
        plus = np.zeros((-(-count // _GROUP), _TABLES, _DRAWS_IN_TABLE, self.patterns), np.uint8)
        bits = np.unpackbits(~self.bits[start : start + count], axis=1, count=self.patterns)
        plus.reshape(-1, self.patterns)[:count] = bits
        entries = np.arange(_TABLES, dtype=np.uint8)[:, None] << _DRAWS_IN_TABLE
        for place in range(_DRAWS_IN_TABLE):
            entries = entries + plus[:, :, place] * np.uint8(1 << place)
        return entries


def markov_signs(
    replicates: int, size: int, flip_probability: float, rng: np.random.Generator
) -> DrawSigns:
    """Give signs that flip from one draw to the next; a probability of 0.5 is independence."""
    require_memory("The bootstrap's signs", replicates * size / 8, "Lower n_bootstrap.")
    words = np.zeros((size, replicates // 64 + 1), dtype=np.uint64)
    bits, batch = words.view(np.uint8), max(1, _SIGNS_PER_BATCH // replicates)
    for start in range(0, size, batch):
        shape = (min(batch, size - start), 1 + replicates)
        flips = rng.random(shape, dtype=np.float32) < flip_probability
        flips[:, 0] = False
        bits[start : start + batch, : replicates // 8 + 1] = np.packbits(flips, axis=1)
    np.bitwise_xor.accumulate(words, axis=0, out=words)
    return DrawSigns(bits, 1 + replicates)


@jit
def _add_subsets(entries: Any, values: Floats, tables: Floats, sums: Floats) -> None:
    """Add each pattern's subset of the rows of `values` to `sums`: (strip, pattern, lane)."""
    strips, (groups, _, patterns) = values.shape[1] // VECTOR_WIDTH, entries.shape
    for strip in range(strips):
        for group in range(groups):
            for table in range(_TABLES):
                empty = table << _DRAWS_IN_TABLE
                for place in range(_DRAWS_IN_TABLE):
                    draw = group * _GROUP + table * _DRAWS_IN_TABLE + place
                    for subset in range(empty, empty + (1 << place)):
                        with_draw = subset + (1 << place)
                        add_vectors(tables, with_draw, subset, values, (draw * strips + strip,))
            for p in range(patterns):
                e, total = entries[group], strip * patterns + p
                subsets = e[0, p], e[1, p], e[2, p], e[3, p], e[4, p], e[5, p]
                add_vectors(sums, total, total, tables, subsets)
