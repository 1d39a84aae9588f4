"""Several fits of one model, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.recorded_form import read_form, without_form
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.cause import reason
from arviz_nksd.evidence.health import require_gradients
from arviz_nksd.evidence.ranking import DRAWS_TO_RANK, measure_fits
from arviz_nksd.reporting.table import Table
from arviz_nksd.runtime.errors import NKSDError


@shared_options
def compare(fits: Mapping[str, Any], model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Rank fits of one model by their KSD, under one kernel and one preconditioner.

    Each fit is measured as if it had as few draws as the smallest, so a longer run gains nothing
    from its length. Both bias and slow mixing raise the KSD.

    Parameters
    ----------
    fits : dict
        Traces by name.
    model : PyMC, Bambi or PyStan model, NumPyroModel, StanModel or Density, optional
        The default is the scores stored in each trace, else the enclosing ``with model:`` block.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first:

        - ``rank``: from 0. A fit with a broken chain comes last, with NaN values. A chain
          that only copies another is left out.
        - ``ksd``: at ``attrs["n_draws"]`` draws.
        - ``ksd_se``: its standard error, which errs on the large side.
        - ``ksd_bias``: the part that more draws would not remove.
        - ``n_draws``: the fit's own number of draws.
        - ``note``: any caveat, such as draws that were Stein-thinned, resampled or weighted.
          ``attrs["causes"]`` has the cause of each fit's first one.

    References
    ----------
    Gorham and Mackey (2017), "Measuring sample quality with kernels". See `ksd_squared` too.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(size=(2, 2, 500, 3))
    >>> wide, exact = az_nksd.from_arrays(1.3 * x[0], -1.3 * x[0]), az_nksd.from_arrays(x[1], -x[1])
    >>> az_nksd.compare({"wide": wide, "exact": exact}).index.tolist()
    ['exact', 'wide']
    """
    request = Request(**options)
    if not isinstance(fits, Mapping) or not fits or hasattr(fits, "groups"):
        raise NKSDError('compare takes a dict of traces by name, such as {"NUTS": idata, ...}.')
    loaded = {name: _load(name, idata, model, request) for name, idata in fits.items()}
    loaded = _in_one_form(loaded, model, request)
    measured, common = measure_fits(loaded, request.streams)
    notes = {name: fit.caveats for name, fit in measured.items()}
    figures = [(fit.ksd, fit.ksd_se, fit.ksd_bias) for fit in measured.values()]
    table = Table(figures, index=list(fits), columns=["ksd", "ksd_se", "ksd_bias"])
    table["n_draws"] = [scored.whole.size for scored in loaded.values()]
    table["note"] = [reason(found) for found in notes.values()]
    table = table.sort_values("ksd", kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    table.attrs["n_draws"] = common
    table.attrs["causes"] = {name: found[0].cause.name for name, found in notes.items() if found}
    return table


def _in_one_form(
    loaded: dict[str, ScoredTrace], model: Any, request: Request
) -> dict[str, ScoredTrace]:
    """Score cured fits in the model's own form, unless all fits were sampled in the same one."""
    forms = {name: read_form(scored.original) for name, scored in loaded.items()}
    if len({form and form.checksum for form in forms.values()}) == 1:
        return loaded
    cured = [name for name, form in forms.items() if form]
    if any(loaded[name].model is None for name in cured):
        raise NKSDError(
            f"The stored scores of fit {cured[0]!r} are those of the form in which it was "
            "sampled, which the other fits do not share. Pass the model."
        )
    unguarded = replace(request, check_model=False)  # The first loading has checked the model.
    again = {}
    for name in cured:
        bound = loaded[name].model
        assert bound is not None
        as_sampled = bound.before_rewriting or model
        again[name] = _load(name, without_form(loaded[name].original), as_sampled, unguarded)
    return loaded | again


def _load(name: str, idata: Any, model: Any, request: Request) -> ScoredTrace:
    try:
        scored = request.load(idata, model)
        require_gradients(scored)
    except NKSDError as error:
        raise NKSDError(f"Fit {name!r}: {error}") from error
    if scored.sample.size < DRAWS_TO_RANK:
        raise NKSDError(f"Fit {name!r} has fewer than {DRAWS_TO_RANK} draws.")
    return scored
