"""The KSD against the number of draws."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.adapters.chunks import join
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import Scored
from arviz_nksd.core.errors import NKSDError, require_between
from arviz_nksd.core.frame import Surveyed
from arviz_nksd.core.landmarks import diagnostic_pass
from arviz_nksd.core.nystroem import Nystroem
from arviz_nksd.core.running import running_ksd
from arviz_nksd.core.sample import Sample
from arviz_nksd.core.signs import make_rng
from arviz_nksd.core.threads import serial_blas
from arviz_nksd.core.types import Ints
from arviz_nksd.diagnostics.assessment import POOLED
from arviz_nksd.diagnostics.health import obstacle, screen
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options

LEAST_DRAWS = 4


@shared_options
def trajectory(
    idata: Any,
    model: Any = None,
    *,
    reverse: bool = False,
    warmup: bool = False,
    alpha: float = DEFAULT_ALPHA,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Follow the KSD as draws accumulate, with the band that a correct sampler stays in.

    The KSD of a correct chain falls like ``n ** -0.5``. That of a biased one levels off.

    Parameters
    ----------
    {inputs}
    reverse : bool, default False
        Give the KSD of the draws from t on, instead of the first t.
    warmup : bool, default False
        Start with the warm-up draws, which the trace must have kept. t then counts them too.
    alpha : float, default 0.01
        The chance that a correct sampler is outside the band at any one point.
    {options}

    Returns
    -------
    xarray.Dataset
        Over the dimensions ``row`` (``chain[0]``, ..., ``pooled``) and ``t``:

        - ``ksd``, ``lower``, ``upper``: the KSD and its band. The band is NaN if the chain is
          too short to show its own noise, and all three are NaN for a broken chain.
        - ``n_draws``: the number of draws behind each point.
        - ``discard``: how many leading draws to drop to remove a transient; 0 if none is seen.
        - ``settled``: whether the draws that remain are within the band.
        - ``reason``: why a row has no curve or no band.

        ``attrs["suggested_discard"]`` is the largest ``discard``.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(2, 1000, 3))
    >>> last = az_nksd.trajectory(az_nksd.from_arrays(x, -x)).sel(row="pooled", t=1000)
    >>> bool(last.ksd > last.upper)
    True
    """
    require_between("alpha", alpha, 0, 1)
    request = Request(**options)
    rng = make_rng(request.random_seed)
    scored = request.load(idata, model)
    early = _load_warmup(idata, model, request, scored) if warmup else None
    if scored.trace.length < LEAST_DRAWS:
        raise NKSDError(f"A trajectory needs at least {LEAST_DRAWS} draws in each chain.")
    with serial_blas:
        screened = screen(scored, rng)
        surveyed = screened.require_sound()
        shown = surveyed if early is None else _after(early.chains(screened.sound), surveyed, rng)
        nystroem = Nystroem(shown.sample, surveyed.frame(), shown.landmarks)
        curves = running_ksd(nystroem, alpha, reverse)

    labels = np.array([*scored.chain_names, POOLED])
    blocked = obstacle(scored, surveyed.survey)
    known = np.nan if blocked else 1.0
    chains = np.append(np.ones(len(screened.sound), dtype=int), len(screened.sound))
    short = np.where(np.isnan(curves.upper).all(axis=1), "too few effective draws for a band", "")
    result = xr.Dataset(
        {
            "ksd": (("row", "t"), curves.ksd),
            "lower": (("row", "t"), known * curves.lower),
            "upper": (("row", "t"), known * curves.upper),
            "n_draws": (("row", "t"), np.outer(chains, curves.counts)),
            "discard": ("row", curves.discard),
            "settled": ("row", curves.settled & (not blocked)),
            "reason": ("row", np.array([blocked or str(text) for text in short], dtype=object)),
        },
        coords={"row": labels[np.append(screened.sound, -1)], "t": curves.t},
        attrs={
            "direction": "reverse" if reverse else "forward",
            "alpha": alpha,
            "warmup_draws": 0 if early is None else early.shape[1],
            "suggested_discard": int(curves.discard[-1]),
        },
    ).reindex(row=labels, fill_value={"n_draws": 0, "discard": 0, "settled": False, "reason": ""})
    for chain, finding in screened.findings.items():
        result["reason"].data[chain] = finding.reason
    return result


def _load_warmup(idata: Any, model: Any, request: Request, scored: Scored) -> Sample:
    group = f"warmup_{request.group}"
    if group not in scored.trace.groups:
        raise NKSDError(
            f"The trace has no {group!r} group. Sample with discard_tuned_samples=False to keep "
            "the warm-up draws."
        )
    if scored.trace.sample_dims[-1] in scored.trace.kept:
        raise NKSDError("warmup=True shows whole chains, so coords cannot select draws.")
    early = replace(request, group=group).load(idata, model)
    chains: Ints = early.trace.chains.get_indexer(scored.trace.chains)
    if (chains < 0).any():
        raise NKSDError(f"{group!r} lacks some chains of {request.group!r}.")
    return early.sample.chains(chains)


def _after(early: Sample, late: Surveyed, rng: np.random.Generator) -> Surveyed:
    """Survey whole chains, the warm-up first."""
    parts = [(sample.draws, sample.scores, sample.status) for sample in (early, late.sample)]
    draws, scores, status = (join(pair, axis=1) for pair in zip(*parts, strict=True))
    whole = diagnostic_pass(Sample(draws, scores, status, early.progressbar), None, rng)
    if whole.survey.bad_counts.any() or whole.survey.status_counts[:, 1:].any():
        raise NKSDError("Some warm-up draws have no finite score. Leave out warmup=True.")
    return whole
