"""Random numbers: one seed from the user, and a stream of its own for each use of it."""

import zlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from arviz_nksd.runtime.errors import NKSDError

Seed: TypeAlias = int | np.random.Generator | None


def make_rng(random_seed: Seed) -> np.random.Generator:
    """Turn a ``random_seed`` option into a generator."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise NKSDError(
            f"random_seed must be a non-negative integer, a Generator or None; got {random_seed!r}."
        ) from error


@dataclass(frozen=True)
class Streams:
    """Gives each use a new generator, so that no result depends on what else was asked for."""

    entropy: int

    @classmethod
    def from_seed(cls, random_seed: Seed) -> "Streams":
        """Read a ``random_seed`` option."""
        rng = make_rng(random_seed)
        if isinstance(random_seed, int | np.integer):
            return cls(int(random_seed))
        return cls(int(rng.integers(2**63)))

    def of_stein_test(self) -> np.random.Generator:
        """Give the seed's own stream, so that the landmarks are those of `ksd_squared`."""
        return np.random.default_rng(self.entropy)

    def of(self, use: str) -> np.random.Generator:
        """Give the stream of any other use. It differs from those that users draw samples with."""
        key = (zlib.crc32(use.encode()),)
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))
