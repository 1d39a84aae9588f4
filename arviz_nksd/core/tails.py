"""How heavy the tails of the scores are."""

from functools import partial

import numpy as np

from arviz_nksd.core.sample import Piece, Sample
from arviz_nksd.core.survey import SS, Survey
from arviz_nksd.core.types import Floats

SUSPECT_SHARE = 0.02
"""With a Pareto k of 0.5 or more, one draw holds at least this share of the sum of squares."""
MOST_SUSPECTS = 16


def pareto_k(sample: Sample, survey: Survey) -> Floats:
    """Estimate the Pareto k of each coordinate's |score|; 0 where it is plainly small.

    Uses the estimator of Hill (1975), less one standard error so that noise alone is not taken
    for a heavy tail. Above 0.5 the variance that the test relies on is infinite.
    """
    shapes = np.zeros(sample.shape[2])
    tail = int(min(sample.size / 20, 2 * sample.size**0.5))
    squares = survey.sums[:, SS].sum(axis=0)
    share = survey.peaks[:, 2:].max(axis=(0, 1)) ** 2 / np.where(squares > 0, squares, 1)
    suspects = np.argsort(-share)[:MOST_SUSPECTS]
    suspects = np.sort(suspects[share[suspects] > max(SUSPECT_SHARE, 25 / sample.size)])
    if not len(suspects) or tail < 5:
        return shapes
    parts: list[Floats] = []
    sample.columns(suspects).sweep(partial(_largest, tail + 1), parts.append, work=1000)
    top = np.sort(np.vstack(parts), axis=0)[-tail - 1 :]
    spread = top[0] > 0
    shapes[suspects[spread]] = np.log(top[1:, spread] / top[0, spread]).mean(axis=0)
    return shapes * (1 - tail**-0.5)


def _largest(count: int, piece: Piece) -> Floats:
    return np.sort(abs(piece.scores), axis=0)[-count:].copy()
