"""One random sign for each draw, as in the paper, and sums under those signs.

The sums use tables, in the manner of the "four Russians" (Arlazarov, Dinic, Kronrod and Faradzev,
1970): a few draws have so few subsets that each subset is summed once, and every pattern looks its
own up. That is as quick as a matrix product in single precision, whose rounding the inverse of the
landmarks' kernel would magnify.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.runtime.jit import jit
from arviz_nksd.runtime.limits import require_memory
from arviz_nksd.runtime.types import Floats

_SIGNS_PER_BATCH = 2**17
"""Drawn at once. More would save calls, and leave the cache."""
_DRAWS_IN_TABLE = 6
"""One more saves each pattern a seventh of its work, and doubles that of making the table."""
_TABLES = 8
"""Read in one pass over the sums. `_add_looked_up` spells them out."""
_COLUMNS = 128
"""Most in a table. More would save loop overhead, until the tables leave the second-level cache."""


@dataclass(frozen=True)
class DrawSigns:
    """One sign for each draw and pattern, stored as bits. The first pattern is all plus."""

    bits: Any
    patterns: int

    def __getitem__(self, rows: slice) -> Floats:
        """Give the signs of some draws: (pattern, draw)."""
        return (1.0 - 2.0 * self._minus(rows)).T

    def times(self, rows: slice, values: Floats) -> Floats:
        """Give ``self[rows] @ values``."""
        size, width = values.shape
        strips = -(-width // _COLUMNS)
        columns = 8 * -(-width // (8 * strips))
        tables = _TABLES * -(-size // (_TABLES * _DRAWS_IN_TABLE))
        minus = np.zeros((tables * _DRAWS_IN_TABLE, self.patterns), dtype=np.uint8)
        minus[:size] = self._minus(rows)
        subsets = np.bitwise_or.reduce(
            [minus[place::_DRAWS_IN_TABLE] << place for place in range(_DRAWS_IN_TABLE)]
        )
        sums = np.zeros((strips, self.patterns, columns))
        _add_signed(subsets, np.ascontiguousarray(values), sums)
        return np.concatenate(sums, axis=1)[:, :width]

    def _minus(self, rows: slice) -> Any:
        return np.unpackbits(self.bits[rows], axis=1, count=self.patterns)


def markov_signs(
    replicates: int, size: int, flip_probability: float, rng: np.random.Generator
) -> DrawSigns:
    """Give signs that flip from one draw to the next; a probability of 0.5 is independence."""
    require_memory("The bootstrap's signs", replicates * size / 8, "Lower n_bootstrap.")
    bits = np.empty((size, replicates // 8 + 1), dtype=np.uint8)
    batch = max(1, _SIGNS_PER_BATCH // replicates)
    for start in range(0, size, batch):
        shape = (min(batch, size - start), 1 + replicates)
        flips = rng.random(shape, dtype=np.float32) < flip_probability
        flips[:, 0] = False
        bits[start : start + batch] = np.packbits(flips, axis=1)
    return DrawSigns(np.bitwise_xor.accumulate(bits, axis=0, out=bits), 1 + replicates)


@jit
def _add_signed(subsets: Any, values: Floats, sums: Floats) -> None:
    """Add to `sums`, (strip, pattern, column). `subsets` has the minus signs: (table, pattern)."""
    columns = sums.shape[2]
    tables = np.zeros((_TABLES, 2**_DRAWS_IN_TABLE, columns))
    for strip in range(len(sums)):
        for first in range(0, len(subsets), _TABLES):
            for table in range(_TABLES):
                top = (first + table) * _DRAWS_IN_TABLE
                _fill_table(values, top, strip * columns, tables[table])
            _add_looked_up(tables, subsets[first : first + _TABLES], sums[strip])


@jit
def _fill_table(values: Floats, top: int, left: int, table: Floats) -> None:
    """Sum the rows from `top` under every pattern of signs. Rows past the end count as zero."""
    right, rows = left + table.shape[1], min(_DRAWS_IN_TABLE, len(values) - top)
    table[0] = 0.0
    for place in range(rows):
        row = values[top + place, left:right]
        for subset in range(1 << place):
            plus, minus = table[subset], table[subset + (1 << place)]
            for j in range(len(row)):
                minus[j] = plus[j] - row[j]
                plus[j] += row[j]


@jit
def _add_looked_up(tables: Floats, subsets: Any, sums: Floats) -> None:
    for pattern in range(len(sums)):
        own, total = subsets[:, pattern], sums[pattern]
        a, b, c, d = tables[0, own[0]], tables[1, own[1]], tables[2, own[2]], tables[3, own[3]]
        e, f, g, h = tables[4, own[4]], tables[5, own[5]], tables[6, own[6]], tables[7, own[7]]
        for j in range(len(total)):
            total[j] += (a[j] + b[j]) + (c[j] + d[j]) + ((e[j] + f[j]) + (g[j] + h[j]))
