"""The better form of the effects that have no formula, and so no predicted gain.

These are correlated effects, series, effects with a scale for each element, and effects that share
a scale. The better form follows from the prior's share in each element's precision: centring suits
an element that the data fix, and non-centring one that its prior does.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from arviz_nksd.adapters.models.effects import Effect
from arviz_nksd.causes.changes import Centre, Change, NonCentre, Picture, SmallerSteps, Term
from arviz_nksd.explain.effects import (
    HSGP,
    centred_effect,
    factor_columns,
    local_scales,
    non_centred_effect,
)
from arviz_nksd.explain.excerpt import Excerpt, attempt, scatter
from arviz_nksd.explain.forms import change_of_form
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.values import Evidence

PRIOR_LED = 0.5
"""An effect should be non-centred if its prior has a larger mean share of the precision."""
SERIES_PRIOR_LED = 0.85
"""The same limit for a series, whose steps the data couple."""
DATA_LED = 0.15
"""An effect should be centred if its prior has a smaller mean share of the precision."""
NECK = 0.9
"""A funnel's trouble is in its neck, so a centred element's share is taken at this quantile."""
LEAST_DEPTH = 0.25
"""A funnel needs this much variance in the log sds, summed over the elements that they lead."""
LEAST_DIVERGENCES = 0.002
"""With a smaller share of divergences, a scale for each element is not said to make a funnel."""
SERIES = ("random walk", "autoregression")
UNUSED = Term(formula=("1",))
"""The sd of a prior that has none."""


def other_forms(
    excerpt: Excerpt, evidence: Evidence, recognised: Collection[str], changed: Collection[str]
) -> tuple[list[Change], list[str]]:
    """Find the changes that bear on a run's trouble, and name the effects that cannot be examined.

    Some effects were `recognised` by their formulas already, and some of those are to be `changed`.
    """
    scored = excerpt.scored
    has_priors = evidence.has_sampling_trouble and bool(excerpt.priors)
    families = excerpt.structure.families if has_priors and excerpt.structure else {}
    changes: list[Change | None] = []
    unexamined = []
    for number, variable in enumerate(scored.variables):
        name = variable.name
        if variable.layout.size < 2 or name in changed or variable not in scored.selected:
            continue
        has_formula = name in recognised
        if variable.transform:  # A Beta or a Gamma has no other form.
            if families.get(name) == "log-normal" and excerpt.priors[name].parents:
                unexamined.append(name)
        elif not families:
            if not has_formula:
                unexamined.append(name)
        elif excerpt.priors[name].is_standard:
            changes.append(_change_of_non_centred(excerpt, evidence, number, has_formula))
        elif excerpt.priors[name].parents and not has_formula:
            if families[name]:
                changes.append(_change_of_centred(excerpt, evidence, number))
            else:
                unexamined.append(name)
    relevant = [change for change in changes if change and _bears_on_the_run(change, evidence)]
    return _naming_each_other(relevant), unexamined


def _bears_on_the_run(change: Change, evidence: Evidence) -> bool:
    has_slow_variable = not evidence.slow_variables.isdisjoint(change.variables)
    return has_slow_variable or evidence.divergence_count > 0


def _diverges_often(evidence: Evidence) -> bool:
    return evidence.divergence_count > LEAST_DIVERGENCES * evidence.total_draws


def _naming_each_other(changes: list[Change]) -> list[Change]:
    """Let the effects that have the same scales, and the same change, name each other."""
    groups: dict[tuple[str, tuple[str, ...]], list[Change]] = {}
    for change in changes:
        scales = change.variables[1:]
        groups.setdefault((change.name, scales), []).append(change)
    named = []
    for (_, scales), group in groups.items():
        effects = [change.subjects[0] for change in group]
        named += [replace(change, variables=(*effects, *scales)) for change in group]
    return named


def _change_of_centred(excerpt: Excerpt, evidence: Evidence, number: int) -> Change | None:
    """Non-centre an effect whose prior leads, and whose scale varies enough to make a funnel."""
    effect = centred_effect(excerpt, number)
    columns = excerpt.shaped[number].ravel()
    sds = effect.scale.reshape(-1, effect.size)
    z = (effect.sampled - effect.location).reshape(sds.shape) / sds

    # The square of the score, less that of the prior, estimates the precision that the data add.
    of_data = typical_square(excerpt.points.scores[excerpt.asked][:, columns] + z / sds)
    prior_shares = 1 / (1 + of_data * sds**2)
    mean_shares = prior_shares.mean(axis=0)
    if effect.family in SERIES:
        in_neck = mean_shares
        is_prior_led = in_neck.mean() > SERIES_PRIOR_LED
    else:
        in_neck = np.quantile(prior_shares, NECK, axis=0)
        is_prior_led = in_neck.mean() > PRIOR_LED
    depths = np.nan_to_num(mean_shares**2 * np.log(sds).var(axis=0))
    is_funnel = bool(effect.scales) and is_prior_led and depths.sum() > LEAST_DEPTH

    # With a scale of its own, one element is enough for a funnel.
    has_local_scales = any(excerpt.marked([name]).sum() == effect.size for name in effect.scales)
    has_local_funnel = has_local_scales and _diverges_often(evidence) and in_neck.max() > PRIOR_LED
    if not (is_funnel or has_local_funnel):
        return None
    deepest = int(depths.argmax())
    pictures = _funnel(excerpt.spoken(columns[deepest]), z[:, deepest], sds[:, deepest])
    return replace(_non_centring(excerpt, effect), pictures=pictures)


def _non_centring(excerpt: Excerpt, effect: Effect) -> Change:
    """Describe the change with the prior's own arguments, as far as the model can spell them."""
    assert excerpt.structure is not None
    arguments = {"sd": Term()}
    if effect.family not in SERIES:
        arguments["mean"] = Term()
    spelled = attempt(excerpt.structure.arguments, effect.name) or {}
    arguments |= {key: Term(formula=formula) for key, formula in spelled.items()}
    if effect.family == "multivariate normal":
        arguments |= {"chol": Term(), "sd": UNUSED}

    sd = arguments.pop("sd")
    mean = arguments.pop("mean", None)
    if mean and mean.formula in (("0",), ("0.0",)):
        mean = None
    return replace(change_of_form(NonCentre, excerpt, effect, sd, mean), arguments=arguments)


def _funnel(name: str, z: Floats, sd: Floats) -> tuple[Picture, Picture]:
    height = ("log of its prior sd", np.log(sd))
    return (
        scatter("As sampled", (f"{name}, less its prior mean", z * sd), height),
        scatter("After the change", (f"{name}, non-centred", z), height),
    )


def _change_of_non_centred(
    excerpt: Excerpt, evidence: Evidence, number: int, has_formula: bool
) -> Change | None:
    """Centre standard normals that the data fix. If they fix only some, take smaller steps."""
    shaped = excerpt.shaped[number]
    columns = shaped.ravel()
    # The prior's precision is one, and the square of the score estimates the whole.
    prior_shares = np.minimum(1 / typical_square(excerpt.points.scores[:, columns]), 1)
    if prior_shares.min() > DATA_LED:
        return None
    local = local_scales(excerpt, number)
    has_local_scales = len(local) > 0
    if has_formula and not has_local_scales:
        return None
    scales = factor_columns(excerpt, number, local)
    if not len(scales):
        return None

    is_matrix = shaped.ndim == 2 and len(scales) > 1 and not has_local_scales
    effect = non_centred_effect(excerpt, number, scales, is_matrix)
    is_hsgp = bool(HSGP.search(effect.name))
    scale = excerpt.partner(columns[prior_shares.argmin()], scales)
    pictures = (excerpt.pair("As sampled", excerpt.partner(scale, columns), scale),)

    is_data_led = prior_shares.mean() < DATA_LED
    if is_data_led and is_matrix:
        change = change_of_form(Centre, excerpt, effect, sd=UNUSED, mean=Term())
        return replace(change, arguments={"chol": Term()}, pictures=pictures)
    if is_data_led and (is_hsgp or len(scales) == 1):
        is_whole_variable = excerpt.names(scales) == effect.scales
        sd = Term(effect.scales[0]) if is_whole_variable else Term()
        return replace(change_of_form(Centre, excerpt, effect, sd, mean=None), pictures=pictures)
    if (is_hsgp or has_local_scales) and _diverges_often(evidence):
        return SmallerSteps(
            subjects=(effect.name,),
            variables=(effect.name, *effect.scales),
            gain=math.nan,
            pictures=pictures,
            scales=effect.scales,
            were_small=evidence.run.has_small_steps,
        )
    return None
