"""The plan of a rewriting: which effects can get a new form, and in what order."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from arviz_nksd.adapters.models.effects import UNKNOWN_FAMILY, Effect
from arviz_nksd.adapters.models.plan import RewritingPlan, Standardisation
from arviz_nksd.cure import curvature
from arviz_nksd.cure.pilot import Pilot, as_sampled
from arviz_nksd.cure.standardise import LeftAlone, Measured, standardise

MOST_COLUMNS = 6
"""Correlated effects get a transform up to this many columns. Its graph grows with their square."""
LARGEST_COEFFICIENT = curvature.LARGEST_MATRIX // 2
"""A larger vector with a fixed prior is ignored, since it would crowd out the effects."""


def make_plan(pilot: Pilot, names: Collection[str], rng: np.random.Generator) -> RewritingPlan:
    """Choose new forms among `names`, and say why the other effects there keep theirs."""
    effects = pilot.effects()
    is_hierarchical = {effect.name: _is_hierarchical(effect) for effect in effects}
    reasons = {}
    for number, effect in enumerate(effects):
        if obstacle := _obstacle(effect):
            reasons[effect.name] = obstacle
            effects[number] = as_sampled(effect)
    may_change = {name for name in is_hierarchical if name in names and name not in reasons}

    forms: list[Standardisation] = []
    for sequence in _sequences(effects, is_hierarchical):
        if not any(is_hierarchical[e.name] and e.name in may_change for e in sequence):
            continue
        measured = _measure(pilot, sequence, may_change, rng)
        can_be_followed = curvature.leading([variable.component for variable in measured])
        for number, variable in enumerate(measured):
            name = variable.effect.name
            if name not in may_change:
                continue
            earlier = measured[: min(number, can_be_followed)]
            try:
                forms.append(standardise(pilot.hierarchy, variable, earlier, is_hierarchical[name]))
            except LeftAlone as reason:
                reasons[name] = str(reason)

    if not any(is_hierarchical[form.name] for form in forms):  # Coefficients alone gain too little.
        forms = []
    changed = {form.name for form in forms}
    left_alone = {name: why for name, why in reasons.items() if is_hierarchical[name]}
    for effect in effects:
        is_coefficient = not is_hierarchical[effect.name] and effect.name not in changed
        if is_coefficient and effect.size > 1 and effect.parents:
            left_alone[effect.name] = "its scale is not learned"
    left_alone |= pilot.hierarchy.unread
    return RewritingPlan(tuple(forms), {n: why for n, why in left_alone.items() if n in names})


def _is_hierarchical(effect: Effect) -> bool:
    """Tell a true effect from a coefficient, whose prior has a fixed spread.

    The scale of a bounded prior may be the location of its unconstrained values.
    """
    is_learned = effect.scales if effect.family and not effect.is_bounded else effect.parents
    return effect.size > 1 and bool(is_learned or effect.is_series)


def _obstacle(effect: Effect) -> str | None:
    """Say why no transform can be written for a variable, if none can."""
    if not effect.family:
        return UNKNOWN_FAMILY
    if effect.has_rows:
        return _obstacle_of_rows(effect)
    if effect.sums_to_zero and effect.sds[0].size > 1:
        return "it sums to zero, and has several scales"
    shape = effect.sampled.shape
    lengths = zip(effect.factor.shape, shape, strict=False)
    if effect.factor.ndim > len(shape) or any(length not in (1, full) for length, full in lengths):
        return "its scale has another shape"
    if effect.order and (effect.factor.shape[-1] > 1 or shape[-1] <= effect.order + 1):
        return "it is a series with a scale for each step, or with too few steps"
    return None


def _obstacle_of_rows(effect: Effect) -> str | None:
    matrices = effect.factor if effect.usage.is_matrix else effect.scale
    width = effect.sampled.shape[-1]
    if effect.sampled.ndim != 3 or width > MOST_COLUMNS or matrices[0].size != width**2:
        return f"it is not a row of up to {MOST_COLUMNS} effects for each group"
    if not effect.usage.is_matrix:
        return None
    is_cholesky = not np.triu(matrices, 1).any() and (np.einsum("nii->ni", matrices) > 0).all()
    is_standard = (effect.scale == 1).all() and not effect.location.any()
    if is_cholesky and is_standard:
        return None
    return "it is not standard normals times a Cholesky factor"


def _sequences(
    effects: list[Effect], is_hierarchical: Mapping[str, bool]
) -> Iterator[list[Effect]]:
    """Put the variables into sequences, in which each is standardised given those before it.

    What bears on a scale has no linear coupling with the others, and so stands alone. The rest form
    one sequence: the coefficients, and then the effects by size, each after its own parents.
    """
    scales = {name for effect in effects for name in effect.scales}
    ranks = {e.name: (is_hierarchical[e.name], bool(e.family), e.size) for e in effects}

    def place(effect: Effect) -> tuple[bool, bool, int]:
        return max(ranks[name] for name in (effect.name, *effect.parents) if name in ranks)

    rest = []
    for effect in effects:
        if effect.name in scales:
            yield [effect]
        elif is_hierarchical[effect.name] or effect.size <= LARGEST_COEFFICIENT:
            rest.append(effect)
    yield sorted(rest, key=place)


def _measure(
    pilot: Pilot, sequence: list[Effect], may_change: Collection[str], rng: np.random.Generator
) -> list[Measured]:
    components = [pilot.component(effect, effect.name in may_change) for effect in sequence]
    gradient = pilot.hierarchy.gradient
    fits = curvature.measure(gradient, pilot.points, components, pilot.model.epsilon, rng)
    return list(map(Measured, sequence, components, fits))
