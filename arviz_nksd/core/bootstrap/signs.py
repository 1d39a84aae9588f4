"""Random signs for the wild bootstrap. The first pattern is all plus: the observed statistic.

One sign for each block is the blockwise wild bootstrap of Shao (2011), "A bootstrap-assisted
spectral test of white noise under unknown dependence".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.limits import require_memory
from arviz_nksd.runtime.types import Floats, Seed

_SIGNS_PER_BATCH = 2**21
"""Drawn at once. More would save calls, and take more memory."""


def make_rng(random_seed: Seed) -> np.random.Generator:
    """Turn a ``random_seed`` option into a generator."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise NKSDError(
            f"random_seed must be a non-negative integer, a Generator or None; got {random_seed!r}."
        ) from error


def block_signs(replicates: int, blocks: int, rng: np.random.Generator) -> Floats:
    """Give one independent sign for each block: (1 + replicates, block)."""
    require_memory("The bootstrap's signs", 4 * replicates * blocks, "Lower n_bootstrap.")
    bits = rng.integers(256, size=(1 + replicates, -(-blocks // 8)), dtype=np.uint8)
    bits[0] = 0
    return (1 - 2 * np.unpackbits(bits, axis=1, count=blocks).view(np.int8)).astype(np.float32)


def flipped_totals(gram: Floats, blocks: Blocks, row: slice, signs: Floats) -> Floats:
    """Give w'Gw for each pattern w, where `gram` holds the inner products of the `row`'s blocks.

    Near blocks are correlated even for a correct sampler, so their entries are not flipped, and
    the rest are widened by the variance that cutting loses. Otherwise the replicates would be
    too small, and raise false alarms.
    """
    near, signs = blocks.near[row, row], signs[:, row]
    far = np.where(near, 0.0, gram)
    unit = abs(far).max() or 1.0
    flipped = np.einsum("ij,ij->i", signs @ (far / unit).astype(signs.dtype), signs).astype(float)
    flipped *= unit * blocks.inflation(row)
    flipped[0] = far.sum()
    return gram[near].sum() + flipped


@dataclass(frozen=True)
class DrawSigns:
    """One sign for each draw and pattern, stored as bits."""

    bits: Any
    patterns: int

    def __getitem__(self, rows: slice) -> Floats:
        """Give the signs of some draws: (pattern, draw)."""
        return (1.0 - 2.0 * np.unpackbits(self.bits[rows], axis=1, count=self.patterns)).T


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
