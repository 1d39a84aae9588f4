"""The table of verdicts."""

from typing import Any, Unpack

import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.reporting.report import summary_table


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
    r"""Test whether each chain, and all chains together, agree with the model.

    A pass means that no mismatch was found, not that the chains converged: `check` also hunts for
    modes that every chain missed. If a stored hunt found one, the pooled `reason` says so.

    Parameters
    ----------
    {inputs}
    alpha : float, default 0.01
        The chance that any row fails when the draws are correct.
    n_bootstrap : int, optional
        Number of bootstrap replicates. The default is 1,999, or more for a smaller `alpha`.
    landmarks : int, optional
        Number of Nyström landmarks. The default is 4 sqrt(n), or more where that is cheap, and at
        most 1,024.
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

        ``attrs["verdict"]`` is the worst verdict, apart from those of many short chains, which
        are judged only together. ``attrs["causes"]`` has what is behind the reasons, as in
        `Report`. ``attrs["notes"]`` says what could not be tested for any row, and is printed below
        the table. Where modes were tested, ``attrs["hunted"]`` says whether any that no chain found
        were looked for. `summary` itself does not hunt for them, but a stored trace may have.

    See Also
    --------
    check : One verdict from this test, R-hat, ESS and divergences.
    parameters : The error of every parameter.

    Notes
    -----
    With :math:`s = \nabla \log p` the score, correct draws have
    :math:`E[f(x) s(x) + \nabla f(x)] = 0` for any smooth :math:`f`. The KSD is the largest such
    mean over the unit ball of a kernel. The p-value joins it with statistics of single coordinates,
    correlations, modes and tails, whose formulas are on the manual's page about the method.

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
    request = Request(**options)
    assessment = assess(idata, model, request, Needs(Settings(alpha, n_bootstrap, landmarks)))
    return summary_table(assessment.evidence, assessment.findings)
