"""Joins a PyStan model to a trace."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.identity import require_same_data
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.positional import known_layouts, lacks, trace_layout
from arviz_nksd.adapters.models.stan_checks import recorded_data, require_same_random_data
from arviz_nksd.adapters.models.stan_model.model import Program, PyStanModel, with_module
from arviz_nksd.adapters.models.stan_model.parameters import find_parameters, split
from arviz_nksd.adapters.rounding import restore_sums
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, compute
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
        require_same_data(trace, recorded_data(data, trace))
    point, written = _valid_point(program, trace)
    parameters = with_module(program.name, lambda m: find_parameters(m, data, shapes, point))
    layouts = known_layouts(trace, {name: shapes[name] for name in split([written], shapes)})
    arrays = [trace.values(trace.data[p.name], layouts[p.name]) for p in parameters]
    binding = Binding(PyStanModel(program, parameters, layouts), trace, arrays)
    if check_model:
        remedy = "PyStan evaluates it with seed 1, so build with random_seed=1."
        require_same_random_data(binding, model.program_code, remedy)
    return binding


def _valid_point(program: Program, trace: Trace) -> tuple[Floats, list[float]]:
    """Unconstrain some draw, and give its parameters and transformed parameters too."""
    draws = np.unique(np.linspace(0, trace.length - 1, TRIAL_DRAWS).astype(int))
    arrays = {}
    for name, shape in program.shapes.items():
        if name in trace.data and 0 not in shape:
            with suppress(NKSDError):  # Only a parameter needs to fit, and Stan asks for those.
                layout = trace_layout(trace, name, shape)
                arrays[name] = trace.values(trace.data[name], layout)[:, draws]
    arrays = {
        name: restore_sums(values.astype(float).reshape(-1, *program.shapes[name]))
        for name, values in zip(arrays, compute(*arrays.values()), strict=True)
    }

    def search(module: Any) -> tuple[Floats, list[float]]:
        cause = "they are on a bound, or not finite"
        for place in range(len(trace.chains) * len(draws)):
            draw = {name: values[place] for name, values in arrays.items()}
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
