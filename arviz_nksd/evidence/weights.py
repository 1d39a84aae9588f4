"""What importance weights are worth, and the plain estimates that they give."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.trace import Trace, Weighting
from arviz_nksd.adapters.traces.weights import dimension
from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.evidence.values import LARGEST_K, Observation, Weights
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats

FEWEST_USED = 100
"""With fewer draws, only a gross error could be seen."""
SAFE_SHARE = 0.1
"""If the mean weight is this share of the largest, none is large, whatever Pareto k says."""
FINITE_VARIANCE = 0.5
"""The Pareto k up to which a weighted mean has a standard error."""
LARGEST_WEIGHT = 1 / 400
"""If one draw has more of the total, a low Pareto k may only mean that the tail was not drawn."""


def measure_weights(trace: Trace) -> Weights | None:
    """Describe the weights by which the draws of `trace` were chosen, if there are any."""
    if (weighting := trace.weighting) is None:
        return None
    used = len(trace.chains) * trace.length
    return Weights(weighting.effective_size, _pareto_k(weighting), used, weighting.weights.size)


def _pareto_k(weighting: Weighting) -> float:
    import arviz as az

    weights = weighting.weights[weighting.weights > 0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if hasattr(az, "psislw"):
                k = float(az.psislw(np.log(weights))[1])
            else:  # ArviZ 1 takes log likelihoods, whose inverses are the weights.
                k = float(xr.DataArray(-np.log(weights), dims="draw").azstats.psislw(dim="draw")[1])
        except (ValueError, IndexError):
            return np.nan
    return k if np.isfinite(k) else np.nan


def too_uneven(trace: Trace) -> Observation | None:
    """Explain why weights leave too little to judge, if they do."""
    weights = measure_weights(trace)
    assert weights is not None
    assert trace.weighting is not None
    is_heavy = weights.pareto_k > LARGEST_K and _has_large_weights(trace.weighting)
    if not (is_heavy or weights.used < FEWEST_USED):
        return None
    facts = {**weights._asdict(), "heavy": is_heavy, "nested": trace.weighting.is_nested}
    return Observation("uneven weights", {**facts, "needed": FEWEST_USED})


def _has_large_weights(weighting: Weighting) -> bool:
    return bool(weighting.weights.mean() < SAFE_SHARE * weighting.weights.max())


def error_doubts(weighting: Weighting) -> list[Observation]:
    """Find why the errors of weighted estimates may be too small."""
    one_run = weighting.is_nested and len(weighting.weights) == 1
    if not (one_run or _has_large_weights(weighting)):
        return []
    k, largest = _pareto_k(weighting), float(weighting.weights.max())
    heavy = k > FINITE_VARIANCE
    if one_run or heavy or largest > LARGEST_WEIGHT:
        facts = {"one_run": one_run, "heavy": heavy, "pareto_k": k, "largest": largest}
        return [Observation("rough errors", facts)]
    return []


def draws_used(trace: Trace) -> Observation:
    """Say how many of the weighted draws are used."""
    assert trace.weighting is not None
    facts = {
        "name": trace.weighting.name,
        "used": len(trace.chains) * trace.length,
        "total": trace.weighting.weights.size,
        "effective_draws": trace.weighting.effective_size,
        "nested": trace.weighting.is_nested,
    }
    return Observation("weighted draws", facts)


def weighted_estimates(weighting: Weighting, elements: Mapping[str, Ints]) -> Floats:
    """Give the weighted mean and sd of all draws, and their errors: (element, 4).

    They are NaN for a variable that the trace lacks.
    """
    trace, weights, rows = weighting.trace, weighting.weights[:, :, None], []
    for name, own in elements.items():
        if name not in trace.numeric_names:
            rows.append(np.full((len(own), 4), np.nan))
            continue
        x = np.where(weights > 0, as_floats(trace.values(trace.data[name])[:, :, own]), 0)
        with np.errstate(all="ignore"):
            mean = (weights * x).sum(axis=(0, 1))
            variance = (weights * (x - mean) ** 2).sum(axis=(0, 1))
            of_mean = _variance_of_sum(weights * (x - mean), weighting)
            of_variance = _variance_of_sum(weights * ((x - mean) ** 2 - variance), weighting)
            of_sd = np.where(variance > 0, (of_variance + 2 * of_mean**2) / (4 * variance), 0)
        rows.append(np.column_stack([mean, *np.sqrt([variance, of_mean, of_sd])]))
    return np.vstack(rows)


def _variance_of_sum(terms: Floats, weighting: Weighting) -> Floats:
    """Estimate it for terms shaped (chain, draw, element) that add up to zero."""
    flat = terms.reshape(-1, terms.shape[2])
    independent, chains = (flat**2).sum(axis=0), len(terms)
    between = terms.sum(axis=1).var(axis=0, ddof=1) * chains if chains > 1 else 0.0
    if not weighting.is_nested:  # Neighbours may be of one Markov chain, or share an ancestor.
        sizes = np.ones(len(flat), dtype=int)
        return np.maximum(
            len(flat) * long_run_variances(flat, sizes), np.maximum(independent, between)
        )
    # Each step shrinks the volume by a random 1 / live on the log scale, which moves all later
    # weights together. For a normal posterior, the effective size is sqrt(2 pi d) live points.
    live = weighting.effective_size / len(terms) / np.sqrt(2 * np.pi * dimension(weighting))
    own = terms - weighting.weights[:, :, None] * terms.sum(axis=1, keepdims=True) * len(terms)
    of_volumes = (own.cumsum(axis=1) ** 2).sum(axis=(0, 1)) / live**2
    return np.asarray(np.maximum(independent + of_volumes, between))
