"""A trace with stored scores from CmdStan's diagnostic files."""

import glob
import os
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.cmdstan_csv import HOW_TO_WRITE, Chain, read_chain, read_diagnostics
from arviz_nksd.adapters.traces.cmdstan_run import phases, require_enough_digits
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.stan_columns import (
    StanVariable,
    gather_columns,
    has_one_order,
    stored_at,
)
from arviz_nksd.adapters.traces.stored import write_scores
from arviz_nksd.adapters.traces.trace import STATS_GROUPS, UNCONSTRAINED
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError, listing

File = str | os.PathLike[str]


def from_cmdstan(files: File | Iterable[File]) -> xr.DataTree:
    """Build a trace with stored scores from CmdStan's diagnostic files.

    These hold the unconstrained draws and their gradients, so no function needs a model. CmdStan
    writes them with ``output diagnostic_file=FILE``. Its ordinary output has no gradients. A fit
    of CmdStanPy's needs no converting: pass it to any function as it is.

    Parameters
    ----------
    files : path or list of paths
        One file for each chain, which may be gzipped. A path may be a pattern, such as
        ``"output_diagnostic_*.csv"``. If the run was cut short, the draws that are there are
        used, and every result says so.

    Returns
    -------
    xarray.DataTree
        ``posterior`` holds the **unconstrained** values under the parameters' names, with indices
        from 0. ``sample_stats`` has ArviZ's names. Saved warm-up goes in the warm-up groups.

    Warns
    -----
    UserWarning
        If a parameter has several indices, and the run's ordinary output is not beside the files to
        show their order. Results then name its elements by their place in the file.

    Examples
    --------
    >>> import arviz_nksd as az_nksd
    >>> idata = az_nksd.from_cmdstan("tests/data/cmdstan/diagnostic_*.csv")
    >>> idata["posterior"]["delta"].shape
    (2, 300, 2)
    """
    chains = [read_diagnostics(path) for path in find_files(files)]
    groups, variables = {}, list[StanVariable]()
    for phase in phases(chains, {UNCONSTRAINED: 1}):
        variables = variables or _variables(chains[min(phase.rows)])
        scored = phase.scored(phase.empty, chains, variables)
        draws = {v.name: scored.part(scored.whole.draws, v).copy() for v in scored.variables}
        groups[phase.group] = phase.empty.assign(draws)
        groups |= {STATS_GROUPS[phase.group]: phase.stats(chains), **write_scores(scored)}
    for number in groups["posterior"]["chain"].to_numpy():
        require_enough_digits(chains[number])
    if unsure := [v.name for v, _ in variables if not v.layout.order_is_known]:
        warnings.warn(
            f"The indices of {listing(unsure)} may be wrong, unless each is a plain matrix. Keep "
            "the run's ordinary output beside its diagnostic files.",
            stacklevel=2,
        )
    return xr.DataTree.from_dict(groups)


def find_files(files: File | Iterable[File]) -> list[Path]:
    """List the files that paths or patterns name."""
    given = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
    if not given or not all(isinstance(file, str | os.PathLike) for file in given):
        raise NKSDError(f"files must be a path or a list of paths, at least one. {HOW_TO_WRITE}")
    paths: list[Path] = []
    for path in map(Path, given):
        # A folder that exists is no pattern, whatever its name holds.
        folder = next(part for part in (path, *path.parents) if part.exists())
        pattern = Path(glob.escape(str(folder))) / path.relative_to(folder)
        if not (found := sorted(glob.glob(str(pattern)), key=_natural_order)):
            raise NKSDError(f"{path} does not exist.")
        paths += map(Path, found)
    return paths


def _natural_order(name: str) -> str:
    """Sort chain 10 after chain 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _variables(chain: Chain) -> list[StanVariable]:
    """Gather the columns into variables, each in NumPy's order as far as that can be known."""
    named, variables = gather_columns(chain.labels[: chain.dim], chain.path), []
    constrained = {} if all(map(has_one_order, named.values())) else _ordinary_output(chain)
    for name, labelled in named.items():
        columns = stored_at(labelled, chain.values, constrained.get(name))
        layout = replace(Layout.plain(name, labelled.shape), order_is_known=columns is not None)
        columns = labelled if columns is None else columns
        variables.append(StanVariable(Variable(name, name, layout), columns.ravel()))
    return variables


def _ordinary_output(chain: Chain) -> dict[str, Floats]:
    """Find the constrained draws, where the comments say or beside the file; else give nothing."""
    said = Path(chain.settings.get("output", "").partition(",")[0] or "output.csv")
    for folder in dict.fromkeys([chain.path.parent, chain.path.parent / said.parent]):
        # One process that runs several chains numbers their files.
        for path in sorted(folder.glob(f"{glob.escape(said.stem)}*.csv*")):
            with suppress(NKSDError):
                other = read_chain(path)
                if not other.dim and np.array_equal(
                    other.stats.get("lp__", ()), chain.stats["lp__"]
                ):
                    columns = gather_columns(other.labels, path)
                    return {name: other.values[:, where] for name, where in columns.items()}
    return {}
