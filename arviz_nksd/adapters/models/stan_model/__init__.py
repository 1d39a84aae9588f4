"""PyStan models, through the module that PyStan compiled for them."""

import sys
from typing import Any

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.trace import Trace

DESCRIPTION = "a PyStan model"


def recognises(model: Any) -> bool:
    """Tell whether `model` is what ``stan.build`` returns."""
    return "stan.model" in sys.modules and isinstance(model, sys.modules["stan.model"].Model)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the program's parameters in the trace."""
    from arviz_nksd.adapters.models.stan_model.binding import bind_stan

    return bind_stan(trace, model, check_model)
