"""Bounds that a sampler runs into, and which kind of bound each is."""

from collections import Counter
from typing import Any

import numpy as np

from arviz_nksd.adapters.constrained import constrained_values, on_an_axis
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import BoundByData, KeepValid, WorkWithLogs
from arviz_nksd.explain.excerpt import Excerpt, attempt
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.explain.walls import LEAST_DROP, Walls, find_walls
from arviz_nksd.runtime.arrays import Floats, Ints

BEYOND_POINTS = 8
"""The terms of the model are evaluated at this many points beyond a bound."""
PENALTY = 1e4
"""A jump of the log density by this much stands for a density of zero."""
NEAR_A_BOUND = 0.5
"""The sd of a logarithm or logit from which draws come near their bound."""
MANY_DIVERGENCES = 0.02
"""The share of divergences from which such a bound is blamed."""
USE_A_LINK = (
    "Use a link, such as exp for a rate or an sd and the logistic for a probability, or "
    "declare the bound in a prior. Smaller steps will not help"
)


def hard_bound(trouble: Trouble) -> KeepValid | None:
    """Describe a bound that the inspection found, or that lies within reach of a trajectory."""
    excerpt = trouble.excerpt
    evidence = trouble.evidence
    model = excerpt.scored.model
    inspected = excerpt.with_defect("hard bound")
    # A drop to a floor that is not far down stops a trajectory without a divergence.
    is_suspected = evidence.divergence_count or excerpt.with_defect("jump")
    may_have_diverged = inspected and evidence.divergences != 0
    if not (evidence.run.is_hamiltonian and (is_suspected or may_have_diverged)):
        return None
    walls = Walls() if model is None else find_walls(excerpt, model)
    if not walls.variables or _is_only_a_jump(excerpt, walls):
        return KeepValid(subjects=inspected, variables=inspected, terms=()) if inspected else None

    names = tuple(dict.fromkeys([*inspected, *walls.variables]))
    columns = np.flatnonzero(excerpt.marked(names))
    terms = _terms_that_drop(excerpt, walls)
    found: dict[str, Any] = {
        "subjects": names,
        "variables": names,
        "terms": terms,
        "has_floor": bool(np.isfinite(walls.least_jump)),
        "pictures": (_draws_and_beyond(excerpt, columns, walls.beyond),),
    }
    if walls.is_rounding or attempt(_has_underflowed, excerpt, walls):
        return WorkWithLogs(**found)
    structure = excerpt.structure
    if structure is None or not terms:
        return KeepValid(**found)
    why = attempt(structure.why_zero, walls.beyond[0])
    if why == "parameter":
        return KeepValid(**found, advice=USE_A_LINK)
    if terms[0] in structure.observed and (why == "support" or found["has_floor"]):
        return BoundByData(**found)
    return KeepValid(**found)


def _has_underflowed(excerpt: Excerpt, walls: Walls) -> bool:
    """Tell whether some positive value is too small for a float, beyond every wall."""
    assert excerpt.scored.model is not None
    names = [v.name for v in excerpt.scored.variables if v.transform and v.name in walls.variables]
    if not names:
        return False
    values = constrained_values(excerpt.scored.model, walls.beyond, names)
    return bool((abs(values) < np.finfo(float).tiny).any(axis=1).all())


def _is_only_a_jump(excerpt: Excerpt, walls: Walls) -> bool:
    """Tell the stairs of a switch, which only its jumps place, from a floor below a slope."""
    jumping = excerpt.with_defect("jump")
    if not jumping or walls.least_jump > PENALTY:
        return False
    if not excerpt.priors or not set(jumping) <= set(walls.variables):
        return True
    has_slope = excerpt.likelihood_scores.any(axis=0)
    return not has_slope[excerpt.marked(jumping)].all()


def _terms_that_drop(excerpt: Excerpt, walls: Walls) -> tuple[str, ...]:
    """Name the terms that are zero beyond the walls, or drop furthest, the commonest first."""
    if excerpt.structure is None:
        return ()
    points = np.vstack([walls.before[:BEYOND_POINTS], walls.beyond[:BEYOND_POINTS]])
    terms = attempt(excerpt.structure.terms, points)
    if not terms:
        return ()
    before, beyond = np.split(np.array(list(terms.values())), 2, axis=1)
    drops = np.where(np.isfinite(beyond), before - beyond, np.inf)
    is_worst = (drops == drops.max(axis=0)) & (drops > LEAST_DROP)
    counts = Counter(dict(zip(terms, is_worst.sum(axis=1), strict=True)))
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
