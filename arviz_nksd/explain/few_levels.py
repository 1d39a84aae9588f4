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
from arviz_nksd.runtime.arrays import Floats

MOST_LEVELS = 5
MOUTH = 0.9
"""The funnel's mouth lies above this quantile of the spread that the scales give the intercept."""
LEAST_WIDENING = 2.0
"""The intercept must spread this many times as far there as it does below the median."""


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
        change = _described(excerpt, intercept, by_intercept[intercept])
        # A slow intercept alone is no sign of it, since any ridge of the coefficients makes one.
        has_slow_scale = not trouble.suspects.isdisjoint(change.scales)
        bears_on_the_run = has_slow_scale or trouble.evidence.divergence_count > 0
        if widenings[intercept] > LEAST_WIDENING and bears_on_the_run:
            return change
    return None


def _widening(draws: Floats, intercept: int, factors: Mapping[int, EffectFormula]) -> float:
    """Give the intercept's spread where the scales are large, over that where they are small."""
    variances = [
        np.exp(2 * formula.log_sd(draws)).mean(axis=1) / len(formula.columns)
        for formula in factors.values()
    ]
    variance = np.sum(variances, axis=0)
    median, mouth = np.quantile(variance, [0.5, MOUTH])
    distances = abs(draws[:, intercept] - np.median(draws[:, intercept]))
    return float(np.median(distances[variance >= mouth]) / np.median(distances[variance <= median]))


def _described(
    excerpt: Excerpt, intercept: int, factors: Mapping[int, EffectFormula]
) -> RewriteIntercept:
    effects = tuple(excerpt.scored.variables[number].name for number in factors)
    columns = np.unique(np.concatenate([formula.scales for formula in factors.values()]))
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
