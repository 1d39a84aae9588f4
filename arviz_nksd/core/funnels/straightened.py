"""Taking the clearest funnel out of a whole sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.core.draws.sample import Points, Sample, excerpt_stride, load_every
from arviz_nksd.core.funnels.fitting import fit_straightening
from arviz_nksd.core.funnels.mild import mild_necks
from arviz_nksd.core.funnels.necks import find_necks
from arviz_nksd.core.funnels.straightening import Straightening
from arviz_nksd.runtime.arrays import Floats, Lazy, is_lazy

BATCH_ELEMENTS = 2**17
"""About the most numbers that are straightened at once. That takes a dozen arrays of their size."""


def straightened(sample: Sample) -> Sample | None:
    """Straighten each half of the chains by a fit to the other; None if there is no funnel.

    Stein's identity holds in any coordinates that were not fitted to the draws themselves.
    """
    _, length, dim = sample.shape
    stride = excerpt_stride(sample.size, dim)
    x, scores = load_every(stride, sample.draws, sample.scores)
    rows = Points(x.reshape(-1, dim), scores.reshape(-1, dim))
    shown = find_necks(*rows)
    mild = mild_necks(*rows, shown)  # These cannot be what makes scores heavy-tailed.
    necks = [neck for neck in shown if neck not in mild]
    if not necks:
        return None
    middle = x.shape[1] // 2
    # Each half of the whole sample goes with the other half of the excerpt.
    halves = (
        (slice(middle * stride), slice(middle, None)),
        (slice(middle * stride, length), slice(middle)),
    )
    parts = []
    for half, other_half in halves:
        other_x = x[:, other_half].reshape(-1, dim)
        other_scores = scores[:, other_half].reshape(-1, dim)
        fit = fit_straightening(other_x, other_scores, necks[0])
        if fit is None:
            return None
        parts.append(_apply(fit, sample.span(half)))
    both = np.concatenate(parts, axis=1)
    return replace(sample, draws=both[:, :, :dim], scores=both[:, :, dim:])


def _apply(fit: Straightening, sample: Sample) -> Lazy:
    """Give the new draws and scores side by side."""
    both: Lazy = np.concatenate([sample.draws, sample.scores], axis=2)
    if is_lazy(both):
        straighten = partial(_side_by_side, fit)
        return both.rechunk({2: -1}).map_blocks(straighten, meta=np.empty((0, 0, 0)))
    return _side_by_side(fit, both)


def _side_by_side(fit: Straightening, both: Floats) -> Floats:
    rows = both.reshape(-1, both.shape[2])
    straight = np.empty(rows.shape)
    batch_rows = max(BATCH_ELEMENTS // rows.shape[1], 1)
    for start in range(0, len(rows), batch_rows):
        batch = slice(start, start + batch_rows)
        draws, scores = np.hsplit(rows[batch].astype(float), 2)
        with np.errstate(all="ignore"):
            straight[batch] = np.hstack(fit.straighten(draws, scores))
    return straight.reshape(both.shape)
