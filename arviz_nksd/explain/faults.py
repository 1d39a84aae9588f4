"""Faults in a model's density: no end to it, a jump, a hard bound, or an unscaled predictor."""

from collections import Counter

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import KeepValid, ProperPrior, Rescale, Smooth
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.explain.excerpt import Excerpt, attempt
from arviz_nksd.explain.numerics.predictors import find_predictors
from arviz_nksd.explain.numerics.runaway import find_runaway
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.runtime.arrays import Bools, Floats

CURVE_POINTS = 200
RAN_OFF = 1e3
"""If the priors are not known, only a variable whose draws reach this size is suspected."""
BEYOND_POINTS = 8
"""The terms of the model are evaluated at this many points beyond a bound."""
NEAR_A_BOUND, MANY_DIVERGENCES = 0.5, 0.02
"""The sd of a logarithm or logit from which draws come near their bound, and the share of
divergences from which that is blamed."""
SUSPECTED_COEFFICIENTS = 8
"""This many of the most inflated coordinates are examined, and as many of the sharpest."""
OFF_CENTRE, LEAST_INFLATION = 8.0, 30.0
"""A predictor whose mean is this many sds from zero can cost NUTS ten times the work. It is blamed
if it has inflated the variance of its coefficient by at least the second figure."""
LARGE = 30.0
"""With a predictor of this size, a start between -1 and 1 is far enough out to ruin a warm-up."""


def improper(excerpt: Excerpt) -> ProperPrior | None:
    """Follow the variables that have a flat prior, or that ran off, out to infinity."""
    model, x, is_log = excerpt.scored.model, excerpt.points.draws, excerpt.transformed_by("log")
    if model is None:
        return None
    is_far = abs(x).max(axis=0) > np.where(is_log, np.log(RAN_OFF), RAN_OFF)
    is_flat = excerpt.marked(excerpt.having(lambda prior: prior.is_flat))
    found = find_runaway(
        model.evaluate, excerpt.rows, is_flat if excerpt.priors else is_far, is_log
    )
    if found is None:
        return None
    (path, last), names = found, excerpt.names(found[0].columns)
    decades, rising = np.linspace(-1, last, CURVE_POINTS // 4), path.direction[0] > 0
    way = "grows" if rising else "goes to zero" if path.is_log else "goes down"
    size = f"{'1 / ' * (path.is_log and not rising)}|{names[0]}|"
    curve = _curve(
        excerpt, "Along the runaway direction", (f"log10 of {size}", decades), path.at(decades)
    )
    return ProperPrior(
        subjects=names,
        variables=excerpt.owners(np.sort(path.columns)),
        way="run off together" if len(names) > 1 else way,
        is_flat=bool(excerpt.priors),
        pictures=(curve,),
    )


def _curve(excerpt: Excerpt, title: str, axis: tuple[str, Floats], points: Floats) -> Picture:
    assert excerpt.scored.model is not None
    curve = np.column_stack([axis[1], log_densities(excerpt.scored.model.evaluate, points)])
    return Picture(title, (axis[0], "log density"), {"model": curve}, has_lines=True)


def _with_defect(excerpt: Excerpt, defect: str) -> tuple[str, ...]:
    return tuple(name for name, found in excerpt.scored.all_defects.items() if found == defect)


def jump(excerpt: Excerpt) -> Smooth | None:
    """Describe a jump that the model's inspection found."""
    if not (names := _with_defect(excerpt, "jump")):
        return None
    column, pictures = excerpt.scored.spans[names[0]].start, []
    if excerpt.scored.model is not None:
        points, x = np.tile(excerpt.rows[-1], (CURVE_POINTS, 1)), excerpt.rows[:, column]
        points[:, column] = np.linspace(x.min() - x.std(), x.max() + x.std(), CURVE_POINTS)
        axis = on_an_axis(excerpt.scored, column, points[:, column])
        pictures.append(_curve(excerpt, "With the other variables fixed", axis, points))
    return Smooth(subjects=names, variables=names, pictures=tuple(pictures))


def hard_bound(excerpt: Excerpt) -> KeepValid | None:
    """Describe a bound that the inspection found, by the terms that are zero just beyond it."""
    if not (names := _with_defect(excerpt, "hard bound")):
        return None
    rows, columns = excerpt.rows[excerpt.asked], np.flatnonzero(excerpt.marked(names))
    if excerpt.scored.model is None:
        return KeepValid(subjects=names, variables=names, terms=())
    steps = np.zeros(rows.shape)
    steps[:, columns] = (rows - np.roll(rows, len(rows) // 2, axis=0))[:, columns]
    tried = np.vstack([rows + steps / 3, rows + steps])
    beyond = tried[log_densities(excerpt.scored.model.evaluate, tried) == -np.inf]
    terms = excerpt.structure and attempt(excerpt.structure.terms, beyond[:BEYOND_POINTS])
    counts = Counter({name: (~np.isfinite(each)).sum() for name, each in (terms or {}).items()})
    gaps = abs(beyond.mean(axis=0) - rows.mean(axis=0)) / rows.std(axis=0)
    order = [*columns[np.argsort(-gaps[columns])], (columns[0] + 1) % rows.shape[1]]
    picture = excerpt.pair("The draws, and points beyond the bound", *order[:2])
    outside = [on_an_axis(excerpt.scored, at, beyond[:, at])[1] for at in order[:2]]
    return KeepValid(
        subjects=names,
        variables=names,
        terms=tuple(name for name, count in counts.most_common() if count),
        pictures=(
            picture._replace(series={**picture.series, "zero density": np.transpose(outside)}),
        ),
    )


def bare_bound(excerpt: Excerpt, divergences: int) -> KeepValid | None:
    """Blame many divergences on a bound that the sampler had no transform for, and came near."""
    model, is_near = excerpt.scored.model, excerpt.points.draws.std(axis=0) > NEAR_A_BOUND
    columns = np.flatnonzero(excerpt.marked(model.untransformed if model else ()) & is_near)
    if not len(columns) or divergences < MANY_DIVERGENCES * excerpt.scored.whole.size:
        return None
    names, advice = excerpt.owners(columns), "Give back the default transform"
    return KeepValid(subjects=names, variables=names, terms=names, advice=advice)


def unscaled_predictor(excerpt: Excerpt, is_slow: Bools, is_stuck: bool) -> Rescale | None:
    """Look for a predictor that is far from zero; or very large, if some chain `is_stuck`."""
    sds = typical_square(excerpt.points.scores[excerpt.asked]) ** -0.5
    is_off = excerpt.inflation >= LEAST_INFLATION
    suspects = np.flatnonzero((is_off & is_slow.any()) | (is_stuck & (sds < np.inf)))
    ranks = np.argsort([-excerpt.inflation[suspects], sds[suspects]], axis=1)
    columns = np.unique(suspects[ranks[:, :SUSPECTED_COEFFICIENTS]])
    if excerpt.structure is None or not len(columns):
        return None
    pair, is_log = excerpt.rows[[0, -1]], excerpt.transformed_by("log")[columns]
    parameters = excerpt.structure.observation_parameters
    found = attempt(
        find_predictors, parameters, pair, columns, sds[columns], is_log, 10 * excerpt.tolerance
    )
    used = {column: predictor[predictor != 0] for column, predictor in (found or {}).items()}
    varying = [c for c, x in used.items() if x.std() > excerpt.tolerance * abs(x.mean())]
    for column in sorted(varying, key=sds.__getitem__):
        mean, sd = float(used[column].mean()), float(used[column].std())
        partner = excerpt.partner(column, np.arange(len(sds)))
        # With no intercept, two predictors are only collinear.
        has_intercept = len(varying) < len(used) or partner not in varying
        is_tied = has_intercept and is_slow[column] and is_off[column]
        if (is_tied and abs(mean) > OFF_CENTRE * sd) or (is_stuck and np.hypot(mean, sd) > LARGE):
            return Rescale(
                subjects=excerpt.names(np.array([column])),
                variables=excerpt.owners(np.array([column])),
                mean=mean,
                sd=sd,
                has_zeros=not found[column].all(),
                pictures=(excerpt.pair("The coefficient and its partner", column, partner),),
            )
    return None
