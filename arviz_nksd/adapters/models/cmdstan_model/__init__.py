"""CmdStanPy's models, through the executable that CmdStan compiled for them."""

import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from arviz_nksd.adapters.models import stan_shared
from arviz_nksd.adapters.models.cmdstan_model.executable import Executable, LabelledColumns, Starts
from arviz_nksd.adapters.models.cmdstan_model.model import ExecutableModel, recognise
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.positional import lacks, trace_layout
from arviz_nksd.adapters.traces import stan_columns
from arviz_nksd.adapters.traces.cmdstan import SAMPLING_TIME, SEED
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable, gather_columns
from arviz_nksd.adapters.traces.stan_fit import how_to_save
from arviz_nksd.adapters.traces.stored import has_scores, read_scores
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, Lazy, as_floats, divide_up
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a CmdStanModel wrapped in StanModel"
TRIAL_DRAWS = 32
"""The draws from which the parameters' order and transforms are learnt. Each costs a few files."""
DEFAULT_SEED = 1
"""The seed for a program's transformed data, if the trace does not record the sampler's."""
FEWEST_ROUNDS = 40
ROUNDS_A_SECOND = 10
"""Each kind of move gets `ROUNDS_A_SECOND` for each second that the slowest chain took. A round
takes 10 to 30 ms, and in fewer than `FEWEST_ROUNDS` hardly any climb would end."""


class StanModel:
    """A model of CmdStanPy's with its data, to pass as the `model` of any function.

    The draws may be a fit, with or without diagnostic files, or any trace that has the parameters
    block. Each round of evaluations starts the executable once, so the hunt for modes and the exact
    chains get fewer rounds than with other models, and say so if that stops them early.

    Parameters
    ----------
    model : cmdstanpy.CmdStanModel
        Compiled by CmdStan 2.33 or later.
    data : dict or path, optional
        What ``model.sample`` was given.

    Examples
    --------
    Given a ``CmdStanModel`` called `model`, and its `data`:

    >>> import arviz_nksd as az_nksd
    >>> fit = model.sample(data, chains=2, seed=1, show_progress=False)
    >>> az_nksd.summary(fit, az_nksd.StanModel(model, data)).index.tolist()
    ['chain[0]', 'chain[1]', 'pooled']
    """

    def __init__(
        self, model: Any, data: Mapping[str, Any] | str | os.PathLike[str] | None = None
    ) -> None:
        if not _is_cmdstan_model(model):
            raise NKSDError(
                f"StanModel takes a CmdStanModel, then its data; got a {type(model).__name__}. "
                "A PyStan model needs no wrapping."
            )
        if not isinstance(data, Mapping | str | os.PathLike | None):
            raise NKSDError(f"data must be a dict or a path; got a {type(data).__name__}.")
        self.model = model
        self.data = data


def _is_cmdstan_model(model: Any) -> bool:
    return "cmdstanpy" in sys.modules and isinstance(model, sys.modules["cmdstanpy"].CmdStanModel)


def recognises(model: Any) -> bool:
    """Tell whether `model` is a `StanModel`, or what should have been wrapped in one."""
    return isinstance(model, StanModel) or _is_cmdstan_model(model)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Find the program's parameters in the trace."""
    if not isinstance(model, StanModel):
        raise NKSDError("A CmdStanModel lacks its data. Pass az_nksd.StanModel(model, data).")
    program = model.model
    if check_model and isinstance(model.data, Mapping):
        stan_shared.require_recorded_data(trace, model.data)
    recorded_seed = str(trace.data.attrs.get(SEED, ""))
    seed = int(recorded_seed) if recorded_seed.isdecimal() else DEFAULT_SEED
    executable = Executable(os.path.abspath(program.exe_file), *_data_file(model.data), seed)
    starts = _trial_draws(executable, trace)
    points = starts.unconstrained.values
    named = gather_columns(starts.unconstrained.labels, "Stan")
    columns = gather_columns(starts.constrained.labels, "Stan")
    layouts = _layouts(trace, {name: columns[name].shape for name in named})
    constrained = {name: starts.constrained.values[:, columns[name]] for name in named}
    variables = stan_columns.pair_variables(named, points, constrained, layouts)
    executable = _with_packing(executable, points, starts.gradient)

    spheres = [name for name in named if _is_unit_vector(constrained[name], named[name].shape)]
    transforms = {}
    for (name, _, _), where in variables:
        if name in spheres:
            continue
        transform = recognise(points[:, where], constrained[name].reshape(len(points), -1))
        if transform is not None:
            transforms[name] = transform
    sampled = _stored_points(trace, executable, variables)
    if spheres and sampled is None:
        raise NKSDError(
            f"The draws of {spheres[0]!r} do not tell where the sampler was, since Stan drops the "
            f"length of a unit_vector. {how_to_save()}"
        )
    stored = [trace.values(trace.data[name], layouts[name]) for name in named]
    unknown = [name for name in named if name not in transforms]
    seconds = float(trace.data.attrs.get(SAMPLING_TIME, 0))
    rounds = max(FEWEST_ROUNDS, ROUNDS_A_SECOND * seconds)
    bound = ExecutableModel(executable, variables, layouts, transforms, sampled is not None, rounds)
    caveats = {"not constrained": unknown} if unknown else {}
    binding = Binding(bound, trace, stored if sampled is None else [sampled], caveats=caveats)
    if check_model and program.stan_file and not recorded_seed:
        remedy = "Pass the fit, which has the seed."
        stan_shared.require_same_random_data(binding, program.code() or "", remedy)
    return binding


def _data_file(data: Any) -> tuple[bytes, str]:
    """Give the contents of a data file as they are now, and the suffix that tells their format."""
    from cmdstanpy import write_stan_json

    try:
        if isinstance(data, str | os.PathLike):
            return Path(data).read_bytes(), ".json" if Path(data).suffix == ".json" else ".R"
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.json"
            write_stan_json(str(path), data or {})
            return path.read_bytes(), ".json"
    except (OSError, TypeError, ValueError) as error:
        raise NKSDError(f"The data of the StanModel cannot be read: {error}") from error


def _trial_draws(executable: Executable, trace: Trace) -> Starts:
    """Hand Stan every variable of a few draws. It takes those that are its parameters."""
    layouts = {
        name: trace_layout(trace, name, Layout.of(trace.data[name], trace.sample_dims).shape)
        for name in trace.numeric_names
    }
    draws_a_chain = divide_up(TRIAL_DRAWS, len(trace.chains))
    draws = stan_shared.spread_draws(trace, layouts, draws_a_chain, chains=slice(TRIAL_DRAWS))
    starts = executable.starts(draws)
    if not starts.unconstrained.labels:
        raise NKSDError(
            "The Stan program refuses its data, or every draw that was tried, so this may not be "
            f"the trace's model. It says: {starts.refusal}"
        )
    valid = np.isfinite(starts.unconstrained.values).all(axis=1)
    constrained = LabelledColumns(starts.constrained.labels, starts.constrained.values[valid])
    unconstrained = LabelledColumns(starts.unconstrained.labels, starts.unconstrained.values[valid])
    return Starts(constrained, unconstrained, starts.gradient[valid], starts.refusal)


def _layouts(trace: Trace, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Layout]:
    if nested := [name for name in shapes if not name.isidentifier()]:
        raise NKSDError(
            f"StanModel cannot take {nested[0]!r}, which is part of a tuple or a complex number. "
            f"{how_to_save()} Leave the model out."
        )
    if missing := [name for name in shapes if name not in trace.data]:
        raise lacks(trace, missing, "The score needs all of the parameters block.")
    return {name: trace_layout(trace, name, shape) for name, shape in shapes.items()}


def _is_unit_vector(x: Floats, value_shape: tuple[int, ...]) -> bool:
    is_vector = x.ndim > 1 and x.shape[1:] == value_shape
    return is_vector and np.allclose(np.linalg.norm(x, axis=-1), 1, rtol=1e-12, atol=0)


def _with_packing(executable: Executable, points: Floats, gradient: Floats) -> Executable:
    """Find out how this version of CmdStan reads a batch, from gradients that are known."""
    for reads_by_column in (True, False):
        candidate = replace(executable, reads_by_column=reads_by_column)
        if _agree(candidate.log_prob(points).gradient, gradient):
            return candidate
    raise NKSDError(f"{executable.path} gives other gradients by log_prob than when it samples.")


def _agree(gradient: Floats, expected: Floats) -> bool:
    """Compare gradients loosely, since one may be at a rounded point."""
    tolerance = 0.1 * abs(expected).max(axis=0) + 1e-9
    return bool((abs(gradient - expected) <= tolerance).all())


def _stored_points(
    trace: Trace, executable: Executable, variables: Sequence[StanVariable]
) -> Lazy | None:
    """Give the unconstrained draws that came with the trace, if their scores are this program's."""
    if not has_scores(trace):
        return None
    try:
        stored = read_scores(trace, progressbar=False).whole
    except NKSDError:  # They are stale, and a model that is passed comes first.
        return None
    order = stan_columns.numpy_order(variables)
    if stored.shape[2] != len(order) or as_floats(stored.status).any():
        return None
    stride = divide_up(trace.length, TRIAL_DRAWS)
    points = as_floats(stored.draws[0, ::stride])
    scores = as_floats(stored.scores[0, ::stride])
    if not np.isfinite(points).all():
        return None
    gradient = executable.log_prob(points[:, np.argsort(order)]).gradient[:, order]
    return stored.draws if _agree(gradient, scores) else None
