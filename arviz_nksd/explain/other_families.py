"""The funnel of a centred effect whose prior is not normal, as the model's own `Effect` shows it.

Its family gives a rough normal for each element on the unconstrained scale. That is enough to tell
whether the prior leads, and whether its width changes enough to make a funnel.
"""

import math
from dataclasses import replace

import numpy as np

from arviz_nksd.adapters.models.effects import Effect, FamilyTraits
from arviz_nksd.adapters.models.interface import SummedLikelihood
from arviz_nksd.causes.changes import Change, Picture, RewriteFamily, SumOut, Term
from arviz_nksd.explain.excerpt import Excerpt, attempt
from arviz_nksd.explain.forms import UNUSED, change_of_form, funnel_pictures, non_centring
from arviz_nksd.explain.numerics.prior_shares import (
    LEAST_DEPTH,
    depths,
    leads_in_the_neck,
    prior_shares,
)
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats

LEAST_SLIDE = 2.0
"""The depth that is needed of a scale which moves the logarithms of an effect as a whole. The
sampler then meets a ridge, which is milder than a neck of the same depth."""
LEAST_CORRELATION = 0.5
"""A parent is named as a scale if its correlation with the log of the prior's width is at least
this share of the largest one's."""


def funnel_of_a_family(trouble: Trouble, number: int, effect: Effect) -> Change | None:
    """Name the funnel of the numbered variable, if it has one, with the best edit that there is."""
    excerpt = trouble.excerpt
    assert excerpt.structure is not None
    traits = excerpt.structure.traits[effect.family]
    columns = excerpt.shaped[number].ravel()
    sds = _by_element(effect, effect.scale)
    locations = _by_element(effect, effect.location)
    of_prior = excerpt.prior_density([effect.name], excerpt.rows[excerpt.asked]).gradient
    of_data = (excerpt.points.scores[excerpt.asked] - of_prior)[:, columns]
    shares = prior_shares(of_data, sds)
    if not leads_in_the_neck(shares):
        return None

    log_widths = np.log(sds)
    narrows = bool(depths(shares, log_widths).sum() > LEAST_DEPTH)
    if not narrows:
        # A ridge makes the scale slow. It does not explain divergences alone.
        is_slow = not trouble.suspects.isdisjoint(effect.location_parents)
        slides = depths(shares, locations / np.median(sds, axis=0)).sum() > LEAST_SLIDE
        if not (traits.has_scale_in_location and slides and is_slow):
            return None
        log_widths = log_widths + locations

    deepest = int(depths(shares, log_widths).argmax())
    scales = effect.scale_parents if narrows else effect.location_parents
    if not traits.standard:
        scales = _most_correlated(excerpt, scales, log_widths[:, deepest])
    z = (_by_element(effect, effect.sampled) - locations) / sds
    widths = np.exp(log_widths[:, deepest])
    pictures = funnel_pictures(excerpt.spoken(columns[deepest]), z[:, deepest], widths)
    traits = traits._replace(has_concentration=traits.has_concentration and narrows)
    return _cure(excerpt, replace(effect, scale_parents=scales), traits, pictures)


def _by_element(effect: Effect, values: Floats) -> Floats:
    """Give one of an effect's arrays the shape (draw, element)."""
    return np.broadcast_to(values, effect.sampled.shape).reshape(-1, effect.size)


def _most_correlated(
    excerpt: Excerpt, parents: tuple[str, ...], log_width: Floats
) -> tuple[str, ...]:
    """Leave out the parents that hardly move a prior's width, as the mean of a beta does."""
    draws = excerpt.points.draws[excerpt.asked]
    strengths = {}
    for name in parents:
        columns = draws[:, excerpt.marked([name])].T
        correlations = [np.corrcoef(column, log_width)[0, 1] for column in columns]
        strengths[name] = np.nan_to_num(np.abs(correlations)).max(initial=0)
    least = LEAST_CORRELATION * max(strengths.values())
    return tuple(name for name in parents if strengths[name] >= least)


def _cure(
    excerpt: Excerpt, effect: Effect, traits: FamilyTraits, pictures: tuple[Picture, ...]
) -> Change:
    """Choose the non-centred form, or else the summed-out likelihood, or else a rewriting."""
    assert excerpt.structure is not None
    is_written_in_pymc = excerpt.scored.library == "PyMC"
    if is_written_in_pymc and traits.standard:
        change = non_centring(excerpt, effect)
        return replace(change, standard=traits.standard, link=traits.link, pictures=pictures)
    if is_written_in_pymc and traits.summed_out:
        likelihood = attempt(excerpt.structure.summed_likelihood, effect.name)
        if likelihood:
            return replace(_summing_out(excerpt, effect, traits, likelihood), pictures=pictures)
    return RewriteFamily(
        subjects=(effect.name,),
        variables=(effect.name, *effect.scales),
        gain=math.nan,
        pictures=pictures,
        scales=effect.scales,
        has_concentration=traits.has_concentration,
        summed_out=traits.summed_out.distribution if traits.summed_out else None,
    )


def _summing_out(
    excerpt: Excerpt, effect: Effect, traits: FamilyTraits, likelihood: SummedLikelihood
) -> Change:
    assert traits.summed_out is not None
    form = change_of_form(SumOut, excerpt, effect, sd=UNUSED, mean=None)
    assert isinstance(form, SumOut)
    return replace(
        form,
        dims=likelihood.dims or None,
        known_names=form.known_names | {likelihood.counts},
        arguments={key: Term(formula=formula) for key, formula in likelihood.arguments.items()},
        has_concentration=traits.has_concentration,
        counts=likelihood.counts,
        distribution=traits.summed_out.distribution,
        template=likelihood.template,
    )
