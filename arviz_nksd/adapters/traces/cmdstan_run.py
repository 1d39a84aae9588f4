"""The chains of one run of CmdStan, lined up as the groups of a trace."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.rounding import COARSEST_STEP
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.bare import SAMPLE_DIMS
from arviz_nksd.adapters.traces.cmdstan_csv import Chain
from arviz_nksd.adapters.traces.run import STAN_SETTINGS
from arviz_nksd.adapters.traces.stan_columns import StanVariable, numpy_order
from arviz_nksd.adapters.traces.stan_fit import STATS
from arviz_nksd.adapters.traces.trace import CUT_SHORT, Trace
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError, listing


@dataclass(frozen=True)
class Phase:
    """The warm-up or the draws after it, as far as all chains that are used have them."""

    group: str
    rows: Mapping[int, slice]
    """The rows of each such chain's file, by the number of the chain."""
    attrs: Mapping[str, Any]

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
        table, order = self.stack([c.values for c in diagnostics]), numpy_order(variables)
        status = np.zeros(table.shape[:2], dtype=np.int8)
        sample = Sample(table[:, :, order], -table[:, :, 2 * len(order) + order], status)
        trace = Trace({self.group: data}, self.group, SAMPLE_DIMS, {})
        return ScoredTrace(trace, sample, tuple(variable for variable, _ in variables))


def phases(chains: Sequence[Chain], attrs: Mapping[str, Any]) -> Iterator[Phase]:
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
    if warmup := min(chain.warmup for chain in used.values()):
        rows = {number: slice(c.warmup - warmup, c.warmup) for number, c in used.items()}
        yield Phase("warmup_posterior", rows, attrs)


def _is_short(chain: Chain) -> bool:
    return chain.length < (chain.planned or 1)


def _account(chains: Sequence[Chain], length: int) -> str:
    short = [
        f"{chain.path.name} has {chain.length:,}"
        + (f" of {chain.planned:,} draws" if chain.planned else " draws")
        for chain in filter(_is_short, chains)
    ]
    dropped = [chain.path.name for chain in chains if chain.length < length]
    without = f", without {listing(dropped)}" if dropped else ""
    return f"{listing(short)}. The first {length:,} draws of each chain were judged{without}."


def _require_one_run(chains: Sequence[Chain]) -> None:
    if not (started := [chain for chain in chains if chain.length]):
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
        short, long = finished[0], finished[-1]
        raise NKSDError(
            f"The chains have unequal lengths: {short.path} has {short.length:,} draws, and "
            f"{long.path} has {long.length:,}. Leave one out, or test each alone."
        )


def require_enough_digits(chain: Chain) -> None:
    """Refuse a diagnostic file whose draws were rounded too far from where their scores are."""
    if not chain.length:
        return
    draws, _, gradients = np.hsplit(chain.values[chain.warmup :], 3)
    with np.errstate(all="ignore"):
        last_digit = 10 ** (np.floor(np.log10(np.median(abs(draws), axis=0))) + 1 - chain.digits)
        low, high = np.quantile(gradients, [0.16, 0.84], axis=0)
        coarse = np.flatnonzero(last_digit * (high - low) / 2 > COARSEST_STEP)
    if len(coarse):
        raise NKSDError(
            f"{chain.path} has {chain.digits} significant digits, too few for "
            f"{chain.labels[coarse[0]]}, which varies little for its size. Sample again with "
            "sig_figs=17, or centre that parameter."
        )
