"""Draws with their scores."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from arviz_nksd.core.draws.arrays import compute
from arviz_nksd.runtime.types import Floats, Ints, Lazy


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

    def take(self, rows: Any) -> "Points":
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
        if len(index) and index[0] >= 0 and (np.diff(index) == 1).all():
            return self._take(slice(int(index[0]), int(index[-1]) + 1))
        return self._take(index)

    def span(self, draws: slice) -> "Sample":
        """Keep some draws of each chain."""
        return self._take((slice(None), draws))

    def _take(self, key: Any) -> "Sample":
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
