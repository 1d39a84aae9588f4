"""The form of effects that only the model's structure reveals.

These are correlated effects, series, effects with a scale for each element, and effects that share
a scale. The better form follows from the prior's share in each element's precision: centring suits
an element that the data fix, and non-centring one that its prior does.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from arviz_nksd.adapters.traces.layout import PACKED_COVARIANCE
from arviz_nksd.causes.changes import Centre, Change, NonCentre, SmallerSteps, Term
from arviz_nksd.explain.excerpt import Excerpt, attempt, scatter
from arviz_nksd.explain.forms import HSGP, declared
from arviz_nksd.explain.numerics.priors import precisions
from arviz_nksd.explain.numerics.symmetries import STRETCH, typical_square
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.values import Evidence

PRIOR_LED, SERIES_PRIOR_LED, DATA_LED = 0.5, 0.85, 0.15
"""The prior's mean share of the precision above which an effect should be non-centred, the same for
a series, whose steps the data tie together, and the share below which it should be centred."""
NECK = 0.9
"""A funnel's trouble is in its neck, so a centred element's share is taken at this quantile."""
LEAST_DEPTH = 0.25
"""A funnel needs this much variance in the log sds, summed over the elements that they lead."""
LEAST_DIVERGENCES = 0.002
"""With a smaller share of divergences, a scale for each element is not said to make a funnel."""
UNUSED = Term(formula=("1",))
"""The sd of a prior that has none."""


def other_forms(
    excerpt: Excerpt, evidence: Evidence, recognised: Collection[str], changed: Collection[str]
) -> tuple[list[Change], list[str]]:
    """Find the changes that bear on a run's trouble, and name the effects that cannot be examined.

    The scores have `recognised` some effects already, and found that some should be `changed`.
    """
    scored, found, unknown = excerpt.scored, list[Change | None](), []
    has_parts = evidence.has_sampling_trouble and excerpt.priors
    families = excerpt.structure.families if has_parts and excerpt.structure else {}
    for number, variable in enumerate(scored.variables):
        name, is_new = variable.name, variable.name not in recognised
        if variable.layout.size < 2 or name in changed or variable not in scored.selected:
            continue
        if variable.transform:  # A Beta or a Gamma has no other form.
            is_effect = families.get(name) == "log-normal" and excerpt.priors[name].parents
            unknown += [name] * bool(is_effect)
        elif families and excerpt.priors[name].is_standard:
            found.append(_of_non_centred(excerpt, evidence, number, is_new))
        elif is_new and (not families or (excerpt.priors[name].parents and not families[name])):
            unknown.append(name)
        elif is_new and excerpt.priors[name].parents:
            found.append(_of_centred(excerpt, number, _diverges(evidence)))
    slow, has_diverged = evidence.slow_variables, evidence.divergence_count > 0
    changes = [
        change for change in found if change and (has_diverged or slow & {*change.variables})
    ]
    return _sharing(changes), unknown


def _diverges(evidence: Evidence) -> bool:
    draws = evidence.length * len(evidence.short_chains or evidence.chains)
    return evidence.divergence_count > LEAST_DIVERGENCES * draws


def _sharing(changes: list[Change]) -> list[Change]:
    """Let the effects that have the same scales name each other."""
    groups: dict[object, list[Change]] = {}
    for change in changes:
        groups.setdefault((change.name, change.variables[1:]), []).append(change)
    return [
        replace(change, variables=(*(c.subjects[0] for c in group), *change.variables[1:]))
        for group in groups.values()
        for change in group
    ]


def _of_centred(excerpt: Excerpt, number: int, diverges: bool) -> Change | None:
    """Non-centre an effect whose prior leads, and whose scale varies enough to make a funnel."""
    assert excerpt.structure is not None
    variable, columns = excerpt.scored.variables[number], excerpt.shaped[number].ravel()
    family, rows = excerpt.structure.families[variable.name], excerpt.rows[excerpt.asked]
    density = partial(excerpt.prior_density, [variable.name])
    parents = [excerpt.shaped[parent].ravel() for parent in excerpt.priors[variable.name].parents]
    # The first draw is also taken with each parent from the last, to see which ones are scales.
    mixed = np.where([np.isin(range(rows.shape[1]), each) for each in parents], rows[-1], rows[0])
    of_prior, precision = precisions(density, np.vstack([rows, mixed]), columns)
    is_scale = ~np.isclose(precision[len(rows) :], precision[0], rtol=1e-3, atol=0).all(axis=1)
    of_prior, precision = of_prior[: len(rows)], precision[: len(rows)]
    of_rest = typical_square(excerpt.points.scores[excerpt.asked][:, columns] - of_prior)
    shares, is_series = (
        precision / (precision + of_rest),
        family in ("random walk", "autoregression"),
    )
    in_neck = shares.mean(axis=0) if is_series else np.quantile(shares, NECK, axis=0)
    depths = np.nan_to_num(shares.mean(axis=0) ** 2 * np.log(precision).var(axis=0) / 4)
    is_led = in_neck.mean() > (SERIES_PRIOR_LED if is_series else PRIOR_LED)
    # With a scale of its own, one element is enough for a funnel.
    is_local = any(len(each) == len(columns) for each in compress(parents, is_scale))
    has_neck = is_local and diverges and in_neck.max() > PRIOR_LED
    if not (has_neck or (is_scale.any() and is_led and depths.sum() > LEAST_DEPTH)):
        return None

    scales = excerpt.owners(np.array([each[0] for each in parents])[is_scale])
    terms = {"sd": Term()} | ({} if is_series else {"mean": Term()})
    spelled = attempt(excerpt.structure.arguments, variable.name) or {}
    terms |= {key: Term(formula=formula) for key, formula in spelled.items()}
    terms |= {"chol": Term(), "sd": UNUSED} if family == "multivariate normal" else {}
    mean, element = terms.pop("mean", None), int(depths.argmax())
    name, sd = excerpt.spoken(columns[element]), precision[:, element] ** -0.5
    z, height = -of_prior[:, element] * sd, ("log of its prior sd", np.log(sd))
    return NonCentre(
        variables=(variable.name, *scales),
        gain=math.nan,
        pictures=(
            scatter("As sampled", (f"{name}, less its prior mean", z * sd), height),
            scatter("After the change", (f"{name}, non-centred", z), height),
        ),
        scales=scales,
        locations=(),
        sd=terms.pop("sd"),
        mean=None if mean and mean.formula in (("0",), ("0.0",)) else mean,
        was_scaled=True,
        family="HSGP" if HSGP.search(variable.name) else family,
        arguments=terms,
        **declared(excerpt, variable),
    )


def _of_non_centred(
    excerpt: Excerpt, evidence: Evidence, number: int, is_new: bool
) -> Change | None:
    """Centre standard normals that the data fix. If they fix only some, take smaller steps."""
    variable, shaped = excerpt.scored.variables[number], excerpt.shaped[number]
    columns, is_hsgp = shaped.ravel(), bool(HSGP.search(variable.name))
    shares = np.minimum(1 / typical_square(excerpt.points.scores[:, columns]), 1)
    if shares.min() > DATA_LED or not (len(local := _local_scales(excerpt, shaped)) or is_new):
        return None
    stretched = [s.columns for s in excerpt.symmetries if s.weights[STRETCH, columns].all()]
    moving = np.setdiff1d(np.concatenate([local, *stretched]), np.flatnonzero(excerpt.standard))
    if not (len(moving) and excerpt.transformed_by("log", PACKED_COVARIANCE)[moving].all()):
        return None

    scales, scale = excerpt.owners(moving), excerpt.partner(columns[shares.argmin()], moving)
    pair = excerpt.pair("As sampled", excerpt.partner(scale, columns), scale)
    facts: dict[str, Any] = {"variables": (variable.name, *scales), "scales": scales}
    facts |= {"gain": math.nan, "pictures": (pair,)}
    is_matrix = shaped.ndim == 2 and len(moving) > 1 and not len(local)
    if shares.mean() < DATA_LED and (is_hsgp or is_matrix or len(moving) == 1):
        facts |= declared(excerpt, variable) | {"locations": (), "was_scaled": False}
        if is_matrix:
            facts |= {"shape": tuple(sorted(shaped.shape, reverse=True)), "mean": Term()}
            return Centre(
                **facts, sd=UNUSED, family="multivariate normal", arguments={"chol": Term()}
            )
        sd = Term(scales[0]) if excerpt.names(moving) == scales else Term()
        return Centre(**facts, sd=sd, mean=None, family="HSGP" if is_hsgp else "normal")
    if (is_hsgp or len(local)) and _diverges(evidence):
        small = evidence.run.has_small_steps
        return SmallerSteps(**facts, subjects=(variable.name,), were_small=small)
    return None


def _local_scales(excerpt: Excerpt, effect: Ints) -> Ints:
    """Find the variables whose every element scales one of the effect's, as in a horseshoe."""
    is_log, z, found = excerpt.transformed_by("log"), effect.ravel(), [np.empty(0, int)]
    for columns in (c.ravel() for c in excerpt.shaped if c.shape == effect.shape):
        if is_log[columns].all() and (scores := excerpt.likelihood_scores[:, columns]).any():
            outward = excerpt.points.draws[excerpt.asked][:, z] * excerpt.likelihood_scores[:, z]
            found += [columns] * bool((outward * scores >= 0).all())
    return np.concatenate(found)
