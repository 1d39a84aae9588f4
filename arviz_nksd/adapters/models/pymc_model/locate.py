"""Finds a model's free variables in a trace."""

from typing import NamedTuple

import pymc as pm

from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.graphs import Shape, shape_function
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, model_layout
from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.adapters.traces.variable import Variable
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.types import Lazy


class StoredVariable(NamedTuple):
    """A free variable's draws, shaped (chain, draw, element) in the model's order."""

    variable: Variable
    values: Lazy
    shape: Shape
    """Of one draw of `values`."""
    unconstrained: bool
    """Whether the trace has only the unconstrained values."""
    spare: Lazy | None
    """The unconstrained values, if the trace has both."""


def locate(model: pm.Model, free: list[FreeVariable], trace: Trace) -> list[StoredVariable]:
    """Find every free variable, or name those that are missing."""
    with pytensor_lock:
        outputs = cached(model, "shapes", lambda: shape_function(model, free))()
    shapes = [tuple(map(int, shape)) for shape in outputs]
    beside = trace.beside(trace.name.replace("posterior", "unconstrained_posterior"))
    found, missing = [], []
    for variable, shape, value_shape in zip(free, shapes[::2], shapes[1::2], strict=True):
        name, value_name = variable.name, variable.value_name
        layout = model_layout(model, name, shape)
        if name in trace.data:  # Its labels are then those that the user knows.
            arranged = arrange(trace.data[name], layout, trace.sample_dims)
            layout = Layout.of(arranged, trace.sample_dims)
        described = Variable(name, value_name, layout.reshaped(value_name, value_shape))
        holders = [data for data in (trace.data, beside) if data and value_name in data]
        own = None
        if holders and variable.transform is not None and not variable.added:
            own = trace.values(holders[0][value_name], described.layout)
        if name in trace.data:
            found.append(
                StoredVariable(described, trace.values(arranged, layout), shape, False, own)
            )
        elif own is not None:
            found.append(StoredVariable(described, own, value_shape, True, None))
        else:
            missing.append(repr(name))
    if missing:
        raise NKSDError(
            f"The trace's {trace.name} lacks the model's free variable {', '.join(missing)}. "
            "The score needs every free variable, so leave none out of pm.sample's var_names. If "
            "it was added after sampling, as gp.conditional does, use the model from before."
        )
    return found
