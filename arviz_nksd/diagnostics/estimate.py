"""Posterior means and sds, sharpened by the scores if the draws pass."""

import warnings
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.quantities import select_quantities, valid_columns
from arviz_nksd.core.estimates.control_sums import SteinFeatures
from arviz_nksd.core.estimates.control_variates import PosteriorEstimates, posterior_estimates
from arviz_nksd.diagnostics.assessment import Assessment, assess
from arviz_nksd.diagnostics.classical import divergence_counts
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.reporting.findings import Finding, worst_verdict
from arviz_nksd.reporting.plain import json_ready
from arviz_nksd.reporting.table import EstimateTable
from arviz_nksd.reporting.wording import reason


@shared_options
def estimate(idata: Any, model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Estimate posterior means and sds, with the scores as control variates.

    Functions of the score whose mean is known to be zero are fitted to each quantity and taken
    off it. That keeps its mean and cuts its Monte Carlo error, often by orders of magnitude. They
    are chosen for each quantity on held-out draws, and none is used where none helps.

    This cannot mend wrong draws, so the whole model is tested first, as by `summary`. If the
    draws fail, diverged or cannot be judged, the result holds plain means and sds with a gain of
    1, and says why in a warning and above the printed table.

    Here `var_names`, and `coords` along a variable's own dimensions, only choose the rows, as in
    ``az.summary``. They may name Deterministics, and do not narrow the test.

    Parameters
    ----------
    {inputs}
    {options}

    Returns
    -------
    pandas.DataFrame
        The rows of ``az.summary``, then any variable of the model that the trace lacks, and these
        columns. They are NaN for a quantity with a draw that is not finite.

        - ``mean``, ``sd``: on the variable's own scale.
        - ``mcse_mean``, ``mcse_sd``: their Monte Carlo standard errors.
        - ``gain``: how many times as many draws the plain mean would need to be as precise.

        ``attrs["verdict"]`` is "pass", "fail" or "inconclusive". ``attrs["note"]`` has any caveat
        in words, and ``attrs["causes"]`` the findings behind it.

    Warns
    -----
    UserWarning
        If the verdict is not "pass".

    See Also
    --------
    summary : The test that runs first.
    parameters : How far off the draws are, if they fail.

    References
    ----------
    Mira, Solgi and Imparato (2013), "Zero variance Markov chain Monte Carlo for Bayesian
    estimators". South, Oates, Mira and Drovandi (2023), "Regularized Zero-Variance Control
    Variates".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(3, 2, size=(4, 500))
    >>> table = az_nksd.estimate(az_nksd.from_arrays({"x": x}, {"x": (3 - x) / 4}))
    >>> table.loc["x", ["mean", "sd"]].round(6).tolist()
    [3.0, 2.0]
    """
    request = Request(**options)
    trace = request.open(idata)
    draws = {dim: labels for dim, labels in (request.coords or {}).items() if dim in trace.kept}
    whole_model = replace(request, var_names=None, filter_vars=None, coords=draws)
    assessment = assess(idata, model, Settings(DEFAULT_ALPHA), whole_model)
    scored = assessment.scored
    quantities = select_quantities(trace, scored, request)

    findings = _judge(assessment)
    verdict = worst_verdict(finding.verdict for finding in findings)
    columns = valid_columns(scored) if verdict == "pass" else np.arange(0)
    limit = SteinFeatures(len(columns), scored.whole.size).most
    if len(columns) > limit:
        facts = {"parameters": len(columns), "limit": limit}
        columns, findings = columns[:0], [Finding("pass", "too many parameters", facts), *findings]

    parts = [posterior_estimates(sample) for sample in quantities.samples(scored, columns)]
    table = EstimateTable(np.hstack(parts).T, quantities.labels, list(PosteriorEstimates._fields))
    table.attrs.update(verdict=verdict, note=reason(findings), causes=json_ready(findings))
    if verdict != "pass":
        warnings.warn(table.attrs["note"], stacklevel=3)
    return table


def _judge(assessment: Assessment) -> list[Finding]:
    """Find what speaks against the draws, and the notes on them.

    Only the pooled draws are averaged, so a chain need not be long enough for a verdict of its
    own. The pooled row speaks for the chains, unless one of them fared worse.
    """
    *chains, pooled = zip(assessment.labels, assessment.judgements, strict=True)
    counted = [pooled, *(pair for pair in chains if pair[1].cause != "too few effective draws")]
    worst = worst_verdict(judgement.verdict for _, judgement in counted)
    row, judgement = next(pair for pair in counted if pair[1].verdict == worst)
    findings = list(judgement.findings)
    counts = divergence_counts(assessment.scored.trace)
    if counts is not None and counts.any():
        facts = {"count": int(counts.sum()), "limit": 0, "unvisited": None}
        worst, findings = "fail", [*findings, Finding("fail", "divergences", facts)]
    if worst == "pass":
        return findings
    return [Finding(worst, "no gain", {"verdict": worst, "row": row}), *findings]
