"""What PyStan's and CmdStan's models share: the order of their points, and the checks of data."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.identity import ModelData, require_same_data, stored_density
from arviz_nksd.adapters.models.inspection import Inspection
from arviz_nksd.adapters.models.interface import Binding, Model
from arviz_nksd.adapters.rounding import restore_sums
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable, numpy_order
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, compute
from arviz_nksd.runtime.errors import NKSDError

NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
TRANSFORMED_DATA = re.compile(r"\btransformed\s+data\s*\{(.*?)\bparameters\s*\{", re.DOTALL)


Draw = dict[str, Floats]
"""One draw of some variables, each in its own shape."""


class StanOrderModel(Model):
    """A Stan program. Its points are in NumPy's order, and are rearranged for each call."""

    def __init__(self, parameters: Sequence[StanVariable], layouts: Mapping[str, Layout]) -> None:
        self.variables = tuple(variable for variable, columns in parameters if len(columns))
        self.fixed = {}
        self.layouts = layouts
        self._parameter_layouts = {v.name: layouts[v.name] for v, _ in parameters}
        self._from_stan = numpy_order(parameters)
        self._to_stan = np.argsort(self._from_stan)


def as_draws(arrays: Sequence[Floats], layouts: Mapping[str, Layout]) -> list[Draw]:
    """Turn an array for each of the `layouts`, shaped (..., element), into draws for Stan."""
    shaped = [
        restore_sums(array.astype(float).reshape(math.prod(array.shape[:-1]), *layout.shape))
        for array, layout in zip(arrays, layouts.values(), strict=True)
    ]
    return [dict(zip(layouts, draw, strict=True)) for draw in zip(*shaped, strict=True)]


def spread_draws(
    trace: Trace, layouts: Mapping[str, Layout], count: int, chains: slice = slice(None)
) -> list[Draw]:
    """Load `count` evenly spread draws of each of the `chains`."""
    draws = np.unique(np.linspace(0, trace.length - 1, count).astype(int))
    arrays = [trace.values(trace.data[name], layouts[name])[chains, draws] for name in layouts]
    return as_draws(compute(*arrays), layouts)


def require_recorded_data(trace: Trace, data: Mapping[str, Any]) -> None:
    """Refuse a program whose data differ from the trace's record of them."""
    recorded = (
        ModelData(group, name, np.asarray(data[name]), Layout.of(trace.groups[group][name], ()))
        for group in ("observed_data", "constant_data")
        for name in data.keys() & set(trace.groups.get(group, ()))
    )
    require_same_data(trace, recorded)


def require_same_random_data(binding: Binding, code: str, remedy: str) -> None:
    """Refuse a program that draws some of its data, unless the stored densities vouch for it."""
    block = TRANSFORMED_DATA.search(NOT_CODE.sub("", code))
    call = re.search(r"\w+_rng\b", block[1]) if block else None
    if call is None:
        return
    stored = stored_density(binding.trace)
    if stored is None or not Inspection(binding.model, binding.arrays).confirms_density(stored):
        raise NKSDError(
            f"The program calls {call[0]} in transformed data, so its density depends on the seed, "
            f"and the sampler's density could not be reproduced. {remedy} Or draw those numbers in "
            "Python, and pass them as data."
        )
