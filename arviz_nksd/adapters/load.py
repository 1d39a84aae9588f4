"""From a user's arguments to a `Scored` object."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from arviz_nksd.adapters.scored import Scored
from arviz_nksd.adapters.stored import has_scores, read_scores
from arviz_nksd.adapters.trace import Trace, open_trace
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.types import Seed


@dataclass(frozen=True)
class Request:
    """The options that all functions on traces share, with their defaults."""

    var_names: str | Sequence[str] | None = None
    filter_vars: Literal["like", "regex"] | None = None
    coords: Mapping[str, Any] | None = None
    group: str = "posterior"
    sample_dims: str | Sequence[str] | None = None
    check_model: bool = True
    random_seed: Seed = 0
    progressbar: bool = True

    def open(self, idata: Any) -> Trace:
        """Find the draws that were asked for."""
        if not isinstance(self.coords, Mapping | None):
            raise NKSDError(f"coords must map dimension names to labels; got {self.coords!r}.")
        return open_trace(idata, self.group, self.sample_dims, self.coords or {})

    def load(self, idata: Any, model: Any) -> Scored:
        """Score the draws, and select the coordinates that were asked for."""
        scored = self.score(self.open(idata), model)
        return scored.select(self.var_names, self.filter_vars, self.coords or {})

    def score(self, trace: Trace, model: Any) -> Scored:
        """Take scores from `model`, else from the trace, else from the enclosing model."""
        if model is None and has_scores(trace):
            return read_scores(trace, self.progressbar)
        if "pymc" not in sys.modules:  # Then nothing can be, or be inside, a PyMC model.
            raise no_model(model)
        from arviz_nksd.adapters.pymc_model.scores import model_scores

        scored = model_scores(trace, model, self.check_model, self.progressbar)
        if scored is None:
            raise no_model(model)
        return scored


def no_model(model: Any) -> NKSDError:
    """Explain that there is nothing to take scores from."""
    if model is not None:
        return NKSDError(
            f"model must be a PyMC or Bambi model; got {type(model).__name__}. Every other option "
            "is passed by keyword, as in size=50."
        )
    return NKSDError(
        "A model is needed, and none was given. Pass it (--model on the command line), or use a "
        "trace with stored scores from add_scores or from_arrays."
    )
