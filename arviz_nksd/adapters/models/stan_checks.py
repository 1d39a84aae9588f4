"""Whether a Stan program has the data that its sampler had, under either interface."""

import re
from collections.abc import Iterator, Mapping

from arviz_nksd.adapters.models.identity import ModelData, stored_density
from arviz_nksd.adapters.models.inspection import Inspection
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
TRANSFORMED_DATA = re.compile(r"\btransformed\s+data\s*\{(.*?)\bparameters\s*\{", re.DOTALL)


def recorded_data(data: Mapping[str, Floats], trace: Trace) -> Iterator[ModelData]:
    """Pair the program's data with the trace's record of them."""
    for group in ("observed_data", "constant_data"):
        for name in data.keys() & set(trace.groups.get(group, ())):
            yield ModelData(group, name, data[name], Layout.of(trace.groups[group][name], ()))


def require_same_random_data(binding: Binding, code: str, remedy: str) -> None:
    """Refuse a program that draws some of its data, unless the stored densities vouch for it."""
    block = TRANSFORMED_DATA.search(NOT_CODE.sub("", code))
    if not (call := block and re.search(r"\w+_rng\b", block[1])):
        return
    stored = stored_density(binding.trace)
    if stored is None or not Inspection(binding.model, binding.arrays).confirms_density(stored):
        raise NKSDError(
            f"The program calls {call[0]} in transformed data, so its density depends on the seed, "
            f"and the sampler's density could not be reproduced. {remedy} Or draw those numbers in "
            "Python, and pass them as data."
        )
