"""The files of one run of CmdStan as a trace, with scores if they include the diagnostic ones."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.rounding import COARSEST_STEP
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces import stan_columns
from arviz_nksd.adapters.traces.arrays import SAMPLE_DIMS, plain_dataset
from arviz_nksd.adapters.traces.cmdstan_csv import HOW_TO_WRITE, Chain, read_chain, read_diagnostics
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.run import STAN_SETTINGS
from arviz_nksd.adapters.traces.stan_columns import StanVariable, gather_columns
from arviz_nksd.adapters.traces.stored import write_scores
from arviz_nksd.adapters.traces.trace import CUT_SHORT, STATS_GROUPS, UNCONSTRAINED, Trace
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError, listing

File = str | os.PathLike[str]

STATS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}
"""ArviZ's names for the statistics of Stan's sampler."""
SAMPLING_TIME = "sampling_time"
"""An attribute of a posterior, as PyMC writes it too: seconds, with the warm-up."""
SEED = "nksd_stan_seed"
"""An attribute of a posterior: the sampler's seed, on which transformed data can depend."""
ONE_SD_QUANTILES = (0.16, 0.84)
"""The quantiles of a normal distribution that lie one sd from its mean."""


def from_cmdstan(files: File | Iterable[File]) -> xr.DataTree:
    """Build a trace with stored scores from CmdStan's diagnostic files.

    These hold the unconstrained draws and their gradients, so no function needs a model. CmdStan
    writes them with ``output diagnostic_file=FILE``. Its ordinary output has no gradients. A fit
    of CmdStanPy's needs no converting: pass it to any function as it is.

    Parameters
    ----------
    files : path or list of paths
        One file for each chain, which may be gzipped if its name ends in ``.gz``. A path may be a
        pattern, such as ``"output_diagnostic_*.csv"``. If the run was cut short, the draws that
        are there are used, and every result says so.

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
    >>> idata = az_nksd.from_cmdstan("diagnostic_*.csv")
    >>> idata["posterior"]["delta"].dims[:2]
    ('chain', 'draw')
    """
    chains = [read_diagnostics(path) for path in find_files(files)]
    groups: dict[str, xr.Dataset] = {}
    variables: list[StanVariable] = []
    for phase in _phases(chains, {UNCONSTRAINED: 1}):
        if not variables:
            variables = _variables(chains[phase.first_chain])
        scored = phase.scored(phase.empty, chains, variables)
        draws = {v.name: scored.part(scored.whole.draws, v).copy() for v in scored.variables}
        groups[phase.group] = phase.empty.assign(draws)
        groups |= {STATS_GROUPS[phase.group]: phase.stats(chains), **write_scores(scored)}
    for number in groups["posterior"]["chain"].to_numpy():
        _require_enough_digits(chains[number])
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
        matches = sorted(glob.glob(str(pattern)), key=_natural_order)
        if not matches:
            raise NKSDError(f"{path} does not exist.")
        paths += map(Path, matches)
    return paths


def _natural_order(name: str) -> str:
    """Sort chain 10 after chain 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _variables(chain: Chain) -> list[StanVariable]:
    """Gather the columns into variables, each in NumPy's order as far as that can be known."""
    named = gather_columns(chain.labels[: chain.dim], chain.path)
    is_unambiguous = all(map(stan_columns.has_one_order, named.values()))
    constrained = {} if is_unambiguous else _ordinary_output(chain)
    variables = []
    for name, labelled in named.items():
        stored = stan_columns.stored_at(labelled, chain.values, constrained.get(name))
        layout = replace(Layout.plain(name, labelled.shape), order_is_known=stored is not None)
        columns = labelled if stored is None else stored
        variables.append(StanVariable(Variable(name, name, layout), columns.ravel()))
    return variables


def _ordinary_output(chain: Chain) -> dict[str, Floats]:
    """Find the constrained draws, where the comments say or beside the file; else give nothing."""
    recorded = Path(chain.settings.get("output", "").partition(",")[0] or "output.csv")
    for folder in dict.fromkeys([chain.path.parent, chain.path.parent / recorded.parent]):
        # One process that runs several chains numbers their files.
        for path in sorted(folder.glob(f"{glob.escape(recorded.stem)}*.csv*")):
            with suppress(NKSDError):
                other = read_chain(path)
                densities = other.stats.get("lp__", ())
                if not other.dim and np.array_equal(densities, chain.stats["lp__"]):
                    columns = gather_columns(other.labels, path)
                    return {name: other.values[:, where] for name, where in columns.items()}
    return {}


def output_trace(chains: Sequence[Chain], diagnostic_paths: Sequence[Path] = ()) -> xr.DataTree:
    """Take the ordinary output of each chain, and read its diagnostic file if there are any."""
    diagnostics = [read_diagnostics(path) for path in diagnostic_paths]
    _require_same_draws(chains, diagnostics)
    seeds = {chain.settings.get("seed", "") for chain in chains}
    seconds = max(float(chain.settings.get("seconds", 0)) for chain in chains)
    attrs = {"inference_library": "cmdstanpy", SAMPLING_TIME: seconds}
    if len(seeds) == 1:
        attrs[SEED] = seeds.pop()
    groups: dict[str, xr.Dataset] = {}
    variables: list[StanVariable] = []
    for phase in _phases(chains, attrs):
        first = phase.first_chain
        table = phase.stack([chain.values for chain in chains])
        columns = gather_columns(chains[first].labels, chains[first].path)
        data = plain_dataset({name: table[:, :, where] for name, where in columns.items()})
        data = data.assign_coords(phase.empty.coords).assign_attrs(phase.attrs)
        groups[phase.group] = data
        groups[STATS_GROUPS[phase.group]] = phase.stats(chains)
        if diagnostics:
            if not variables:
                variables = _paired_variables(chains[first], diagnostics[first])
            groups |= write_scores(phase.scored(data, diagnostics, variables))
    return xr.DataTree.from_dict(groups)


def _require_same_draws(chains: Sequence[Chain], diagnostics: Sequence[Chain]) -> None:
    if diagnostics and len(diagnostics) != len(chains):
        raise NKSDError(
            f"The fit has {len(diagnostics)} diagnostic files for {len(chains)} chains."
        )
    for chain, other in zip(chains, diagnostics, strict=False):
        densities = chain.stats.get("lp__", ())
        if not np.array_equal(densities, other.stats.get("lp__", ()), equal_nan=True):
            raise NKSDError(
                f"{other.path} does not hold the draws of {chain.path}. It was cut short, or "
                "another run wrote over it. Move it away, and pass az_nksd.StanModel(model, data)."
            )
        _require_enough_digits(other)


def _paired_variables(chain: Chain, diagnostics: Chain) -> list[StanVariable]:
    """Describe the parameters from one chain's ordinary output and its diagnostic file."""
    named = gather_columns(diagnostics.labels[: diagnostics.dim], diagnostics.path)
    columns = gather_columns(chain.labels, chain.path)
    unconstrained = diagnostics.values[chain.warmup :]
    constrained = {name: chain.values[chain.warmup :, columns[name]] for name in named}
    layouts = {name: Layout.plain(name, columns[name].shape) for name in named}
    return stan_columns.pair_variables(named, unconstrained, constrained, layouts)


@dataclass(frozen=True)
class Phase:
    """The warm-up or the draws after it, as far as all chains that are used have them."""

    group: str
    rows: Mapping[int, slice]
    """The rows of each such chain's file, by the number of the chain."""
    attrs: Mapping[str, Any]

    @property
    def first_chain(self) -> int:
        """The number of the first chain that is used."""
        return min(self.rows)

    def stack(self, tables: Sequence[Floats]) -> Floats:
        """Take these rows from a table for each chain: (chain, draw, ...)."""
        return np.stack([tables[number][rows] for number, rows in self.rows.items()])

    @property
    def empty(self) -> xr.Dataset:
        """A group with its chains, draws and attributes, and no variable yet."""
        rows = next(iter(self.rows.values()))
        coords = {"chain": list(self.rows), "draw": np.arange(rows.stop - rows.start)}
        return xr.Dataset(coords=coords, attrs=dict(self.attrs))

    def stats(self, chains: Sequence[Chain]) -> xr.Dataset:
        """Give the sampler's statistics under ArviZ's names."""
        used = [chains[number] for number in self.rows]
        stats: dict[str, Any] = {
            name: self.stack([c.stats.get(column, np.empty(0)) for c in chains]).astype(kind)
            for column, (name, kind) in STATS.items()
            if all(column in chain.stats for chain in used)
        }
        limits = [chain.settings.get("max_depth", "") for chain in used]
        if "tree_depth" in stats and all(map(str.isdecimal, limits)):
            stats["reached_max_treedepth"] = stats["tree_depth"] >= np.array(limits, int)[:, None]
        return xr.Dataset({n: (SAMPLE_DIMS, x) for n, x in stats.items()}, self.empty.coords)

    def scored(
        self, data: xr.Dataset, diagnostics: Sequence[Chain], variables: Sequence[StanVariable]
    ) -> ScoredTrace:
        """Put the draws and gradients of the diagnostic files beside a group of draws."""
        table = self.stack([chain.values for chain in diagnostics])
        order = stan_columns.numpy_order(variables)
        status = np.zeros(table.shape[:2], dtype=np.int8)
        # The columns are the positions, the momenta, and the gradients of minus the log density.
        scores = -table[:, :, 2 * len(order) + order]
        sample = Sample(table[:, :, order], scores, status)
        trace = Trace({self.group: data}, self.group, SAMPLE_DIMS, {})
        return ScoredTrace(trace, sample, tuple(variable for variable, _ in variables))


def _phases(chains: Sequence[Chain], attrs: Mapping[str, Any]) -> Iterator[Phase]:
    """Give the draws, and then any saved warm-up.

    If the run was cut short, the chains are cut to the length that keeps the most draws.
    """
    _require_one_run(chains)
    lengths = np.array([chain.length for chain in chains])
    length = int(max(lengths, key=lambda n: n * np.count_nonzero(lengths >= n)))
    used = {number: chain for number, chain in enumerate(chains) if chain.length >= length}
    account = {CUT_SHORT: _account(chains, length)} if any(map(_is_short, chains)) else {}
    rows = {number: slice(chain.warmup, chain.warmup + length) for number, chain in used.items()}
    settings = {name: value for name, value in chains[0].settings.items() if name in STAN_SETTINGS}
    yield Phase("posterior", rows, {**attrs, **settings, **account})
    warmup = min(chain.warmup for chain in used.values())
    if warmup:
        rows = {number: slice(c.warmup - warmup, c.warmup) for number, c in used.items()}
        yield Phase("warmup_posterior", rows, attrs)


def _is_short(chain: Chain) -> bool:
    return chain.length < (chain.planned or 1)


def _account(chains: Sequence[Chain], length: int) -> str:
    """Say which chains were cut short, and which draws are judged."""
    short = []
    for chain in filter(_is_short, chains):
        of_planned = f" of {chain.planned:,}" if chain.planned else ""
        short.append(f"{chain.path.name} has {chain.length:,}{of_planned} draws")
    dropped = [chain.path.name for chain in chains if chain.length < length]
    without = f", without {listing(dropped)}" if dropped else ""
    return f"{listing(short)}. The first {length:,} draws of each chain were judged{without}."


def _require_one_run(chains: Sequence[Chain]) -> None:
    started = [chain for chain in chains if chain.length]
    if not started:
        held = "only warm-up draws" if len(chains[0].values) else "no draws"
        raise NKSDError(
            f"{chains[0].path} holds {held}. The sampler was stopped, or is still running."
        )
    for chain in started:
        if chain.labels != started[0].labels:
            raise NKSDError(
                f"{started[0].path} and {chain.path} have different parameters, so they are not "
                "chains of one model."
            )
    finished = sorted((c for c in started if not _is_short(c)), key=lambda chain: chain.length)
    if finished and finished[0].length < finished[-1].length:
        short = finished[0]
        long = finished[-1]
        raise NKSDError(
            f"The chains have unequal lengths: {short.path} has {short.length:,} draws, and "
            f"{long.path} has {long.length:,}. Leave one out, or test each alone."
        )


def _require_enough_digits(chain: Chain) -> None:
    """Refuse a diagnostic file whose draws were rounded too far from where their scores are."""
    if not chain.length:
        return
    draws, _, gradients = np.hsplit(chain.values[chain.warmup :], 3)
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.median(abs(draws), axis=0)))
        last_digit = 10 ** (magnitude + 1 - chain.digits)
        # For a normal parameter, the sd of the gradient is one over its own sd.
        low, high = np.quantile(gradients, ONE_SD_QUANTILES, axis=0)
        coarse = np.flatnonzero(last_digit * (high - low) / 2 > COARSEST_STEP)
    if len(coarse):
        raise NKSDError(
            f"{chain.path} has {chain.digits} significant digits, too few for "
            f"{chain.labels[coarse[0]]}, which varies little for its size. Sample again with "
            "sig_figs=17, or centre that parameter."
        )
