"""The changes that would make a posterior easier to sample, in the model's own names."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.run import USUAL_DEPTH, Run
from arviz_nksd.causes.changes import Change, DenseMass, Picture, StartInMode
from arviz_nksd.causes.faults import Fault, LongerWarmUp
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.explain import faults
from arviz_nksd.explain.excerpt import EXACT, FEWEST_DRAWS, Excerpt, attempt, scatter
from arviz_nksd.explain.forms import recentring, recognised_effects
from arviz_nksd.explain.hierarchies import other_forms
from arviz_nksd.explain.identification import GROSS, not_identified
from arviz_nksd.explain.labels import label_switching
from arviz_nksd.explain.numerics.cures import dense_mass, has_dense_mass, in_forms, recentrings
from arviz_nksd.explain.numerics.effects import Effect
from arviz_nksd.runtime.arrays import Bools, Ints, as_floats
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import Evidence, Geometry, Regions

LARGEST_DENSE = 100
"""A warm-up can estimate a matrix for this many parameters. With a thousand, even one of low rank
was seen to lose."""
STEPS_MEASURED = 250
"""This many last draws of each chain show how far a leapfrog step goes."""
BRIEF = 100
"""A shorter warm-up is blamed for slow chains that nothing else explains."""
MOST_STARTED = 12
"""Initial values are printed for the variables that have at most this many elements."""


@serial_blas
@np.errstate(all="ignore")
def find_geometry(scored: ScoredTrace, evidence: Evidence) -> Geometry:
    """Examine the whole model in its sound chains, and change only the effects that are chosen."""
    if not len(scored.columns):
        return _not_examined("no scores")
    failed: Any = () if evidence.kind.is_joined else evidence.run.failed_warm_ups
    sound = sound_chains(evidence)
    excerpt = Excerpt.load(scored.chains(sound) if len(sound) else scored)
    obstacle = _obstacle(excerpt) if len(sound) or scored.all_defects else _not_examined("broken")
    effects = cache(lambda: recognised_effects(excerpt))  # Most faults are found without them.
    if len(excerpt.rows) > 1 and evidence.has_sampling_trouble:
        for fault in filter(None, _faults(excerpt, evidence, effects, has_scores=not obstacle)):
            return Geometry((fault,), (causes.geometry.not_examined("fault"),))
    found = obstacle or _shape(excerpt, evidence, effects())
    is_brief = evidence.run.is_hamiltonian and (evidence.run.tune or BRIEF) < BRIEF
    failed = failed or (is_brief and evidence.slow_variables and not found.changes)
    if failed and len(sound) and not any(change.cause == "funnel" for change in found.changes):
        return replace(found, changes=(_longer_warm_up(evidence.run),))
    return found


def sound_chains(evidence: Evidence) -> Ints:
    """Give the positions of the chains that have no fault, and whose warm-up did not fail."""
    unsound = {*evidence.faults, *evidence.run.failed_warm_ups}
    return np.flatnonzero([chain not in unsound for chain in evidence.chains])


def _obstacle(excerpt: Excerpt) -> Geometry | None:
    """Say why the shape cannot be read from these draws, if it cannot."""
    x = excerpt.points.draws
    if defects := excerpt.scored.all_defects:
        return _not_examined("defects", variables=list(defects))
    if len(x) < FEWEST_DRAWS:
        return _not_examined("few draws", count=len(x), needed=FEWEST_DRAWS)
    still = np.flatnonzero(np.ptp(x, axis=0) == 0)
    return _not_examined("frozen", variables=excerpt.owners(still[:1])) if len(still) else None


@serial_blas
@np.errstate(all="ignore")
def gross_direction(scored: ScoredTrace, evidence: Evidence) -> Fault | None:
    """Look for a grossly unidentified direction. The model is asked only if the scores show one."""
    if not len(scored.columns) or scored.all_defects or evidence.faults:
        return None
    excerpt = Excerpt.load(scored, FEWEST_DRAWS)
    if len(excerpt.rows) < FEWEST_DRAWS / 2 or excerpt.inflation.max() < GROSS:
        return None
    excerpt = Excerpt.load(scored)
    is_effect = _held_by_priors(excerpt, {} if excerpt.priors else recognised_effects(excerpt))
    return not_identified(excerpt, excerpt.marked(()), lambda: is_effect)


def _not_examined(why: str, **facts: object) -> Geometry:
    return Geometry((), (causes.geometry.not_examined(why, **facts),), False)


def _faults(
    excerpt: Excerpt, evidence: Evidence, effects: Callable[[], dict[int, Effect]], has_scores: bool
) -> Iterator[Fault | None]:
    """Look for each fault in turn. Each would upset the search for those that follow it."""
    is_slow, run = excerpt.marked(evidence.slow_variables), evidence.run
    yield faults.improper(excerpt)
    if run.is_hamiltonian:
        yield faults.jump(excerpt)
        yield faults.hard_bound(excerpt) if evidence.divergences != 0 else None
        yield faults.bare_bound(excerpt, evidence.divergence_count)
    yield label_switching(excerpt, is_slow)
    wide = None
    if has_scores:
        wide = not_identified(excerpt, is_slow, lambda: _held_by_priors(excerpt, effects()))
    # In single precision, a predictor that is far from zero looks like a second intercept.
    yield wide if wide and wide.is_exact and excerpt.tolerance <= EXACT else None
    is_stuck = bool(evidence.faults or evidence.stalls or run.failed_warm_ups)
    yield faults.unscaled_predictor(excerpt, is_slow, is_stuck)
    yield wide


def _held_by_priors(excerpt: Excerpt, effects: Mapping[int, Effect]) -> Bools:
    """Mark the effects that cannot move as a whole without their prior's objecting."""
    held = [excerpt.scored.variables[n].name for n in effects if not effects[n].form.shifted]
    return excerpt.marked([*held, *excerpt.having(lambda prior: prior.parents)])


def _shape(excerpt: Excerpt, evidence: Evidence, effects: Mapping[int, Effect]) -> Geometry:
    """Look for better forms of the effects, and then for a better mass matrix."""
    scored, found = excerpt.scored, recentrings(excerpt.points, effects)
    changes: list[Change] = [recentring(excerpt, effects[one.number], one) for one in found]
    known = {scored.variables[number].name for number in effects}
    by_structure, unexamined = other_forms(
        excerpt, evidence, known, {c.subjects[0] for c in changes}
    )
    changes = [*by_structure, *changes]
    gaps = [causes.geometry.centring_not_examined(unexamined)] if unexamined else []
    forms = frozenset((one.number, one.form) for one in found)
    if scored.whole.shape[2] > LARGEST_DENSE:
        gaps.append(causes.geometry.mass_matrix_not_examined(LARGEST_DENSE))
    elif not by_structure and (
        dense := _dense_mass(excerpt, in_forms(excerpt.points, effects, forms))
    ):
        if _ran_with_dense_mass(scored, evidence.run):
            gaps.append(causes.geometry.dense_mass_in_use())
        else:
            changes.append(dense)
    if found and scored.trace.is_unconstrained:
        gaps.append(causes.geometry.constraints_unknown())
    if evidence.has_sampling_trouble and not excerpt.priors:
        gaps.append(causes.geometry.parts_unknown())
    return Geometry(tuple(changes), tuple(gaps))


def _dense_mass(excerpt: Excerpt, points: Points) -> Change | None:
    """Describe a dense mass matrix for `points`, in which some effects may have changed."""
    if (found := dense_mass(points)) is None:
        return None
    order = np.argsort(-abs(found.ridge))
    along = order[: max(2, np.count_nonzero(abs(found.ridge) > abs(found.ridge).max() / 2))]
    partner = abs(np.atleast_2d(np.corrcoef(points.draws[:, along[:16]].T))[0, 1:]).argmax()
    names = {at: excerpt.spoken(at) for at in (along[0], along[1 + partner])}
    before = ((name, points.draws[:, at]) for at, name in names.items())
    after = ((f"{name}, whitened", found.whitened[:, at]) for at, name in names.items())
    return DenseMass(
        subjects=excerpt.names(along),
        variables=excerpt.owners(np.sort(along)),
        gain=found.gain,
        pictures=(scatter("As sampled", *before), scatter("After the change", *after)),
    )


def _ran_with_dense_mass(scored: ScoredTrace, run: Run) -> bool:
    """Tell it from the settings, or from the counts of gradients if those are not recorded."""
    if run.mass is not None:
        return run.mass != "diagonal"
    trace, last = scored.trace, np.s_[:, -STEPS_MEASURED:]
    if "n_steps" not in trace.stats or not trace.kind.is_successive or trace.length < 2:
        return False
    n_steps = as_floats(trace.values(trace.stats["n_steps"])[last][:, :, -1])
    if np.median(n_steps) >= 2**USUAL_DEPTH - 1:  # Cut off, they would seem long once thinned.
        return False
    draws, scores = (as_floats(x[last]) for x in (scored.whole.draws, scored.whole.scores))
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


def start_in_mode(scored: ScoredTrace, regions: Regions, missed: int) -> tuple[Change, ...]:
    """Give initial values in the numbered mode, and in the one that has most draws."""
    modes = regions.modes[missed], max(regions.modes, key=lambda mode: mode.share)
    centres = [regions.record.modes[mode.members[0]].centre for mode in modes]
    values = scored.model and attempt(scored.model.constrain, np.array(centres))
    small = [v.name for v in scored.variables if v.layout.size <= MOST_STARTED]
    if not values or not {*modes[0].variables} <= {*small} <= {*values}:
        return ()
    rounded = np.vectorize(lambda value: float(f"{value:.8g}"))
    starts = tuple({name: rounded(values[name][i]).tolist() for name in small} for i in (0, 1))
    names = tuple(dict.fromkeys(modes[0].variables))
    return (StartInMode(subjects=names, variables=names, starts=starts),)
