"""The KSD against the number of draws."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.chunks import join
from arviz_nksd.core.bootstrap.wild import make_rng
from arviz_nksd.core.draws.sample import Sample, Status
from arviz_nksd.core.estimates.running import running_ksd
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.diagnostics.health import (
    model_defects,
    require_gradients,
    sound_chains,
    why_untestable,
)
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.reporting.findings import POOLED, Finding, Judgement
from arviz_nksd.reporting.wording import reason
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError, require_between
from arviz_nksd.runtime.threads import serial_blas

LEAST_DRAWS = 4
"""The noise is measured on the second half of a chain, which needs two."""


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
        - ``reason``, ``cause``: why a row has no curve or no band, in full and as a key.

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
    require_gradients(scored)
    early = _load_warmup(idata, model, request, scored) if warmup else None
    return scored_trajectory(scored, rng, alpha, reverse, early)


def scored_trajectory(
    scored: ScoredTrace,
    rng: np.random.Generator,
    alpha: float,
    reverse: bool = False,
    early: Sample | None = None,
) -> xr.Dataset:
    """Follow a trace that has been scored, after its `early` warm-up draws if they are given."""
    if scored.trace.length < LEAST_DRAWS:
        raise NKSDError(f"A trajectory needs at least {LEAST_DRAWS} draws in each chain.")
    with serial_blas:
        sound = sound_chains(scored, rng)
        landmarked = sound.require()
        shown = (
            landmarked if early is None else _after(early.chains(sound.positions), landmarked, rng)
        )
        nystroem = Nystroem(shown.sample, landmarked.frame(), shown.landmarks)
        curves = running_ksd(nystroem, alpha, reverse)

    labels = np.array([*scored.chain_names, POOLED])
    blocked = model_defects(scored) or why_untestable(scored, landmarked.moments)
    known = np.nan if blocked else 1.0
    chains = np.append(np.ones(len(sound.positions), dtype=int), len(sound.positions))
    result = xr.Dataset(
        {
            "ksd": (("row", "t"), curves.ksd),
            "lower": (("row", "t"), known * curves.lower),
            "upper": (("row", "t"), known * curves.upper),
            "n_draws": (("row", "t"), np.outer(chains, curves.counts)),
            "discard": ("row", curves.discard),
            "settled": ("row", curves.settled & (not blocked)),
        },
        coords={"row": labels[np.append(sound.positions, -1)], "t": curves.t},
        attrs={
            "direction": "reverse" if reverse else "forward",
            "alpha": alpha,
            "warmup_draws": 0 if early is None else early.shape[1],
            "suggested_discard": int(curves.discard[-1]),
        },
    ).reindex(row=labels, fill_value={"n_draws": 0, "discard": 0, "settled": False})
    rows = {row: Judgement((finding,)) for row, finding in sound.broken.items()}
    short = (Finding("inconclusive", "too few effective draws for a band"),)
    for row, upper in zip([*sound.positions, len(labels) - 1], curves.upper, strict=True):
        rows[row] = Judgement(blocked or (short if np.isnan(upper).all() else ()))
    found = [rows[row] for row in range(len(labels))]
    result["reason"] = "row", np.array([reason(row.findings) for row in found], dtype=object)
    result["cause"] = "row", np.array([row.cause for row in found], dtype=object)
    return result


def _load_warmup(idata: Any, model: Any, request: Request, scored: ScoredTrace) -> Sample:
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


def _after(early: Sample, late: LandmarkedSample, rng: np.random.Generator) -> LandmarkedSample:
    """Make the first pass over whole chains, the warm-up first."""
    parts = [(sample.draws, sample.scores, sample.status) for sample in (early, late.sample)]
    draws, scores, status = (join(pair, axis=1) for pair in zip(*parts, strict=True))
    whole = diagnostic_landmarks(Sample(draws, scores, status, early.progressbar), None, rng)
    moments = whole.moments
    all_accepted = moments.status_counts[:, Status.OK].sum() == moments.size
    if moments.bad_draws.counts.any() or moments.bad_scores.counts.any() or not all_accepted:
        raise NKSDError("Some warm-up draws have no finite score. Leave out warmup=True.")
    return whole
