"""A trace's scores under a PyMC model."""

from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm

from arviz_nksd.adapters.chunks import map_draws
from arviz_nksd.adapters.layout import Layout, arrange
from arviz_nksd.adapters.pymc_model import bambi_fit, graphs, identity
from arviz_nksd.adapters.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.pymc_model.inspection import Inspection
from arviz_nksd.adapters.pymc_model.minibatch import on_full_data
from arviz_nksd.adapters.pymc_model.scorer import Column, PortableScorer, Scorer
from arviz_nksd.adapters.pymc_model.variables import Free, free_variables, model_layout
from arviz_nksd.adapters.scored import Scored, Variable, nothing_to_test
from arviz_nksd.adapters.trace import Trace
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.sample import Sample, is_lazy
from arviz_nksd.core.types import Lazy


def model_scores(trace: Trace, model: Any, check_model: bool, progressbar: bool) -> Scored | None:
    """Score every draw under `model` or the enclosing one. None if that is no PyMC model."""
    if bambi_fit.is_bambi_model(model):
        trace, model = bambi_fit.restore(trace, model)
    elif check_model and bambi_fit.is_bambi_trace(trace):
        raise NKSDError(
            "Bambi changes the draws after sampling, so they do not fit its PyMC model. "
            "Pass the Bambi model itself."
        )
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not isinstance(model, pm.Model):
        return None
    model = on_full_data(model.root)
    free = cached(model, "variables", lambda: free_variables(model))
    left_out = {variable.name: variable.left_out for variable in free if variable.left_out}
    if len(left_out) == len(free):
        raise nothing_to_test(left_out)
    if check_model:
        identity.require_same_data(model, trace)

    variables, scorer, arrays = _prepare(model, free, trace)
    offsets = np.cumsum([0, *(variable.layout.size for variable in variables)])
    columns = {v.name: slice(*span) for v, span in zip(variables, pairwise(offsets), strict=True)}
    inspection = Inspection(scorer, arrays, columns)
    if check_model and "discrete" not in left_out.values():
        inspection.require_same_density(identity.stored_density(trace))
    defects = inspection.defects()

    dim = scorer.dim
    function = PortableScorer(scorer) if any(map(is_lazy, arrays)) else scorer
    rows = map_draws(function, arrays, 2 * dim + 1, progressbar)
    sample = Sample(
        rows[:, :, :dim], rows[:, :, dim:-1], rows[:, :, -1].astype(np.int8), progressbar
    )
    return Scored(trace, sample, tuple(variables[: len(free) - len(left_out)]), left_out, defects)


def _prepare(
    model: pm.Model, free: list[Free], trace: Trace
) -> tuple[list[Variable], Scorer, list[Lazy]]:
    """Find each free variable in the trace, and build a scorer for the arrays that hold them."""
    shape_function = cached(model, "shapes", lambda: graphs.shape_function(model, free))
    with pytensor_lock:
        shapes = [tuple(map(int, shape)) for shape in shape_function()]
    beside = trace.beside(trace.name.replace("posterior", "unconstrained_posterior"))
    variables, columns, arrays, spares = [], [], [], list[Lazy]()
    for variable, shape, value_shape in zip(free, shapes[::2], shapes[1::2], strict=True):
        name, value_name = variable.name, variable.value_name
        layout = model_layout(model, name, shape)
        value_layout = layout.reshaped(value_name, value_shape)
        own = None
        if variable.transform is not None and not variable.added:
            holders = [data for data in (trace.data, beside) if data and value_name in data]
            own = trace.values(holders[0][value_name], value_layout) if holders else None
        if name in trace.data:
            arrays.append(trace.values(trace.data[name], layout))
            arranged = arrange(trace.data[name], layout, trace.sample_dims)
            value_layout = Layout.of(arranged, trace.sample_dims).reshaped(value_name, value_shape)
            spare = None if own is None else len(free) + len(spares)
            spares += [] if own is None else [own]
            columns.append(Column(shape, variable.transform is not None, spare))
        elif own is not None:
            arrays.append(own)
            columns.append(Column(value_shape, False, None))
        else:
            raise _not_stored([v.name for v in free if v.name not in trace.data], trace)
        variables.append(Variable(name, value_name, value_layout))

    dim = sum(v.layout.size for v, f in zip(variables, free, strict=True) if not f.left_out)
    gradient = None
    if (
        "gradient" in trace.stats
        and (stored := trace.values(trace.stats["gradient"])).shape[2] == dim
    ):
        gradient = len(free) + len(spares)
        spares.append(stored)
    transform = None
    if any(column.transformed for column in columns):
        as_values = tuple(variable.name not in trace.data for variable in free)
        transform = cached(
            model,
            ("transform", as_values),
            lambda: graphs.transform_function(model, free, as_values),
        )
    value_shapes = tuple(shapes[1::2])
    density = cached(
        model, ("density", value_shapes), lambda: graphs.density_function(model, free, value_shapes)
    )
    return variables, Scorer(density, transform, tuple(columns), dim, gradient), arrays + spares


def _not_stored(names: list[str], trace: Trace) -> NKSDError:
    return NKSDError(
        f"The trace's {trace.name} lacks the model's free variable {', '.join(map(repr, names))}. "
        "The score needs every free variable: sample without leaving any out of var_names, or "
        "check that this is the trace's model."
    )
