"""A trace with stored scores from CmdStan's diagnostic files."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.bare import SAMPLE_DIMS
from arviz_nksd.adapters.traces.cmdstan_csv import HOW_TO_WRITE, Chain, read_chain
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.stan_fit import STATS
from arviz_nksd.adapters.traces.stored import write_scores
from arviz_nksd.adapters.traces.trace import STATS_GROUPS, UNCONSTRAINED, Trace
from arviz_nksd.core.draws.sample import Sample, Status
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError

File = str | os.PathLike[str]
COARSEST_ROUNDING = 0.1
"""The last digit's worth, in sd of a parameter given the others. Rounding to more would show as
a mismatch, and a lower limit would refuse files that can be tested."""


def from_cmdstan(files: File | Iterable[File]) -> xr.DataTree:
    """Build a trace with stored scores from CmdStan's diagnostic files.

    These hold the unconstrained draws and their gradients, so no function needs a model. CmdStan
    writes them with ``output diagnostic_file=FILE``. Its ordinary output has no gradients.

    Parameters
    ----------
    files : path or list of paths
        One file for each chain. A path may be a pattern, such as ``"output_diagnostic_*.csv"``.

    Returns
    -------
    xarray.DataTree
        ``posterior`` holds the **unconstrained** values under the parameters' names, with indices
        from 0. ``sample_stats`` has ArviZ's names. Saved warm-up goes in the warm-up groups.
    """
    chains = [read_chain(path) for path in _paths(files)]
    _require_one_run(chains)
    for chain in chains:
        _require_enough_digits(chain)
    warmup = min(chain.warmup for chain in chains)
    groups = _groups("posterior", chains, [slice(c.warmup, None) for c in chains])
    if warmup:
        early = [slice(c.warmup - warmup, c.warmup) for c in chains]
        groups |= _groups("warmup_posterior", chains, early)
    return xr.DataTree.from_dict(groups)


def _paths(files: File | Iterable[File]) -> list[Path]:
    given = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
    if not given or not all(isinstance(file, str | os.PathLike) for file in given):
        raise NKSDError(f"files must be a path or a list of paths, at least one. {HOW_TO_WRITE}")
    paths: list[Path] = []
    for path in map(Path, given):
        found = [str(path)] if path.exists() else sorted(glob.glob(str(path)), key=_natural_order)
        if not found:
            raise NKSDError(f"{path} does not exist.")
        paths += map(Path, found)
    return paths


def _natural_order(name: str) -> str:
    """Sort chain 10 after chain 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _require_one_run(chains: Sequence[Chain]) -> None:
    first = chains[0]
    for chain in chains:
        if chain.names != first.names:
            raise NKSDError(
                f"{first.path} and {chain.path} have different parameters, so they are not chains "
                "of one model."
            )
    lengths = [len(chain.draws) - chain.warmup for chain in chains]
    if len(set(lengths)) > 1:
        short, long = (chains[lengths.index(end(lengths))].path for end in (min, max))
        raise NKSDError(
            f"The chains have unequal lengths: {short} has {min(lengths):,} draws, and {long} has "
            f"{max(lengths):,}. A chain may have stopped early. Leave it out, or test it alone."
        )


def _require_enough_digits(chain: Chain) -> None:
    draws, scores = chain.draws[chain.warmup :], chain.scores[chain.warmup :]
    with np.errstate(all="ignore"):
        last_digit = 10 ** (np.floor(np.log10(np.median(abs(draws), axis=0))) + 1 - chain.digits)
        low, high = np.quantile(scores, [0.16, 0.84], axis=0)
        coarse = np.flatnonzero(last_digit * (high - low) / 2 > COARSEST_ROUNDING)
    if len(coarse):
        raise NKSDError(
            f"{chain.path} has {chain.digits} significant digits, too few for "
            f"{chain.names[coarse[0]]}, which varies little for its size. Sample again with "
            "sig_figs=17, or centre that parameter."
        )


def _groups(group: str, chains: Sequence[Chain], rows: Sequence[slice]) -> dict[str, xr.Dataset]:
    """Build a group of draws, with its sampler statistics and stored scores."""
    variables, order = _variables(chains[0])
    parts = list(zip(chains, rows, strict=True))
    draws = np.stack([chain.draws[own][:, order] for chain, own in parts])
    scores = np.stack([chain.scores[own][:, order] for chain, own in parts])
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, draws.shape[:2]), strict=True))
    stats: dict[str, Any] = {
        name: (SAMPLE_DIMS, np.stack([c.stats[column][own] for c, own in parts]).astype(kind))
        for column, (name, kind) in STATS.items()
        if all(column in chain.stats for chain in chains)
    }
    if "tree_depth" in stats and all(chain.max_depth for chain in chains):
        limits = np.array([[chain.max_depth] for chain in chains])
        stats["reached_max_treedepth"] = SAMPLE_DIMS, stats["tree_depth"][1] >= limits
    empty = xr.Dataset(coords=coords, attrs={UNCONSTRAINED: 1})
    trace = Trace({group: empty}, group, SAMPLE_DIMS, {})
    sample = Sample(draws, scores, np.full(draws.shape[:2], Status.OK, dtype=np.int8))
    scored = ScoredTrace(trace, sample, variables)
    values = empty.assign({v.name: scored.part(draws, v).copy() for v in variables})
    return {
        group: values,
        STATS_GROUPS[group]: xr.Dataset(stats, coords),
        **write_scores(scored),
    }


def _variables(chain: Chain) -> tuple[tuple[Variable, ...], Ints]:
    """Gather columns such as ``beta.2.1`` into variables, and put them in NumPy's order."""
    columns: dict[str, dict[tuple[int, ...], int]] = {}
    for column, label in enumerate(chain.names):
        parts = label.split(".")
        # What is not an index stays in the name: a tuple's `:1`, a complex number's `.real`.
        name = ".".join(part for part in parts if not part.isdecimal())
        index = tuple(int(part) - 1 for part in parts if part.isdecimal())
        columns.setdefault(f"{name}_" if name in SAMPLE_DIMS else name, {})[index] = column
    variables, order = [], []
    for name, own in columns.items():
        shape = tuple(max(axis) + 1 for axis in zip(*own, strict=False))
        if sorted(own) != list(np.ndindex(shape)):
            raise NKSDError(f"{chain.path} lacks some columns of {name!r}.")
        variables.append(Variable(name, name, Layout.plain(name, shape)))
        order += [own[index] for index in sorted(own)]
    if len(order) < len(chain.names):
        raise NKSDError(f"{chain.path} has two columns with one name.")
    return tuple(variables), np.array(order)
