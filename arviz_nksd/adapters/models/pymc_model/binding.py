"""Joins a PyMC model to a trace."""

from functools import partial
from typing import Any

import pymc as pm
from pymc.distributions.simulator import SimulatorRV

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.overwritten import bind_if_same_data
from arviz_nksd.adapters.models.pymc_model import bambi_fit, graphs
from arviz_nksd.adapters.models.pymc_model.cache import cached
from arviz_nksd.adapters.models.pymc_model.data import data_in_density
from arviz_nksd.adapters.models.pymc_model.locate import StoredVariable, locate
from arviz_nksd.adapters.models.pymc_model.minibatch import on_full_data
from arviz_nksd.adapters.models.pymc_model.model import PyMCModel
from arviz_nksd.adapters.models.pymc_model.unconstrain import StoredForm, Unconstrainer
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, free_variables
from arviz_nksd.adapters.scored import nothing_to_test
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.types import Lazy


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
    free = cached(model, "variables", lambda: free_variables(model))
    if not free:
        raise nothing_to_test({})
    if any(isinstance(rv.owner.op, SimulatorRV) for rv in model.basic_RVs):
        raise NKSDError(
            "The model has a Simulator, so its log density is random and has no gradient. Neither "
            "scores nor moves can test draws against it."
        )
    bind = partial(_bind, trace, model, free)
    return bind_if_same_data(trace, data_in_density(model), bind) if check_model else bind()


def _bind(trace: Trace, model: pm.Model, free: list[FreeVariable]) -> Binding:
    stored = locate(model, free, trace)
    unconstrainer, arrays = _unconstrainer(model, free, stored)
    variables = tuple(item.variable for item in stored)
    return Binding(PyMCModel(model, free, variables, unconstrainer), trace, arrays)


def _unconstrainer(
    model: pm.Model, free: list[FreeVariable], stored: list[StoredVariable]
) -> tuple[Unconstrainer, list[Lazy]]:
    """Build the transforms that the stored values need, and list the arrays that they take."""
    arrays, forms = [item.values for item in stored], []
    for variable, item in zip(free, stored, strict=True):
        transformed = variable.transform is not None and not item.unconstrained
        spare = None if item.spare is None else len(arrays)
        forms.append(StoredForm(item.shape, transformed, spare))
        arrays += [] if item.spare is None else [item.spare]
    transform = None
    if any(form.transformed for form in forms):
        unconstrained = tuple(item.unconstrained for item in stored)
        build = partial(graphs.transform_function, model, free, unconstrained)
        transform = cached(model, ("transform", unconstrained), build)
    return Unconstrainer(transform, tuple(forms)), arrays
