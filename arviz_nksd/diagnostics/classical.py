"""R-hat, effective sample size and divergences, as criteria of an acceptance check."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace, positions
from arviz_nksd.core.draws.arrays import as_floats
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.types import Floats

BATCH_ELEMENTS = 2**23
"""Loaded at once. More would save calls to ArviZ, and take more memory."""
LEAST_DRAWS = 8
"""ArviZ needs four in each half of a chain."""


class Extreme(NamedTuple):
    """A statistic's worst value, and where it is."""

    value: float
    label: str


def mixing(
    trace: Trace, arrays: Mapping[str, xr.DataArray], coords: Mapping[str, Any]
) -> tuple[Extreme, Extreme]:
    """Find the largest R-hat and the smallest bulk or tail ESS. NaN if they cannot be had."""
    import arviz as az

    rhats, sizes = [], []
    for labels, values in _batches(trace, arrays, coords):
        if values.shape[1] < LEAST_DRAWS or not np.isfinite(values).all():
            return (Extreme(np.nan, labels[0]),) * 2
        # Constants, such as the diagonal of a correlation matrix, have nothing to mix.
        varies = np.ptp(values, axis=(0, 1)) > 1e-14 * abs(values).max(axis=(0, 1))
        if not varies.any():
            continue
        labels, values = [labels[i] for i in np.flatnonzero(varies)], values[:, :, varies]
        if len(values) == 1:  # ArviZ asks for two chains, so compare the halves.
            values = values[0, values.shape[1] % 2 :].reshape(2, -1, len(labels))
        data = xr.Dataset({"x": (("chain", "draw", "element"), values)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            rhat = az.rhat(data)["x"].to_numpy()
            ess = np.fmin(*(az.ess(data, method=m)["x"].to_numpy() for m in ("bulk", "tail")))
        rhats += [Extreme(*pair) for pair in zip(rhat, labels, strict=True) if pair[0] > 0]
        sizes += [Extreme(*pair) for pair in zip(ess, labels, strict=True) if pair[0] > 0]
    unknown = Extreme(np.nan, "any variable")
    return max(rhats, default=unknown), min(sizes, default=unknown)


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
    if np.isnan(value):
        finding = Finding("inconclusive", "not computable", facts)
        return Criterion("inconclusive", None, limit, (finding,))
    if met:
        return Criterion("pass", value, limit)
    return Criterion("fail", value, limit, (Finding("fail", cause, facts),))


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
