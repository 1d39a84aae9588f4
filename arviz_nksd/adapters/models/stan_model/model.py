"""A PyStan model behind the interface that all models share.

Stan sets up its memory for gradients only in the thread that loads the module, and a call from
another thread crashes the process. So one thread loads a copy of its own, and makes every call.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any, TypeVar

import numpy as np
from httpstan.cache import model_directory

from arviz_nksd.adapters.models.guarded import GuardedModel
from arviz_nksd.adapters.models.interface import Unconstrained
from arviz_nksd.adapters.models.positional import Shape
from arviz_nksd.adapters.models.stan_model.parameters import split
from arviz_nksd.adapters.models.stan_shared import StanOrderModel, as_draws
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


@dataclass(frozen=True)
class Program:
    """A compiled program with its data. Stan's domain errors and rejections are ValueErrors."""

    name: str
    data: Mapping[str, Any]
    shapes: Mapping[str, Shape]
    """The shapes of all variables, from the parameters to the generated quantities."""

    def unconstrain(self, module: Any, draw: Mapping[str, Floats]) -> Floats:
        """Give Stan's unconstrained vector, or raise its error."""
        values: dict[str, Floats] = {
            name: np.empty(shape) for name, shape in self.shapes.items() if 0 in shape
        }
        return np.asarray(module.transform_inits(self.data, {**values, **draw}))


class PyStanModel(StanOrderModel, GuardedModel):
    """A Stan program that is called through its compiled module, one point at a time."""

    subject, library = "the Stan program", "PyStan"
    can_round_trip = True

    def __init__(
        self, program: Program, parameters: list[StanVariable], layouts: Mapping[str, Layout]
    ) -> None:
        super().__init__(parameters, layouts)
        self._program = program

    def compute(self, points: Floats) -> Evaluation:
        """Call the program on each point. A rejection is zero density, as for Stan's samplers."""
        data = self._program.data
        log_density, gradient = np.full(len(points), -np.inf), np.zeros(points.shape)

        def work(module: Any) -> None:
            for row, point in enumerate(points[:, self._to_stan].tolist()):
                try:
                    gradient[row] = module.log_prob_grad(data, point, True)
                    log_density[row] = module.log_prob(data, point, True)
                except ValueError:
                    continue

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
                try:
                    values[row] = module.write_array(self._program.data, point, True, False)
                except (ValueError, IndexError, RuntimeError):
                    continue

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
