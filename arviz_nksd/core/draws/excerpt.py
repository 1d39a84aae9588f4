"""Evenly spread draws in memory, for the work that cannot be done piece by piece."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_nksd.core.draws.arrays import compute
from arviz_nksd.runtime.types import Bools, Floats, Lazy

MOST_DRAWS = 8192
MOST_ELEMENTS = 2**23
"""More of either would sharpen the tests by moves on a long trace, at a cost that grows with it."""
LEAST_DRAWS = 512
"""Even of a very wide trace. Nothing can be fitted to fewer."""


def excerpt_stride(size: int, width: int) -> int:
    """Give the step between the draws of an excerpt of `size` draws."""
    return -(-size // int(np.clip(MOST_ELEMENTS // width, LEAST_DRAWS, MOST_DRAWS)))


def load_every(stride: int, *arrays: Lazy) -> list[Floats]:
    """Load every `stride`-th draw of arrays shaped (chain, draw, ...)."""
    return [np.asarray(part, dtype=float) for part in compute(*(a[:, ::stride] for a in arrays))]


@dataclass(frozen=True)
class Draws:
    """Points of a model, with what it says of each. All arrays share their leading axes."""

    points: Floats
    log_density: Floats
    scores: Floats
    """Of the leading coordinates of `points`."""

    @property
    def dim(self) -> int:
        """Coordinates that have a score."""
        return self.scores.shape[-1]

    @property
    def x(self) -> Floats:
        """The coordinates that have a score."""
        return self.points[..., : self.dim]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, key: Any) -> "Draws":
        return Draws(self.points[key], self.log_density[key], self.scores[key])

    def replaced(self, others: "Draws", chosen: Bools) -> "Draws":
        """Put some of `others` in the place of these flat draws."""
        return Draws(
            points=np.where(chosen[:, None], others.points, self.points),
            log_density=np.where(chosen, others.log_density, self.log_density),
            scores=np.where(chosen[:, None], others.scores, self.scores),
        )

    def flat(self) -> "Draws":
        """Lay the chains end to end."""
        size = self.log_density.size
        return Draws(
            self.points.reshape(size, self.points.shape[-1]),
            self.log_density.reshape(size),
            self.scores.reshape(size, self.dim),
        )
