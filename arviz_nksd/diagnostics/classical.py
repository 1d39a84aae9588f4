"""R-hat, effective sample size and divergences, as criteria of an acceptance check."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.layout import Layout
from arviz_nksd.adapters.trace import Trace, positions
from arviz_nksd.core.sample import as_floats
from arviz_nksd.core.types import Floats
from arviz_nksd.diagnostics.report import Criterion

BATCH_ELEMENTS = 2**23
LEAST_DRAWS = 8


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


def _unknown(what: str, worst: Extreme, limit: float) -> Criterion:
    reason = (
        f"{what} cannot be computed for {worst.label}: the draws are too few, constant or not "
        "finite. Sample again, for longer."
    )
    return Criterion("inconclusive", None, limit, (reason,))


def rhat_criterion(worst: Extreme, limit: float) -> Criterion:
    """Judge the largest R-hat."""
    if np.isnan(worst.value):
        return _unknown("R-hat", worst, limit)
    if worst.value <= limit:
        return Criterion("pass", float(worst.value), limit)
    reason = (
        f"R-hat is {worst.value:.3f} for {worst.label}, above {limit:g}: the chains disagree. "
        "Sample for longer, and look for a second mode or a funnel."
    )
    return Criterion("fail", float(worst.value), limit, (reason,))


def ess_criterion(worst: Extreme, limit: float) -> Criterion:
    """Judge the smallest effective sample size."""
    if np.isnan(worst.value):
        return _unknown("ESS", worst, limit)
    if worst.value >= limit:
        return Criterion("pass", float(worst.value), limit)
    reason = (
        f"ESS is {worst.value:.0f} for {worst.label}, below {limit:g}. "
        "Draw more, or reparameterise the model."
    )
    return Criterion("fail", float(worst.value), limit, (reason,))


def divergence_counts(trace: Trace) -> Floats | None:
    """Count each chain's divergent transitions; None if the sampler recorded none either way."""
    if "diverging" not in trace.stats:
        return None
    return np.asarray((trace.values(trace.stats["diverging"]) > 0).any(axis=2).sum(axis=1))


def divergence_criterion(counts: Floats | None, limit: int) -> Criterion:
    """Judge the number of divergences."""
    if counts is None:
        return Criterion("skipped", None, limit)
    total = int(counts.sum())
    if total <= limit:
        return Criterion("pass", total, limit)
    reason = (
        f"Divergences: {total}, above {limit}, so part of the posterior may be unexplored. "
        "Raise target_accept, or reparameterise the model."
    )
    return Criterion("fail", total, limit, (reason,))
