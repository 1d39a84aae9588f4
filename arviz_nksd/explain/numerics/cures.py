"""The changes of form, and of mass matrix, that are worth making."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from arviz_nksd.core.draws.sample import Points
from arviz_nksd.core.mcmc.normal import fit_normal
from arviz_nksd.explain.numerics.cost import cost
from arviz_nksd.explain.numerics.effects import (
    CENTRED,
    CENTRED_ON_ZERO,
    NON_CENTRED,
    EffectFormula,
    Form,
)
from arviz_nksd.runtime.arrays import Floats

LEAST_GAIN = 1.75
"""The least predicted gain for which a change of form is advised. Below it, too many predictions
have the wrong sign. The study of these limits is `benchmarks.calibration.advice`."""
LEAST_DENSE_GAIN = 2.5
"""The least predicted gain for which a dense mass matrix is advised."""
MOST_COST_LEFT = 3.0
"""The cost that a dense mass matrix may leave; or half of its gain, if that is more. Beyond
that, the posterior is too far from normal for one matrix to fit, and the gain does not come."""
LEAST_STRETCH = 2**0.5
"""The mass matrix adapts to directions stretched this much, as nutpie's low-rank one does."""
LONGEST_DIAGONAL_STEP = 0.7
"""The longest step, in conditional sds, that a diagonal mass matrix explains. On a ridge, NUTS gave
about 0.3 with a diagonal mass matrix, and 0.8 or more with a dense one. The study of this limit is
`benchmarks.calibration.guesses`."""

Forms = frozenset[tuple[int, Form]]
"""The effects that change, by their numbers, and the form that each takes."""


class Recentring(NamedTuple):
    """One effect's change of form."""

    number: int
    form: Form
    gain: float
    """The factor by which the cost falls, once the changes before this one are made."""


def in_forms(points: Points, effects: Mapping[int, EffectFormula], forms: Forms) -> Points:
    """Change several effects. One changes before those that its location depends on."""
    pending = dict(sorted(forms))
    while pending:
        needed = np.concatenate([effects[number].parents for number in pending])
        ready = (n for n in pending if not np.isin(effects[n].columns, needed).any())
        number = next(ready, next(iter(pending)))
        points = effects[number].in_form(points, pending.pop(number))
    return points


def recentrings(points: Points, effects: Mapping[int, EffectFormula]) -> list[Recentring]:
    """Find the best forms, and keep the changes that those could not do without."""

    @cache
    def total(forms: Forms) -> float:
        with np.errstate(all="ignore"):
            return cost(in_forms(points, effects, forms)).total

    best = Forms()
    previous = None
    while best != previous:  # A change may pay only once another is made.
        previous = best
        for number in effects:
            best = min([best, *_alternatives(best, number, effects)], key=total)
    while best:
        weakest = min(sorted(best), key=lambda change: total(best - {change}))
        if total(best - {weakest}) >= LEAST_GAIN * total(best):
            break
        best -= {weakest}
    made = Forms()
    in_order = []
    while left := sorted(best - made):
        change = min(left, key=lambda change: total(made | {change}))
        in_order.append(Recentring(*change, gain=total(made) / total(made | {change})))
        made |= {change}
    return in_order


def _alternatives(
    forms: Forms, number: int, effects: Mapping[int, EffectFormula]
) -> Sequence[Forms]:
    """Give one effect each form in turn. If it takes an intercept, no other effect may have it."""
    effect = effects[number]
    others = Forms(change for change in forms if change[0] != number)
    opposite = CENTRED_ON_ZERO if effect.form == NON_CENTRED else NON_CENTRED
    options = [others, others | {(number, opposite)}]
    if not effect.form.shifted and effect.location is not None:
        rivals = {
            other
            for other, form in others
            if form.shifted and np.isin(effects[other].parents, effect.parents).any()
        }
        kept = Forms(change for change in others if change[0] not in rivals)
        options.append(kept | {(number, CENTRED)})
    return options


class DenseFit(NamedTuple):
    """What a mass matrix that takes in correlations would do."""

    gain: float
    ridge: Floats
    """The longest direction before the change, with each coordinate in units of its own sd."""
    whitened: Floats
    """The draws, as the sampler would then see them."""


def dense_mass(points: Points) -> DenseFit | None:
    """Fit a mass matrix to half of the draws and try it on the rest; None unless it is worth it."""
    before = cost(points)
    if not LEAST_DENSE_GAIN <= before.total < np.inf:
        return None
    normal = fit_normal(*points.take(slice(None, None, 2)), LEAST_STRETCH)
    whitened = Points(normal.whiten(points.draws), normal.whiten_scores(points.scores))
    after = cost(whitened.take(slice(1, None, 2))).total
    gain = before.total / after
    if gain < LEAST_DENSE_GAIN or after > max(MOST_COST_LEFT, gain / 2):
        return None
    return DenseFit(gain, before.ridge, whitened.draws)


def has_dense_mass(draws: Floats, scores: Floats, n_steps: Floats) -> bool:
    """Tell whether NUTS moved further for each gradient than a diagonal mass matrix would allow.

    With one, a leapfrog step is stable only within each coordinate's sd given the others, which is
    the inverse of the size of its score. Arrays start with (chain, draw).
    """
    steps = abs(np.diff(draws, axis=1)) / np.maximum(n_steps[:, 1:, None], 1)
    lengths = np.median(steps, axis=(0, 1)) * np.median(abs(scores), axis=(0, 1))
    return bool(lengths.max() > LONGEST_DIAGONAL_STEP * stats.halfnorm.median() ** 2)
