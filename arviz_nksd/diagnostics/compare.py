"""Several fits of one model, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import Scored
from arviz_nksd.core.comparison import compare_samples
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.sample import Sample
from arviz_nksd.core.signs import make_rng
from arviz_nksd.core.survey import survey_sample
from arviz_nksd.core.threads import serial_blas
from arviz_nksd.diagnostics.health import chain_findings, model_defects
from arviz_nksd.diagnostics.options import Options, shared_options
from arviz_nksd.diagnostics.reasons import listing, sentences
from arviz_nksd.diagnostics.table import Table

LEAST_DRAWS = 8


@shared_options
def compare(fits: Mapping[str, Any], model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Rank fits of one model by their KSD, under one kernel and one preconditioner.

    Each fit is measured as if it had as few draws as the smallest, so a longer run gains nothing
    from its length. Both bias and slow mixing raise the KSD.

    Parameters
    ----------
    fits : dict
        Traces by name.
    model : pymc.Model or bambi.Model, optional
        The default is the scores stored in each trace, else the enclosing ``with model:`` block.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first:

        - ``rank``: from 0. A fit with a broken chain comes last, with NaN values.
        - ``ksd``: at ``attrs["n_draws"]`` draws.
        - ``ksd_se``: its standard error, which errs on the large side.
        - ``ksd_bias``: the part that more draws would not remove.
        - ``n_draws``: the fit's own number of draws.
        - ``note``: any caveat.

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
    rng = make_rng(request.random_seed)
    loaded = {name: _load(name, idata, model, request) for name, idata in fits.items()}
    samples, notes = _same_columns(loaded), {}
    sizes = [sample.size for sample in samples.values()]
    for name, scored in loaded.items():
        survey = survey_sample(scored.sample, np.empty(0, dtype=int))
        if findings := chain_findings(scored, survey):
            del samples[name]
        notes[name] = [model_defects(scored), *(f.reason for f in list(findings.values())[:1])]

    table = Table(np.nan, index=list(fits), columns=["ksd", "ksd_se", "ksd_bias"])
    if samples:
        with serial_blas:
            standings = compare_samples(list(samples.values()), rng)
        for name, standing in zip(samples, standings, strict=True):
            table.iloc[list(fits).index(name)] = standing[:3]
            if not standing.enough_blocks:
                notes[name].append("mixes too slowly to tell bias from noise; ksd_se is too small")
    table["n_draws"] = sizes
    table["note"] = [sentences(notes[name]) for name in fits]
    table = table.sort_values("ksd", kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    table.attrs["n_draws"] = min((sample.size for sample in samples.values()), default=0)
    return table


def _load(name: str, idata: Any, model: Any, request: Request) -> Scored:
    try:
        scored = request.load(idata, model)
    except NKSDError as error:
        raise NKSDError(f"Fit {name!r}: {error}") from error
    if scored.sample.size < LEAST_DRAWS:
        raise NKSDError(f"Fit {name!r} has fewer than {LEAST_DRAWS} draws.")
    return scored


def _same_columns(loaded: dict[str, Scored]) -> dict[str, Sample]:
    """Put every fit's coordinates in the first fit's order."""
    labels = {
        name: pd.Index([scored.label(i) for i in range(len(scored.columns))])
        for name, scored in loaded.items()
    }
    first = next(iter(loaded))
    samples = {}
    for name, scored in loaded.items():
        samples[name] = sample = scored.sample
        if labels[name].equals(labels[first]):
            continue
        different = labels[name].symmetric_difference(labels[first]).tolist()
        if different or not labels[name].is_unique:
            raise NKSDError(
                f"Fits {first!r} and {name!r} have different parameters ({listing(different)}). "
                "Only fits of one model can be compared."
            )
        order = labels[name].get_indexer(labels[first])
        samples[name] = replace(
            sample, draws=sample.draws[:, :, order], scores=sample.scores[:, :, order]
        )
    return samples
