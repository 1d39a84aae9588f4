"""NumPyro models. NumPyro is imported only once such a model is used."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a NumPyro model wrapped in NumPyroModel"


class NumPyroModel:
    """A NumPyro model with its arguments, to pass as the `model` of any function.

    The trace holds constrained values, as ``az.from_numpyro`` or a guide's ``sample_posterior``
    gives them. Subsampled plates are taken in full. Discrete sites that the trace lacks are summed
    out, as NUTS does. JAX's settings are left as they are.

    Parameters
    ----------
    model : callable
        The model that was sampled, with any ``reparam`` or ``condition`` handlers around it. If
        SVI learned ``param`` sites of the model, set them with ``numpyro.handlers.substitute``.
    args, kwargs
        What ``mcmc.run`` or ``svi.run`` passed on to the model.

    Examples
    --------
    >>> import numpy as np, numpyro, numpyro.distributions as dist, arviz_nksd as az_nksd
    >>> def model(count):
    ...     numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2))), obs=count)
    >>> prior = {"rate": np.random.default_rng(1).gamma(2, size=(2, 500))}
    >>> az_nksd.summary(prior, az_nksd.NumPyroModel(model, 7)).loc["pooled", "verdict"]
    'fail'
    """

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise NKSDError(
                f"NumPyroModel takes the model function, then its arguments; got a "
                f"{type(model).__name__}."
            )
        self.model = model
        self.args = args
        self.kwargs = kwargs


def recognises(model: Any) -> bool:
    """Tell whether `model` is a `NumPyroModel`."""
    return isinstance(model, NumPyroModel)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the model's sites in the trace, and compile its density."""
    if find_spec("numpyro") is None:
        raise NKSDError("NumPyroModel needs the numpyro package. Install arviz-nksd[numpyro].")
    from arviz_nksd.adapters.models.numpyro_model.binding import bind_numpyro

    return bind_numpyro(trace, model.model, model.args, model.kwargs, check_model)
