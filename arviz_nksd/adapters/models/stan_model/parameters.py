"""Which unconstrained coordinates belong to which parameter.

The compiled module does not say, so this is found by moving coordinates and watching the
parameters. A parameter can depend on earlier ones through its bounds, but never on later ones.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.positional import Shape
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable, describe_parameter
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

NUDGE = 1e-2
"""The relative size of a move. More could cross a dependent bound, and less be lost in rounding."""


def split(values: Any, shapes: Mapping[str, Shape]) -> dict[str, Floats]:
    """Cut Stan's column-major output, shaped (point, element), into the variables that it holds."""
    values, found = np.asarray(values), {}
    sizes = [math.prod(shape) for shape in shapes.values()]
    for (name, shape), size, stop in zip(shapes.items(), sizes, accumulate(sizes), strict=True):
        if size and stop <= values.shape[1]:
            found[name] = values[:, stop - size : stop].reshape(len(values), *shape, order="F")
    return found


def find_parameters(
    module: Any, data: Mapping[str, Any], layouts: Mapping[str, Layout], point: Floats
) -> list[StanVariable]:
    """Describe the parameters, given a valid `point` and the `layouts` of all variables."""
    shapes = {name: layout.shape for name, layout in layouts.items()}

    def constrain(position: Floats) -> dict[str, Floats]:
        values = split([module.write_array(data, position, False, False)], shapes)
        return {name: value[0] for name, value in values.items()}

    base = constrain(point)
    step = NUDGE * np.linspace(1, 2, len(point)) * (1 + abs(point))

    @cache
    def first_change(coordinate: int) -> tuple[int, int]:
        """Give the first parameter that a coordinate moves, and its first element that moves."""
        moved = constrain(point + step * (np.arange(len(point)) == coordinate))
        changes = (np.flatnonzero(moved[name] != base[name]) for name in base)
        return next(((i, int(c[0])) for i, c in enumerate(changes) if len(c)), (len(base), 0))

    starts = [
        bisect_left(range(len(point)), index, key=lambda k: first_change(k)[0])
        for index in range(len(base))
    ]
    nearby = point + step
    values = constrain(nearby)
    empty = {name: np.empty(shape) for name, shape in shapes.items() if 0 in shape}
    recovered = np.asarray(module.transform_inits(data, values | empty))
    parameters = []
    for name, start, stop in zip(base, starts, [*starts[1:], len(point)], strict=True):
        shape, positions = shapes[name], np.arange(start, stop)
        if not np.allclose(recovered[positions], nearby[positions], rtol=1e-4, atol=1e-4):
            raise NKSDError(
                f"The draws of {name!r} do not tell where the sampler was, as with a unit_vector, "
                "whose length Stan drops. Use CmdStan's diagnostic files, with from_cmdstan."
            )
        value_shape = shape if len(positions) == math.prod(shape) else (len(positions),)
        if len(value_shape) > 1 and min(shape[-2:]) > 1 and first_change(start + 1)[1] == shape[-1]:
            # Arrays are stored row by row, but the matrices in them column by column.
            positions = positions.reshape(-1, shape[-1], shape[-2]).transpose(0, 2, 1).ravel()
        both = nearby[positions], values[name].ravel()
        positions = positions.reshape(value_shape)
        parameters.append(describe_parameter(name, layouts[name], positions, *both))
    return parameters
