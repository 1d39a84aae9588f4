"""The search for a fault of the model. Each kind of fault is one entry of `FAULT_FINDERS`."""

from collections.abc import Callable

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.causes.faults import Fault, Identify, ProperPrior, Rescale, Smooth
from arviz_nksd.explain.added_variances import added_variances
from arviz_nksd.explain.bounds import bare_bound, hard_bound
from arviz_nksd.explain.exact_fit import exact_fit
from arviz_nksd.explain.excerpt import EXACT, Excerpt, attempt
from arviz_nksd.explain.labels import label_switching
from arviz_nksd.explain.numerics.predictors import find_predictors
from arviz_nksd.explain.numerics.runaway import find_runaway
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.explain.rotations import rotation
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats, Ints

CURVE_POINTS = 200
RAN_OFF = 1e3
"""If the priors are not known, only a variable whose draws reach this size is suspected."""
SUSPECTED_COEFFICIENTS = 8
"""This many of the most inflated coordinates are examined, and as many of the sharpest."""
OFF_CENTRE = 8.0
"""A predictor whose mean is this many sds from zero can cost NUTS ten times the work."""
LEAST_INFLATION = 30.0
"""It is blamed if it has inflated the variance of its coefficient by at least this factor."""
LARGE = 30.0
"""With a predictor of this size, a start between -1 and 1 is far enough out to ruin a warm-up."""


def first_fault(trouble: Trouble) -> Fault | None:
    """Look for each fault in turn, until one is found."""
    for find in FAULT_FINDERS:
        if fault := find(trouble):
            return fault
    return None


def improper(trouble: Trouble) -> ProperPrior | None:
    """Follow the variables that have a flat prior, or that ran off, out to infinity."""
    excerpt = trouble.excerpt
    model = excerpt.scored.model
    if model is None:
        return None
    is_log = excerpt.transformed_by("log")
    if excerpt.priors:
        suspects = excerpt.marked(excerpt.having(lambda prior: prior.is_flat))
    else:
        limits = np.where(is_log, np.log(RAN_OFF), RAN_OFF)
        suspects = abs(excerpt.points.draws).max(axis=0) > limits
    runaway = find_runaway(model.evaluate, excerpt.rows, suspects, is_log)
    if runaway is None:
        return None

    path, last_decade = runaway
    names = excerpt.names(path.columns)
    size = f"|{names[0]}|"
    if path.direction[0] > 0:
        way = "grows"
    elif path.is_log:
        way = "goes to zero"
        size = f"1 / {size}"
    else:
        way = "goes down"
    decades = np.linspace(-1, last_decade, CURVE_POINTS // 4)
    axis = (f"log10 of {size}", decades)
    return ProperPrior(
        subjects=names,
        variables=excerpt.owners(np.sort(path.columns)),
        way="run off together" if len(names) > 1 else way,
        is_flat=bool(excerpt.priors),
        pictures=(excerpt.curve("Along the runaway direction", axis, path.at(decades)),),
    )


def jump(trouble: Trouble) -> Smooth | None:
    """Describe a jump that the model's inspection found. Only a Hamiltonian sampler minds one."""
    excerpt = trouble.excerpt
    names = excerpt.with_defect("jump")
    if not (names and trouble.evidence.run.is_hamiltonian):
        return None
    if excerpt.scored.model is None:
        return Smooth(subjects=names, variables=names)
    column = excerpt.scored.spans[names[0]].start
    x = excerpt.rows[:, column]
    points = np.tile(excerpt.rows[-1], (CURVE_POINTS, 1))
    points[:, column] = np.linspace(x.min() - x.std(), x.max() + x.std(), CURVE_POINTS)
    axis = on_an_axis(excerpt.scored, column, points[:, column])
    curve = excerpt.curve("With the other variables fixed", axis, points)
    return Smooth(subjects=names, variables=names, pictures=(curve,))


def exactly_unidentified(trouble: Trouble) -> Identify | None:
    """Give a lack of identification that no unscaled predictor could pass for.

    In single precision, a predictor that is far from zero looks like a second intercept.
    """
    fault = trouble.unidentified
    is_certain = fault and fault.is_exact and trouble.excerpt.tolerance <= EXACT
    return fault if is_certain else None


def nearly_unidentified(trouble: Trouble) -> Identify | None:
    """Give any other lack of identification, unless the chains may not have arrived.

    Far from the posterior one term swamps the others, which can look like a rough symmetry.
    """
    return None if trouble.evidence.run.had_a_brief_warm_up else trouble.unidentified


def unscaled_predictor(trouble: Trouble) -> Rescale | None:
    """Look for a predictor that is far from zero; or very large, if some chain is stuck."""
    excerpt = trouble.excerpt
    conditional_sds = typical_square(excerpt.points.scores[excerpt.asked]) ** -0.5
    is_inflated = excerpt.inflation >= LEAST_INFLATION
    is_suspect = is_inflated & trouble.is_slow.any()
    if trouble.is_stuck:
        is_suspect |= conditional_sds < np.inf
    predictors = _predictors(excerpt, np.flatnonzero(is_suspect), conditional_sds)
    nonzero = {column: predictor[predictor != 0] for column, predictor in predictors.items()}
    varying = [c for c, x in nonzero.items() if x.std() > excerpt.tolerance * abs(x.mean())]

    for column in sorted(varying, key=conditional_sds.__getitem__):
        mean = float(nonzero[column].mean())
        sd = float(nonzero[column].std())
        partner = excerpt.partner(column, np.arange(len(conditional_sds)))
        # With no intercept, two predictors are only collinear.
        has_intercept = len(varying) < len(nonzero) or partner not in varying
        is_on_a_ridge = has_intercept and trouble.is_slow[column] and is_inflated[column]
        is_off_centre = is_on_a_ridge and abs(mean) > OFF_CENTRE * sd
        is_too_large = trouble.is_stuck and np.hypot(mean, sd) > LARGE
        if is_off_centre or is_too_large:
            return Rescale(
                subjects=excerpt.names(np.array([column])),
                variables=excerpt.owners(np.array([column])),
                mean=mean,
                sd=sd,
                has_zeros=not predictors[column].all(),
                pictures=(excerpt.pair("The coefficient and its partner", column, partner),),
            )
    return None


def _predictors(excerpt: Excerpt, suspects: Ints, sds: Floats) -> dict[int, Floats]:
    """Find the predictors of the most inflated suspects, and of those with the smallest sds."""
    ranks = np.argsort([-excerpt.inflation[suspects], sds[suspects]], axis=1)
    columns = np.unique(suspects[ranks[:, :SUSPECTED_COEFFICIENTS]])
    if excerpt.structure is None or not len(columns):
        return {}
    predictors = attempt(
        find_predictors,
        excerpt.structure.observation_parameters,
        excerpt.rows[[0, -1]],
        columns,
        sds[columns],
        excerpt.transformed_by("log")[columns],
        10 * excerpt.tolerance,
    )
    return predictors or {}


FAULT_FINDERS: list[Callable[[Trouble], Fault | None]] = [
    exact_fit,
    improper,
    hard_bound,
    jump,
    bare_bound,
    rotation,
    label_switching,
    exactly_unidentified,
    added_variances,
    unscaled_predictor,
    nearly_unidentified,
]
"""Each fault would upset the search for those that follow it."""
