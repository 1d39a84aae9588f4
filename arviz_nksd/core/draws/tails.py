"""How heavy the tails of the scores are.

Hill (1975), "A simple general approach to inference about the tail of a distribution".
"""

from functools import partial

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece, Sample
from arviz_nksd.core.draws.sweep import Collector, sweep
from arviz_nksd.runtime.arrays import Floats, Ints

HEAVY_K = 0.5
UNTESTABLE_K = 0.6
"""Above the first Pareto k a score's variance is infinite. Above the second, false alarms begin."""
SUSPECT_SHARE = 0.02
"""With a Pareto k of 0.5 or more, one draw has at least this share of the sum of squares."""
LARGEST_NORMAL_SQUARE = 25
"""A normal's largest square is up to this, which among few draws is a large share of their sum."""
MOST_SUSPECTS = 16
"""The most coordinates whose tails are sorted. More would name more of them, and take longer."""
SHORTEST_TAIL = 5
"""The fewest extreme draws from which Pareto k is estimated. With fewer it is all noise."""


class ScoreTails:
    """Collects the largest |score - median| of the coordinates that may be heavy-tailed.

    `typical_scores`, shaped (draw, dim), give the medians.
    """

    def __init__(self, moments: Moments, typical_scores: Floats) -> None:
        self._dim = len(moments.mean)
        self._length = int(min(moments.size / 20, 2 * moments.size**0.5))
        self._suspects = np.empty(0, dtype=int)
        if self._length >= SHORTEST_TAIL:
            self._suspects = _suspects(moments)
        self._medians = np.median(typical_scores[:, self._suspects], axis=0)
        self._parts: list[Floats] = []

    @property
    def collector(self) -> Collector:
        """What to hand to `sweep`."""
        visit = partial(_largest, self._length + 1, self._suspects, self._medians)
        return Collector(visit, self._parts.append, work=60 * len(self._suspects))

    @property
    def has_suspects(self) -> bool:
        """Whether there is anything to collect."""
        return bool(len(self._suspects))

    def pareto_k(self) -> Floats:
        """Estimate each coordinate's Pareto k, after the sweep; 0 where it is plainly small.

        This is Hill's estimate less one standard error, so that noise alone is not taken for a
        heavy tail.
        """
        shapes = np.zeros(self._dim)
        if not self.has_suspects:
            return shapes
        top = np.sort(np.vstack(self._parts), axis=0)[-self._length - 1 :]
        has_tail = top[0] > 0
        log_excesses = np.log(top[1:, has_tail] / top[0, has_tail])
        shapes[self._suspects[has_tail]] = log_excesses.mean(axis=0)
        return shapes * (1 - self._length**-0.5)


def pareto_k_alone(sample: Sample, moments: Moments, typical_scores: Floats) -> Floats:
    """Estimate each coordinate's Pareto k, with a sweep of its own if any may be large."""
    tails = ScoreTails(moments, typical_scores)
    if tails.has_suspects:
        sweep(sample, tails.collector)
    return tails.pareto_k()


def _suspects(moments: Moments) -> Ints:
    """Give the coordinates in which one draw has a large share of the squared scores, in order."""
    squares = moments.high_order.ss.sum(axis=0)
    shares = moments.score_range.magnitude.max(axis=0) ** 2 / np.where(squares > 0, squares, 1)
    largest = np.argsort(-shares)[:MOST_SUSPECTS]
    least_share = max(SUSPECT_SHARE, LARGEST_NORMAL_SQUARE / moments.size)
    return np.sort(largest[shares[largest] > least_share])


def _largest(count: int, columns: Ints, medians: Floats, piece: Piece) -> Floats:
    return np.sort(abs(piece.scores[:, columns] - medians), axis=0)[-count:].copy()
