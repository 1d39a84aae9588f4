"""Choosing the few draws that best represent the posterior."""

import warnings
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.subset import SOURCE_CHAIN, SOURCE_DRAW, take_draws
from arviz_nksd.adapters.traces.trace import like
from arviz_nksd.adapters.traces.weights import find_weights
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.cause import reason, word
from arviz_nksd.core.stein.exact import stein_thin
from arviz_nksd.core.stein.kernels import IMQ, Kernel, require_kernel
from arviz_nksd.core.stein.landmarks import place_landmarks
from arviz_nksd.core.stein.precondition import Precondition
from arviz_nksd.evidence.health import chain_faults, model_defects
from arviz_nksd.runtime.errors import NKSDError, require_count
from arviz_nksd.runtime.threads import serial_blas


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
    not apply to it. Importance weights are not used, and a warning says so.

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
    if request.log_weights is not None and request.log_weights is not False:
        raise NKSDError("thin cannot use weights, since it chooses by the scores alone.")
    if find_weights(request.open(idata), request.log_weights):
        warnings.warn(word(causes.weights.ignored_by_thinning()), stacklevel=3)
    scored = replace(request, log_weights=False).load(idata, model, join_short_chains=False)
    sample = scored.sample
    if size > sample.size:
        raise NKSDError(f"size={size:,} is more than the {sample.size:,} draws to choose from.")
    if scored.defects:
        raise NKSDError(f"Thinning would distort these draws. {reason(model_defects(scored))}.")
    with serial_blas:
        landmarked = place_landmarks(sample, np.empty(0, dtype=int), precondition)
        for finding in chain_faults(scored, landmarked.moments).values():
            if finding.cause is not causes.chains.copied_chain:
                raise NKSDError(f"{word(finding)}. Leave that chain out with coords.")
        rows = stein_thin(sample, landmarked.frame(kernel), size)

    trace = scored.original
    groups = take_draws(trace, rows[None], with_sources=True)
    if trace.from_bambi and trace.stats:  # Bambi cannot predict from extra coordinates.
        groups[trace.name] = groups[trace.name].drop_vars([SOURCE_CHAIN, SOURCE_DRAW])
    return like(idata, groups)
