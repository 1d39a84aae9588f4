"""Joins a PyStan model to a trace."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.positional import known_layouts, lacks, trace_layout
from arviz_nksd.adapters.models.stan_model.model import Program, PyStanModel, with_module
from arviz_nksd.adapters.models.stan_model.parameters import find_parameters, split
from arviz_nksd.adapters.models.stan_shared import (
    require_recorded_data,
    require_same_random_data,
    spread_draws,
)
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

TRIAL_DRAWS = 16
"""The draws of each chain among which a valid one is sought. More would slow a lazy trace."""


def bind_stan(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Bind what ``stan.build`` returns."""
    # The module converts the data at every call, which is faster from arrays than from lists.
    data = {name: np.array(values) for name, values in model.data.items()}
    shapes = {name: tuple(dims) for name, dims in zip(model.param_names, model.dims, strict=True)}
    program = Program(model.model_name, data, shapes)
    if check_model:
        require_recorded_data(trace, data)
    point, written = _valid_point(program, trace)
    known = known_layouts(trace, shapes)
    parameters = with_module(program.name, lambda m: find_parameters(m, data, known, point))
    layouts = {name: known[name] for name in split([written], shapes)}
    arrays = [trace.values(trace.data[v.name], layouts[v.name]) for v, _ in parameters]
    binding = Binding(PyStanModel(program, parameters, layouts), trace, arrays)
    if check_model:
        remedy = "PyStan evaluates it with seed 1, so build with random_seed=1."
        require_same_random_data(binding, model.program_code, remedy)
    return binding


def _valid_point(program: Program, trace: Trace) -> tuple[Floats, list[float]]:
    """Unconstrain some draw, and give its parameters and transformed parameters too."""
    layouts = {}
    for name, shape in program.shapes.items():
        if name in trace.data and 0 not in shape:
            with suppress(NKSDError):  # Only a parameter needs to fit, and Stan asks for those.
                layouts[name] = trace_layout(trace, name, shape)
    # Given no variable at all, Stan still says which one it lacks.
    draws = spread_draws(trace, layouts, TRIAL_DRAWS) or [{}]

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
    found = re.search(r"variable name=(\w+)", str(error))
    if found is None or found[1] not in program.shapes:
        return NKSDError(f"Stan cannot read the draws: {error}")
    if found[1] in trace.data:
        trace_layout(trace, found[1], program.shapes[found[1]])  # Raises, and names the shapes.
    return lacks(trace, [found[1]], "The score needs all of the parameters block.")
