"""What must hold of every new form of a model."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models import recorded_form
from arviz_nksd.adapters.models.pymc_model import graphs, structure
from arviz_nksd.adapters.models.pymc_model.variables import free_variables
from arviz_nksd.api.assessment import assess
from arviz_nksd.cure import rewriting
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.explain.excerpt import Excerpt
from tests.helpers import prior_trace


class NewForm(NamedTuple):
    original: Any
    scored: Any
    plan: Any
    model: Any


def new_form(model, trace=None):
    """Plan, and apply the plan as a trace would store it. Applying it verifies the density."""
    trace = prior_trace(model, draws=30) if trace is None else trace
    assessment = assess(trace, model, Request(), Needs(None, scored=True))
    scored = assessment.scored
    plan = rewriting.plan_rewriting(scored, assessment.evidence, assessment.request.streams)
    stored = stored_and_read(plan) if plan.changed else plan
    new = rewriting.apply_plan(scored, assessment.evidence, stored).model
    return NewForm(model, scored, plan, new)


def stored_and_read(plan):
    group = xr.Dataset.from_dict(recorded_form.as_group(plan, {}).to_dict())
    return recorded_form._read(group).plan


def densities(model, values):
    """Give the log density at rows of unconstrained values, which are given by name."""
    free = free_variables(model)
    return sum(structure.terms_function(model, free)([values[v.name] for v in free]))


def assert_is_exact(form):
    """Compare the density with the original's, by a Jacobian of differences, and the scores too."""
    old = form.scored.model
    excerpt = Excerpt.load(form.scored)
    [point], [score] = old.in_new_form(form.plan, excerpt.rows[:1], excerpt.points.scores[:1])
    steps = 1e-6 * np.eye(old.dim)
    values = old.split(np.vstack([point, point + steps, point - steps]))

    free = free_variables(form.model)
    constrain = graphs.constrain_function(form.model, free, list(values))
    constrained = constrain([values[variable.name] for variable in free])
    as_old = old.points_at(dict(zip(values, constrained, strict=True)))
    np.testing.assert_allclose(as_old[0], excerpt.rows[0], atol=1e-7)

    def slopes(rows):
        return np.subtract(*np.split(rows[1:], 2)) / 2e-6

    density = densities(form.model, values)
    expected = old.evaluate(as_old[:1]).log_density + np.linalg.slogdet(slopes(as_old))[1]
    np.testing.assert_allclose(density[0], expected, atol=1e-4)
    np.testing.assert_allclose(score, slopes(density), rtol=1e-4, atol=1e-4)


def conditional_precisions(model, name, **scales):
    """Give the fall of the density over a unit step each way, in each element of a variable.

    The other unconstrained values are zero, but for the `scales` that are given.
    """
    start = model.initial_point()
    zeros = {rv.name: np.zeros(start[model.rvs_to_values[rv].name].shape) for rv in model.free_RVs}
    centre = zeros | {scale: np.log(value) for scale, value in scales.items()}
    size = centre[name].size
    values = {key: np.repeat([value], 1 + 2 * size, axis=0) for key, value in centre.items()}
    steps = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    values[name] = steps.reshape(values[name].shape)
    density = densities(model, values)
    return 2 * density[0] - density[1:].reshape(2, size).sum(axis=0)
