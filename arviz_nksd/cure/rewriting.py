"""From a run to the plan of a rewriting, the model that follows it, and the gain of that."""

import math

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.models.interface import Reparametrized
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import word
from arviz_nksd.causes.phrases import in_full, printable
from arviz_nksd.cure.pilot import Pilot
from arviz_nksd.cure.plans import make_plan
from arviz_nksd.explain.excerpt import MOST_DRAWS, Excerpt, sound_chains
from arviz_nksd.explain.numerics.cost import cost
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import Evidence

PILOT_DRAWS = 48
"""The effects are examined at this many draws. An error costs only speed."""
VERIFIED_DRAWS = 3
"""The densities of the two forms are compared at this many draws."""
PREDICTING_DRAWS = 1024
"""The gain is predicted from at most this many draws."""


@serial_blas
@np.errstate(all="ignore")
def plan_rewriting(
    scored: ScoredTrace, evidence: Evidence, streams: Streams
) -> RewritingPlan | None:
    """Plan from the sound chains, of which there must be one; None if no library can apply it.

    This takes a few thousand gradients of the model, and compiles nothing.
    """
    if scored.model is None or not scored.model.can_be_rewritten:
        return None
    rng = streams.of("reparametrize")
    rows = _sound_draws(scored, evidence).rows
    points = np.ascontiguousarray(rng.permutation(rows)[:PILOT_DRAWS])
    pilot = Pilot(scored.model, points, scored.model.effects(points))
    selected = [variable.name for variable in scored.selected]
    return make_plan(pilot, [*selected, *scored.model.fixed], rng)


@serial_blas
def apply_plan(scored: ScoredTrace, evidence: Evidence, plan: RewritingPlan) -> Reparametrized:
    """Have the model's library follow a plan, and verify the result at some sound draws."""
    assert scored.model is not None
    rows = _sound_draws(scored, evidence).rows
    spread = np.linspace(0, len(rows) - 1, VERIFIED_DRAWS).astype(int)
    return scored.model.apply(plan, rows[spread])


@serial_blas
@np.errstate(all="ignore")
def predicted_gain(scored: ScoredTrace, evidence: Evidence, plan: RewritingPlan) -> float:
    """Predict the factor in effective draws for each gradient; NaN if the cost cannot be read."""
    assert scored.model is not None
    excerpt = _sound_draws(scored, evidence, PREDICTING_DRAWS)
    before = cost(excerpt.points).total
    after = cost(scored.model.in_new_form(plan, excerpt.rows, excerpt.points.scores)).total
    return before / after if math.isfinite(before + after) else math.nan


def _sound_draws(scored: ScoredTrace, evidence: Evidence, most: int = MOST_DRAWS) -> Excerpt:
    return Excerpt.load(scored.chains(sound_chains(evidence)), most)


def account(result: Reparametrized) -> str:
    """Say what was changed, and what was left alone."""
    names = list(result.changed)
    done = f"Reparametrised {in_full(names)}." if names else "No effect was reparametrised."
    left = [word(causes.rounds.left_alone(name, why)) for name, why in result.left_alone.items()]
    return printable(" ".join([done, *left]))
