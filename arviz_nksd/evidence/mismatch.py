"""Naming the fault behind a mismatch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.sample import Sample, excerpt_stride, load_every
from arviz_nksd.core.estimates.errors import Estimates
from arviz_nksd.core.estimates.mismatch import wrong_correlation, wrong_shape
from arviz_nksd.core.estimates.regression import Regression
from arviz_nksd.core.statistics.interface import Alarm
from arviz_nksd.core.statistics.local_flows import LOCAL_MOVES
from arviz_nksd.evidence.errors import STANDS_OUT, ErrorEstimator
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.values import POOLED, RowErrors

Facts = dict[str, Any]

CLEAR_ERROR = 0.2
"""An error of this size is named without a look at anything else. Lower would save that look more
often, and blame a mean or an sd for what is a wrong shape."""
MOST_CORRELATED = 2000
"""The correlations of this many coordinates are compared. The cost grows with their square."""
MANY = 5
"""It takes this many parameters to speak of many small errors."""
PLAIN_TO_SEE = 4
"""Fewer standard errors than this would take the noise in many estimates for errors."""


def only_steps_can_tell(scored: ScoredTrace, alarms: Mapping[str, Alarm]) -> Facts:
    """Name a fault that steps found, if exact chains could say no more; else give nothing."""
    local = alarms.get(LOCAL_MOVES)
    if local and (scored.model is None or local.coordinates[0] >= scored.whole.shape[2]):
        return _by_moves(scored, local)
    return {}


def explain_mismatch(
    estimator: ErrorEstimator, label: str, measured: RowErrors, alarms: Mapping[str, Alarm]
) -> Facts:
    """Find what is wrong with a row whose errors were `measured`."""
    scored = estimator.design.scored
    estimates = measured.estimates
    worst = int(estimates.order(STANDS_OUT)[0])
    stands_out = estimates.p_adjusted[worst] <= STANDS_OUT
    facts = _figures(scored, measured, worst)
    if stands_out and estimates.size[worst] >= CLEAR_ERROR:
        return {**facts, "fault": "parameter"}
    row = estimator.design.usable.rows[label]
    sample = estimator.regressed.sample
    if label != POOLED:
        sample = sample.chains(np.array([row]))
    x, marginal_scores = marginal_excerpt(sample, estimator.regression.fit, estimator.columns)
    to_beat = estimates.size[worst] if stands_out else 0.0
    if correlation := _correlation(estimator, measured, row, x, to_beat):
        return facts | correlation
    if LOCAL_MOVES in alarms and not stands_out:
        return facts | _by_moves(scored, alarms[LOCAL_MOVES])
    if not scored.defects:
        shape = _shape(scored, estimates, x, marginal_scores)
        if shape:
            return facts | shape
    if many_small := _many_small(estimates):
        return facts | many_small
    if stands_out:
        return facts | {"fault": "parameter"}
    return facts | {"fault": "unnamed", "variables": []}


def _by_moves(scored: ScoredTrace, alarm: Alarm) -> Facts:
    variable, element = scored.locate_column(alarm.coordinates[0])
    name = variable.spoken(element) if len(alarm.coordinates) == 1 else variable.name
    facts: Facts = {"parameter": name, "feature": alarm.fault, **alarm.facts}
    variables = [variable.name]
    if "partner" in facts:
        partner, element = scored.locate_column(facts["partner"])
        facts["partner"] = partner.spoken(element)
        variables.append(partner.name)
    return {"fault": "moves", "rough": False, "partner": None, **facts, "variables": variables}


def _figures(scored: ScoredTrace, measured: RowErrors, position: int) -> Facts:
    estimates = measured.estimates
    return {
        "parameter": scored.name(position),
        "coordinate": scored.labels(np.array([position]))[0],
        "variables": scored.owners(np.array([position])),
        "mean_error": float(estimates.mean_error[position]),
        "sd_ratio": float(estimates.sd_ratio[position]),
        "shape_differs": bool(estimates.shape_stands_out[position]),
        "lower_bound": bool(estimates.lower_bound[position]),
        "rough": _is_rough(measured, position),
    }


def _is_rough(measured: RowErrors, position: int) -> bool:
    """Tell whether a figure is in doubt, and not only its standard error."""
    doubts = measured.doubts[position]
    return any(doubt.cause is not causes.power.dependent_chains for doubt in doubts)


def marginal_excerpt(sample: Sample, fit: Regression, columns: Ints) -> tuple[Floats, Floats]:
    """Load rows of draws and of marginal scores, for some `columns` of a regressed sample."""
    stride = excerpt_stride(sample.size, sample.shape[2])
    x, scores = (np.concatenate(part) for part in load_every(stride, sample.draws, sample.scores))
    return x[:, columns], fit.marginal_scores(scores)[:, columns]


def _correlation(
    estimator: ErrorEstimator, measured: RowErrors, row: int, x: Floats, to_beat: float
) -> Facts:
    """Name a pair whose correlation is wrong by at least `to_beat`, in the draws `x` of a row."""
    kept = np.sort(measured.estimates.order(STANDS_OUT)[:MOST_CORRELATED])
    scored = estimator.design.scored
    blocks = estimator.design.plan.blocks
    fit = estimator.regression.fit
    reference = estimator.reference
    in_row = blocks.rows[row]
    time = blocks.times[blocks.chain[in_row]].max()
    # The noise is one over the effective size of the comparison.
    noise = max(1 / len(x), float(time / blocks.sizes[in_row].sum()))
    if reference is not None:
        columns = scored.columns[kept]
        posterior = np.asarray(np.corrcoef(np.concatenate(reference.values[:, :, columns]).T))
        noise += float(2 * np.median(reference.errors[1, columns])) ** 2
    elif fit.correlation is not None:
        columns = estimator.columns[kept]
        posterior = fit.correlation[np.ix_(columns, columns)]
        noise /= max(float(np.median(fit.explained[columns])), 1e-3)
    else:
        return {}
    worst = wrong_correlation(x[:, kept], posterior, effective=1 / noise)
    if worst is None or worst.size < to_beat:
        return {}
    pair = kept[[worst.first, worst.second]]
    return {
        "fault": "correlation",
        "parameters": scored.names(pair),
        "variables": scored.owners(pair),
        "in_draws": worst.in_draws,
        "in_posterior": worst.in_posterior,
        "rough": any(_is_rough(measured, position) for position in pair),
    }


def _shape(scored: ScoredTrace, estimates: Estimates, x: Floats, marginal_scores: Floats) -> Facts:
    """Name a wrong shape, unless a wrong mean or sd, which bends the same features, is clearer."""
    shape = wrong_shape(x, marginal_scores)
    if shape is None:
        return {}
    if shape.coordinate is None:
        of_moments = abs(_z_scores(estimates).sum(axis=1)).max() / x.shape[1] ** 0.5
        facts: Facts = {"fault": "shapes", "variables": []}
    else:
        of_moments = abs(_z_scores(estimates)).max()
        at = np.array([shape.coordinate])
        facts = {"fault": "shape", "parameters": scored.names(at), "variables": scored.owners(at)}
    return {**facts, "kind": shape.kind} if shape.strength > of_moments else {}


def _z_scores(estimates: Estimates) -> Floats:
    """Give the errors of the means and of the sds in standard errors, as (2, coordinate)."""
    with np.errstate(all="ignore"):
        means = estimates.mean_error / estimates.mean_error_se
        return np.nan_to_num([means, (estimates.sd_ratio - 1) / estimates.sd_ratio_se])


def _many_small(estimates: Estimates) -> Facts:
    """Describe errors that stay plain to see when the few largest are left out."""
    rest = estimates.order(STANDS_OUT)[MANY - 1 :]
    if not len(rest):
        return {}
    z = _z_scores(estimates)[:, rest]
    # Both are standard normal if there are no errors.
    scatter = ((z**2).mean(axis=1) - 1) * (len(rest) / 2) ** 0.5
    common_shift = abs(z.sum(axis=1)) / len(rest) ** 0.5
    if max(scatter.max(), common_shift.max()) < PLAIN_TO_SEE:
        return {}
    return {
        "fault": "many small errors",
        "variables": [],
        "count": len(estimates.mean_error),
        "typical_mean_error": float(np.nanmedian(abs(estimates.mean_error))),
        "typical_sd_ratio": float(np.nanmedian(estimates.sd_ratio)),
    }
