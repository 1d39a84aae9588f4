"""The changes that would make a posterior easier to sample, in the model's own names."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.run import USUAL_DEPTH, Run
from arviz_nksd.causes.changes import Centre, Change, DenseMass, Picture
from arviz_nksd.causes.faults import Fault, LongerWarmUp
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.explain.effects import as_editable, recognised_formulas
from arviz_nksd.explain.excerpt import FEWEST_DRAWS, Excerpt, scatter, sound_chains
from arviz_nksd.explain.faults import first_fault
from arviz_nksd.explain.few_levels import intercept_funnel
from arviz_nksd.explain.forms import recentring
from arviz_nksd.explain.hierarchies import other_forms
from arviz_nksd.explain.identification import GROSS, held_by_priors, not_identified
from arviz_nksd.explain.numerics.cost import cost
from arviz_nksd.explain.numerics.cures import dense_mass, has_dense_mass, in_forms, recentrings
from arviz_nksd.explain.rotations import rotation
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import as_floats
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import Evidence, Geometry

LARGEST_DENSE = 100
"""A warm-up can estimate a matrix for this many parameters. With a thousand, even one of low rank
was seen to lose."""
MOST_PARTNERS = 16
"""The picture of a ridge has two of this many coordinates that lie most along it."""
STEPS_MEASURED = 250
"""This many last draws of each chain show how far a leapfrog step goes."""
MOST_COST_OF_CENTRING = 8.0
"""Centring a factor of few levels is taken to cure it if it leaves no more than this cost."""


@serial_blas
@np.errstate(all="ignore")
def find_geometry(scored: ScoredTrace, evidence: Evidence) -> Geometry:
    """Examine the whole model in its sound chains, and change only the effects that are chosen."""
    if not len(scored.columns):
        return _not_examined("no scores")
    sound = sound_chains(evidence)
    has_sound_chain = len(sound) > 0
    excerpt = Excerpt.load(scored.chains(sound) if has_sound_chain else scored)
    if has_sound_chain or scored.all_defects:
        obstacle = _obstacle(excerpt)
    else:
        obstacle = _not_examined("broken")

    trouble = Trouble(excerpt, evidence, has_usable_scores=obstacle is None, all_chains=scored)
    if fault := _fault(trouble):
        return Geometry((fault,), (causes.geometry.not_examined("fault"),))
    geometry = obstacle or _shape(trouble)
    if has_sound_chain and _blames_the_warm_up(evidence, geometry):
        return replace(geometry, changes=(_longer_warm_up(evidence.run),))
    return geometry


def _fault(trouble: Trouble) -> Fault | None:
    """Look for any fault if the sampler struggled, and else for one that passes for modes."""
    if len(trouble.excerpt.rows) <= 1:
        return None
    return first_fault(trouble) if trouble.evidence.has_sampling_trouble else rotation(trouble)


def _blames_the_warm_up(evidence: Evidence, geometry: Geometry) -> bool:
    """Tell whether a warm-up failed, or was too brief, with no funnel to explain that."""
    run = evidence.run
    if any(change.cause == "funnel" for change in geometry.changes):
        return False
    if run.failed_warm_ups and not evidence.kind.is_joined:
        return True
    return run.had_a_brief_warm_up and bool(evidence.slow_variables) and not geometry.changes


def _obstacle(excerpt: Excerpt) -> Geometry | None:
    """Say why the shape cannot be read from these draws, if it cannot."""
    draws = excerpt.points.draws
    if defects := excerpt.scored.all_defects:
        return _not_examined("defects", variables=list(defects))
    if len(draws) < FEWEST_DRAWS:
        return _not_examined("few draws", count=len(draws), needed=FEWEST_DRAWS)
    still = np.flatnonzero(np.ptp(draws, axis=0) == 0)
    return _not_examined("frozen", variables=excerpt.owners(still[:1])) if len(still) else None


@serial_blas
@np.errstate(all="ignore")
def gross_direction(scored: ScoredTrace, evidence: Evidence) -> Fault | None:
    """Look for a grossly unidentified direction. The model is asked only if the scores show one."""
    if not len(scored.columns) or scored.all_defects or evidence.faults:
        return None
    glimpse = Excerpt.load(scored, FEWEST_DRAWS)
    if len(glimpse.rows) < FEWEST_DRAWS / 2 or glimpse.inflation.max() < GROSS:
        return None
    excerpt = Excerpt.load(scored)
    is_held = held_by_priors(excerpt, {} if excerpt.priors else recognised_formulas(excerpt))
    return not_identified(excerpt, is_slow=excerpt.marked(()), held=lambda: is_held)


def _not_examined(why: str, **facts: object) -> Geometry:
    return Geometry((), (causes.geometry.not_examined(why, **facts),), examined=False)


def _shape(trouble: Trouble) -> Geometry:
    """Look for better forms of the effects, and then for a better mass matrix."""
    excerpt = trouble.excerpt
    evidence = trouble.evidence
    formulas = {n: as_editable(excerpt, formula) for n, formula in trouble.formulas.items()}
    scored = excerpt.scored

    best_forms = recentrings(excerpt.points, formulas)
    by_formula = [recentring(excerpt, formulas[best.number], best) for best in best_forms]
    recognised = {scored.variables[number].name for number in formulas}
    changed = {change.subjects[0] for change in by_formula}
    by_priors, unexamined = other_forms(trouble, recognised, changed)
    changes = [*by_priors, *by_formula]
    gaps = [causes.geometry.centring_not_examined(unexamined)] if unexamined else []

    forms = frozenset((best.number, best.form) for best in best_forms)
    in_best_forms = partial(in_forms, excerpt.points, formulas, forms)
    funnel = intercept_funnel(trouble)
    if funnel and _outlasts(funnel, changes, in_best_forms()):
        return Geometry((funnel,), tuple(gaps))

    if scored.whole.shape[2] > LARGEST_DENSE:
        gaps.append(causes.geometry.mass_matrix_not_examined(LARGEST_DENSE))
    elif not by_priors:  # Without a formula, the draws cannot be mapped to the new form.
        dense = _dense_mass(excerpt, in_best_forms())
        if dense and _ran_with_dense_mass(scored, evidence.run):
            gaps.append(causes.geometry.dense_mass_in_use())
        elif dense:
            changes.append(dense)

    if best_forms and scored.trace.is_unconstrained:
        gaps.append(causes.geometry.constraints_unknown())
    if evidence.has_sampling_trouble and not excerpt.priors:
        gaps.append(causes.geometry.parts_unknown())
    return Geometry(tuple(changes), tuple(gaps))


def _outlasts(funnel: Change, changes: Sequence[Change], after: Points) -> bool:
    """Tell whether an intercept's funnel is the cause, given the changes of form that were found.

    It is unless they name another cause, or they centre its effects and leave little cost `after`.
    """
    if not all(isinstance(c, Centre) and c.subjects[0] in funnel.subjects for c in changes):
        return False
    return not changes or cost(after).total > MOST_COST_OF_CENTRING


def _dense_mass(excerpt: Excerpt, points: Points) -> Change | None:
    """Describe a dense mass matrix for `points`, in which some effects may have changed."""
    fit = dense_mass(points)
    if fit is None:
        return None
    weights = abs(fit.ridge)
    count = max(2, np.count_nonzero(weights > weights.max() / 2))
    along = np.argsort(-weights)[:count]
    correlations = np.atleast_2d(np.corrcoef(points.draws[:, along[:MOST_PARTNERS]].T))
    partner = along[1 + abs(correlations[0, 1:]).argmax()]
    names = {column: excerpt.spoken(column) for column in (along[0], partner)}
    before = [(name, points.draws[:, column]) for column, name in names.items()]
    after = [(f"{name}, whitened", fit.whitened[:, column]) for column, name in names.items()]
    return DenseMass(
        subjects=excerpt.names(along),
        variables=excerpt.owners(np.sort(along)),
        gain=fit.gain,
        pictures=(scatter("As sampled", *before), scatter("After the change", *after)),
    )


def _ran_with_dense_mass(scored: ScoredTrace, run: Run) -> bool:
    """Tell it from the settings, or from the counts of gradients if those are not recorded."""
    if run.mass is not None:
        return run.mass != "diagonal"
    trace = scored.trace
    if "n_steps" not in trace.stats or not trace.kind.is_successive or trace.length < 2:
        return False
    last = np.s_[:, -STEPS_MEASURED:]
    n_steps = as_floats(trace.values(trace.stats["n_steps"])[last][:, :, -1])
    if np.median(n_steps) >= 2**USUAL_DEPTH - 1:  # Cut off, they would seem long once thinned.
        return False
    draws = as_floats(scored.whole.draws[last])
    scores = as_floats(scored.whole.scores[last])
    return has_dense_mass(draws, scores, n_steps)


def _longer_warm_up(run: Run) -> LongerWarmUp:
    sizes = np.log10(list(run.step_sizes.values()))
    series = {chain: np.array([[at, sizes[at]]]) for at, chain in enumerate(run.step_sizes)}
    return LongerWarmUp(
        subjects=tuple(run.failed_warm_ups),
        variables=(),
        ratios=run.failed_warm_ups,
        tune=run.longer_tune,
        pictures=(Picture("Steps after the warm-up", ("chain", "log10 of the step"), series),),
    )
