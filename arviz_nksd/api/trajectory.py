"""The KSD against the number of draws."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.api.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.causes.cause import reason
from arviz_nksd.causes.chains import no_usable_chain
from arviz_nksd.evidence.curves import Curves, gather_curves, load_warmup
from arviz_nksd.evidence.health import input_caveats, require_gradients
from arviz_nksd.runtime.errors import require_between

SHORTEST_ALONE = 20
"""Among many chains that are no longer than this, none has a curve worth drawing."""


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

    The KSD of a correct chain falls like ``n ** -0.5``. That of a biased one levels off. Many
    chains of up to 20 draws are taken one after another, as the row ``all chains``.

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

        ``attrs["suggested_discard"]`` is the largest ``discard``, and ``attrs["note"]`` has any
        caveat, such as how many weighted draws were used.

    References
    ----------
    Gorham and Mackey (2017), "Measuring sample quality with kernels". See `ksd_squared` too.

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
    scored = load_for_curves(idata, model, request, may_join=not (reverse or warmup))
    early = load_warmup(idata, model, request, scored) if warmup else None
    curves = gather_curves(scored, request.streams, alpha, reverse, early)
    if curves.running is None:
        raise no_usable_chain(curves.faults)
    result = curves_dataset(curves, alpha, reverse, 0 if early is None else early.shape[1])
    return result.assign_attrs(note=reason(input_caveats(scored)))


def load_for_curves(idata: Any, model: Any, request: Request, may_join: bool = True) -> ScoredTrace:
    """Score a trace. Chains too short for curves of their own are joined, if they may be."""
    join = may_join and request.open(idata).length <= SHORTEST_ALONE
    scored = request.load(idata, model, join_short_chains=join)
    require_gradients(scored)
    return scored


def curves_dataset(curves: Curves, alpha: float, reverse: bool, warmup_draws: int) -> xr.Dataset:
    """Label the curves, with a row for every chain."""
    running = curves.running
    assert running is not None
    labels = list(curves.gaps)
    drawn = [row for row in labels if row not in curves.faults]
    chains = len(drawn) - 1  # The last row is that of the pooled draws.
    chains_in_row = np.append(np.ones(chains, dtype=int), chains)
    result = xr.Dataset(
        {
            "ksd": (("row", "t"), running.ksd),
            "lower": (("row", "t"), running.lower),
            "upper": (("row", "t"), running.upper),
            "n_draws": (("row", "t"), np.outer(chains_in_row, running.counts)),
            "discard": ("row", running.discard),
            "settled": ("row", running.settled),
        },
        coords={"row": drawn, "t": running.t},
        attrs={
            "direction": "reverse" if reverse else "forward",
            "alpha": alpha,
            "warmup_draws": warmup_draws,
            "suggested_discard": int(running.discard[-1]),
        },
    ).reindex(row=labels, fill_value={"n_draws": 0, "discard": 0, "settled": False})
    reasons = [reason(gaps) for gaps in curves.gaps.values()]
    names = [gaps[0].cause.name if gaps else "" for gaps in curves.gaps.values()]
    result["reason"] = "row", np.array(reasons, dtype=object)
    result["cause"] = "row", np.array(names, dtype=object)
    return result
