"""Posterior means and sds, sharpened by the scores if the draws pass."""

import warnings
from typing import Any, Unpack

import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import Options, needs_of, read_limits, shared_options
from arviz_nksd.causes.cause import reason
from arviz_nksd.core.estimates.control_variates import PosteriorEstimates
from arviz_nksd.evidence.estimates import estimate_quantities, select_quantities
from arviz_nksd.evidence.moves import DEFAULT_SEARCH
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.reporting.report import json_ready
from arviz_nksd.reporting.table import EstimateTable
from arviz_nksd.verdict.findings import USUAL_LIMITS, verdict_of
from arviz_nksd.verdict.judge import for_estimates
from arviz_nksd.verdict.weights import error_doubts, error_widening


@shared_options
def estimate(
    idata: Any,
    model: Any = None,
    *,
    search: int = DEFAULT_SEARCH,
    max_divergences: int | None = USUAL_LIMITS.max_divergences,
    **options: Unpack[Options],
) -> pd.DataFrame:
    r"""Estimate posterior means and sds, with the scores as control variates.

    Functions of the score whose mean is known to be zero are fitted to each quantity and taken
    off it. That keeps its mean and cuts its Monte Carlo error, often by orders of magnitude. They
    are chosen for each quantity on held-out draws, and none is used where none helps.

    This cannot mend wrong draws, so the whole model is tested first, as by `check` but with no
    limit on ESS. If the draws fail or cannot be judged, the result holds plain means and sds with a
    gain of 1, and says why in a warning and above the printed table.

    A mode or a tail that is too small to fail the draws can still outweigh a sharpened error. Its
    mass times its distance goes into the errors, which are also widened where heavy tails make
    them unsure. Either may leave no gain, and a note then names the quantities. A note also says by
    how much the errors were widened for uneven weights, or for a single run of nested sampling.

    Here `var_names`, and `coords` along a variable's own dimensions, only choose the rows, as in
    ``az.summary``. They may name Deterministics, and do not narrow the test.

    Parameters
    ----------
    {inputs}
    search : int, default 48
        Starts in the hunt for modes that no chain found, as for `check`.
    max_divergences : int or None, default 0
        Most divergent transitions that still allow a gain. None allows any number.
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
    check : The test that runs first.
    parameters : How far off the draws are, if they fail.

    Notes
    -----
    The mean of :math:`f` is that of :math:`f - \beta^\top h`, where :math:`h` holds the features
    :math:`s_i`, :math:`x_i s_i + 1` and :math:`x_i s_j` of the draw :math:`x` and its score
    :math:`s`, and :math:`\beta` is fitted by least squares on other draws.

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
    limits = read_limits(USUAL_LIMITS.max_rhat, None, max_divergences)
    needs = needs_of(limits, Settings(), search)
    assessment = assess(idata, model, request.for_the_whole_model(idata), needs, limits)
    scored = assessment.scored
    evidence = assessment.evidence
    findings = for_estimates(assessment.findings)
    verdict = verdict_of(findings)
    quantities = select_quantities(scored, request)
    rows, notes = estimate_quantities(scored, quantities, evidence.regions, verdict == "pass")
    table = EstimateTable(rows, quantities.labels, list(PosteriorEstimates._fields))
    if verdict == "pass":
        if evidence.weights:
            notes = error_doubts(evidence.weights)
            if notes:
                table[["mcse_mean", "mcse_sd"]] *= error_widening(evidence.weights)
        findings = [*notes, *findings]
    table.attrs.update(verdict=verdict, note=reason(findings), causes=json_ready(findings))
    if verdict != "pass":
        warnings.warn(table.attrs["note"], stacklevel=3)
    return table
