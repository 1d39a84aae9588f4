"""Joins a PyMC model, with its full data, to a trace."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pymc as pm
from pymc.distributions.simulator import SimulatorRV

from arviz_nksd.adapters.models.identity import data_differences, other_data, stored_density
from arviz_nksd.adapters.models.inspection import Inspection
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.pymc_model import bambi_fit, builders, graphs
from arviz_nksd.adapters.models.pymc_model.cache import cached
from arviz_nksd.adapters.models.pymc_model.copies import in_recorded_form, on_full_data
from arviz_nksd.adapters.models.pymc_model.model import PyMCModel, StoredForm, Unconstrainer
from arviz_nksd.adapters.models.pymc_model.sampled_data import data_in_density, with_data_of
from arviz_nksd.adapters.models.pymc_model.shapes import both_shapes
from arviz_nksd.adapters.models.pymc_model.variables import (
    FreeVariable,
    free_variables,
    model_layout,
)
from arviz_nksd.adapters.models.recorded_form import read_form
from arviz_nksd.adapters.scored import nothing_to_test
from arviz_nksd.adapters.traces.arrays import is_bare
from arviz_nksd.adapters.traces.layout import Layout, Variable, arrange
from arviz_nksd.adapters.traces.single_point import no_sample
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Lazy
from arviz_nksd.runtime.errors import NKSDError

CHANGED = "data changed"
"""The cause of the note that the trace's data were used."""


def bind_pymc(trace: Trace, given: Any, check_model: bool) -> Binding:
    """Bind a PyMC model or one that builds it, or for None the enclosing model."""
    model = given
    if bambi_fit.is_bambi_model(given):
        trace, model = bambi_fit.restore(trace, given)
    elif check_model and trace.from_bambi:
        raise NKSDError(
            "Bambi changes the draws after sampling, so they do not fit its PyMC model. "
            "Pass the Bambi model itself."
        )
    elif builders.is_builder(given):
        model = builders.pymc_model_of(given)
    model = on_full_data(pm.modelcontext(model).root)
    differences = data_differences(trace, data_in_density(model)) if check_model else {}
    can_rebuild = check_model and builders.can_rebuild(given, trace)
    if not (differences or can_rebuild):
        return _bind(trace, model)

    # The model's data, the trace's record of them, or both may have changed. The densities tell.
    if differences and not trace.from_bambi:
        binding = _confirmed(trace, lambda: with_data_of(trace, model))
        if binding and builders.is_of_causalpy(given):  # It changes them, and puts them back.
            return binding
        if binding:
            return replace(binding, caveats={CHANGED: list(differences)})
    binding = _confirmed(trace, lambda: model)
    if can_rebuild and not binding:
        binding = _confirmed(trace, lambda: builders.rebuilt(given, trace))
    if differences and not binding:
        raise other_data(trace, next(iter(differences.values())), trace.written_in("PyMC"))
    return binding or _bind(trace, model)


def _confirmed(trace: Trace, make_model: Callable[[], pm.Model]) -> Binding | None:
    """Bind a model if the trace's log densities can be compared with its own, and agree."""
    stored = stored_density(trace)
    if stored is None:
        return None
    with suppress(Exception):  # With the wrong data, a model may fail in any way.
        binding = _bind(trace, make_model())
        if Inspection(binding.model, binding.arrays).confirms_density(stored):
            return binding
    return None


def _bind(trace: Trace, unformed: pm.Model) -> Binding:
    """Give a model the form that the trace records, and find its free variables there."""
    form = read_form(trace)
    model = in_recorded_form(unformed, form) if form else unformed
    free = cached(model, "variables", lambda: free_variables(model))
    if not free:
        raise nothing_to_test({})
    if any(isinstance(rv.owner.op, SimulatorRV) for rv in model.basic_RVs):
        raise NKSDError(
            "The model has a Simulator, so its log density is random and has no gradient. Neither "
            "scores nor moves can test draws against it."
        )
    binding = _find_variables(trace, model, free)
    if not trace.from_bambi:
        binding.model.before_rewriting = unformed
    return binding


def _find_variables(trace: Trace, model: pm.Model, free: list[FreeVariable]) -> Binding:
    """Find every free variable, or name those that are missing."""
    shapes = both_shapes(model)
    if all(_is_one_value(trace, name, shape) for name, (shape, _) in shapes.items()):
        raise no_sample(f"The trace's {trace.name}")
    beside = trace.beside(trace.name.replace("posterior", "unconstrained_posterior"))
    variables = []
    forms = []
    arrays = []
    spares: list[Lazy] = []  # The sampler's unconstrained values, where the trace has both forms.
    missing = []
    for variable in free:
        name = variable.name
        shape, value_shape = shapes[name]
        value_name = variable.value_name
        layout = model_layout(model, name, shape)
        if name in trace.data:  # Its labels are then those that the user knows.
            arranged = arrange(trace.data[name], layout, trace.sample_dims)
            layout = Layout.of(arranged, trace.sample_dims)
        described = Variable(name, value_name, layout.reshaped(value_name, value_shape))
        holders = [data for data in (trace.data, beside) if data and value_name in data]
        sampled = None
        if holders and variable.transform is not None and not variable.added:
            sampled = trace.values(holders[0][value_name], described.layout)
        variables.append(described)
        if name in trace.data:
            spare = None
            if sampled is not None:
                spare = len(free) + len(spares)
                spares.append(sampled)
            forms.append(StoredForm(shape, variable.transform is not None, spare))
            arrays.append(trace.values(arranged, layout))
        elif sampled is not None:
            forms.append(StoredForm(value_shape, transformed=False, spare=None))
            arrays.append(sampled)
        else:
            missing.append(repr(name))
    if missing and is_bare(trace):
        raise NKSDError(
            f"One array does not say which columns are the free variable {', '.join(missing)}. "
            "Pass a dict with an array for each, shaped (chain, draw, ...)."
        )
    if missing:
        raise NKSDError(
            f"The trace's {trace.name} lacks the model's free variable {', '.join(missing)}. "
            "The score needs every free variable, so leave none out of pm.sample's var_names. If "
            "it was added after sampling, as gp.conditional does, use the model from before."
        )
    transform = None
    if any(form.transformed for form in forms):
        unconstrained = tuple(variable.name not in trace.data for variable in free)
        build = partial(graphs.transform_function, model, free, unconstrained)
        transform = cached(model, ("transform", unconstrained), build)
    bound = PyMCModel(model, free, tuple(variables), Unconstrainer(transform, tuple(forms)))
    return Binding(bound, trace, arrays + spares)


def _is_one_value(trace: Trace, name: str, shape: tuple[int, ...]) -> bool:
    """Tell whether a variable's own axes were taken for draws, as in a dict from ``find_MAP``."""
    if name not in trace.data or trace.stats or math.prod(shape) == 1:
        return False
    return trace.groups[trace.name][name].shape in (shape, (1, *shape))
