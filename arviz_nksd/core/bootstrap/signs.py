"""Random signs for the wild bootstrap. The first pattern is all plus: the observed statistic.

One sign for each block is the blockwise wild bootstrap of Shao (2011), "A bootstrap-assisted
spectral test of white noise under unknown dependence".
"""

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.limits import require_memory
from arviz_nksd.runtime.types import Floats, Seed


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
