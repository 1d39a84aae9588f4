"""Where the regression's figures may be far off. With scores alone there are no others."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.estimates.errors import Estimates
from arviz_nksd.core.estimates.regression import STRAIGHT, RegressionErrors
from arviz_nksd.diagnostics.health import model_defects
from arviz_nksd.diagnostics.trace_test import TraceTest
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

Doubt: TypeAlias = tuple[Finding, ...]

LEAST_EXPLAINED = 0.25
"""The share of a marginal score that the line must explain, if the draws seem right."""
LEAST_EXPLAINED_IF_WRONG = 0.98
"""The same if they are wrong. The rest of the score can then move a figure by about its own sd,
which at this share is 0.14. Higher would mark nearly every real posterior."""
SMALL_ERROR = 0.3
"""An estimate beyond this shows the draws to be wrong, even if too few for the test to say so."""
LARGE_ERROR = 2.5
"""Beyond this the posterior lies where there are no draws, and could bend there unseen."""
LEAST_DEPENDENCE = 0.1
"""A weaker correlation with a rough parameter passes on too little of its error to matter."""


def regression_doubts(
    test: TraceTest, whole: ScoredTrace, regression: RegressionErrors, columns: Ints
) -> Callable[[Estimates], list[Doubt]]:
    """Judge the `columns` of a regression on `whole`, for the estimates of any row.

    A variational fit makes the regression read no error whatever the truth. So once any part of
    the model is wrong, only a straight score can be believed.
    """
    explained = regression.fit.explained
    everywhere = _doubt_everywhere(test, whole, regression)
    bent = explained < LEAST_EXPLAINED
    dependent = np.zeros(len(bent), dtype=bool)
    if not everywhere and explained.min() < LEAST_EXPLAINED_IF_WRONG:
        if regression.largest_error > SMALL_ERROR or _whole_is_wrong(test, whole):
            bent = explained < LEAST_EXPLAINED_IF_WRONG
        dependent = _dependent(bent, regression)
    source = {"parameter": whole.name(int(explained.argmin()))}

    def doubts(estimates: Estimates) -> list[Doubt]:
        return [
            everywhere
            or ((Finding("pass", "not normal"),) if bent[column] else ())
            or ((Finding("pass", "depends on rough", source),) if dependent[column] else ())
            or ((Finding("pass", "too far"),) if size >= LARGE_ERROR else ())
            for column, size in zip(columns, estimates.size, strict=True)
        ]

    return doubts


def unexplained_error(regression: RegressionErrors, columns: Ints) -> Floats:
    """Give how far the part of each score that is not straight could move its figures."""
    return np.sqrt(1 / np.maximum(regression.fit.explained[columns], 1e-12) - 1)


def _doubt_everywhere(test: TraceTest, whole: ScoredTrace, regression: RegressionErrors) -> Doubt:
    straight = regression.fit.explained.min() >= STRAIGHT
    partial = len(whole.columns) < whole.whole.shape[2] and not straight
    return (
        test.no_p_values()
        or model_defects(test.scored)
        or test.heavy_tails(test.pareto_k, "pass", outcome="estimates")
        or (() if regression.joint else (Finding("pass", "regressed alone"),))
        or ((Finding("pass", "regressed in part"),) if partial else ())
    )


def _whole_is_wrong(test: TraceTest, whole: ScoredTrace) -> bool:
    if test.mismatched or len(whole.columns) == len(test.scored.columns):
        return test.mismatched
    return TraceTest(whole, test.settings, random_seed=0).mismatched


def _dependent(rough: Bools, regression: RegressionErrors) -> Bools:
    """Find what a rough coordinate may drag along: by correlation, or by any bend in a score."""
    correlation, bends = regression.fit.correlation, regression.fit.bends
    if correlation is None or bends is None or not rough.any():
        return rough
    linked = abs(correlation) > LEAST_DEPENDENCE
    reached = rough | bends
    while (wider := linked[reached].any(axis=0)).sum() > reached.sum():
        reached = wider
    return reached
