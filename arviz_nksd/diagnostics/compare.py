"""Several fits of one model, side by side."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.bootstrap.wild import make_rng
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates.comparison import compare_samples, share_landmarks
from arviz_nksd.diagnostics.health import (
    broken_chains,
    model_defects,
    require_gradients,
    why_untestable,
)
from arviz_nksd.diagnostics.options import Options, shared_options
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.reporting.phrases import listing
from arviz_nksd.reporting.table import Table
from arviz_nksd.reporting.wording import reason
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.threads import serial_blas

LEAST_DRAWS = 8
"""One for each block of the jackknife."""


@shared_options
def compare(fits: Mapping[str, Any], model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Rank fits of one model by their KSD, under one kernel and one preconditioner.

    Each fit is measured as if it had as few draws as the smallest, so a longer run gains nothing
    from its length. Both bias and slow mixing raise the KSD.

    Parameters
    ----------
    fits : dict
        Traces by name.
    model : PyMC, Bambi or PyStan model, NumPyroModel or Density, optional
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
    samples = _same_columns(loaded)
    sizes = [sample.size for sample in samples.values()]
    notes = {name: list(model_defects(scored)) for name, scored in loaded.items()}
    table = Table(np.nan, index=list(fits), columns=["ksd", "ksd_se", "ksd_bias"])
    with serial_blas:
        unused_rng, reference = deepcopy(rng), next(iter(loaded.values()))
        landmarked = share_landmarks(list(samples.values()), rng)
        unusable = set()
        for (name, scored), own in zip(loaded.items(), landmarked, strict=True):
            broken = broken_chains(replace(reference, trace=scored.trace), own.moments)
            faults = [finding for finding in broken.values() if finding.cause != "copied chain"]
            notes[name] += faults[:1] or list(broken.values())[:1]
            if faults:
                unusable.add(name)
            elif broken:
                originals = np.setdiff1d(np.arange(len(scored.trace.chains)), list(broken))
                samples[name] = samples[name].chains(originals)
        samples = {name: sample for name, sample in samples.items() if name not in unusable}
        if sum(sample.size for sample in samples.values()) < sum(sizes):
            # The fits' shares of the landmarks have changed.
            landmarked = share_landmarks(list(samples.values()), unused_rng)
        for name, own in zip(samples, landmarked, strict=True):
            if not loaded[name].defects and (doubt := why_untestable(loaded[name], own.moments)):
                notes[name] += [*doubt, Finding("pass", "rank in doubt")]
        estimates = compare_samples(landmarked) if samples else []
    for name, estimate in zip(samples, estimates, strict=True):
        table.iloc[list(fits).index(name)] = estimate.ksd, estimate.ksd_se, estimate.ksd_bias
        if not estimate.enough_blocks:
            notes[name].append(Finding("pass", "slow mixing"))
    table["n_draws"] = sizes
    table["note"] = [reason(notes[name]) for name in fits]
    table = table.sort_values("ksd", kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    table.attrs["n_draws"] = min((sample.size for sample in samples.values()), default=0)
    table.attrs["causes"] = {name: found[0].cause for name, found in notes.items() if found}
    return table


def _load(name: str, idata: Any, model: Any, request: Request) -> ScoredTrace:
    try:
        scored = request.load(idata, model)
        require_gradients(scored)
    except NKSDError as error:
        raise NKSDError(f"Fit {name!r}: {error}") from error
    if scored.sample.size < LEAST_DRAWS:
        raise NKSDError(f"Fit {name!r} has fewer than {LEAST_DRAWS} draws.")
    return scored


def _same_columns(loaded: dict[str, ScoredTrace]) -> dict[str, Sample]:
    """Put every fit's coordinates in the first fit's order."""
    labels = {
        name: pd.Index(scored.labels(np.arange(len(scored.columns))))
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
