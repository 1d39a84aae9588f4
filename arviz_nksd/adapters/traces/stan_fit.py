"""The fits of PyStan and CmdStanPy, as traces of the constrained draws."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces import cmdstan_csv
from arviz_nksd.adapters.traces.arrays import plain_dataset
from arviz_nksd.adapters.traces.cmdstan import STATS, output_trace
from arviz_nksd.adapters.traces.cmdstan_csv import Chain, as_chain, read_chain
from arviz_nksd.adapters.traces.single_point import no_sample
from arviz_nksd.runtime.arrays import Floats, divide_up
from arviz_nksd.runtime.errors import NKSDError

TO_CSV_NAME = str.maketrans(".[,", ":..", "]")
"""Turns CmdStanPy's name for a column, such as ``beta[2,1]``, back into ``beta.2.1``."""


def read_fit(idata: Any) -> Any:
    """Make a trace of what the ``sample`` of a Stan model returns. Leave anything else."""
    if "cmdstanpy" in sys.modules and isinstance(idata, sys.modules["cmdstanpy"].CmdStanMCMC):
        return _read_cmdstan_fit(idata)
    if "cmdstanpy" in sys.modules and isinstance(idata, sys.modules["cmdstanpy"].CmdStanMLE):
        raise no_sample("The result of CmdStanPy's optimize")
    if "stan.fit" in sys.modules and isinstance(idata, sys.modules["stan.fit"].Fit):
        return _read_pystan_fit(idata)
    return idata


def _read_pystan_fit(fit: Any) -> xr.DataTree:
    """Give the draws and the sampler's statistics, with any saved warm-up apart."""

    def by_chain(name: str, shape: list[int]) -> Floats:
        values = fit[name].reshape(*shape, -1, fit.num_chains)
        return np.moveaxis(values, (-1, -2), (0, 1))

    shapes = zip(fit.param_names, fit.dims, strict=True)
    groups: dict[str, dict[str, Any]] = {
        "posterior": {name: by_chain(name, shape) for name, shape in shapes if 0 not in shape},
        "sample_stats": {
            name: by_chain(column, []).astype(kind)
            for column, (name, kind) in STATS.items()
            if column in fit.sample_and_sampler_param_names
        },
    }
    warmup = divide_up(fit.num_warmup, fit.num_thin) if fit.save_warmup else 0
    phases = {"": slice(warmup, None)}
    if warmup:
        phases["warmup_"] = slice(warmup)
    data = {
        prefix + group: plain_dataset({name: a[:, draws] for name, a in arrays.items()})
        for prefix, draws in phases.items()
        for group, arrays in groups.items()
    }
    data["posterior"].attrs.update(num_warmup=fit.num_warmup, thin=fit.num_thin)
    return xr.DataTree.from_dict(data)


def how_to_save() -> str:
    """Give the argument that saves the diagnostic files, in the user's version of CmdStanPy."""
    version = getattr(sys.modules.get("cmdstanpy"), "__version__", "2")
    option = "save_latent_dynamics" if version.startswith(("0.", "1.")) else "save_diagnostics"
    return f"Add {option}=True to model.sample(), keep its files, and pass the fit itself."


def no_gradients() -> NKSDError:
    """Explain that draws from CmdStan came with neither gradients nor a model."""
    return NKSDError(
        f"A model is needed, since these draws come with no gradients. {how_to_save()} Or pass "
        "az_nksd.StanModel(model, data), which needs no new run. With CmdStan itself, sample with "
        "`output diagnostic_file=FILE`, and pass those files. To check only R-hat, ESS and "
        "divergences, give check alpha=None (--alpha off on the command line)."
    )


def _read_cmdstan_fit(fit: Any) -> xr.DataTree:
    """Read a fit's files, or the draws that it holds if they are gone.

    Its diagnostic files, if it saved any and they are still there, give the scores.
    """
    files = vars(fit).get("runset", fit)  # Before CmdStanPy 2. `getattr` would read the draws.
    outputs = [Path(file) for file in files.csv_files]
    diagnostics = [Path(file) for file in files.diagnostic_files or () if Path(file).is_file()]
    if all(path.is_file() for path in outputs):
        return output_trace(list(map(read_chain, outputs)), diagnostics)
    is_whole = len(diagnostics) == len(outputs)
    return output_trace(_held_chains(fit, outputs), diagnostics if is_whole else ())


def _held_chains(fit: Any, paths: Sequence[Path]) -> list[Chain]:
    """Rebuild the files at `paths` from the draws that a fit has read, as it has once pickled."""
    if "runset" in vars(fit):
        config = fit.metadata.cmdstan_config
    else:
        method = dict(fit.config.method_config)
        config = (method.get("adapt") or {}) | method | fit.config.random
    settings = {name: str(value) for name, value in config.items()}
    cmdstan_csv.require_gradient_sampler(paths[0], settings)
    header = [name.translate(TO_CSV_NAME) for name in fit.column_names]
    # A fit that fails to read its files keeps uninitialised memory as its draws. So a copy tries,
    # and the counts of steps show whether the fit itself has failed before.
    fit_copy: Any = object.__new__(type(fit))
    vars(fit_copy).update(vars(fit))
    with suppress(OSError, ValueError):
        draws = fit_copy.draws(inc_warmup=bool(config["save_warmup"]))
        steps = draws[:, :, [name == "n_leapfrog__" for name in header]]
        if ((steps >= 1) & (steps == steps.round())).all():
            return [as_chain(path, settings, header, draws[:, i]) for i, path in enumerate(paths)]
    raise NKSDError(
        f"{next(path for path in paths if not path.is_file())} is gone, and the fit had not read "
        "its draws. Sample again with an output_dir, or pickle the fit while its files are there."
    )
