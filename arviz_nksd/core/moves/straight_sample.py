"""A sample with its funnel taken out, whose scores then have light tails."""

from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.core.draws.arrays import is_lazy
from arviz_nksd.core.draws.excerpt import excerpt_stride, load_every
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.moves.necks import find_necks, fit_straightening
from arviz_nksd.core.moves.straightening import Straightening
from arviz_nksd.runtime.types import Floats, Lazy


def straightened(sample: Sample) -> Sample | None:
    """Straighten each half of the chains by a fit to the other; None if there is no funnel.

    Stein's identity holds in any coordinates that were not fitted to the draws themselves.
    """
    _, length, dim = sample.shape
    stride = excerpt_stride(sample.size, dim)
    x, scores = load_every(stride, sample.draws, sample.scores)
    necks = find_necks(x.reshape(-1, dim), scores.reshape(-1, dim), most=1)
    if not necks:
        return None
    middle, parts = x.shape[1] // 2, []
    for own, other in (
        (slice(middle * stride), slice(middle, None)),
        (slice(middle * stride, length), slice(middle)),
    ):
        rows = (values[:, other].reshape(-1, dim) for values in (x, scores))
        if (fit := fit_straightening(next(rows), next(rows), necks[0])) is None:
            return None
        parts.append(_apply(fit, sample.span(own)))
    both = np.concatenate(parts, axis=1)
    return replace(sample, draws=both[:, :, :dim], scores=both[:, :, dim:])


def _apply(fit: Straightening, sample: Sample) -> Lazy:
    """Give the new draws and scores side by side."""
    both: Lazy = np.concatenate([sample.draws, sample.scores], axis=2)
    if is_lazy(both):
        return both.rechunk({2: -1}).map_blocks(
            partial(_side_by_side, fit), meta=np.empty((0, 0, 0))
        )
    return _side_by_side(fit, both)


def _side_by_side(fit: Straightening, both: Floats) -> Floats:
    draws, scores = np.hsplit(both.reshape(-1, both.shape[2]).astype(float), 2)
    with np.errstate(all="ignore"):
        return np.hstack(fit.straighten(draws, scores)).reshape(both.shape)
