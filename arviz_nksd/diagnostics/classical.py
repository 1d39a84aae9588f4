"""R-hat, effective sample size and divergences, as criteria of an acceptance check."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace, positions
from arviz_nksd.core.draws.mixing import LEAST_DRAWS, measure_mixing
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import Floats, as_floats

BATCH_ELEMENTS = 2**23
"""Loaded at once. More would save reads, and take more memory."""


class Extreme(NamedTuple):
    """A statistic's worst value, and where it is."""

    value: float
    label: str
    unknown: str | None
    """The first element for which the statistic cannot be computed."""
    chains: int


def mixing(
    trace: Trace, arrays: Mapping[str, xr.DataArray], coords: Mapping[str, Any]
) -> tuple[Extreme, Extreme]:
    """Find the largest R-hat and the smallest bulk or tail ESS. NaN if they cannot be had."""
    rhats, sizes, unknown = [], [], None
    for labels, values in _batches(trace, arrays, coords):
        draws, names = np.moveaxis(values, 2, 0), np.array(labels, dtype=object)
        known = np.isfinite(draws).all(axis=(1, 2)) & (trace.length >= LEAST_DRAWS)
        unknown = unknown or next(iter(names[~known]), None)
        draws, names = draws[known], names[known]
        # Constants, such as the diagonal of a correlation matrix, have nothing to mix.
        varies = np.ptp(draws, axis=(1, 2)) > 1e-14 * abs(draws).max(axis=(1, 2))
        if varies.any():
            for rhat, ess, label in zip(*measure_mixing(draws[varies]), names[varies], strict=True):
                rhats += [(float(rhat), label)] if rhat > 0 else []
                sizes += [(float(ess), label)] if ess > 0 else []
    none, chains = (np.nan, unknown or "any variable"), len(trace.chains)
    return (
        Extreme(*max(rhats, default=none), unknown, chains),
        Extreme(*min(sizes, default=none), unknown, chains),
    )


def _batches(
    trace: Trace, arrays: Mapping[str, xr.DataArray], coords: Mapping[str, Any]
) -> Iterator[tuple[list[str], Floats]]:
    """Load a few elements at a time, each with all its draws."""
    step = max(1, BATCH_ELEMENTS // (len(trace.chains) * trace.length))
    for name, array in arrays.items():
        own = [dim for dim in coords if dim in array.dims and dim not in trace.sample_dims]
        array = array.isel({dim: positions(array.get_index(dim), dim, coords[dim]) for dim in own})
        layout, values = Layout.of(array, trace.sample_dims), trace.values(array)
        for start in range(0, layout.size, step):
            labels = [layout.label(name, i) for i in range(layout.size)[start : start + step]]
            yield labels, as_floats(values[:, :, start : start + step])


def rhat_criterion(worst: Extreme, limit: float) -> Criterion:
    """Judge the largest R-hat."""
    return _judge("R-hat", worst, limit, cause="high R-hat", met=worst.value <= limit)


def ess_criterion(worst: Extreme, limit: float) -> Criterion:
    """Judge the smallest effective sample size."""
    return _judge("ESS", worst, limit, cause="low ESS", met=worst.value >= limit)


def _judge(statistic: str, worst: Extreme, limit: float, cause: str, met: bool) -> Criterion:
    value = float(worst.value)
    facts = {"statistic": statistic, "parameter": worst.label, "value": value, "limit": limit}
    doubts: tuple[Finding, ...] = ()
    if worst.unknown or np.isnan(value):
        unknown = {**facts, "parameter": worst.unknown or worst.label, "value": np.nan}
        doubts = (Finding("inconclusive", "not computable", unknown),)
    if not (met or np.isnan(value)):
        failure = Finding("fail", cause, {**facts, "chains": worst.chains})
        return Criterion("fail", value, limit, (failure, *doubts))
    if doubts:
        return Criterion("inconclusive", None, limit, doubts)
    return Criterion("pass", value, limit)


def divergence_counts(trace: Trace) -> Floats | None:
    """Count each chain's divergent transitions; None if the sampler recorded none either way."""
    if "diverging" not in trace.stats:
        return None
    return np.asarray((trace.values(trace.stats["diverging"]) > 0).any(axis=2).sum(axis=1))


def divergence_criterion(counts: Floats | None, limit: int) -> Criterion:
    """Judge the number of divergences."""
    if counts is None:
        return Criterion("skipped", None, limit, (Finding("pass", "divergences not recorded"),))
    total = int(counts.sum())
    if total <= limit:
        return Criterion("pass", total, limit)
    finding = Finding("fail", "divergences", {"count": total, "limit": limit})
    return Criterion("fail", total, limit, (finding,))
