"""CmdStanPy's fit, or CmdStan's ordinary output, as a trace of the constrained draws."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.bare import plain_dataset
from arviz_nksd.adapters.traces.cmdstan_csv import (
    Chain,
    as_chain,
    read_chain,
    read_diagnostics,
    require_gradient_sampler,
)
from arviz_nksd.adapters.traces.cmdstan_run import phases, require_enough_digits
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable, gather_columns, pair_variables
from arviz_nksd.adapters.traces.stored import write_scores
from arviz_nksd.adapters.traces.trace import STATS_GROUPS
from arviz_nksd.runtime.errors import NKSDError

SAMPLING_TIME = "sampling_time"
"""An attribute of a posterior, as PyMC writes it too: seconds, with the warm-up."""
SEED = "nksd_stan_seed"
"""An attribute of a posterior: the sampler's seed, on which transformed data can depend."""
TO_CSV_NAME = str.maketrans(".[,", ":..", "]")
"""Turns CmdStanPy's name for a column, such as ``beta[2,1]``, back into ``beta.2.1``."""


def is_cmdstan_fit(idata: Any) -> bool:
    """Tell whether `idata` is what a ``CmdStanModel``'s ``sample`` returns."""
    return "cmdstanpy" in sys.modules and isinstance(idata, sys.modules["cmdstanpy"].CmdStanMCMC)


def how_to_save() -> str:
    """Give the argument that saves the diagnostic files, in the user's version of CmdStanPy."""
    version = getattr(sys.modules.get("cmdstanpy"), "__version__", "2")
    option = "save_latent_dynamics" if version.startswith(("0.", "1.")) else "save_diagnostics"
    return f"Add {option}=True to model.sample(), keep its files, and pass the fit itself."


def no_gradients() -> NKSDError:
    """Explain that draws from CmdStan came with neither gradients nor a model."""
    return NKSDError(
        f"A model is needed, since these draws come with no gradients. {how_to_save()} Or pass "
        "az_nksd.StanModel(model, data), which needs no new run."
    )


def read_cmdstan_fit(fit: Any) -> xr.DataTree:
    """Read a fit's files, or the draws that it holds if they are gone.

    Its diagnostic files, if it saved any and they are still there, give the scores.
    """
    files = vars(fit).get("runset", fit)  # Before CmdStanPy 2. `getattr` would read the draws.
    outputs = [Path(file) for file in files.csv_files]
    diagnostics = [Path(file) for file in files.diagnostic_files or () if Path(file).is_file()]
    if all(path.is_file() for path in outputs):
        return read_output(outputs, diagnostics)
    is_whole = len(diagnostics) == len(outputs)
    return _as_trace(_held_chains(fit, outputs), diagnostics if is_whole else ())


def _held_chains(fit: Any, paths: Sequence[Path]) -> list[Chain]:
    """Rebuild the files at `paths` from the draws that a fit has read, as it has once pickled."""
    if "runset" in vars(fit):
        config = fit.metadata.cmdstan_config
    else:
        method = dict(fit.config.method_config)
        config = (method.get("adapt") or {}) | method | fit.config.random
    settings = {name: str(value) for name, value in config.items()}
    require_gradient_sampler(paths[0], settings)
    header = [name.translate(TO_CSV_NAME) for name in fit.column_names]
    # A fit that fails to read its files keeps uninitialised memory as its draws. So a copy tries,
    # and the counts of steps show whether the fit itself has failed before.
    stand_in: Any = object.__new__(type(fit))
    vars(stand_in).update(vars(fit))
    with suppress(OSError, ValueError):
        draws = stand_in.draws(inc_warmup=bool(config["save_warmup"]))
        steps = draws[:, :, [name == "n_leapfrog__" for name in header]]
        if ((steps >= 1) & (steps == steps.round())).all():
            return [as_chain(path, settings, header, draws[:, i]) for i, path in enumerate(paths)]
    raise NKSDError(
        f"{next(path for path in paths if not path.is_file())} is gone, and the fit had not read "
        "its draws. Sample again with an output_dir, or pickle the fit while its files are there."
    )


def read_output(paths: Sequence[Path], diagnostic_paths: Sequence[Path] = ()) -> xr.DataTree:
    """Read a file of ordinary output for each chain, and its diagnostic file if there are any."""
    return _as_trace([read_chain(path) for path in paths], diagnostic_paths)


def _as_trace(chains: Sequence[Chain], diagnostic_paths: Sequence[Path]) -> xr.DataTree:
    diagnostics = [read_diagnostics(path) for path in diagnostic_paths]
    _require_same_draws(chains, diagnostics)
    seeds = {chain.settings.get("seed", "") for chain in chains}
    seconds = max(float(chain.settings.get("seconds", 0)) for chain in chains)
    attrs = {"inference_library": "cmdstanpy", SAMPLING_TIME: seconds}
    attrs |= {SEED: seeds.pop()} if len(seeds) == 1 else {}
    groups, variables = dict[str, xr.Dataset](), list[StanVariable]()
    for phase in phases(chains, attrs):
        first, table = min(phase.rows), phase.stack([chain.values for chain in chains])
        columns = gather_columns(chains[first].labels, chains[first].path)
        data = plain_dataset({name: table[:, :, where] for name, where in columns.items()})
        data = data.assign_coords(phase.empty.coords).assign_attrs(phase.attrs)
        groups |= {phase.group: data, STATS_GROUPS[phase.group]: phase.stats(chains)}
        if diagnostics:
            variables = variables or _variables(chains[first], diagnostics[first])
            groups |= write_scores(phase.scored(data, diagnostics, variables))
    return xr.DataTree.from_dict(groups)


def _require_same_draws(chains: Sequence[Chain], diagnostics: Sequence[Chain]) -> None:
    if diagnostics and len(diagnostics) != len(chains):
        raise NKSDError(
            f"The fit has {len(diagnostics)} diagnostic files for {len(chains)} chains."
        )
    for chain, other in zip(chains, diagnostics, strict=False):
        if not np.array_equal(chain.stats.get("lp__", ()), other.stats.get("lp__", ()), True):
            raise NKSDError(
                f"{other.path} does not hold the draws of {chain.path}. It was cut short, or "
                "another run wrote over it. Move it away, and pass az_nksd.StanModel(model, data)."
            )
        require_enough_digits(other)


def _variables(chain: Chain, diagnostics: Chain) -> list[StanVariable]:
    named = gather_columns(diagnostics.labels[: diagnostics.dim], diagnostics.path)
    columns, late = gather_columns(chain.labels, chain.path), slice(chain.warmup, None)
    constrained = {name: chain.values[late, columns[name]] for name in named}
    layouts = {name: Layout.plain(name, columns[name].shape) for name in named}
    return pair_variables(named, diagnostics.values[late], constrained, layouts)
