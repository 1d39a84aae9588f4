"""The elements whose R-hat and ESS are measured: read a few at a time, and labelled on demand."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.trace import Trace, positions
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats, compute
from arviz_nksd.values import Extreme

LOADED_VALUES = 2**23
"""This many values are loaded at once. More would take more memory."""
LEAST_RANGE = 1e-14
"""An element whose range is a smaller share of its size is a constant, but for rounding."""


class Batch(NamedTuple):
    """Some elements of one variable."""

    numbers: Ints
    draws: Floats
    """Shaped (chain, draw, element). It may be a view of the trace, with the trace's dtype."""


class _Part(NamedTuple):
    """The elements of one variable that were asked for."""

    variable: Variable
    array: xr.DataArray
    layout: Layout


class Elements:
    """The elements of some variables, numbered from zero through one variable after another."""

    def __init__(
        self,
        trace: Trace,
        arrays: Mapping[str, xr.DataArray],
        variables: Mapping[str, Variable],
        coords: Mapping[str, Any],
        shortest: int,
    ) -> None:
        self.trace = trace
        self._is_long_enough = trace.length >= shortest
        self._step = max(1, LOADED_VALUES // (len(trace.chains) * trace.length))
        self._parts = []
        for name, whole in arrays.items():
            dims = [dim for dim in coords if dim in whole.dims and dim not in trace.sample_dims]
            array = whole.isel({d: positions(whole.get_index(d), d, coords[d]) for d in dims})
            layout = Layout.of(array, trace.sample_dims)
            variable = variables.get(name, Variable(name, name, layout))
            self._parts.append(_Part(variable, array, layout))
        self._starts = np.cumsum([0, *(part.layout.size for part in self._parts)])
        self.count = int(self._starts[-1])
        self._first_unknown: int | None = None

    def batches(self) -> Iterator[Batch]:
        """Load the elements that are finite and vary, and note the first that is not finite."""
        for part, first in zip(self._parts, self._starts, strict=False):
            values = self.trace.values(part.array)
            for start in range(0, part.layout.size, self._step):
                [draws] = compute(values[:, :, start : start + self._step])
                numbers = first + start + np.arange(draws.shape[2])
                least = as_floats(draws.min(axis=(0, 1)))
                most = as_floats(draws.max(axis=(0, 1)))
                is_known = np.isfinite(least) & np.isfinite(most) & self._is_long_enough
                if self._first_unknown is None and not is_known.all():
                    self._first_unknown = int(numbers[~is_known][0])
                # Constants, such as the diagonal of a correlation matrix, have nothing to mix.
                with np.errstate(invalid="ignore"):
                    varies = most - least > LEAST_RANGE * np.maximum(abs(least), abs(most))
                is_usable = is_known & varies
                if is_usable.all():
                    yield Batch(numbers, draws)
                elif is_usable.any():
                    yield Batch(numbers[is_usable], draws[:, :, is_usable])

    def reload(self, numbers: Ints) -> Iterator[Batch]:
        """Load the elements with these ascending numbers again, in double precision."""
        owners = self.owners(numbers)
        for owner in np.unique(owners):
            values = self.trace.values(self._parts[owner].array)
            of_variable = numbers[owners == owner]
            for start in range(0, len(of_variable), self._step):
                chosen = of_variable[start : start + self._step]
                yield Batch(chosen, as_floats(values[:, :, chosen - self._starts[owner]]))

    def owners(self, numbers: Ints) -> Ints:
        """Give the position of each element's variable."""
        return np.searchsorted(self._starts, numbers, side="right") - 1

    def variable_name(self, number: int) -> str:
        """Name the variable that an element belongs to."""
        [owner] = self.owners(np.array([number]))
        return self._parts[int(owner)].variable.name

    def label(self, number: int) -> str:
        """Name an element."""
        [owner] = self.owners(np.array([number]))
        variable, _, layout = self._parts[int(owner)]
        return variable.own_label(layout, int(number - self._starts[owner]))

    def extreme(self, value: float = np.nan, number: int | None = None) -> Extreme:
        """Describe the worst element, if there is one, once all `batches` have been read."""
        unknown = None if self._first_unknown is None else self.label(self._first_unknown)
        if number is None:
            return Extreme(np.nan, "any variable", unknown)
        variables = (self.variable_name(number),)
        return Extreme(float(value), self.label(number), unknown, variables=variables)
