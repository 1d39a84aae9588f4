"""PyMC models, and those that build one. Only this imports PyMC, and only once the user has."""

import sys
from typing import Any

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.pymc_model.bambi_fit import is_bambi_model
from arviz_nksd.adapters.models.pymc_model.builders import is_builder
from arviz_nksd.adapters.models.sampling import Sampling
from arviz_nksd.adapters.traces.trace import Trace

DESCRIPTION = "a PyMC or Bambi model (or one of pymc-marketing, pymc-extras or CausalPy)"


def recognises(model: Any) -> bool:
    """Tell whether `model`, or for None the enclosing ``with model:`` block, is PyMC's."""
    if "pymc" not in sys.modules:
        return False
    import pymc as pm

    from arviz_nksd.adapters.models.pymc_model.versions import AnyModel

    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    return isinstance(model, AnyModel) or is_bambi_model(model) or is_builder(model)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the model's variables in the trace, and compile what they need."""
    from arviz_nksd.adapters.models.pymc_model.binding import bind_pymc

    return bind_pymc(trace, model, check_model)


def sampling() -> Sampling:
    """Give the means to sample PyMC and Bambi models."""
    from arviz_nksd.adapters.models.pymc_model.interception import intercepting
    from arviz_nksd.adapters.models.pymc_model.sampler import PyMCSampler, fit
    from arviz_nksd.adapters.models.pymc_model.starts import blocked_start

    return Sampling(fit, intercepting, PyMCSampler, blocked_start)


def attributes_with_models(holder: Any) -> list[str]:
    """Name the public attributes of any object that are models of this family."""
    attributes = getattr(holder, "__dict__", {})
    public = {name: value for name, value in attributes.items() if not name.startswith("_")}
    return [name for name, value in public.items() if value is not None and recognises(value)]
