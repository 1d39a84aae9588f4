"""Which parameter is wrong, and by how much."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.core.regression import Estimates, error_size
from arviz_nksd.diagnostics.assessment import Assessment, Settings
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.reasons import sentences
from arviz_nksd.diagnostics.summary import assess
from arviz_nksd.diagnostics.table import Table

SMALL_ERROR, LARGE_ERROR = 0.3, 2.5
LEAST_EXPLAINED, LEAST_EXPLAINED_AFAR = 0.25, 0.8
"""How straight a score must be. Once any error is not small, the line is extrapolated."""


@shared_options
def parameters(idata: Any, model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Estimate how far each parameter's mean and spread are from the posterior's.

    The scores are regressed on the draws, which is exact for a normal posterior and needs no
    reference draws. Chains are pooled; choose one with ``coords={"chain": [2]}``.

    Parameters
    ----------
    {inputs}
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each unconstrained coordinate (``sigma_log__``, ``theta[Choate]``), worst first:

        - ``mean_error``: the draws' mean less the posterior's, in posterior sd.
        - ``sd_ratio``: the draws' sd over the posterior's.
        - ``mean_error_se``, ``sd_ratio_se``: their Monte Carlo standard errors.
        - ``p_adjusted``: for "this coordinate is right", adjusted for testing all rows.
        - ``rough``: whether the estimates may be off by much more than that.
        - ``note``: why they are rough, and any other caveat.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0, 0.5], 1, size=(4, 500, 3))
    >>> az_nksd.parameters(az_nksd.from_arrays(x, -x)).index[0]
    'x[2]'
    """
    assessment = assess(idata, model, Settings(DEFAULT_ALPHA), Request(**options))
    assessment.screened.require_sound()
    estimates = assessment.estimates(-1)
    order = estimates.order()
    causes = roughness(assessment, estimates)
    left_out = assessment.screened.describe()
    untestable = np.nan if _doubt(assessment, p_values=True) else 1.0
    columns = {
        "mean_error": estimates.mean_error,
        "mean_error_se": estimates.mean_error_se,
        "sd_ratio": estimates.sd_ratio,
        "sd_ratio_se": estimates.sd_ratio_se,
        "p_adjusted": estimates.p_adjusted * untestable,
        "rough": [bool(cause) for cause in causes],
        "note": [
            sentences([cause and f"rough: {cause}", left_out and f"chains left out: {left_out}"])
            for cause in causes
        ],
    }
    return Table(columns, index=[assessment.scored.label(i) for i in range(len(order))]).iloc[order]


def _doubt(assessment: Assessment, p_values: bool) -> str:
    """Say why no coordinate's estimates, or even its p-value, can be trusted."""
    assert assessment.test is not None
    if assessment.obstacle or not assessment.test.testable[-1]:
        return assessment.obstacle or assessment.too_few(-1)
    if p_values:
        return ""
    alone = "each coordinate was regressed alone, so errors may be blamed on correlated ones"
    return assessment.tails("estimates are noisy") or ("" if assessment.errors.joint else alone)


def roughness(assessment: Assessment, estimates: Estimates) -> list[str]:
    """Say for each coordinate why its estimates are rough; empty if they are not."""
    near = error_size(estimates.mean_error, estimates.sd_ratio) < LARGE_ERROR
    afar = assessment.errors.largest_error > SMALL_ERROR
    least = LEAST_EXPLAINED_AFAR if afar else LEAST_EXPLAINED
    everywhere = _doubt(assessment, p_values=False)
    return [
        everywhere
        or ("the posterior is far from normal here" if explained < least else "")
        or ("" if close else "the draws are too far from the posterior to measure it well")
        for explained, close in zip(assessment.errors.explained, near, strict=True)
    ]
