"""The better form of the effects that have no formula, and so no predicted gain.

These are correlated effects, series, effects that are not normal, effects with a scale for each
element, and effects that share a scale. The better form follows from the prior's share in each
element's precision: centring suits an element that the data fix, and non-centring one that its
prior does.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from arviz_nksd.adapters.models.effects import Effect
from arviz_nksd.causes.changes import Centre, Change, Picture, RewriteProcess, SmallerSteps, Term
from arviz_nksd.explain.effects import (
    HSGP,
    LATENT_GP,
    centred_effect,
    factor_columns,
    local_scales,
    non_centred_effect,
)
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.forms import SERIES, UNUSED, change_of_form, funnel_pictures, non_centring
from arviz_nksd.explain.numerics.prior_shares import (
    LEAST_DEPTH,
    PRIOR_LED,
    depths,
    leads_in_the_neck,
    prior_shares,
    shares_in_the_neck,
)
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.explain.other_families import funnel_of_a_family
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.values import Evidence

SERIES_PRIOR_LED = 0.85
"""The same limit for a series, whose steps the data couple."""
DATA_LED = 0.15
"""An effect should be centred if its prior has a smaller mean share of the precision."""
LEAST_DIVERGENCES = 0.002
"""With a smaller share of divergences, a scale for each element is not said to make a funnel."""
NORMAL_PRIORS = ("normal", "zero sum", "multivariate normal", *SERIES)
"""The families whose location and scale the score of the prior gives exactly, in any library."""


def other_forms(
    trouble: Trouble, recognised: Collection[str], changed: Collection[str]
) -> tuple[list[Change], list[str]]:
    """Find the changes that bear on a run's trouble, and name the effects that cannot be examined.

    Some effects were `recognised` by their formulas already, and some of those are to be `changed`.
    """
    excerpt = trouble.excerpt
    evidence = trouble.evidence
    scored = excerpt.scored
    is_troubled = evidence.has_sampling_trouble or bool(trouble.suspects)
    has_priors = is_troubled and bool(excerpt.priors)
    families = excerpt.structure.families if has_priors and excerpt.structure else {}
    changes: list[Change | None] = []
    unexamined = []
    for number, variable in enumerate(scored.variables):
        name = variable.name
        if variable.layout.size < 2 or name in changed or variable not in scored.selected:
            continue
        has_formula = name in recognised
        if not families:
            if not (has_formula or variable.transform):
                unexamined.append(name)
        elif excerpt.priors[name].is_standard and not variable.transform:
            changes.append(_change_of_non_centred(excerpt, evidence, number, has_formula))
        elif has_formula or not excerpt.priors[name].parents:
            continue
        elif families[name] in NORMAL_PRIORS:
            if not variable.transform:
                changes.append(_change_of_centred(excerpt, evidence, number))
        elif families[name] and name in excerpt.effects:
            changes.append(funnel_of_a_family(trouble, number, excerpt.effects[name]))
        elif families[name] or not variable.transform:
            unexamined.append(name)
    relevant = [change for change in changes if change and _bears_on_the_run(change, trouble)]
    return _naming_each_other(relevant), unexamined


def _bears_on_the_run(change: Change, trouble: Trouble) -> bool:
    has_suspect = not trouble.suspects.isdisjoint(change.variables)
    return has_suspect or trouble.evidence.divergence_count > 0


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

    shares = prior_shares(excerpt.points.scores[excerpt.asked][:, columns] + z / sds, sds)
    if effect.family in SERIES:
        in_neck = shares.mean(axis=0)
        is_prior_led = bool(in_neck.mean() > SERIES_PRIOR_LED)
    else:
        in_neck = shares_in_the_neck(shares)
        is_prior_led = leads_in_the_neck(shares)
    of_elements = depths(shares, np.log(sds))
    is_funnel = bool(effect.scales) and is_prior_led and of_elements.sum() > LEAST_DEPTH

    # With a scale of its own, one element is enough for a funnel.
    has_local_scales = any(excerpt.marked([name]).sum() == effect.size for name in effect.scales)
    has_local_funnel = has_local_scales and _diverges_often(evidence) and in_neck.max() > PRIOR_LED
    if not (is_funnel or has_local_funnel):
        return None
    deepest = int(of_elements.argmax())
    pictures = funnel_pictures(excerpt.spoken(columns[deepest]), z[:, deepest], sds[:, deepest])
    return replace(non_centring(excerpt, effect), pictures=pictures)


def _change_of_non_centred(
    excerpt: Excerpt, evidence: Evidence, number: int, has_formula: bool
) -> Change | None:
    """Centre standard normals that the data fix. If they fix only some, take smaller steps."""
    shaped = excerpt.shaped[number]
    columns = shaped.ravel()
    # The prior's precision is one, and the square of the score estimates the whole.
    shares = np.minimum(1 / typical_square(excerpt.points.scores[:, columns]), 1)
    if shares.min() > DATA_LED:
        return None
    if LATENT_GP.search(excerpt.scored.variables[number].name):
        return _change_of_latent_gp(excerpt, evidence, number, shares)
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
    scale = excerpt.partner(columns[shares.argmin()], scales)
    pictures = (excerpt.pair("As sampled", excerpt.partner(scale, columns), scale),)

    is_data_led = shares.mean() < DATA_LED
    if is_data_led and is_hsgp and _shares_of_combinations(excerpt, columns).max() > PRIOR_LED:
        # Centred, the combinations that the prior leads would make a funnel with the length scale.
        names = (effect.name, *effect.scales)
        return RewriteProcess(
            subjects=(effect.name,),
            variables=names,
            gain=math.nan,
            pictures=pictures,
            scales=effect.scales,
        )
    if is_data_led and is_matrix:
        change = change_of_form(Centre, excerpt, effect, sd=UNUSED, mean=Term())
        return replace(change, arguments={"chol": Term()}, pictures=pictures)
    if is_data_led and (is_hsgp or len(scales) == 1):
        is_whole_variable = excerpt.names(scales) == effect.scales
        sd = Term(effect.scales[0]) if is_whole_variable else Term()
        return replace(change_of_form(Centre, excerpt, effect, sd, mean=None), pictures=pictures)
    if (is_hsgp or has_local_scales) and _diverges_often(evidence):
        return _smaller_steps(effect, evidence, pictures)
    return None


def _change_of_latent_gp(
    excerpt: Excerpt, evidence: Evidence, number: int, shares: Floats
) -> Change | None:
    """Centre a Gaussian process that the data fix. If they fix just its shape, neither suits."""
    effect = excerpt.effects.get(excerpt.scored.variables[number].name)
    if effect is None or not effect.scales:
        return None
    columns = excerpt.shaped[number].ravel()
    scale = excerpt.partner(columns[shares.argmin()], np.flatnonzero(excerpt.marked(effect.scales)))
    pictures = (excerpt.pair("As sampled", excerpt.partner(scale, columns), scale),)

    of_combinations = _shares_of_combinations(excerpt, columns)
    if shares.mean() < DATA_LED and of_combinations.mean() < PRIOR_LED:
        return replace(change_of_form(Centre, excerpt, effect, UNUSED, None), pictures=pictures)
    return _smaller_steps(effect, evidence, pictures) if _diverges_often(evidence) else None


def _shares_of_combinations(excerpt: Excerpt, columns: Ints) -> Floats:
    """Give the prior's share in the precision of each combination of some standard normals.

    Each of those moves many values of a Gaussian process, so all can seem fixed while only a few of
    their combinations are. The eigenvalues of the scores' covariance count those.
    """
    precisions = np.linalg.eigvalsh(np.cov(excerpt.points.scores[:, columns].T))
    return np.asarray(1 / np.maximum(precisions, 1))


def _smaller_steps(effect: Effect, evidence: Evidence, pictures: tuple[Picture, ...]) -> Change:
    return SmallerSteps(
        subjects=(effect.name,),
        variables=(effect.name, *effect.scales),
        gain=math.nan,
        pictures=pictures,
        scales=effect.scales,
        were_small=evidence.run.has_small_steps,
    )
