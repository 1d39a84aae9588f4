"""Choosing the few draws that best represent the posterior."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.trace import Trace, like
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.core.stein.exact import stein_thin
from arviz_nksd.core.stein.kernels import IMQ, Kernel, require_kernel
from arviz_nksd.core.stein.landmarks import place_landmarks
from arviz_nksd.core.stein.precondition import Precondition
from arviz_nksd.evidence.health import SOURCE_CHAIN, SOURCE_DRAW, chain_faults, model_defects
from arviz_nksd.reporting.wording import reason, word
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError, require_count
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.verdict.findings import finding_of


@shared_options
def thin(
    idata: Any,
    model: Any = None,
    *,
    size: int = 100,
    kernel: Kernel = IMQ(),
    precondition: Precondition = "auto",
    **options: Unpack[Options],
) -> Any:
    """Choose the draws whose KSD is lowest, one by one (Stein thinning).

    The choice skips a transient and corrects some bias. A draw may be chosen more than once,
    which gives it more weight. The result is not a Markov chain, so R-hat, ESS and `summary` do
    not apply to it.

    Parameters
    ----------
    {inputs}
    size : int, default 100
        Number of draws to choose.
    kernel, precondition
        As for `ksd_squared`.
    {options}

    Returns
    -------
    InferenceData or DataTree
        Of the input's type, with one chain. Every group that has these draws keeps all its
        variables, and the coordinates ``source_chain`` and ``source_draw`` tell where each draw
        came from (for Bambi, those of ``sample_stats``). Warm-up groups are dropped; prior and
        data groups are unchanged.

    References
    ----------
    Riabiz et al. (2022), "Optimal thinning of MCMC output".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(size=(4, 500, 3))
    >>> az_nksd.thin(az_nksd.from_arrays(x, -x), size=20).posterior["x"].shape
    (1, 20, 3)
    """
    require_count("size", size)
    require_kernel(kernel)
    request = Request(**options)
    scored = request.load(idata, model)
    sample = scored.sample
    if size > sample.size:
        raise NKSDError(f"size={size:,} is more than the {sample.size:,} draws to choose from.")
    if scored.defects:
        defects = map(finding_of, model_defects(scored))
        raise NKSDError(f"Thinning would distort these draws. {reason(defects)}.")
    with serial_blas:
        landmarked = place_landmarks(sample, np.empty(0, dtype=int), precondition)
        for finding in map(finding_of, chain_faults(scored, landmarked.moments).values()):
            if finding.cause != "copied chain":
                raise NKSDError(f"{word(finding)}. Leave that chain out with coords.")
        rows = stein_thin(sample, landmarked.frame(kernel), size)

    trace = scored.original
    groups = {}
    for name, group in trace.groups.items():
        if _phase(name) == _phase(trace.name) and (beside := trace.beside(name)) is not None:
            groups[name] = _take(beside, trace, rows)
        elif _phase(name) != "warmup":
            groups[name] = group
    if trace.from_bambi and trace.stats:  # Bambi cannot predict from extra coordinates.
        groups[trace.name] = groups[trace.name].drop_vars([SOURCE_CHAIN, SOURCE_DRAW])
    return like(idata, groups)


def _phase(group: str) -> str:
    """Tell which draws a group belongs to, from ArviZ's naming."""
    if group.startswith("warmup_"):
        return "warmup"
    return "prior" if "prior" in group.split("_") and group != "log_prior" else "posterior"


def _take(group: xr.Dataset, trace: Trace, rows: Ints) -> xr.Dataset:
    """Gather `rows` of the pooled draws into one chain."""
    dims = trace.sample_dims
    chains, draws = np.divmod(rows, trace.length)
    places = dict(zip(dims, (chains, draws)[-len(dims) :], strict=True))
    shape = (1, len(rows))[-len(dims) :]
    picks = {dim: xr.Variable(dims, place.reshape(shape)) for dim, place in places.items()}
    old = [name for name, coord in group.coords.items() if set(coord.dims) & set(dims)]
    taken = group.drop_vars(old).isel(picks).drop_encoding()
    return taken.assign_coords(
        {
            **{dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)},
            SOURCE_CHAIN: (dims[-1], trace.chains.to_numpy()[chains]),
            SOURCE_DRAW: (dims[-1], trace.data.get_index(dims[-1]).to_numpy()[draws]),
        }
    )
