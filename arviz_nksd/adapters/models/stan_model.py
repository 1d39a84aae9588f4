"""PyStan models, through the module that PyStan compiled for them.

Stan sets up its memory for gradients only in the thread that loads the module, and a call from
another thread crashes the process. So one thread loads a copy of its own, and makes every call.
"""

import math
import os
import re
import shutil
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from arviz_nksd.adapters.models import stan_shared
from arviz_nksd.adapters.models.guarded import GuardedModel
from arviz_nksd.adapters.models.interface import Binding, Unconstrained
from arviz_nksd.adapters.models.positional import Shape, known_layouts, lacks, trace_layout
from arviz_nksd.adapters.models.stan_shared import StanOrderModel, as_draws
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable, describe_parameter
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a PyStan model"
TRIAL_DRAWS = 16
"""The draws of each chain among which a valid one is sought. More would slow a lazy trace."""


@dataclass(frozen=True)
class Program:
    """A compiled program with its data. Stan's domain errors and rejections are ValueErrors."""

    name: str
    data: Mapping[str, Any]
    shapes: Mapping[str, Shape]
    """The shapes of all variables, from the parameters to the generated quantities."""

    def unconstrain(self, module: Any, draw: Mapping[str, Floats]) -> Floats:
        """Give Stan's unconstrained vector, or raise its error."""
        empty = {name: np.empty(shape) for name, shape in self.shapes.items() if 0 in shape}
        return np.asarray(module.transform_inits(self.data, {**empty, **draw}))


def recognises(model: Any) -> bool:
    """Tell whether `model` is what ``stan.build`` returns."""
    return "stan.model" in sys.modules and isinstance(model, sys.modules["stan.model"].Model)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the program's parameters in the trace."""
    # The module converts the data at every call, which is faster from arrays than from lists.
    data = {name: np.array(values) for name, values in model.data.items()}
    shapes = {name: tuple(dims) for name, dims in zip(model.param_names, model.dims, strict=True)}
    program = Program(model.model_name, data, shapes)
    if check_model:
        stan_shared.require_recorded_data(trace, data)
    point, written = _valid_point(program, trace)
    known = known_layouts(trace, shapes)
    parameters = with_module(program.name, lambda m: find_parameters(m, data, known, point))
    layouts = {name: known[name] for name in split([written], shapes)}
    arrays = [trace.values(trace.data[v.name], layouts[v.name]) for v, _ in parameters]
    binding = Binding(PyStanModel(program, parameters, layouts), trace, arrays)
    if check_model:
        remedy = "PyStan evaluates it with seed 1, so build with random_seed=1."
        stan_shared.require_same_random_data(binding, model.program_code, remedy)
    return binding


def _valid_point(program: Program, trace: Trace) -> tuple[Floats, list[float]]:
    """Unconstrain some draw, and give its parameters and transformed parameters too."""
    layouts = {}
    for name, shape in program.shapes.items():
        if name in trace.data and 0 not in shape:
            with suppress(NKSDError):  # Only a parameter needs to fit, and Stan asks for those.
                layouts[name] = trace_layout(trace, name, shape)
    # Given no variable at all, Stan still says which one it lacks.
    draws = stan_shared.spread_draws(trace, layouts, TRIAL_DRAWS) or [{}]

    def search(module: Any) -> tuple[Floats, list[float]]:
        cause = "they are on a bound, or not finite"
        for draw in draws:
            try:
                point = program.unconstrain(module, draw)
                if np.isfinite(point).all():
                    return point, module.write_array(program.data, point, True, False)
            except ValueError as error:
                cause = str(error)
            except RuntimeError as error:
                raise _not_found(program, trace, error) from error
        raise NKSDError(f"None of the draws that were tried fits the Stan program: {cause}.")

    return with_module(program.name, search)


def _not_found(program: Program, trace: Trace, error: RuntimeError) -> NKSDError:
    """Word Stan's complaint about a parameter that it was not given."""
    match = re.search(r"variable name=(\w+)", str(error))
    if match is None or match[1] not in program.shapes:
        return NKSDError(f"Stan cannot read the draws: {error}")
    name = match[1]
    if name in trace.data:
        trace_layout(trace, name, program.shapes[name])  # Raises, and names the shapes.
    return lacks(trace, [name], "The score needs all of the parameters block.")


NUDGE = 1e-2
"""The relative size of a move. More could cross a dependent bound, and less be lost in rounding."""


def split(values: Any, shapes: Mapping[str, Shape]) -> dict[str, Floats]:
    """Cut Stan's column-major output, shaped (point, element), into the variables that it holds."""
    table = np.asarray(values)
    variables = {}
    sizes = [math.prod(shape) for shape in shapes.values()]
    for (name, shape), size, stop in zip(shapes.items(), sizes, accumulate(sizes), strict=True):
        if size and stop <= table.shape[1]:
            variables[name] = table[:, stop - size : stop].reshape(len(table), *shape, order="F")
    return variables


class FirstChange(NamedTuple):
    """The first parameter that a coordinate moves, and the first of its elements that moves."""

    parameter: int
    element: int


def find_parameters(
    module: Any, data: Mapping[str, Any], layouts: Mapping[str, Layout], point: Floats
) -> list[StanVariable]:
    """Describe the parameters, given a valid `point` and the `layouts` of all variables.

    The compiled module does not say which unconstrained coordinates belong to which parameter, so
    this is found by moving coordinates and watching the parameters. A parameter can depend on
    earlier ones through its bounds, but never on later ones.
    """
    shapes = {name: layout.shape for name, layout in layouts.items()}

    def constrain(position: Floats) -> dict[str, Floats]:
        values = split([module.write_array(data, position, False, False)], shapes)
        return {name: value[0] for name, value in values.items()}

    base = constrain(point)
    step = NUDGE * np.linspace(1, 2, len(point)) * (1 + abs(point))

    @cache
    def first_change(coordinate: int) -> FirstChange:
        moved = constrain(point + step * (np.arange(len(point)) == coordinate))
        for parameter, name in enumerate(base):
            changed = np.flatnonzero(moved[name] != base[name])
            if len(changed):
                return FirstChange(parameter, int(changed[0]))
        return FirstChange(len(base), 0)

    starts = [
        bisect_left(range(len(point)), index, key=lambda k: first_change(k).parameter)
        for index in range(len(base))
    ]
    nearby = point + step
    values = constrain(nearby)
    empty = {name: np.empty(shape) for name, shape in shapes.items() if 0 in shape}
    recovered = np.asarray(module.transform_inits(data, values | empty))
    parameters = []
    for name, start, stop in zip(base, starts, [*starts[1:], len(point)], strict=True):
        shape = shapes[name]
        positions = np.arange(start, stop)
        if not np.allclose(recovered[positions], nearby[positions], rtol=1e-4, atol=1e-4):
            raise NKSDError(
                f"The draws of {name!r} do not tell where the sampler was, as with a unit_vector, "
                "whose length Stan drops. Use CmdStan's diagnostic files, with from_cmdstan."
            )
        value_shape = shape if len(positions) == math.prod(shape) else (len(positions),)
        has_two_orders = len(value_shape) > 1 and min(shape[-2:]) > 1
        # Arrays are stored row by row, but the matrices in them column by column. So in a matrix
        # the second coordinate moves the first element of the second row.
        if has_two_orders and first_change(start + 1).element == shape[-1]:
            positions = positions.reshape(-1, shape[-1], shape[-2]).transpose(0, 2, 1).ravel()
        columns = positions.reshape(value_shape)
        constrained = values[name].ravel()
        parameters.append(
            describe_parameter(name, layouts[name], columns, nearby[positions], constrained)
        )
    return parameters


class PyStanModel(StanOrderModel, GuardedModel):
    """A Stan program that is called through its compiled module, one point at a time."""

    subject = "the Stan program"
    library = "PyStan"
    can_round_trip = True

    def __init__(
        self, program: Program, parameters: list[StanVariable], layouts: Mapping[str, Layout]
    ) -> None:
        super().__init__(parameters, layouts)
        self._program = program

    def compute(self, points: Floats) -> Evaluation:
        """Call the program on each point. A rejection is zero density, as for Stan's samplers."""
        data = self._program.data
        log_density = np.full(len(points), -np.inf)
        gradient = np.zeros(points.shape)

        def work(module: Any) -> None:
            for row, point in enumerate(points[:, self._to_stan].tolist()):
                with suppress(ValueError):
                    gradient[row] = module.log_prob_grad(data, point, True)
                    log_density[row] = module.log_prob(data, point, True)

        with_module(self._program.name, work)
        return Evaluation(log_density, gradient[:, self._from_stan])

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Apply Stan's transforms."""
        draws = as_draws(arrays, self._parameter_layouts)
        present = np.all([np.isfinite(array).all(axis=1) for array in arrays], axis=0)
        points = np.full((len(present), self.width), np.nan)
        status = np.zeros(len(present), dtype=np.int8)

        def work(module: Any) -> None:
            for row in np.flatnonzero(present):
                try:
                    points[row] = self._program.unconstrain(module, draws[row])
                except ValueError:
                    status[row] = Status.OUTSIDE_SUPPORT

        with_module(self._program.name, work)
        status[present & (status == Status.OK) & ~np.isfinite(points).all(axis=1)] = Status.ON_BOUND
        return Unconstrained(points[:, self._from_stan], status)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the parameters and the transformed parameters; NaN where Stan rejects them."""
        width = sum(layout.size for layout in self.layouts.values())
        values = np.full((len(points), width), np.nan)

        def work(module: Any) -> None:
            for row, point in enumerate(points[:, self._to_stan].tolist()):
                with suppress(ValueError, IndexError, RuntimeError):
                    values[row] = module.write_array(self._program.data, point, True, False)

        with_module(self._program.name, work)
        return split(values, self._program.shapes)


Result = TypeVar("Result")


def with_module(model_name: str, work: Callable[[Any], Result]) -> Result:
    """Give `work` the program's module, in the thread that may use it."""
    process = os.getpid()  # A forked process inherits the caches, but not the thread.
    return _thread(process).submit(lambda: work(_module(process, model_name))).result()


@cache
def _thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="arviz_nksd_stan")


@cache
def _module(process: int, model_name: str) -> Any:
    from httpstan.cache import model_directory

    folder = model_directory(model_name)
    built = [path for path in folder.glob("*") if path.suffix in EXTENSION_SUFFIXES]
    if not built:
        raise NKSDError(f"The compiled Stan model is not in {folder}. Build it with stan.build.")
    # Under PyStan's own name, its next import would overwrite the copy's functions.
    name = f"arviz_nksd_{folder.name}.stan_services"
    with tempfile.TemporaryDirectory() as scratch:
        spec: Any = spec_from_file_location(name, shutil.copy(built[0], scratch))
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
