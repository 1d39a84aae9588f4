"""What pymc-marketing records of a model in the attributes of its trace."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from arviz_nksd.adapters.traces.trace import Trace

MARK = "pymc_marketing_version"
"""An attribute that pymc-marketing gives a posterior."""
WITH_X_AND_Y = ("MMM", "PIE Model", "Multivariate Interrupted Time Series")
"""How the types of those models start whose ``fit`` must be given its data again."""


class MarketingModel(NamedTuple):
    """What advice needs to know of a model of pymc-marketing."""

    inputs: str
    """The first arguments of its ``fit``, as code."""
    priors: Mapping[str, Any]
    """Its ``model_config``, with each prior as a dict. It is empty if that was not recorded."""

    @classmethod
    def described_by(cls, attrs: Mapping[str, Any]) -> "MarketingModel":
        """Read the attributes that the library gives a whole trace."""
        kind = str(attrs.get("model_type", "MMM"))
        try:
            priors = dict(json.loads(attrs["model_config"]))
        except (KeyError, TypeError, ValueError):
            priors = {}
        return cls("X, y" if kind.startswith(WITH_X_AND_Y) else "", priors)


def marketing_model(trace: Trace) -> MarketingModel | None:
    """Describe the model behind a trace, if it is one of pymc-marketing."""
    if MARK not in trace.data.attrs and MARK not in trace.attrs:
        return None
    return MarketingModel.described_by(trace.attrs)
