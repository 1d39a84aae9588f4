"""The effects that the scores reveal, whatever library the model was written in.

The posterior's scores alone give the formula of an effect with independent normal elements. The
scores of the priors, if the model offers them, reveal the others. Each gives an `Effect`.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.adapters.models.effects import Effect, Usage
from arviz_nksd.adapters.traces.layout import PACKED_COVARIANCE, Variable
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.effects import NON_CENTRED, EffectFormula, find_formulas
from arviz_nksd.explain.numerics.priors import precisions
from arviz_nksd.explain.numerics.symmetries import STRETCH
from arviz_nksd.runtime.arrays import Ints

HSGP = re.compile(r"_hsgp_coeffs_?$|^hsgp\(.*_weights(_raw)?$")
"""How PyMC and Bambi name the coefficients of a Gaussian process, which the user never defines."""
LATENT_GP = re.compile(r"_rotated_$")
"""How PyMC names the standard normals behind a latent Gaussian process."""
SAME_PRECISION = 1e-3
"""A parent is no scale if it changes no element's precision by more than this share."""


def recognised_formulas(excerpt: Excerpt) -> dict[int, EffectFormula]:
    """Recognise the selected normal effects that the user defines, by their positions."""
    scored = excerpt.scored
    selected = {variable.name for variable in scored.selected}
    is_bounded = ~excerpt.transformed_by("", "log")
    formulas = {}
    for number, formula in find_formulas(excerpt.points, excerpt.shaped, is_bounded).items():
        variable = scored.variables[number]
        is_of_a_process = HSGP.search(variable.name) or LATENT_GP.search(variable.name)
        if variable.name not in selected or is_of_a_process:
            continue
        # Under any other transform, the variable itself is not normal.
        is_normal = variable.value_name == variable.name or sums_to_zero(variable)
        if is_normal or formula.form == NON_CENTRED:
            formulas[number] = formula
    return formulas


def as_editable(excerpt: Excerpt, formula: EffectFormula) -> EffectFormula:
    """Forget an intercept on which the user's library cannot centre the effect."""
    scored = excerpt.scored
    parents = [scored.locate_column(column)[0] for column in formula.parents]
    are_plain = all(parent.value_name == parent.name for parent in parents)
    can_take_intercept = are_plain and scored.library != "Bambi"
    return (
        formula if formula.form.shifted or can_take_intercept else replace(formula, location=None)
    )


def sums_to_zero(variable: Variable) -> bool:
    """Tell whether a variable has the transform of a ``ZeroSumNormal``."""
    return variable.value_name == f"{variable.name}_zerosum__"


def effect_of_formula(excerpt: Excerpt, number: int, formula: EffectFormula) -> Effect:
    """Evaluate a formula at the excerpt's draws."""
    variable = excerpt.scored.variables[number]
    draws = excerpt.points.draws
    shape = (len(draws), *variable.layout.shape)
    sds = np.exp(formula.log_sd(draws)).reshape(shape)
    ones = np.ones(shape)
    scales = excerpt.owners(np.unique(formula.scales))
    is_scaled, is_shifted = formula.form
    locations = excerpt.owners(formula.parents) if is_shifted else ()
    return Effect(
        name=variable.name,
        family="normal",
        sampled=draws[:, formula.columns].reshape(shape),
        location=formula.mean(draws).reshape(shape) if is_shifted else np.zeros(shape),
        scale=sds if is_scaled else ones,
        factor=ones if is_scaled else sds,
        usage=Usage(has_factor=not is_scaled),
        sums_to_zero=sums_to_zero(variable),
        parents=(*scales, *locations) if is_scaled else locations,
        location_parents=locations,
        scale_parents=scales if is_scaled else (),
        factor_parents=() if is_scaled else scales,
    )


def centred_effect(excerpt: Excerpt, number: int) -> Effect:
    """Read a variable whose prior has parents from that prior's score, at the `asked` draws.

    Each element gets the location and scale of a normal with the same score and the same precision,
    as `precisions` measures it. That takes in its neighbours in a series or in a row.
    """
    assert excerpt.structure is not None
    variable = excerpt.scored.variables[number]
    columns = excerpt.shaped[number].ravel()
    rows = excerpt.rows[excerpt.asked]
    parents = [excerpt.shaped[parent].ravel() for parent in excerpt.priors[variable.name].parents]

    # The first draw is also taken with each parent from the last, to see which ones are scales.
    is_of_parent = [np.isin(range(rows.shape[1]), parent) for parent in parents]
    mixed = np.where(is_of_parent, rows[-1], rows[0])
    density = partial(excerpt.prior_density, [variable.name])
    scores, precision = precisions(density, np.vstack([rows, mixed]), columns)
    is_same = np.isclose(precision[len(rows) :], precision[0], rtol=SAME_PRECISION, atol=0)
    is_scale = ~is_same.all(axis=1)

    shape = (len(rows), *variable.layout.shape)
    variance = 1 / precision[: len(rows)]
    first_columns = np.array([parent[0] for parent in parents])
    return Effect(
        name=variable.name,
        family=excerpt.structure.families[variable.name],
        sampled=rows[:, columns].reshape(shape),
        location=(rows[:, columns] + scores[: len(rows)] * variance).reshape(shape),
        scale=np.sqrt(variance).reshape(shape),
        factor=np.ones(shape),
        parents=excerpt.owners(first_columns),
        location_parents=excerpt.owners(first_columns[~is_scale]),
        scale_parents=excerpt.owners(first_columns[is_scale]),
    )


def local_scales(excerpt: Excerpt, number: int) -> Ints:
    """Find the columns of the variables whose elements each scale one of a standard normal's.

    A horseshoe has such scales. The likelihood's score for one has the sign of z times that for z.
    """
    shaped = excerpt.shaped[number]
    z_columns = shaped.ravel()
    is_log = excerpt.transformed_by("log")
    scales = [np.empty(0, int)]
    for candidate in excerpt.shaped:
        columns = candidate.ravel()
        if candidate.shape != shaped.shape or not is_log[columns].all():
            continue
        scores = excerpt.likelihood_scores[:, columns]
        z = excerpt.points.draws[excerpt.asked][:, z_columns]
        outward = z * excerpt.likelihood_scores[:, z_columns]
        if scores.any() and (outward * scores >= 0).all():
            scales.append(columns)
    return np.concatenate(scales)


def factor_columns(excerpt: Excerpt, number: int, local: Ints) -> Ints:
    """Find the scales of a standard normal: the `local` ones, and those it trades with.

    There are none unless all are positive, or are a covariance.
    """
    columns = excerpt.shaped[number].ravel()
    stretched = [s.columns for s in excerpt.symmetries if s.weights[STRETCH, columns].all()]
    scales = np.setdiff1d(np.concatenate([local, *stretched]), np.flatnonzero(excerpt.standard))
    are_scales = excerpt.transformed_by("log", PACKED_COVARIANCE)[scales].all()
    return scales if are_scales else np.empty(0, int)


def non_centred_effect(excerpt: Excerpt, number: int, scales: Ints, is_matrix: bool) -> Effect:
    """Describe a standard normal, of whose factor only the columns of the `scales` are known."""
    sampled = excerpt.points.draws[:, excerpt.shaped[number]]
    is_transposed = is_matrix and sampled.shape[1] < sampled.shape[2]
    if is_transposed:
        sampled = sampled.swapaxes(1, 2)
    return Effect(
        name=excerpt.scored.variables[number].name,
        family="normal",
        sampled=sampled,
        location=np.zeros(sampled.shape),
        scale=np.ones(sampled.shape),
        factor=np.full(sampled.shape, np.nan),
        usage=Usage(has_factor=True, is_matrix=is_matrix, is_transposed=is_transposed),
        factor_parents=excerpt.owners(scales),
    )
