"""The objects of pymc-marketing, pymc-extras and CausalPy that build a PyMC model and sample it."""

import traceback
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from inspect import signature
from typing import Any

from arviz_nksd.adapters.traces.marketing import MARK, MarketingModel
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

WITH_MCMC = ("mcmc", "demz")
"""The methods of pymc-marketing's ``fit`` that call ``pm.sample``."""


def _inherits(value: Any, library: str, name: str) -> bool:
    """Tell an instance of a library's class without importing the library."""
    bases = ((base.__module__.partition(".")[0], base.__name__) for base in type(value).__mro__)
    return (library, name) in bases


def is_of_marketing(model: Any) -> bool:
    """Tell a model of pymc-marketing."""
    return _inherits(model, "pymc_marketing", "ModelBuilder")


def is_of_causalpy(model: Any) -> bool:
    """Tell an experiment of CausalPy, or its model, which is a ``pymc.Model`` too."""
    return any(_inherits(model, "causalpy", name) for name in ("BaseExperiment", "PyMCModel"))


def is_builder(model: Any) -> bool:
    """Tell any of the objects that this module serves."""
    is_of_extras = _inherits(model, "pymc_extras", "ModelBuilder")
    return is_of_extras or is_of_marketing(model) or is_of_causalpy(model)


def pymc_model_of(builder: Any) -> Any:
    """Give the PyMC model that a builder samples, or say why it has none."""
    from arviz_nksd.adapters.models.pymc_model.versions import AnyModel

    kind = type(builder).__name__
    model = builder if isinstance(builder, AnyModel) else getattr(builder, "model", None)
    if model is not None and not isinstance(model, AnyModel):
        raise NKSDError(
            f"The attribute .model of this {kind} is a {type(model).__name__}, and not a PyMC "
            "model, so it gives no log density to test draws against."
        )
    # Before version 1, CausalPy's state space model keeps its variables in another model.
    if isinstance(getattr(model, "second_model", None), AnyModel):
        model = getattr(model, "second_model")  # noqa: B009
    if model is None or not model.free_RVs:
        raise NKSDError(
            f"This {kind} has not built its PyMC model yet. Fit it first, or pass the {kind} that "
            "was fitted or loaded, or that one's attribute .model."
        )
    return model


def attributes_of(model: Any) -> dict[str, Any]:
    """Give the attributes that a model of pymc-marketing gives its traces; none for any other."""
    if not is_of_marketing(model):
        return {}
    with suppress(Exception):  # A prior of the user's own need not be one that can be saved.
        return {MARK: "", **model.create_idata_attrs()}
    return {MARK: "", "model_type": model._model_type}


def calling_marketing_model() -> MarketingModel | None:
    """Describe the model of pymc-marketing from whose ``fit`` this is called, if there is one."""
    for frame, _ in traceback.walk_stack(None):
        is_its_code = frame.f_globals.get("__name__", "").startswith("pymc_marketing.")
        if is_its_code and (attrs := attributes_of(frame.f_locals.get("self"))):
            return MarketingModel.described_by(attrs)
    return None


def can_rebuild(model: Any, trace: Trace) -> bool:
    """Tell whether a model is a ``ModelBuilder`` whose inputs to ``fit`` the trace holds."""
    return is_builder(model) and hasattr(model, "output_var") and "fit_data" in trace.groups


def rebuilt(builder: Any, trace: Trace) -> Any:
    """Build the PyMC model again in a copy of a ``ModelBuilder``, as its ``load`` does.

    Its ``predict`` overwrites both the model's data and the trace's record of them.
    """
    left_out = {id(builder.model): None, id(builder.idata): None}
    copied = deepcopy(builder, left_out)
    table = trace.groups["fit_data"].to_dataframe().copy()
    copied.build_model(table.drop(columns=copied.output_var), table[copied.output_var])
    return copied.model


def fit(builder: Any, options: Mapping[str, Any]) -> Any:
    """Call a builder's own ``fit``, and give the trace that it has finished."""
    kind = type(builder).__name__
    options = dict(options)
    if options.get("random_seed") is None:  # The builder may have been given a seed of its own.
        options.pop("random_seed", None)
    if is_of_marketing(builder) and options.get("method", "mcmc") not in WITH_MCMC:
        raise NKSDError(
            f"method={options['method']!r} does not call pm.sample, so there is no sampler to "
            "cure. Leave that option out."
        )
    # Only an experiment that can be built apart, as from version 1, has a fit for its users.
    is_experiment = _inherits(builder, "causalpy", "BaseExperiment")
    if is_of_causalpy(builder) and not (is_experiment and hasattr(builder, "build")):
        raise NKSDError(
            f"This {kind} gets its data from CausalPy, which overwrites them after sampling. Make "
            "and fit the experiment inside `with az_nksd.until_accepted():` instead."
        )
    if is_experiment:
        pymc_model_of(builder.build())
    try:
        signature(builder.fit).bind(**options)
    except TypeError as error:
        raise NKSDError(
            f"This {kind} is sampled by its own fit, which cannot be called so: {error}. Give the "
            "arguments of fit by keyword, as in sample_until_accepted(model, X=X, y=y), or call "
            "fit inside `with az_nksd.until_accepted():`. To sample only the PyMC model that it "
            "has built, pass its attribute .model."
        ) from None
    builder.fit(**options)
    return builder.idata
