"""Which parameter is wrong, and by how much."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.core.estimates.regression import Estimates, error_size
from arviz_nksd.diagnostics.assessment import Assessment, Settings, assess
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.reporting.table import Table
from arviz_nksd.reporting.wording import reason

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
    estimates = assessment.estimates(-1)
    doubts = roughness(assessment, estimates)
    broken = list(assessment.sound.broken.values())
    left_out = [Finding("pass", "chains left out", {"chains": broken})] if broken else []
    rough = [[Finding("pass", "rough", {"doubt": doubt})] if doubt else [] for doubt in doubts]
    untestable = np.nan if _no_test(assessment) else 1.0
    columns = {
        "mean_error": estimates.mean_error,
        "mean_error_se": estimates.mean_error_se,
        "sd_ratio": estimates.sd_ratio,
        "sd_ratio_se": estimates.sd_ratio_se,
        "p_adjusted": estimates.p_adjusted * untestable,
        "rough": [bool(doubt) for doubt in doubts],
        "note": [reason([*own, *left_out]) for own in rough],
    }
    labels = assessment.scored.labels(np.arange(len(doubts)))
    return Table(columns, index=labels).iloc[estimates.order()]


def _no_test(assessment: Assessment) -> tuple[Finding, ...]:
    """Find why no coordinate's p-value can be trusted."""
    too_few = () if assessment.plan.testable[-1] else (assessment.too_few(-1),)
    return assessment.untestable or too_few


def roughness(assessment: Assessment, estimates: Estimates) -> list[tuple[Finding, ...]]:
    """Find for each coordinate why its estimates are rough; empty if they are not."""
    near = error_size(estimates.mean_error, estimates.sd_ratio) < LARGE_ERROR
    afar = assessment.errors.largest_error > SMALL_ERROR
    least = LEAST_EXPLAINED_AFAR if afar else LEAST_EXPLAINED
    everywhere = (
        _no_test(assessment)
        or assessment.heavy_tails(assessment.pareto_k, "pass", outcome="estimates")
        or (() if assessment.errors.joint else (Finding("pass", "regressed alone"),))
    )
    return [
        everywhere
        or ((Finding("pass", "not normal"),) if explained < least else ())
        or (() if close else (Finding("pass", "too far"),))
        for explained, close in zip(assessment.errors.explained, near, strict=True)
    ]
