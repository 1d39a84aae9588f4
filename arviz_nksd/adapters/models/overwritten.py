"""Traces whose record of the data was replaced after sampling, as predictions can do."""

from collections.abc import Callable, Iterable

from arviz_nksd.adapters.models.identity import ModelData, require_same_data, stored_density
from arviz_nksd.adapters.models.inspection import Inspection
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError


def bind_if_same_data(
    trace: Trace, data: Iterable[ModelData], bind: Callable[[], Binding]
) -> Binding:
    """Refuse a model with other data than the trace's, unless the stored densities vouch for it."""
    try:
        require_same_data(trace, data)
    except NKSDError as refusal:
        if stored_density(trace) is None:
            raise
        try:
            binding = bind()
            inspection = Inspection(binding.model, binding.arrays)
            if inspection.confirms_density(stored_density(binding.trace)):
                return binding
        except Exception as error:  # With the wrong data, a model may fail in any way.
            raise refusal from error
        raise
    return bind()
