"""The table of verdicts."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.diagnostics.assessment import Assessment, Settings
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.table import Table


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

    A pass means that no mismatch was found, not that the chains converged: the test cannot see a
    mode that every chain missed.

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


def assess(idata: Any, model: Any, settings: Settings, request: Request) -> Assessment:
    """Load a trace and test it."""
    return Assessment(request.load(idata, model), settings, request.random_seed)


def summary_table(assessment: Assessment) -> Table:
    """Tabulate an assessment."""
    ksd = np.full((len(assessment.labels), 2), np.nan)
    if (test := assessment.test) is not None:
        threshold = np.quantile(test.ksd[:, 1:], 1 - assessment.settings.alpha, axis=1)
        threshold[~test.testable | bool(assessment.obstacle)] = np.nan
        ksd = assessment.spread(np.column_stack([test.ksd[:, 0], threshold]))
    verdicts, reasons = zip(*assessment.findings, strict=True)
    columns = {
        "ksd": ksd[:, 0],
        "ksd_threshold": ksd[:, 1],
        "p_value": assessment.p_values[:, 0],
        "p_adjusted": assessment.p_values[:, 1],
        "verdict": verdicts,
        "reason": reasons,
    }
    return Table(columns, index=assessment.labels)
