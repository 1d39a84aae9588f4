"""The table of verdicts."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.diagnostics.assessment import Assessment, assess
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.reporting.plain import json_ready
from arviz_nksd.reporting.table import Table
from arviz_nksd.reporting.wording import reason
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.threads import serial_blas


@shared_options
def summary(
    idata: Any,
    model: Any = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    n_bootstrap: int | None = None,
    landmarks: int | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Test whether each chain, and all chains together, agree with the model.

    A pass means that no mismatch was found, not that the chains converged: `check` also hunts for
    modes that every chain missed.

    Parameters
    ----------
    {inputs}
    alpha : float, default 0.01
        The chance that any row fails when the draws are correct.
    n_bootstrap : int, optional
        Number of bootstrap replicates. The default is 1,999, or more for a smaller `alpha`.
    landmarks : int, optional
        Number of Nyström landmarks. The default is 4 sqrt(n), or more where that is cheap.
    {options}

    Returns
    -------
    pandas.DataFrame
        The rows ``chain[0]``, ..., ``pooled``, and these columns:

        - ``ksd``: the Nyström KSD under the wide kernel.
        - ``ksd_threshold``: its ``1 - alpha`` quantile for correct draws.
        - ``p_value``: of the row's combined test; NaN if there is none to trust.
        - ``p_adjusted``: the same, adjusted for testing all rows.
        - ``verdict``: "pass", "fail" or "inconclusive".
        - ``reason``: why; empty for a plain pass.

        ``attrs["causes"]`` has what is behind the reasons, as in `Report`.

    See Also
    --------
    check : One verdict from this test, R-hat, ESS and divergences.
    parameters : The error of every parameter.

    References
    ----------
    Kalinke, Szabó and Sriperumbudur, "Nyström Kernel Stein Discrepancy". Westfall and Young
    (1993), "Resampling-Based Multiple Testing".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(size=(2, 500, 3))
    >>> x[1, :, 2] += 0.5
    >>> az_nksd.summary(az_nksd.from_arrays(x, -x)).verdict.tolist()
    ['pass', 'fail', 'fail']
    """
    settings = Settings(alpha, n_bootstrap, landmarks)
    return summary_table(assess(idata, model, settings, Request(**options)))


def summary_table(assessment: Assessment) -> Table:
    """Tabulate an assessment."""
    ksd, threshold = np.full((2, len(assessment.labels)), np.nan)
    if assessment.any_sound:
        ksd, threshold = map(assessment.spread, _ksd_and_threshold(assessment))
    columns = {
        "ksd": ksd,
        "ksd_threshold": threshold,
        "p_value": assessment.p_values.own,
        "p_adjusted": assessment.p_values.adjusted,
        "verdict": [judgement.verdict for judgement in assessment.judgements],
        "reason": [reason(judgement.findings) for judgement in assessment.judgements],
    }
    table = Table(columns, index=assessment.labels)
    table.attrs["causes"] = row_causes(assessment)
    return table


@serial_blas
def _ksd_and_threshold(assessment: Assessment) -> Floats:
    """Give both for each row of the test; NaN if no coordinate has a usable score."""
    (test, kernel), alpha = assessment.outcome, assessment.settings.alpha
    ksd, threshold = values = np.full((2, len(test.p_value)), np.nan)
    if kernel is None:
        return values
    for index, row in enumerate(test.plan.blocks.rows):
        ksd[index] = kernel.ksd(row)
        if test.plan.testable[index] and not assessment.untestable:
            threshold[index] = kernel.threshold(row, alpha, test.p_adjusted[index] <= alpha)
    return values


def row_causes(assessment: Assessment) -> list[dict[str, Any]]:
    """List every finding of every row, as plain values."""
    return [
        {"row": label, **json_ready(finding)}
        for label, judgement in zip(assessment.labels, assessment.judgements, strict=True)
        for finding in judgement.findings
    ]
