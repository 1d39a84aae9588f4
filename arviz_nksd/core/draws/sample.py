"""Draws with their scores, excerpts of them in memory, and the density that scores them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from arviz_nksd.runtime.arrays import Bools, Floats, Ints, Lazy, compute, divide_up

LARGEST_VALUE = 1e60
"""The largest usable draw or score. The test takes fourth powers, which must not overflow."""


class Status(IntEnum):
    """What the model made of a draw. The numbers are part of the stored format."""

    OK = 0
    OUTSIDE_SUPPORT = 1
    ON_BOUND = 2
    NO_GRADIENT = 3


class Points(NamedTuple):
    """A few draws and their scores, in memory and shaped (draw, dim)."""

    draws: Floats
    scores: Floats

    def take(self, rows: slice | Ints | Bools) -> "Points":
        """Keep some rows."""
        return Points(self.draws[rows], self.scores[rows])


class Piece(NamedTuple):
    """Consecutive draws of one chain. `start` counts through all chains, laid end to end."""

    chain: int
    start: int
    draws: Floats
    scores: Floats
    status: Ints

    @property
    def rows(self) -> slice:
        """Where the piece lies among all draws."""
        return slice(self.start, self.start + len(self.draws))


@dataclass(frozen=True)
class Sample:
    """Draws and scores shaped (chain, draw, dim), and a `Status` shaped (chain, draw)."""

    draws: Lazy
    scores: Lazy
    status: Lazy
    progressbar: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """Chains, draws in each chain, and dimensions."""
        chains, length, dim = self.draws.shape
        return chains, length, dim

    @property
    def size(self) -> int:
        """Draws in all chains together."""
        return self.shape[0] * self.shape[1]

    def chains(self, index: Ints) -> "Sample":
        """Keep some chains. Those that follow each other are not copied."""
        is_consecutive = len(index) > 0 and index[0] >= 0 and (np.diff(index) == 1).all()
        if is_consecutive:
            return self._take(slice(int(index[0]), int(index[-1]) + 1))
        return self._take(index)

    def span(self, draws: slice) -> "Sample":
        """Keep some draws of each chain."""
        return self._take((slice(None), draws))

    def _take(self, key: slice | Ints | tuple[slice, slice]) -> "Sample":
        return Sample(self.draws[key], self.scores[key], self.status[key], self.progressbar)

    def load(self) -> Points:
        """Bring all draws and scores into memory, shaped (draw, dim)."""
        draws, scores = (array.reshape(self.size, -1) for array in compute(self.draws, self.scores))
        return Points(np.ascontiguousarray(draws, float), np.ascontiguousarray(scores, float))

    def columns(self, index: Ints) -> "Sample":
        """Keep some coordinates, given in order."""
        if len(index) == self.shape[2]:
            return self
        return replace(self, draws=self.draws[:, :, index], scores=self.scores[:, :, index])


LONGEST_EXCERPT = 8192
EXCERPT_ELEMENTS = 2**23
"""The most draws, and the most numbers, in the excerpt of a trace that the moves work on. More of
either would sharpen the tests by moves on a long trace, and cost more in proportion."""
SHORTEST_EXCERPT = 512
"""Even a very wide trace gets an excerpt of about this many draws, since fits need as many."""


def excerpt_stride(size: int, width: int) -> int:
    """Give the step between the draws of an excerpt of `size` draws."""
    kept = np.clip(EXCERPT_ELEMENTS // width, SHORTEST_EXCERPT, LONGEST_EXCERPT)
    return divide_up(size, int(kept))


def load_every(stride: int, *arrays: Lazy) -> list[Floats]:
    """Load every `stride`-th draw of arrays shaped (chain, draw, ...)."""
    return [np.asarray(part, dtype=float) for part in compute(*(a[:, ::stride] for a in arrays))]


def is_new(rows: Floats) -> Bools:
    """Tell which rows differ from the one before. The first counts as new."""
    new = np.ones(len(rows), dtype=bool)
    # Most rows differ in their first column already, and their others need not be read.
    suspects = 1 + np.flatnonzero((rows[1:, :1] == rows[:-1, :1]).all(axis=1))
    new[suspects] = (rows[suspects] != rows[suspects - 1]).any(axis=1)
    return new


def is_moving(x: Floats) -> Bools:
    """Tell which coordinates vary in each chain of `x`. All do in a chain of one draw."""
    with np.errstate(invalid="ignore"):
        return np.asarray((np.ptp(x, axis=1) > 0) | (x.shape[1] == 1))


@dataclass(frozen=True)
class Draws:
    """Points of a model, with what it says of each. All arrays share their leading axes."""

    points: Floats
    log_density: Floats
    scores: Floats
    """The gradient of the log density, for the leading coordinates of `points`."""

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
        is_flat_mask = isinstance(key, np.ndarray) and key.dtype == bool and key.ndim == 1
        if is_flat_mask and key.all():
            return self  # Most masks keep every draw, and would copy them all.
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

    def distinct(self) -> "Draws":
        """Drop the flat draws that only repeat the one before."""
        return self[is_new(self.x)]


class Evaluation(NamedTuple):
    """A density at a batch of points. Outside its support the log density is minus infinity."""

    log_density: Floats
    """The log density of each point, up to a constant, with the Jacobians of all transforms."""
    gradient: Floats
    """The gradient of the leading coordinates, shaped (point, dim). The others are held fixed."""


Target: TypeAlias = Callable[[Floats], Evaluation]
"""A density, as a function of unconstrained points shaped (point, coordinate)."""


def log_densities(target: Target, points: Floats) -> Floats:
    """Evaluate proposals. One that is not finite, or whose density is not, has zero density."""
    finite = np.isfinite(points).all(axis=1)
    values = np.full(len(points), -np.inf)
    if finite.any():
        values[finite] = target(points[finite]).log_density
    return np.where(np.isfinite(values), values, -np.inf)
