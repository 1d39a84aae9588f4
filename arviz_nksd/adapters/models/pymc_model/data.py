"""The data that a PyMC model's density depends on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from arviz_nksd.adapters.models.identity import ModelData
from arviz_nksd.adapters.models.pymc_model.variables import model_layout
from arviz_nksd.adapters.models.pymc_model.versions import graph_inputs


def data_in_density(model: pm.Model) -> Iterator[ModelData]:
    """Give the present values of the named data and the observations."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(graph_inputs([*model.basic_RVs, *model.potentials, *observed.values()]))
    constant = {name: variable for name, variable in model.named_vars.items() if variable in used}
    for group, variables in (("constant_data", constant), ("observed_data", observed)):
        for name, variable in variables.items():
            if (values := _value(variable)) is not None:
                yield ModelData(group, name, values, model_layout(model, name, values.shape))


def _value(variable: Any) -> Any:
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
