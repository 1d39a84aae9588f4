"""The search for a fault of the model. Each kind of fault is one entry of `FAULT_FINDERS`."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import Fault, Identify, KeepValid, ProperPrior, Rescale, Smooth
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.explain.excerpt import EXACT, Excerpt, attempt
from arviz_nksd.explain.labels import label_switching
from arviz_nksd.explain.numerics.predictors import find_predictors
from arviz_nksd.explain.numerics.runaway import find_runaway
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats, Ints

CURVE_POINTS = 200
RAN_OFF = 1e3
"""If the priors are not known, only a variable whose draws reach this size is suspected."""
BEYOND_POINTS = 8
"""The terms of the model are evaluated at this many points beyond a bound."""
NEAR_A_BOUND = 0.5
"""The sd of a logarithm or logit from which draws come near their bound."""
MANY_DIVERGENCES = 0.02
"""The share of divergences from which such a bound is blamed."""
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
        pictures=(_curve(excerpt, "Along the runaway direction", axis, path.at(decades)),),
    )


def _curve(excerpt: Excerpt, title: str, axis: tuple[str, Floats], points: Floats) -> Picture:
    """Show the log density at some points, against a named axis."""
    assert excerpt.scored.model is not None
    label, positions = axis
    curve = np.column_stack([positions, log_densities(excerpt.scored.model.evaluate, points)])
    return Picture(title, (label, "log density"), {"model": curve}, has_lines=True)


def _with_defect(excerpt: Excerpt, defect: str) -> tuple[str, ...]:
    return tuple(name for name, kind in excerpt.scored.all_defects.items() if kind == defect)


def jump(trouble: Trouble) -> Smooth | None:
    """Describe a jump that the model's inspection found. Only a Hamiltonian sampler minds one."""
    excerpt = trouble.excerpt
    names = _with_defect(excerpt, "jump")
    if not (names and trouble.evidence.run.is_hamiltonian):
        return None
    if excerpt.scored.model is None:
        return Smooth(subjects=names, variables=names)
    column = excerpt.scored.spans[names[0]].start
    x = excerpt.rows[:, column]
    points = np.tile(excerpt.rows[-1], (CURVE_POINTS, 1))
    points[:, column] = np.linspace(x.min() - x.std(), x.max() + x.std(), CURVE_POINTS)
    axis = on_an_axis(excerpt.scored, column, points[:, column])
    curve = _curve(excerpt, "With the other variables fixed", axis, points)
    return Smooth(subjects=names, variables=names, pictures=(curve,))


def hard_bound(trouble: Trouble) -> KeepValid | None:
    """Describe a bound that the inspection found, by the terms that are zero just beyond it."""
    excerpt = trouble.excerpt
    names = _with_defect(excerpt, "hard bound")
    may_have_diverged = trouble.evidence.run.is_hamiltonian and trouble.evidence.divergences != 0
    if not (names and may_have_diverged):
        return None
    if excerpt.scored.model is None:
        return KeepValid(subjects=names, variables=names, terms=())

    rows = excerpt.rows[excerpt.asked]
    columns = np.flatnonzero(excerpt.marked(names))
    steps = np.zeros(rows.shape)
    steps[:, columns] = (rows - np.roll(rows, len(rows) // 2, axis=0))[:, columns]
    tried = np.vstack([rows + steps / 3, rows + steps])
    beyond = tried[log_densities(excerpt.scored.model.evaluate, tried) == -np.inf]
    return KeepValid(
        subjects=names,
        variables=names,
        terms=_terms_of_zero_density(excerpt, beyond[:BEYOND_POINTS]),
        pictures=(_draws_and_beyond(excerpt, columns, beyond),),
    )


def _terms_of_zero_density(excerpt: Excerpt, points: Floats) -> tuple[str, ...]:
    """Name the terms that are zero at some of the points, the most often zero first."""
    if excerpt.structure is None:
        return ()
    terms = attempt(excerpt.structure.terms, points) or {}
    counts = Counter({name: (~np.isfinite(values)).sum() for name, values in terms.items()})
    return tuple(name for name, count in counts.most_common() if count)


def _draws_and_beyond(excerpt: Excerpt, columns: Ints, beyond: Floats) -> Picture:
    """Show the two coordinates that best tell the draws from the points beyond the bound."""
    rows = excerpt.rows[excerpt.asked]
    gaps = abs(beyond.mean(axis=0) - rows.mean(axis=0)) / rows.std(axis=0)
    any_other = (columns[0] + 1) % rows.shape[1]
    shown = [*columns[np.argsort(-gaps[columns])], any_other][:2]
    picture = excerpt.pair("The draws, and points beyond the bound", *shown)
    outside = [on_an_axis(excerpt.scored, column, beyond[:, column])[1] for column in shown]
    return picture._replace(series={**picture.series, "zero density": np.transpose(outside)})


def bare_bound(trouble: Trouble) -> KeepValid | None:
    """Blame many divergences on a bound that the sampler had no transform for, and came near."""
    excerpt = trouble.excerpt
    model = excerpt.scored.model
    if model is None or not trouble.evidence.run.is_hamiltonian:
        return None
    is_near = excerpt.points.draws.std(axis=0) > NEAR_A_BOUND
    columns = np.flatnonzero(excerpt.marked(model.untransformed) & is_near)
    are_few = trouble.evidence.divergence_count < MANY_DIVERGENCES * excerpt.scored.whole.size
    if are_few or not len(columns):
        return None
    names = excerpt.owners(columns)
    advice = "Give back the default transform"
    if excerpt.structure and excerpt.structure.families.get(names[0]) == "logit-normal":
        advice = "Give it the log-odds transform, which PyMC does not give a LogitNormal by default"
    return KeepValid(subjects=names, variables=names, terms=names, advice=advice)


def exactly_unidentified(trouble: Trouble) -> Identify | None:
    """Give a lack of identification that no unscaled predictor could pass for.

    In single precision, a predictor that is far from zero looks like a second intercept.
    """
    fault = trouble.unidentified
    is_certain = fault and fault.is_exact and trouble.excerpt.tolerance <= EXACT
    return fault if is_certain else None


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
    improper,
    jump,
    hard_bound,
    bare_bound,
    label_switching,
    exactly_unidentified,
    unscaled_predictor,
    lambda trouble: trouble.unidentified,
]
"""Each fault would upset the search for those that follow it."""
