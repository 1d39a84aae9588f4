"""How heavy the tails of the scores are."""

from functools import partial

import numpy as np

from arviz_nksd.core.frame import Surveyed
from arviz_nksd.core.sample import Piece
from arviz_nksd.core.survey import SS
from arviz_nksd.core.types import Floats

HEAVY, TOO_HEAVY = 0.5, 0.6
"""Pareto k above which the variance is infinite, and above which false alarms set in."""
SUSPECT_SHARE = 0.02
"""With a Pareto k of 0.5 or more, one draw holds at least this share of the sum of squares."""
MOST_SUSPECTS = 16


def pareto_k(surveyed: Surveyed) -> Floats:
    """Estimate the Pareto k of each coordinate's |score - median|; 0 where it is plainly small.

    Uses the estimator of Hill (1975), less one standard error so that noise alone is not taken
    for a heavy tail.
    """
    sample, survey = surveyed.sample, surveyed.survey
    shapes = np.zeros(sample.shape[2])
    tail = int(min(sample.size / 20, 2 * sample.size**0.5))
    squares = survey.sums[:, SS].sum(axis=0)
    share = survey.peaks[:, 2:].max(axis=(0, 1)) ** 2 / np.where(squares > 0, squares, 1)
    suspects = np.argsort(-share)[:MOST_SUSPECTS]
    suspects = np.sort(suspects[share[suspects] > max(SUSPECT_SHARE, 25 / sample.size)])
    if not len(suspects) or tail < 5:
        return shapes
    centre = np.median(surveyed.for_median[1][:, suspects], axis=0)
    parts: list[Floats] = []
    sample.columns(suspects).sweep(partial(_largest, tail + 1, centre), parts.append, work=1000)
    top = np.sort(np.vstack(parts), axis=0)[-tail - 1 :]
    spread = top[0] > 0
    shapes[suspects[spread]] = np.log(top[1:, spread] / top[0, spread]).mean(axis=0)
    return shapes * (1 - tail**-0.5)


def _largest(count: int, centre: Floats, piece: Piece) -> Floats:
    return np.sort(abs(piece.scores - centre), axis=0)[-count:].copy()
