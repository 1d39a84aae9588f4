"""How heavy the tails of the scores are.

Hill (1975), "A simple general approach to inference about the tail of a distribution".
"""

from functools import partial

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece, Sample
from arviz_nksd.core.draws.sweep import Collector, sweep
from arviz_nksd.runtime.arrays import Floats, Ints

HEAVY_K, UNTESTABLE_K = 0.5, 0.6
"""Above the first Pareto k a score's variance is infinite. Above the second, false alarms begin."""
SUSPECT_SHARE = 0.02
"""With a Pareto k of 0.5 or more, one draw holds at least this share of the sum of squares."""
MOST_SUSPECTS = 16
"""The most coordinates whose tails are sorted. More would name more of them, and take longer."""
SHORTEST_TAIL = 5
"""The fewest extreme draws from which Pareto k is estimated. With fewer it is all noise."""


class ScoreTails:
    """Collects the largest |score - median| of the coordinates that may be heavy-tailed.

    `typical_scores`, shaped (draw, dim), give the medians.
    """

    def __init__(self, moments: Moments, typical_scores: Floats) -> None:
        self._dim, size = len(moments.mean), moments.size
        self._length = int(min(size / 20, 2 * size**0.5))
        squares = moments.high_order.ss.sum(axis=0)
        share = moments.score_range.magnitude.max(axis=0) ** 2 / np.where(squares > 0, squares, 1)
        suspects = np.argsort(-share)[: MOST_SUSPECTS if self._length >= SHORTEST_TAIL else 0]
        # Among few draws even a normal's largest square, up to 25, is a large share.
        self._suspects = np.sort(suspects[share[suspects] > max(SUSPECT_SHARE, 25 / size)])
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
        spread = top[0] > 0
        shapes[self._suspects[spread]] = np.log(top[1:, spread] / top[0, spread]).mean(axis=0)
        return shapes * (1 - self._length**-0.5)


def pareto_k_alone(sample: Sample, moments: Moments, typical_scores: Floats) -> Floats:
    """Estimate each coordinate's Pareto k, with a sweep of its own if any may be large."""
    tails = ScoreTails(moments, typical_scores)
    if tails.has_suspects:
        sweep(sample, tails.collector)
    return tails.pareto_k()


def _largest(count: int, columns: Ints, medians: Floats, piece: Piece) -> Floats:
    return np.sort(abs(piece.scores[:, columns] - medians), axis=0)[-count:].copy()
