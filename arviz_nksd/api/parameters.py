"""Which parameter is wrong, and by how much."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.cause import reason, word
from arviz_nksd.causes.chains import no_usable_chain
from arviz_nksd.evidence.errors import STANDS_OUT
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.reporting.table import ParameterTable
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.values import POOLED
from arviz_nksd.verdict import regions as region_rules
from arviz_nksd.verdict.judge import input_notes


@shared_options
def parameters(
    idata: Any, model: Any = None, *, constrained: bool = False, **options: Unpack[Options]
) -> pd.DataFrame:
    r"""Measure how far each parameter's mean and spread are from the posterior's.

    With a model, short exact chains run from the draws until they stop drifting, or until 200,000
    evaluations are spent. With stored scores alone, the scores are regressed on the draws, which
    is exact only for a normal posterior. Chains are pooled; choose one with
    ``coords={"chain": [2]}``.

    Parameters
    ----------
    {inputs}
    constrained : bool, default False
        Give the rows of ``az.summary``: each variable on its own scale, Deterministics included.
        `var_names` and `coords` then choose among those. This needs the model.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each unconstrained coordinate, worst first. The index has PyMC's labels, such as
        ``sigma_log__``, which are printed as every message spells them: ``log(sigma)``.

        - ``mean_error``: the draws' mean less the posterior's, in posterior sd.
        - ``sd_ratio``: the draws' sd over the posterior's.
        - ``mean_error_se``, ``sd_ratio_se``: their Monte Carlo standard errors.
        - ``p_adjusted``: for "this coordinate is right", adjusted for testing all rows.
        - ``rough``: whether the estimates may be off by much more than that.
        - ``note``: why they are rough, and any other caveat.
        - ``lower_bound``: whether they are rough in that the errors are at least this large.

    Notes
    -----
    For draws with mean :math:`m` and sd :math:`t`, and a posterior with :math:`\mu` and
    :math:`\sigma`, the figures are :math:`(m - \mu) / \sigma` and :math:`t / \sigma`.

    References
    ----------
    Wang, Kasprzak and Huggins (2023), "A Targeted Accuracy Diagnostic for Variational
    Approximations".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0, 0.5], 1, size=(4, 500, 3))
    >>> az_nksd.parameters(az_nksd.from_arrays(x, -x)).index[0]
    'x[2]'
    """
    if not isinstance(constrained, bool | np.bool_):
        raise NKSDError(f"constrained must be True or False; got {constrained!r}.")
    request = Request(**options)
    tested = request.for_the_whole_model(idata) if constrained else request
    needs = Needs(None, errors="all", constrained=request if constrained else None)
    evidence = assess(idata, model, tested, needs).evidence
    labels = evidence.errors.labels
    if not labels:
        raise no_usable_chain(evidence.faults)
    estimates, doubts = evidence.errors.rows[POOLED]
    notes = [*input_notes(evidence), *region_rules.unseen_mass(evidence)]
    rough = [[causes.estimates.rough(doubt)] if doubt else [] for doubt in doubts]
    columns = {
        "mean_error": estimates.mean_error,
        "mean_error_se": estimates.mean_error_se,
        "sd_ratio": estimates.sd_ratio,
        "sd_ratio_se": estimates.sd_ratio_se,
        "p_adjusted": estimates.p_adjusted,
        "rough": [bool(doubt) for doubt in doubts],
        "note": [reason([*why, *notes]) for why in rough],
        "lower_bound": estimates.lower_bound,
    }
    table = ParameterTable(columns, index=labels).iloc[estimates.order(STANDS_OUT)]
    table.attrs["caveats"] = list(map(word, evidence.caveats))
    table.attrs["names"] = dict(evidence.errors.names)
    return table
