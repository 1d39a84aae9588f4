"""The funnel that an intercept forms with the scales of factors that have few levels.

The data see only the intercept plus the mean of a factor's effects. That mean has the prior sd
``scale / sqrt(levels)``, so the intercept is as uncertain as that. With few levels the scale
itself is very uncertain, and so the intercept's spread changes many times over, in any form of the
effects.
"""

import math
from collections.abc import Mapping

import numpy as np

from arviz_nksd.causes.changes import RewriteIntercept
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.effects import EffectFormula
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats

MOST_LEVELS = 5
MOUTH = 0.9
"""The funnel's mouth lies above this quantile of the spread that the scales give the intercept."""
LEAST_WIDENING = 1.5
"""The intercept must spread this many times as far there as it does below the median."""
LEAST_LEAN = 0.1
"""Divergences are put down to the funnel if their mean rank along it is this far from a half."""

Factors = Mapping[int, EffectFormula]
"""The effects beside one intercept, by their positions among the variables."""


def intercept_funnel(trouble: Trouble) -> RewriteIntercept | None:
    """Find the intercept whose spread most follows the scales of the small factors beside it."""
    excerpt = trouble.excerpt
    model = excerpt.scored.model
    if model is None or not model.can_be_rewritten:
        return None
    by_intercept: dict[int, dict[int, EffectFormula]] = {}
    for number, formula in trouble.formulas.items():
        if len(formula.columns) <= MOST_LEVELS and len(formula.parents) == 1:
            by_intercept.setdefault(int(formula.parents[0]), {})[number] = formula

    draws = excerpt.points.draws
    widenings = {at: _widening(draws, at, factors) for at, factors in by_intercept.items()}
    for intercept in sorted(widenings, key=widenings.__getitem__, reverse=True):
        factors = by_intercept[intercept]
        change = _described(excerpt, intercept, factors)
        # A slow intercept alone is no sign of it, since any ridge of the coefficients makes one.
        has_slow_scale = not trouble.suspects.isdisjoint(change.scales)
        is_funnel = widenings[intercept] > LEAST_WIDENING
        if is_funnel and (has_slow_scale or _divergences_lean(excerpt, factors)):
            return change
    return None


def _variance_of_means(draws: Floats, factors: Factors) -> Floats:
    """Give the prior variance of the sum of the factors' means, at each draw."""
    variances = [
        np.exp(2 * formula.log_sd(draws)).mean(axis=1) / len(formula.columns)
        for formula in factors.values()
    ]
    return np.asarray(np.sum(variances, axis=0))


def _widening(draws: Floats, intercept: int, factors: Factors) -> float:
    """Give the intercept's spread where the scales are large, over that where they are small."""
    variance = _variance_of_means(draws, factors)
    median, mouth = np.quantile(variance, [0.5, MOUTH])
    distances = abs(draws[:, intercept] - np.median(draws[:, intercept]))
    return float(np.median(distances[variance >= mouth]) / np.median(distances[variance <= median]))


def _divergences_lean(excerpt: Excerpt, factors: Factors) -> bool:
    """Tell whether the divergences lie toward one end of the funnel, and not just anywhere."""
    scored = excerpt.scored
    if scored.trace.divergent is None:
        return False
    is_divergent = as_floats(scored.trace.divergent) > 0
    if not is_divergent.any():
        return False
    # The excerpt may have skipped them, and only their scales are needed.
    columns = _scale_columns(factors)
    divergent = np.zeros((is_divergent.sum(), columns.max() + 1))
    divergent[:, columns] = as_floats(scored.whole.draws[:, :, columns])[is_divergent]
    of_all = np.sort(_variance_of_means(excerpt.points.draws, factors))
    ranks = np.searchsorted(of_all, _variance_of_means(divergent, factors)) / len(of_all)
    return bool(abs(ranks.mean() - 0.5) > LEAST_LEAN)


def _scale_columns(factors: Factors) -> Ints:
    return np.unique(np.concatenate([formula.scales for formula in factors.values()]))


def _described(excerpt: Excerpt, intercept: int, factors: Factors) -> RewriteIntercept:
    effects = tuple(excerpt.scored.variables[number].name for number in factors)
    columns = _scale_columns(factors)
    scales = excerpt.owners(columns)
    widest = int(columns[excerpt.points.draws[:, columns].max(axis=0).argmax()])
    return RewriteIntercept(
        subjects=effects,
        variables=(*effects, *scales, *excerpt.owners(np.array([intercept]))),
        gain=math.nan,
        pictures=(excerpt.pair("As sampled", intercept, widest),),
        scales=scales,
        intercept=excerpt.names(np.array([intercept]))[0],
    )
