"""The rules for importance weights. Weights that are worth little may be right, so none fails."""

import math

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding
from arviz_nksd.values import Extreme, Weights

LARGEST_K = 0.7
"""Beyond this Pareto k, the largest importance weights have not been seen yet: Vehtari, Simpson,
Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling"."""
FINITE_VARIANCE = 0.5
"""The Pareto k up to which a weighted mean has a standard error."""
FEWEST_USED = 100
"""With fewer draws left to test, only a gross error could be seen."""
SAFE_SHARE = 0.1
"""If the mean weight is this share of the largest, none is large, whatever Pareto k says."""
LARGEST_WEIGHT = 1 / 400
"""If one draw has more of the total, a low Pareto k may only mean that the tail was not drawn."""


def is_heavy(weights: Weights) -> bool:
    """Tell whether larger weights than any that were drawn are likely."""
    return weights.pareto_k > LARGEST_K and _some_are_large(weights)


def _some_are_large(weights: Weights) -> bool:
    return 1 / weights.total < SAFE_SHARE * weights.largest


def too_uneven(weights: Weights) -> Finding | None:
    """Explain why the weights leave too little to judge, if they do."""
    if not (is_heavy(weights) or weights.used < FEWEST_USED):
        return None
    return causes.weights.uneven_weights(
        effective_size=weights.effective_size,
        pareto_k=weights.pareto_k,
        used=weights.used,
        total=weights.total,
        heavy=is_heavy(weights),
        nested=weights.nested_runs > 0,
        needed=FEWEST_USED,
    )


def are_to_blame(weights: Weights | None, ess: Extreme, limit: float) -> bool:
    """Tell whether the chains may meet the limit on ESS, were it not for their weights."""
    if weights is None:
        return False
    if_even = ess.value * weights.total / weights.effective_size
    return math.isnan(if_even) or if_even >= limit


def error_doubts(weights: Weights) -> list[Finding]:
    """Find why the errors of weighted estimates may be too small."""
    one_run = weights.nested_runs == 1
    heavy = weights.pareto_k > FINITE_VARIANCE
    may_be_unseen = _some_are_large(weights) and (heavy or weights.largest > LARGEST_WEIGHT)
    if not (one_run or may_be_unseen):
        return []
    widening = error_widening(weights)
    return [
        causes.weights.rough_errors(one_run, heavy, weights.pareto_k, weights.largest, widening)
    ]


def error_widening(weights: Weights) -> float:
    """Give the factor for errors that are in doubt, which counts only the draws that were tested.

    The usual errors take the draws to be independent and the largest weights to have been seen.
    A pass only rules out a bias that would show in the draws that the test kept.
    """
    return math.sqrt(max(weights.effective_size / weights.used, 1))
