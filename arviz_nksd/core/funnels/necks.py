"""Finding the funnels in draws and their scores, and taking one out of a sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.core.draws.sample import Sample, excerpt_stride, load_every
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.core.funnels.straightening import (
    DRAWS_TO_FIT,
    Neck,
    Straightening,
    fit_straightening,
    log_sizes,
)
from arviz_nksd.runtime.arrays import Floats, Lazy, is_lazy

MOST_NECKS = 2
"""More would reach a third hierarchy, at some hundreds of evaluations each."""
SCREENED_DRAWS, SCREENED_GROUPS = 1024, 256
"""The draws, and the groups of scores, in which funnels are looked for. More of either would find
a fainter one, and cost every trace more time."""
LEAST_CORRELATION = 0.17
"""Of a coordinate with the log size of other scores. Noise among `SCREENED_DRAWS` stays below it,
and a funnel that is milder does not trouble a sampler."""


def find_necks(x: Floats, scores: Floats, most: int) -> list[Neck]:
    """List the clearest necks among rows of draws and scores."""
    if len(x) < DRAWS_TO_FIT or x.shape[1] < 2:
        return []
    stride = max(len(x) // SCREENED_DRAWS, 1)
    x, scores = x[::stride], scores[::stride]
    edges = even_edges(x.shape[1], min(x.shape[1], SCREENED_GROUPS))
    correlations = _unit(x).T @ _unit(log_sizes(scores, edges))
    if len(edges) > x.shape[1]:
        np.fill_diagonal(correlations, 0)
    least = LEAST_CORRELATION * max(SCREENED_DRAWS / len(x), 1) ** 0.25
    excess = np.maximum(correlations**2 - least**2, 0)
    strength, sides = excess.sum(axis=1), (excess * np.sign(correlations)).sum(axis=1)
    columns = [int(column) for column in np.argsort(-strength)[:most] if strength[column] > 0]
    return [Neck(column, 1 if sides[column] > 0 else -1) for column in columns]


def _unit(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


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
