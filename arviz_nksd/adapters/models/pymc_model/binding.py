"""Joins a PyMC model, with its full data, to a trace."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.simulator import SimulatorRV
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from arviz_nksd.adapters.models.identity import ModelData
from arviz_nksd.adapters.models.inspection import bind_if_same_data
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.pymc_model import bambi_fit, graphs
from arviz_nksd.adapters.models.pymc_model.cache import cached
from arviz_nksd.adapters.models.pymc_model.copies import in_recorded_form, on_full_data
from arviz_nksd.adapters.models.pymc_model.model import PyMCModel, StoredForm, Unconstrainer
from arviz_nksd.adapters.models.pymc_model.shapes import both_shapes
from arviz_nksd.adapters.models.pymc_model.variables import (
    FreeVariable,
    free_variables,
    model_layout,
)
from arviz_nksd.adapters.models.pymc_model.versions import graph_inputs
from arviz_nksd.adapters.models.recorded_form import read_form
from arviz_nksd.adapters.scored import nothing_to_test
from arviz_nksd.adapters.traces.arrays import is_bare
from arviz_nksd.adapters.traces.layout import Layout, Variable, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, Lazy
from arviz_nksd.runtime.errors import NKSDError


def bind_pymc(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Bind a PyMC or Bambi model, or for None the enclosing model."""
    if bambi_fit.is_bambi_model(model):
        trace, model = bambi_fit.restore(trace, model)
    elif check_model and trace.from_bambi:
        raise NKSDError(
            "Bambi changes the draws after sampling, so they do not fit its PyMC model. "
            "Pass the Bambi model itself."
        )
    model = on_full_data(pm.modelcontext(model).root)
    if form := read_form(trace):
        model = in_recorded_form(model, form)
    free = cached(model, "variables", lambda: free_variables(model))
    if not free:
        raise nothing_to_test({})
    if any(isinstance(rv.owner.op, SimulatorRV) for rv in model.basic_RVs):
        raise NKSDError(
            "The model has a Simulator, so its log density is random and has no gradient. Neither "
            "scores nor moves can test draws against it."
        )
    bind = partial(_bind, trace, model, free)
    if not check_model:
        return bind()
    return bind_if_same_data(trace, data_in_density(model), bind, trace.written_in("PyMC"))


def _bind(trace: Trace, model: pm.Model, free: list[FreeVariable]) -> Binding:
    """Find every free variable, or name those that are missing."""
    shapes = both_shapes(model)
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


def data_in_density(model: pm.Model) -> Iterator[ModelData]:
    """Give the present values of the named data and the observations."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(graph_inputs([*model.basic_RVs, *model.potentials, *observed.values()]))
    constant = {name: variable for name, variable in model.named_vars.items() if variable in used}
    for group, variables in (("constant_data", constant), ("observed_data", observed)):
        for name, variable in variables.items():
            values = _value(variable)
            if values is not None:
                yield ModelData(group, name, values, model_layout(model, name, values.shape))


def _value(variable: Any) -> Floats | None:
    """Give the array that a variable of data holds; None if it is random, or not an array."""
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
    elif isinstance(variable, Constant):
        value = variable.data
    else:
        try:  # As PyMC records observations, which may be cast or computed from the data.
            value = extract_obs_data(variable)
        except TypeError:
            return None
    return value if isinstance(value, np.ndarray) else None
