"""Where the regression's figures may be far off. With scores alone there are no others."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.tails import pareto_k_alone
from arviz_nksd.core.estimates.errors import Estimates
from arviz_nksd.core.estimates.regression import LINEAR_R_SQUARED, RegressionErrors
from arviz_nksd.evidence.health import model_defects
from arviz_nksd.evidence.stein import Design, heavy_tails
from arviz_nksd.runtime.arrays import Bools, Ints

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
    design: Design,
    regressed: ScoredTrace,
    regression: RegressionErrors,
    columns: Ints,
    is_wrong: Callable[[ScoredTrace], bool],
) -> list[Doubt]:
    """Find the doubts of the `columns` of a regression that hold for every row.

    A variational fit makes the regression read no error whatever the truth. So once any part of
    the model is wrong, only a straight score can be believed.
    """
    if everywhere := _doubt_everywhere(design, regressed, regression):
        return [everywhere] * len(columns)
    explained = regression.fit.explained
    bent = dependent = explained < LEAST_EXPLAINED
    if explained.min() < LEAST_EXPLAINED_IF_WRONG:
        if regression.largest_error > SMALL_ERROR or is_wrong(regressed):
            bent = explained < LEAST_EXPLAINED_IF_WRONG
        dependent = _dependent(bent, regression)
    not_normal = (causes.estimates.not_normal(),)
    passed_on = (causes.estimates.depends_on_rough(regressed.name(int(explained.argmin()))),)
    return [not_normal if bent[at] else passed_on if dependent[at] else () for at in columns]


def too_far(estimates: Estimates) -> list[Doubt]:
    """Doubt the figures for which the regression had to extrapolate far."""
    return [(causes.estimates.too_far(),) if size >= LARGE_ERROR else () for size in estimates.size]


def _doubt_everywhere(
    design: Design, regressed: ScoredTrace, regression: RegressionErrors
) -> Doubt:
    if doubt := design.no_p_values or model_defects(design.scored):
        return doubt
    if (first := design.landmarked) is not None:
        pareto_k = pareto_k_alone(first.sample, first.moments, first.typical.scores)
        if heavy := heavy_tails(design, pareto_k):
            return (replace(heavy, facts={**heavy.facts, "outcome": "estimates"}),)
    if not regression.joint:
        return (causes.estimates.regressed_alone(),)
    straight = regression.fit.explained.min() >= LINEAR_R_SQUARED
    return () if regressed.is_whole or straight else (causes.estimates.regressed_in_part(),)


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
