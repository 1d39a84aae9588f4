"""The form of effects that only the model's structure reveals.

These are correlated effects, series, effects with a scale for each element, and effects that share
a scale. The better form follows from the prior's share in each element's precision: centring suits
an element that the data fix, and non-centring one that its prior does.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.adapters.traces.layout import PACKED_COVARIANCE
from arviz_nksd.causes.changes import Centre, Change, NonCentre, Picture, SmallerSteps, Term
from arviz_nksd.core.geometry.priors import precisions
from arviz_nksd.core.geometry.symmetries import STRETCH, typical_square
from arviz_nksd.evidence.excerpt import Excerpt, attempt, scatter
from arviz_nksd.evidence.forms import HSGP, declared
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.values import Evidence

PRIOR_LED, SERIES_PRIOR_LED, DATA_LED = 0.4, 0.85, 0.15
"""The prior's mean share of the precision above which an effect should be non-centred, the same for
a series, whose steps the data tie together, and the share below which it should be centred."""
LEAST_DEPTH = 1.0
"""A funnel needs at least this much variance in the log sds, summed over the elements."""
LEAST_DIVERGENCES = 0.002
"""With a smaller share of divergences, an effect is not said to have a funnel in either form."""


def other_forms(
    excerpt: Excerpt, evidence: Evidence, recognised: Collection[str], changed: Collection[str]
) -> tuple[list[Change], list[str]]:
    """Find the changes that bear on a run's trouble, and name the effects that cannot be examined.

    The scores have `recognised` some effects already, and found that some should be `changed`.
    """
    scored, changes = excerpt.scored, list[Change]()
    vectors = [v for v in scored.selected if v.layout.size > 1 and v.name not in recognised]
    if not (evidence.has_sampling_trouble and excerpt.structure and excerpt.priors):
        return [], [variable.name for variable in vectors if not variable.transform]
    families, dependent = excerpt.structure.families, excerpt.having(lambda prior: prior.parents)
    unknown = [
        v.name for v in vectors if v.name in dependent and not (v.transform or families[v.name])
    ]
    for variable in vectors:
        if variable.name in dependent and families[variable.name] and not variable.transform:
            changes += _of_centred(excerpt, scored.variables.index(variable))
    changes += [
        c for c in _of_non_centred(excerpt, evidence, recognised) if c.subjects[0] not in changed
    ]
    slow, has_diverged = evidence.slow_variables, evidence.divergences != 0
    return _sharing([c for c in changes if has_diverged or slow & {*c.variables}]), unknown


def _sharing(changes: list[Change]) -> list[Change]:
    """Let the effects that have the same scales name each other."""
    groups: dict[object, list[Change]] = {}
    for change in changes:
        groups.setdefault((change.name, getattr(change, "scales", ())), []).append(change)
    return [
        replace(change, variables=tuple(dict.fromkeys(n for c in group for n in c.variables)))
        for group in groups.values()
        for change in group
    ]


def _of_centred(excerpt: Excerpt, number: int) -> Iterator[Change]:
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
    shares = (precision / (precision + of_rest)).mean(axis=0)
    is_series = family in ("random walk", "autoregression")
    depths = np.nan_to_num(shares**2 * np.log(precision).var(axis=0) / 4)
    least = SERIES_PRIOR_LED if is_series else PRIOR_LED
    if not (is_scale.any() and shares.mean() > least and depths.sum() > LEAST_DEPTH):
        return
    scales = np.concatenate([each for each, used in zip(parents, is_scale, strict=True) if used])
    spelled = attempt(excerpt.structure.arguments, variable.name) or {}
    terms = {key: Term(formula=formula) for key, formula in spelled.items()}
    if family == "multivariate normal":
        terms |= {"chol": Term(), "sd": Term(formula=("1",))}
    has_no_mean = terms.get("mean") in [Term(formula=(zero,)) for zero in ("0", "0.0")]
    mean = terms.pop("mean", Term() if family in ("normal", "multivariate normal") else None)
    element = int(depths.argmax())
    deviation = -of_prior[:, element] / precision[:, element]
    yield NonCentre(
        variables=(variable.name, *excerpt.owners(scales)),
        gain=math.nan,
        pictures=_funnel(excerpt, columns[element], deviation, precision[:, element]),
        scales=excerpt.owners(scales),
        locations=(),
        sd=terms.pop("sd", Term()),
        mean=None if has_no_mean else mean,
        was_scaled=True,
        family="HSGP" if HSGP.search(variable.name) else family,
        arguments=terms,
        **declared(excerpt, variable),
    )


def _funnel(
    excerpt: Excerpt, column: int, deviation: Floats, precision: Floats
) -> tuple[Picture, Picture]:
    name, height = excerpt.spoken(column), ("log of its prior sd", -np.log(precision) / 2)
    return (
        scatter("As sampled", (f"{name}, less its prior mean", deviation), height),
        scatter("After the change", (f"{name}, non-centred", deviation * precision**0.5), height),
    )


def _of_non_centred(
    excerpt: Excerpt, evidence: Evidence, recognised: Collection[str]
) -> Iterator[Change]:
    """Centre standard normals that the data fix. If they fix only some, take smaller steps."""
    scored, divergences = excerpt.scored, evidence.divergences
    is_scale = excerpt.transformed_by("log", PACKED_COVARIANCE)
    for variable, shaped in zip(scored.variables, excerpt.shaped, strict=True):
        if not (excerpt.priors[variable.name].is_standard and variable in scored.selected):
            continue
        columns, local = shaped.ravel(), _local_scales(excerpt, shaped)
        shares = np.minimum(1 / typical_square(excerpt.points.scores[:, columns]), 1)
        is_hsgp, is_known = bool(HSGP.search(variable.name)), variable.name in recognised
        if (is_known and not len(local)) or shares.min() > DATA_LED:
            continue
        moving = [s.columns for s in excerpt.symmetries if s.weights[STRETCH, columns].all()]
        moving = np.setdiff1d(np.concatenate([local, *moving]), np.flatnonzero(excerpt.standard))
        if not (len(moving) and is_scale[moving].all()):
            continue
        scales, element = excerpt.owners(moving), columns[shares.argmin()]
        pair = excerpt.pair("As sampled", element, excerpt.partner(element, moving))
        facts = {"variables": (variable.name, *scales), "gain": math.nan, "scales": scales}
        is_matrix = shaped.ndim == 2 and len(moving) > 1 and not len(local)
        if shares.mean() < DATA_LED and (is_hsgp or is_matrix or len(moving) == 1):
            facts |= declared(excerpt, variable)
            if is_matrix:
                facts |= {"shape": tuple(sorted(shaped.shape, reverse=True)), "mean": Term()}
                facts |= {"family": "multivariate normal", "arguments": {"chol": Term()}}
            facts |= {"family": "HSGP"} if is_hsgp else {}
            sd = Term(scales[0], position=()) if len(moving) == 1 else Term(formula=("1",))
            yield Centre(
                **{"mean": None, **facts}, sd=sd, locations=(), was_scaled=False, pictures=(pair,)
            )
        elif (is_hsgp or len(local)) and isinstance(divergences, int):
            if divergences > LEAST_DIVERGENCES * scored.whole.size:
                small = evidence.run.has_small_steps
                yield SmallerSteps(
                    subjects=(variable.name,), were_small=small, pictures=(pair,), **facts
                )


def _local_scales(excerpt: Excerpt, effect: Ints) -> Ints:
    """Find the variables whose every element scales one of the effect's, as in a horseshoe."""
    is_log = excerpt.transformed_by("log")
    alike = [c.ravel() for c in excerpt.shaped if c.shape == effect.shape and is_log[c].all()]
    if not alike:
        return np.empty(0, int)
    scores, z = excerpt.likelihood_scores, effect.ravel()
    outward = excerpt.points.draws[excerpt.asked][:, z] * scores[:, z]
    agree = [c for c in alike if (outward * scores[:, c] >= 0).all() and scores[:, c].any()]
    return np.concatenate([np.empty(0, int), *agree])
