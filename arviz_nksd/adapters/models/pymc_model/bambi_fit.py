"""Bambi's ``fit``: calling it, and undoing what it does to a trace after sampling."""

from collections.abc import Mapping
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
WITHOUT_MCMC = ("vi", "laplace")
"""Bambi's methods of inference that approximate the posterior."""


def is_bambi_model(model: Any) -> bool:
    """Tell a Bambi model without importing Bambi."""
    return any(base.__module__ == "bambi.models" for base in type(model).__mro__)


def fit(model: Any, options: Mapping[str, Any]) -> Any:
    """Call a model's own ``fit``, with which the sampler may also be chosen by PyMC's option."""
    options = dict(options)
    if "nuts_sampler" in options:
        options.setdefault("inference_method", options.pop("nuts_sampler"))
    method = str(options.get("inference_method", options.get("method"))).lower()
    if method in WITHOUT_MCMC:
        raise NKSDError(
            f"inference_method={method!r} does not call pm.sample, so there is no sampler to cure. "
            "Fit the model yourself, and pass its draws to check()."
        )
    return model.fit(**options)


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
        if trace.name == "posterior":
            for component in _with_moved_intercepts(model):
                _centre_intercept(data, component, trace.sample_dims)
    except (AttributeError, KeyError, ValueError) as error:
        raise NKSDError(f"The draws that Bambi sampled cannot be recovered. {ADVICE}") from error
    return replace(trace, groups={**trace.groups, trace.name: data}), pymc_model


def _with_moved_intercepts(model: Any) -> list[Any]:
    """List the parts of a model whose intercept Bambi overwrites after sampling.

    A Bambi that has no such parts keeps the sampled intercept, as ``Intercept_centered``.
    """
    if not model.center_predictors:
        return []
    parts = getattr(model.backend, "distributional_components", {}).values()
    return [part for part in parts if part.component.intercept_term and part.component.common_terms]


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
    means = component.design_matrix_without_intercept.mean(axis=0)
    intercept = data[name]
    for term in terms.common_terms.values():
        slopes = data[term.alias or term.name]
        dims = [dim for dim in slopes.dims if dim not in (*sample_dims, *data[name].dims)]
        shape = [slopes.sizes[dim] for dim in dims]
        weights, means = np.split(means, [int(np.prod(shape))])
        intercept = intercept + (slopes * xr.DataArray(weights.reshape(shape), dims=dims)).sum(dims)
    if len(means):
        raise ValueError("The design matrix has columns that no term accounts for.")
    data[name] = intercept
