"""A trace's scores under a PyMC model."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm

from arviz_nksd.adapters.chunks import map_draws
from arviz_nksd.adapters.pymc_model import bambi_fit, graphs, identity
from arviz_nksd.adapters.pymc_model.cache import cached
from arviz_nksd.adapters.pymc_model.inspection import Inspection
from arviz_nksd.adapters.pymc_model.locate import Located, locate
from arviz_nksd.adapters.pymc_model.minibatch import on_full_data
from arviz_nksd.adapters.pymc_model.scorer import Column, PortableScorer, Scorer
from arviz_nksd.adapters.pymc_model.variables import Free, free_variables
from arviz_nksd.adapters.scored import Scored, nothing_to_test
from arviz_nksd.adapters.trace import Trace
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.sample import Sample, is_lazy
from arviz_nksd.core.types import Lazy


def model_scores(trace: Trace, model: Any, check_model: bool, progressbar: bool) -> Scored | None:
    """Score every draw under `model` or the enclosing one. None if that is no PyMC model."""
    if bambi_fit.is_bambi_model(model):
        trace, model = bambi_fit.restore(trace, model)
    elif check_model and trace.from_bambi:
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

    found = locate(model, free, trace)
    variables = [item.variable for item in found]
    scorer, arrays = _build_scorer(model, free, found, trace)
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


def _build_scorer(
    model: pm.Model, free: list[Free], found: list[Located], trace: Trace
) -> tuple[Scorer, list[Lazy]]:
    """Compile what the variables need, and list the arrays that the scorer is to be given."""
    arrays, columns = [item.values for item in found], []
    for variable, item in zip(free, found, strict=True):
        transformed = variable.transform is not None and not item.unconstrained
        columns.append(Column(item.shape, transformed, None if item.spare is None else len(arrays)))
        arrays += [] if item.spare is None else [item.spare]
    tested = [item for variable, item in zip(free, found, strict=True) if not variable.left_out]
    dim = sum(item.variable.layout.size for item in tested)
    stored = trace.values(trace.stats["gradient"]) if "gradient" in trace.stats else None
    gradient = None
    if stored is not None and stored.shape[2] == dim:
        gradient = len(arrays)
        arrays.append(stored)

    transform = None
    if any(column.transformed for column in columns):
        forms = tuple(item.unconstrained for item in found)
        build = partial(graphs.transform_function, model, free, forms)
        transform = cached(model, ("transform", forms), build)
    shapes = tuple(item.variable.layout.shape for item in found)
    density = cached(
        model, ("density", shapes), partial(graphs.density_function, model, free, shapes)
    )
    return Scorer(density, transform, tuple(columns), dim, gradient), arrays
