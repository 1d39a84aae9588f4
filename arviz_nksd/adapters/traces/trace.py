"""One view of an InferenceData or a DataTree: its groups, lined up by chain and draw."""

import math
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.adapters.traces.kinds import ALL_CHAINS, DrawKind
from arviz_nksd.adapters.traces.layout import ORDER_UNKNOWN, Layout, arrange
from arviz_nksd.adapters.traces.order import require_chains_first, sampling_order, stacked_dim
from arviz_nksd.adapters.traces.sampler_stats import standard_stats
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, Lazy, as_real
from arviz_nksd.runtime.errors import NKSDError

STATS_GROUPS = {"posterior": "sample_stats", "warmup_posterior": "warmup_sample_stats"}
UNCONSTRAINED = "nksd_unconstrained"
"""An attribute of a posterior whose variables hold unconstrained values under their own names."""
CUT_SHORT = "nksd_cut_short"
"""An attribute of a posterior whose sampler was interrupted. It says what is left of the run."""
FROM_THE_CALL = "nksd_from_the_call"
"""An attribute that the loop gives its own view of a posterior. It holds the fields of a `Run` that
the call of the sampler tells, and that the trace may not record."""
SLASH = "\N{DIVISION SLASH}"
"""This stands for "/" in a DataTree, which would take that for a path."""
LIBRARIES = {
    "pymc": "PyMC",
    "numpyro": "NumPyro",
    "stan": "PyStan",
    "pystan": "PyStan",
    "cmdstan": "CmdStan",
    "cmdstanpy": "CmdStan",
}
"""The libraries, by the attribute that ArviZ's converters write."""
HINTS = {
    "Approximation": "Draw from the fit first, with fit.sample(4000).",
    **dict.fromkeys(
        ("CmdStanLaplace", "CmdStanPathfinder"), "Pass its draws: fit.stan_variables()."
    ),
    "CmdStanVB": "Pass its draws: fit.stan_variables(mean=False).",
    **dict.fromkeys(
        ("BaseExperiment", "ModelBuilder", "PyMCModel"),
        "Its trace comes first, and it comes second, as in check(model.idata, model).",
    ),
    **dict.fromkeys(("generator", "map"), "If it gives CmdStan's files, pass a list of them."),
    "DataFrame": "Pass the trace itself, not a table made from it.",
    "EnsembleSampler": "Convert it with az.from_emcee.",
    "MCMC": "Convert it with az.from_numpyro.",
    "Model": "The trace comes first, and the model second.",
    "MultiTrace": "Convert it with pm.to_inference_data.",
    "NoneType": "A model that has not been fitted has no trace yet. Fit it first.",
    "PurePath": "Open the file with xarray.open_datatree.",
    "ZarrTrace": "Convert it with its to_inferencedata method.",
    "str": "Open the file with xarray.open_datatree.",
}


def _is_inference_data(idata: Any) -> bool:
    return "arviz" in sys.modules and any(
        base.__name__ == "InferenceData" for base in type(idata).__mro__
    )


def read_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Give the groups of a trace by name."""
    if isinstance(idata, xr.DataTree):
        return {
            node.relative_to(idata): _renamed(node.to_dataset(), SLASH, "/")
            for node in idata.descendants
        }
    if _is_inference_data(idata):
        return {name: _renamed(idata[name], SLASH, "/") for name in idata.groups()}
    kinds = [base.__name__ for base in type(idata).__mro__]
    hint = next((HINTS[kind] for kind in kinds if kind in HINTS), "Wrap arrays with from_arrays.")
    raise NKSDError(f"Expected an InferenceData or a DataTree; got a {kinds[0]}. {hint}")


def for_a_tree(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Rename what a DataTree cannot hold, in a way that `read_groups` undoes."""
    return {name: _renamed(group, "/", SLASH) for name, group in groups.items()}


def _renamed(data: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = [name for name in (*data.variables, *data.dims) if old in str(name)]
    return data.rename({name: str(name).replace(old, new) for name in names}) if names else data


def like(idata: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Build a trace of the same type as `idata` that holds copies of `groups`."""
    copies = {name: group.copy(deep=True) for name, group in groups.items()}
    if isinstance(idata, xr.DataTree):
        root = {"/": idata.to_dataset().copy()} if idata.children else {}
        return type(idata).from_dict(for_a_tree(root | copies), name=idata.name)
    if not _is_inference_data(idata):  # Arrays, a Dataset, or a fit of Stan's.
        return xr.DataTree.from_dict(for_a_tree(copies))
    return type(idata)(attrs=dict(idata.attrs), **copies)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Unequal weights, and the draws that they belong to."""

    name: str | None
    """None if they were given as an array."""
    weights: Floats
    """They are shaped (chain, draw), and add up to one."""
    trace: "Trace"
    by_chain: bool
    """Whether each chain's were normalised on their own."""
    is_nested: bool
    """Whether they are those of nested sampling."""
    sources: Ints | None = None
    """The chain of each draw that was kept, if those are pooled."""

    @property
    def counts(self) -> Bools:
        """Whether each weight is large enough to add anything to their sum."""
        return np.asarray(self.weights > np.finfo(float).eps * self.weights.max())

    @property
    def effective_size(self) -> float:
        """The number of unweighted draws that these are worth, by Kish's formula."""
        return float(1 / (self.weights**2).sum())


@dataclass(frozen=True, eq=False)
class Trace:
    """The group under test, with the chains and draws that were asked for."""

    groups: Mapping[str, xr.Dataset]
    name: str
    sample_dims: tuple[str, ...]
    """The chain and draw dimensions, or the draw dimension alone."""
    kept: Mapping[str, Ints]
    """The positions that are kept along a sample dimension. One that is not listed is whole."""
    weighting: Weighting | None = None
    """The weights by which these draws were chosen, if they were."""
    kind: DrawKind = DrawKind.LONG_CHAINS
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """The attributes of the whole trace, in which a library may describe its model."""

    @cached_property
    def apart(self) -> "Trace":
        """The same draws, in their own chains."""
        kind = DrawKind.WEIGHTED_CHAINS if self.kind.is_weighted else DrawKind.LONG_CHAINS
        return replace(self, kind=kind) if self.kind.is_joined else self

    @property
    def sampled(self) -> "Trace":
        """All draws that were asked for, whatever their weights, in their own chains."""
        return self.weighting.trace if self.weighting else self.apart

    @property
    def has_chains(self) -> bool:
        """Whether mixing means anything. Nested sampling orders its draws by likelihood."""
        return not (self.weighting and self.weighting.is_nested)

    def with_short_chains_joined(self) -> "Trace":
        """Lay the chains end to end, if they are many and short."""
        kind = DrawKind.of_chains(len(self.chains), self.length)
        return replace(self, kind=kind) if kind.is_joined else self

    @cached_property
    def data(self) -> xr.Dataset:
        """The group under test."""
        return self.groups[self.name].isel(self.kept)

    @cached_property
    def stats(self) -> xr.Dataset:
        """The sampler's statistics for these draws; empty if there are none."""
        stats = self.beside(STATS_GROUPS.get(self.name, ""))
        return xr.Dataset() if stats is None else standard_stats(stats)

    @property
    def numeric_names(self) -> list[str]:
        """The variables that hold draws of real numbers."""
        return [
            str(name)
            for name, array in self.data.data_vars.items()
            if array.dtype.kind in "fiub" and set(self.sample_dims) <= set(array.dims)
        ]

    @cached_property
    def divergent(self) -> Lazy | None:
        """Whether each transition diverged, as (chain, draw); None if that was not recorded."""
        if "diverging" not in self.stats:
            return None
        return (self.values(self.stats["diverging"]) > 0).any(axis=2)

    @property
    def from_bambi(self) -> bool:
        """Whether Bambi has processed the draws."""
        return self.data.attrs.get("modeling_interface") == "bambi"

    @property
    def is_unconstrained(self) -> bool:
        """Whether the draws are from CmdStan's diagnostic files, which hold no other values."""
        return bool(self.data.attrs.get(UNCONSTRAINED))

    @property
    def library(self) -> str | None:
        """The library that the user wrote the model in, as far as the trace tells."""
        converted = LIBRARIES.get(str(self.data.attrs.get("inference_library")))
        if "tuning_steps" in self.data.attrs:  # pm.sample writes it for any sampler that it calls.
            converted = "PyMC"
        return self.written_in("CmdStan" if self.is_unconstrained else converted)

    def written_in(self, library: str | None) -> str | None:
        """Give the library that the user wrote in: that of the model, unless Bambi built it."""
        if self.from_bambi:
            return "Bambi"
        caller: str | None = self.data.attrs.get(FROM_THE_CALL, {}).get("library")
        return caller or library

    @property
    def chains(self) -> pd.Index:
        """The labels that select the chains: their positions, if the trace's own labels repeat."""
        if len(self.sample_dims) == 1 or self.kind.is_joined:
            return pd.RangeIndex(1)
        dim = self.sample_dims[0]
        labels = self.groups[self.name].get_index(dim)
        return self._kept(labels if labels.is_unique else pd.RangeIndex(len(labels)), dim)

    @cached_property
    def chain_names(self) -> list[str]:
        """A label for each chain's row. Chains that share a label are numbered instead."""
        if self.kind.is_joined:
            return [ALL_CHAINS]
        labels = self.chains if self.chains.is_unique else range(len(self.chains))
        return [f"chain[{label}]" for label in labels]

    def _kept(self, index: pd.Index, dim: str) -> pd.Index:
        return index[self.kept[dim]] if dim in self.kept else index

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        dims = self.sample_dims if self.kind.is_joined else self.sample_dims[-1:]
        return math.prod(self.data.sizes[dim] for dim in dims)

    @property
    def draw_numbers(self) -> Ints:
        """The labels of the draws if they are distinct integers, and else their positions."""
        labels = self.data.get_index(self.sample_dims[-1])
        is_number = labels.is_unique and labels.dtype.kind in "iu" and not self.kind.is_joined
        return labels.to_numpy() if is_number else np.arange(self.length)

    def only(self, chains: Ints) -> "Trace":
        """Keep the chains at some positions."""
        if len(self.sample_dims) == 1 or self.kind.is_joined:
            return self
        dim = self.sample_dims[0]
        weighting = self.weighting
        if weighting:  # Chains that are apart were each normalised on their own.
            weights = weighting.weights[chains] / weighting.weights[chains].sum()
            weighting = replace(weighting, weights=weights, trace=weighting.trace.only(chains))
        kept = {**self.kept, dim: self.kept[dim][chains] if dim in self.kept else chains}
        return replace(self, kept=kept, weighting=weighting)

    def beside(self, name: str) -> xr.Dataset | None:
        """Give another group at the same chains and draws; None if it does not have them."""
        other = self.groups.get(name)
        if other is None or not set(self.sample_dims) <= set(other.dims):
            return None
        if "chain" in other.dims and "chain" not in self.groups[self.name].dims:
            other = _one_chain(other, self.groups[self.name].coords.get("chain"))
            if other is None:
                return None
        for dim in self.sample_dims:
            wanted = self.groups[self.name].get_index(dim)
            present = other.get_index(dim)
            if wanted.equals(present):
                continue
            order = present.get_indexer(wanted) if present.is_unique else None
            if order is not None and (order >= 0).all():
                other = other.isel({dim: order})
            elif len(wanted) != len(present):  # Otherwise they are matched by position.
                return None
        return other.isel(self.kept)

    def values(self, array: xr.DataArray, layout: Layout | None = None) -> Lazy:
        """Give a variable as (chain, draw, element), its elements in the order of `layout`."""
        if missing := [dim for dim in self.sample_dims if dim not in array.dims]:
            raise NKSDError(
                f"{array.name!r} has no {missing[0]!r} dimension, so it holds no draws."
            )
        layout = layout or Layout.of(array, self.sample_dims)
        data = as_real(repr(array.name), arrange(array, layout, self.sample_dims).data)
        return data.reshape(len(self.chains), self.length, layout.size)

    def labelled(self, values: Lazy, layout: Layout) -> xr.DataArray:
        """Undo `values`."""
        shape = (*(self.data.sizes[dim] for dim in self.sample_dims), *layout.shape)
        whole = self.groups[self.name]
        indexes = [self._kept(whole.get_index(dim), dim) for dim in self.sample_dims]
        indexes += layout.coords
        dims = (*self.sample_dims, *layout.dims)
        attrs = {} if layout.order_is_known else {ORDER_UNKNOWN: 1}
        coords = list(zip(dims, indexes, strict=True))
        return xr.DataArray(values.reshape(shape), coords, attrs=attrs)


def _one_chain(group: xr.Dataset, label: xr.DataArray | None) -> xr.Dataset | None:
    """Take the chain that another group was squeezed or cut down to; None if it is not known."""
    chains = group.get_index("chain")
    if label is not None and not label.dims and chains.is_unique and label.item() in chains:
        return group.isel(chain=chains.get_loc(label.item()))
    return group.isel(chain=0) if len(chains) == 1 else None


def open_trace(
    idata: Any, group: str, sample_dims: str | Sequence[str] | None, coords: Mapping[str, Any]
) -> Trace:
    """Find `group`, and apply the entries of `coords` that choose chains or draws."""
    groups = read_groups(idata)
    if not isinstance(group, str) or group not in groups:
        raise NKSDError(
            f"The trace has no {group!r} group. Its groups are: {', '.join(groups) or 'none'}. "
            "Pass the whole trace, and choose a group with group=."
        )
    data = groups[group]
    dims = _sample_dims(data, sample_dims)
    if len(dims) > 2 or len(set(dims)) < len(dims) or not set(dims) <= set(data.dims):
        raise NKSDError(
            f"{group!r} has the dimensions {tuple(data.dims)}, not {dims}. Pass sample_dims with "
            "the names of the chain and draw dimensions, in that order."
        )
    kept = {}
    if len(dims) == 2 and dims[0] in coords:
        kept[dims[0]] = _chain_positions(data.get_index(dims[0]), dims[0], coords[dims[0]])
    draw = dims[-1]
    chosen = positions(data.get_index(draw), draw, coords[draw]) if draw in coords else None
    ordered = sampling_order(data, draw, chosen)
    if ordered is not None:
        kept[draw] = ordered
    trace = Trace(groups, group, dims, kept, attrs=idata.attrs)
    if not (len(trace.chains) and trace.length):
        raise NKSDError(f"{group!r} holds no draws, or coords selects none.")
    if sample_dims is None and not kept:
        arrays = (a for a in data.values() if a.dtype.kind == "f" and set(dims) <= set(a.dims))
        require_chains_first(len(trace.chains), trace.length, map(trace.values, arrays))
    return trace


def _sample_dims(data: xr.Dataset, given: str | Sequence[str] | None) -> tuple[str, ...]:
    """Name the chain and draw dimensions, or the draw dimension of a group that has no chains."""
    if given is None and "chain" not in data.dims:
        given = "draw" if "draw" in data.dims else stacked_dim(data)
    if isinstance(given, str):
        return (given,)
    return tuple(given or ("chain", "draw"))


def _chain_positions(index: pd.Index, dim: str, labels: Any) -> Ints:
    """Find chains by the labels that `Trace.chains` gives them, or else by their own."""
    if not index.is_unique:
        with suppress(NKSDError):
            return positions(pd.RangeIndex(len(index)), dim, labels)
    return positions(index, dim, labels)


def positions(index: pd.Index, dim: str, labels: Any) -> Ints:
    """Find `labels` in `index`, as xarray's ``sel`` does."""
    numbered = xr.DataArray(np.arange(len(index)), [(dim, index)])
    try:
        wanted = list(labels) if isinstance(labels, tuple | range) else labels
        return np.atleast_1d(numbered.sel({dim: wanted}).to_numpy())
    except (KeyError, ValueError, TypeError, pd.errors.InvalidIndexError) as error:
        raise NKSDError(f"coords: {labels!r} is not among the labels of {dim!r}.") from error
