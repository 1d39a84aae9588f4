"""The data of a PyMC model, and a copy of the model with those that a trace recorded."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from arviz_nksd.adapters.models.identity import ModelData, same_values
from arviz_nksd.adapters.models.pymc_model.cache import last_result, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.reparametrize import copy_of, restore_settings
from arviz_nksd.adapters.models.pymc_model.variables import model_layout
from arviz_nksd.adapters.models.pymc_model.versions import graph_inputs
from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats

CONSTANT = "constant_data"
OBSERVED = "observed_data"
"""The two groups in which PyMC records a model's data."""


def data_in_density(model: pm.Model) -> Iterator[ModelData]:
    """Give the present values of the named data and the observations."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(graph_inputs([*model.basic_RVs, *model.potentials, *observed.values()]))
    constant = {name: variable for name, variable in model.named_vars.items() if variable in used}
    for group, variables in ((CONSTANT, constant), (OBSERVED, observed)):
        for name, variable in variables.items():
            values = _value(variable)
            if values is not None:
                yield ModelData(group, name, values, model_layout(model, name, values.shape))


def _value(variable: Any) -> Floats | None:
    """Give the array that a variable of data holds; None if it is random, or not an array."""
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
    elif isinstance(variable, Constant):
        value = variable.data
    else:
        try:  # As PyMC records observations, which may be cast or computed from the data.
            value = extract_obs_data(variable)
        except TypeError:
            return None
    return value if isinstance(value, np.ndarray) else None


def with_data_of(trace: Trace, model: pm.Model) -> pm.Model:
    """Copy a model, and undo in the copy what ``pm.set_data`` may have done since sampling.

    A copy never gets other data, since results may still hold it. The latest one is kept, with
    what was compiled for it.
    """
    constant = _recorded(trace, CONSTANT, _settable(model))
    observed = _recorded(trace, OBSERVED, [rv.name for rv in model.observed_RVs])
    sampled = _recorded(trace, trace.name, [rv.name for rv in model.free_RVs])
    labels: dict[str, pd.Index] = {}
    for array in (*constant.values(), *observed.values(), *sampled.values()):
        for dim in map(str, array.dims):
            if dim in model.dim_lengths:
                labels.setdefault(dim, array.get_index(dim))

    inputs: list[Any] = [repr([*model.named_vars, *constant, *observed])]
    inputs += [repr((dim, index.tolist())) for dim, index in labels.items()]
    inputs += [array.to_numpy() for array in (*constant.values(), *observed.values())]
    inputs += [_value(data) for name, data in _settable(model).items() if name not in constant]
    with pytensor_lock:
        build = partial(_copy_with, model, labels, constant, observed)
        return last_result(model, "sampled data", inputs, build)


def _settable(model: pm.Model) -> dict[str, Any]:
    """Give the data that ``pm.set_data`` can change. A copy of the model has its own of these."""
    named = model.named_vars.items()
    return {name: data for name, data in named if isinstance(data, SharedVariable)}


def _recorded(trace: Trace, group: str, names: Collection[str]) -> dict[str, xr.DataArray]:
    data = trace.groups.get(group, xr.Dataset())
    return {name: data[name] for name in names if name in data}


def _copy_with(
    model: pm.Model,
    labels: Mapping[str, pd.Index],
    constant: Mapping[str, xr.DataArray],
    observed: Mapping[str, xr.DataArray],
) -> pm.Model:
    new = copy_of(model)
    restore_settings(model, new)
    names = [rv.name for rv in model.free_RVs]
    new.free_RVs.sort(key=lambda rv: names.index(rv.name))  # Seeded results depend on the order.
    for dim, index in labels.items():
        if isinstance(new.dim_lengths[dim], SharedVariable):
            new.set_dim(dim, len(index), None if new.coords[dim] is None else list(index))
    for name, array in constant.items():
        new.named_vars[name].set_value(_as_declared(new, name, array))
    unrecorded = [data for name, data in _settable(new).items() if name not in constant]
    for name, array in observed.items():
        _observe(new, new.named_vars[name], _as_declared(new, name, array), unrecorded)
    return new


def _as_declared(model: pm.Model, name: str, array: xr.DataArray) -> Floats:
    """Give a recorded array the axes, the order and the type of the model's variable."""
    variable = model.named_vars[name]
    if variable.ndim == 0:  # Some converters give a scalar an axis.
        return np.array(array.to_numpy(), dtype=variable.dtype).reshape(())
    stored = Layout.of(array, ()).dims
    declared = model.named_vars_to_dims.get(name) or stored
    dims = declared if set(declared) == set(stored) else stored
    layout = model_layout(model, name, tuple(array.sizes[dim] for dim in dims))
    return np.array(arrange(array, layout, ()).to_numpy(), dtype=variable.dtype)


def _observe(model: pm.Model, rv: Any, recorded: Floats, unrecorded: Collection[Any]) -> None:
    """Give a variable the recorded observations, if its own come from data that can change.

    PyMC may record only the observations, and not the data from which they are computed.
    """
    observations = model.rvs_to_values[rv]
    present = _value(observations)
    sources = [data for data in graph_inputs([observations]) if data in unrecorded]
    if present is None or not sources or same_values(present, recorded):
        return
    alike = [data for data in sources if data.get_value(borrow=True).shape == present.shape]
    if len(alike) == 1:
        alike[0].set_value(recorded.astype(alike[0].dtype))
        if same_values(np.asarray(_value(observations)), recorded):
            return
    for data in alike:  # Their values are lost, but their shape may set that of the variable.
        unknown = np.nan if np.dtype(data.dtype).kind == "f" else 0
        data.set_value(np.full(recorded.shape, unknown, dtype=data.dtype))
    fixed = observations.type.filter_variable(pt.constant(recorded.astype(observations.dtype)))
    model.values_to_rvs.pop(observations, None)
    model.values_to_rvs[fixed] = rv
    model.rvs_to_values[rv] = fixed
