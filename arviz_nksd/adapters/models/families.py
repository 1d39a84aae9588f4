"""The families of models that are supported. A new one is listed here."""

from typing import Any

from arviz_nksd.adapters.models import cmdstan_model, density, numpyro_model, pymc_model, stan_model
from arviz_nksd.adapters.models.cmdstan_model import StanModel
from arviz_nksd.adapters.models.density import Density
from arviz_nksd.adapters.models.interface import Family
from arviz_nksd.adapters.models.numpyro_model import NumPyroModel
from arviz_nksd.adapters.models.pymc_model import builders
from arviz_nksd.adapters.models.sampling import Sampling
from arviz_nksd.runtime.errors import NKSDError

__all__ = ["FAMILIES", "Density", "NumPyroModel", "StanModel", "family_of", "has_enclosing_model"]

FAMILIES: list[Family] = [pymc_model, numpyro_model, stan_model, cmdstan_model, density]


def has_enclosing_model() -> bool:
    """Tell whether the call is inside a ``with model:`` block."""
    return any(family.recognises(None) for family in FAMILIES)


def is_pymc(model: Any) -> bool:
    """Tell whether a model, or for None the enclosing one, is PyMC's or builds one of PyMC's."""
    return pymc_model.recognises(model)


def pymc_sampling() -> Sampling:
    """Give the means to sample with PyMC. This imports PyMC."""
    return pymc_model.sampling()


def attributes_of(model: Any) -> dict[str, Any]:
    """Give the attributes by which a model's own ``fit`` would describe it in a trace, if any."""
    return builders.attributes_of(model)


def family_of(model: Any) -> Family:
    """Find the family of `model`, or for None that of the enclosing model."""
    for family in FAMILIES:
        if family.recognises(model):
            return family
    if model is None:
        raise NKSDError(
            "A model is needed, and none was given. Pass it (--model on the command line), or use "
            "a trace with stored scores from add_scores, from_arrays or from_cmdstan."
        )
    if names := pymc_model.attributes_with_models(model):
        raise NKSDError(
            f"A {type(model).__name__} is not a model that can be tested, but it holds one. Pass "
            f"its attribute {' or '.join(f'.{name}' for name in names)}."
        )
    raise NKSDError(
        f"model must be {', or '.join(family.DESCRIPTION for family in FAMILIES)}; got "
        f"{type(model).__name__}. Every other option is passed by keyword, as in size=50."
    )
