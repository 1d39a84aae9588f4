"""CmdStanPy's models, through the executable that CmdStan compiled for them."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a CmdStanModel wrapped in StanModel"


class StanModel:
    """A model of CmdStanPy's with its data, to pass as the `model` of any function.

    The draws may be a fit, with or without diagnostic files, or any trace that has the parameters
    block. Each round of evaluations starts the executable once, so the hunt for modes and the exact
    chains get fewer rounds than with other models, and say so if that stops them early.

    Parameters
    ----------
    model : cmdstanpy.CmdStanModel
        Compiled by CmdStan 2.33 or later.
    data : dict or path, optional
        What ``model.sample`` was given.

    Examples
    --------
    Given a ``CmdStanModel`` called `model`, and its `data`:

    >>> import arviz_nksd as az_nksd
    >>> fit = model.sample(data, chains=2, seed=1, show_progress=False)
    >>> az_nksd.summary(fit, az_nksd.StanModel(model, data)).index.tolist()
    ['chain[0]', 'chain[1]', 'pooled']
    """

    def __init__(
        self, model: Any, data: Mapping[str, Any] | str | os.PathLike[str] | None = None
    ) -> None:
        if not _is_cmdstan_model(model):
            raise NKSDError(
                f"StanModel takes a CmdStanModel, then its data; got a {type(model).__name__}. "
                "A PyStan model needs no wrapping."
            )
        if not isinstance(data, Mapping | str | os.PathLike | None):
            raise NKSDError(f"data must be a dict or a path; got a {type(data).__name__}.")
        self.model, self.data = model, data


def _is_cmdstan_model(model: Any) -> bool:
    return "cmdstanpy" in sys.modules and isinstance(model, sys.modules["cmdstanpy"].CmdStanModel)


def recognises(model: Any) -> bool:
    """Tell whether `model` is a `StanModel`, or what should have been wrapped in one."""
    return isinstance(model, StanModel) or _is_cmdstan_model(model)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the program's parameters in the trace."""
    if not isinstance(model, StanModel):
        raise NKSDError("A CmdStanModel lacks its data. Pass az_nksd.StanModel(model, data).")
    from arviz_nksd.adapters.models.cmdstan_model.binding import bind_cmdstan

    return bind_cmdstan(trace, model.model, model.data, check_model)
