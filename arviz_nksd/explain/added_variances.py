"""Two scales of which the data see only the sum of their variances."""

from collections.abc import Iterator

import numpy as np

from arviz_nksd.causes.faults import DropVariance
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.sums_of_scales import (
    SumOfScales,
    find_sums,
    with_effect_summed_out,
)
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_SCALES = 32
"""The most coordinates that are tried in pairs. Those of the smallest variables are taken."""
FEWEST_LEVELS = 8
"""A shorter vector is not tried as an effect that has one element for each observation."""
POINTS = 32
"""An effect is summed out at this many draws."""


def added_variances(trouble: Trouble) -> DropVariance | None:
    """Look for two scales that add, as they are or once an effect is summed out.

    The commonest case is an effect with one observation for each element, beside a noise term.
    """
    excerpt = trouble.excerpt
    scales = _possible_scales(excerpt)
    may_explain = trouble.is_slow | bool(trouble.evidence.divergence_count)
    if not (trouble.has_usable_scores and may_explain[scales].any() and len(scales) > 1):
        return None
    for effect, x, gradient in _gradients(excerpt):
        for found in find_sums(x, gradient, scales):
            if may_explain[[found.first, found.second]].any():
                return _described(excerpt, found, effect)
    return None


def _possible_scales(excerpt: Excerpt) -> Ints:
    """List the logarithms of positive variables, and the plain scalars, which may be such too."""
    is_log = excerpt.transformed_by("log")
    is_plain = excerpt.transformed_by("")
    by_size = sorted(excerpt.shaped, key=lambda columns: (columns.size, not is_log[columns].all()))
    columns = [c for v in by_size for c in v.flat if is_log[c] or (is_plain[c] and v.size == 1)]
    return np.sort(np.array(columns[:MOST_SCALES], dtype=int))


def _gradients(excerpt: Excerpt) -> Iterator[tuple[str | None, Floats, Floats]]:
    """Give points and the gradient of all but the top priors, with any effect that it lacks."""
    yield None, excerpt.points.draws[excerpt.asked], excerpt.gradient_without_top_priors
    model = excerpt.scored.model
    if model is None or not excerpt.priors:
        return
    points = excerpt.rows[:: max(len(excerpt.rows) // POINTS, 1)]
    is_plain = excerpt.transformed_by("")
    for variable, columns in zip(excerpt.scored.variables, excerpt.shaped, strict=True):
        if columns.size < FEWEST_LEVELS or not is_plain[columns].all():
            continue
        summed = with_effect_summed_out(
            lambda at: model.evaluate(at).gradient, points, columns.ravel()
        )
        if summed is not None:
            yield variable.name, points, summed - excerpt.top_priors(points).gradient


def _described(excerpt: Excerpt, found: SumOfScales, effect: str | None) -> DropVariance:
    pair = np.array([found.first, found.second])
    names = [excerpt.names(np.array([column]))[0] for column in pair]
    is_log = excerpt.transformed_by("log")[pair]
    values = [
        name if logged else f"exp({name})" for name, logged in zip(names, is_log, strict=True)
    ]
    form = {2: "{} ** 2", 1: "{}", -1: "1 / {}"}[found.power]
    weight = f"{found.weight:.3g}"
    factor = "" if weight == "1" else f"{weight} * "
    return DropVariance(
        subjects=tuple(names),
        variables=(*excerpt.owners(pair), *([effect] if effect else [])),
        seen=f"{form.format(values[0])} + {factor}{form.format(values[1])}",
        effect=effect,
        pictures=(excerpt.pair("The pair that trades off", *pair),),
    )
