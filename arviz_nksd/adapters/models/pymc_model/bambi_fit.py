"""Undoes what Bambi does to a trace after sampling, so that it fits Bambi's PyMC model again."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

ADVICE = (
    "Build the model with bambi.Model(..., center_predictors=False), fit it with "
    "omit_offsets=False, and pass the Bambi model."
)


def is_bambi_model(model: Any) -> bool:
    """Tell a Bambi model without importing Bambi."""
    return any(base.__module__ == "bambi.models" for base in type(model).__mro__)


def built(model: Any) -> Any:
    """Give a Bambi model that has its PyMC model, which is a copy if it had none."""
    if not model.built:
        model = copy(model)
        model.build()
    return model


def restore(trace: Trace, model: Any) -> tuple[Trace, Any]:
    """Give the draws as PyMC made them, and the PyMC model."""
    model = built(model)
    pymc_model = model.backend.model
    if not trace.from_bambi:
        return trace, pymc_model
    data = trace.groups[trace.name].copy()
    try:
        for name in (rv.name for rv in pymc_model.free_RVs):
            if name.endswith("_offset") and name not in data:
                term = name.removesuffix("_offset")
                data[name] = data[term] / data[_scale_name(pymc_model, term)]
        # Bambi leaves the warm-up, and any other group, as it was sampled.
        components = model.backend.distributional_components.values()
        for component in components if trace.name == "posterior" else ():
            terms = component.component
            if model.center_predictors and terms.intercept_term and terms.common_terms:
                _centre_intercept(data, component, trace.sample_dims)
    except (AttributeError, KeyError, ValueError) as error:
        raise NKSDError(f"The draws that Bambi sampled cannot be recovered. {ADVICE}") from error
    return replace(trace, groups={**trace.groups, trace.name: data}), pymc_model


def _scale_name(pymc_model: Any, term: str) -> str:
    """Name the variable that multiplies a term's offsets: its sigma, under any alias."""
    from arviz_nksd.adapters.models.pymc_model.versions import ancestors

    named = set(pymc_model.named_vars.values()) - {pymc_model[term]}
    factors = named & set(ancestors([pymc_model[term]], blockers=named))
    [name] = {factor.name for factor in factors} - {f"{term}_offset"}
    return str(name)


def _centre_intercept(data: Any, component: Any, sample_dims: tuple[str, ...]) -> None:
    """Bambi samples the intercept at the predictors' means, and reports it at zero."""
    terms = component.component
    name = terms.intercept_term.alias or terms.intercept_term.name
    means, intercept = component.design_matrix_without_intercept.mean(axis=0), data[name]
    for term in terms.common_terms.values():
        slopes = data[term.alias or term.name]
        dims = [dim for dim in slopes.dims if dim not in (*sample_dims, *data[name].dims)]
        shape = [slopes.sizes[dim] for dim in dims]
        weights, means = np.split(means, [int(np.prod(shape))])
        intercept = intercept + (slopes * xr.DataArray(weights.reshape(shape), dims=dims)).sum(dims)
    if len(means):
        raise ValueError("The design matrix has columns that no term accounts for.")
    data[name] = intercept
