"""What importance weights are worth, how they enter R-hat and ESS, and their plain estimates."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special, stats

from arviz_nksd.adapters.traces.trace import Trace, Weighting
from arviz_nksd.adapters.traces.weights import dimension
from arviz_nksd.core.draws.autocorrelation import long_run_variances
from arviz_nksd.core.draws.ranks import normal_scores
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.values import Weights


def measure_weights(trace: Trace) -> Weights | None:
    """Describe the weights by which the draws of `trace` were chosen, if there are any."""
    weighting = trace.weighting
    if weighting is None:
        return None
    return Weights(
        effective_size=weighting.effective_size,
        pareto_k=_pareto_k(weighting),
        used=len(trace.chains) * trace.length,
        total=weighting.weights.size,
        largest=float(weighting.weights.max()),
        nested_runs=len(weighting.weights) if weighting.is_nested else 0,
    )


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


def rank_series(draws: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Give the normal scores of the ranks and of the folded ranks, for (draw, element).

    With `weights` the ranks are weighted, and the scores are those of `reweighted`.
    """
    if weights is None:
        folded = abs(draws - np.median(draws, axis=0))
        return normal_scores(draws.T)[0].T, normal_scores(folded.T)[0].T
    bulk = _weighted_scores(draws, weights)
    median = np.take_along_axis(draws, abs(bulk).argmin(axis=0)[None], axis=0)
    folded = abs(draws - median)
    return reweighted(bulk, weights), reweighted(_weighted_scores(folded, weights), weights)


def tail_series(draws: Floats, weights: Floats, share: float) -> tuple[Floats, Floats]:
    """Tell which draws are in the lower and the upper tail of this `share`, as `reweighted`."""
    scores = _weighted_scores(draws, weights)
    edge = special.ndtri(share)
    return reweighted(scores <= edge, weights), reweighted(scores > -edge, weights)


def reweighted(values: Floats, weights: Floats) -> Floats:
    """Give the terms that add up to the error of a weighted mean of `values`.

    Their mean is zero in any chain that has mixed, whatever distribution it was drawn from. So
    R-hat and ESS apply to them, and tend to the usual ones as the weights tend to be equal.
    """
    centre = np.average(values, axis=0, weights=weights)
    return np.asarray(weights[:, None] / weights.mean() * (values - centre))


def _weighted_scores(draws: Floats, weights: Floats) -> Floats:
    """Give normal scores. A rank is the weight below a draw, and half of that tied with it."""
    below = np.insert(weights[draws.argsort(axis=0)].cumsum(axis=0), 0, 0, axis=0)
    ends = stats.rankdata(draws, "min", axis=0) - 1, stats.rankdata(draws, "max", axis=0)
    sums = sum(np.take_along_axis(below, end.astype(int), axis=0) for end in ends)
    ranks = (sums / weights.mean() + 1) / 2
    return np.asarray(special.ndtri((ranks - 3 / 8) / (len(draws) + 1 / 4)))


def weighted_estimates(weighting: Weighting, elements: Mapping[str, Ints]) -> Floats:
    """Give the weighted mean and sd of all draws, and their errors: (element, 4).

    They are NaN for a variable that the trace lacks.
    """
    trace = weighting.trace
    weights = weighting.weights[:, :, None]
    rows = []
    counts = weighting.counts[:, :, None]
    for name, chosen in elements.items():
        if name not in trace.numeric_names:
            rows.append(np.full((len(chosen), 4), np.nan))
            continue
        x = np.where(counts, as_floats(trace.values(trace.data[name])[:, :, chosen]), 0)
        with np.errstate(all="ignore"):
            mean = (weights * x).sum(axis=(0, 1))
            variance = (weights * (x - mean) ** 2).sum(axis=(0, 1))
            of_mean = _variance_of_sum(weights * (x - mean), weighting)
            of_variance = _variance_of_sum(weights * ((x - mean) ** 2 - variance), weighting)
            of_sd = np.where(variance == 0, 0, (of_variance + 2 * of_mean**2) / (4 * variance))
        rows.append(np.column_stack([mean, *np.sqrt([variance, of_mean, of_sd])]))
    return np.vstack(rows)


def _variance_of_sum(terms: Floats, weighting: Weighting) -> Floats:
    """Estimate the variance of the sum of centred terms, shaped (chain, draw, element)."""
    flat = terms.reshape(-1, terms.shape[2])
    chains = len(terms)
    independent = (flat**2).sum(axis=0)
    between = terms.sum(axis=1).var(axis=0, ddof=1) * chains if chains > 1 else 0.0
    if not weighting.is_nested:  # Neighbours may be of one Markov chain, or share an ancestor.
        long_run = long_run_variances(flat, np.ones(len(flat), dtype=int))
        return np.maximum(len(flat) * long_run, np.maximum(independent, between))
    # Each step shrinks the volume by a random 1 / live on the log scale, which moves all later
    # weights together. For a normal posterior, the effective size is sqrt(2 pi d) live points.
    live = weighting.effective_size / len(terms) / np.sqrt(2 * np.pi * dimension(weighting))
    centred = terms - weighting.weights[:, :, None] * terms.sum(axis=1, keepdims=True) * len(terms)
    of_volumes = (centred.cumsum(axis=1) ** 2).sum(axis=(0, 1)) / live**2
    return np.asarray(np.maximum(independent + of_volumes, between))
