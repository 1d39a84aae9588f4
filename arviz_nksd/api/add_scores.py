"""Storing scores in a trace, so that it can be checked without its model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.stored import group_names, has_scores, write_scores
from arviz_nksd.adapters.traces.trace import like
from arviz_nksd.adapters.traces.weights import find_weights
from arviz_nksd.causes.cause import word
from arviz_nksd.evidence.moves import DEFAULT_SEARCH, make_moves, require_search
from arviz_nksd.runtime.seeds import Seed


def add_scores(
    idata: Any,
    model: Any = None,
    *,
    search: int = DEFAULT_SEARCH,
    group: str = Request.group,
    sample_dims: str | Sequence[str] | None = Request.sample_dims,
    check_model: bool = Request.check_model,
    random_seed: Seed = Request.random_seed,
    progressbar: bool = Request.progressbar,
) -> Any:
    """Copy a trace, and store in the copy all that the tests need of the model.

    Every function then works on the copy with no model and without PyMC, also after it is saved
    to netCDF or Zarr, or sliced by chain or draw. Warm-up draws are scored too. With a trace
    backed by Dask, the tests by moves read it once now, and the scores are computed when they are
    used or saved.

    Parameters
    ----------
    idata, model, group, sample_dims, check_model, progressbar
        As for `summary`.
    search : int, default 48
        As for `check`, which will use the result of this hunt.
    random_seed : int, Generator or None, default 0
        Seed for the moves and the hunt. The copy keeps them, whatever seed a later call is given.

    Returns
    -------
    InferenceData or DataTree
        Of the input's type.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> normal = az_nksd.Density(lambda x: -x @ x / 2, lambda x: -x)
    >>> stored = az_nksd.add_scores(np.random.default_rng(1).normal(size=(2, 500, 3)), normal)
    >>> az_nksd.check(stored).verdict
    'pass'
    """
    require_search(search)
    request = Request(
        group=group,
        sample_dims=sample_dims,
        check_model=check_model,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    traces = [request.open(idata)]
    if find_weights(traces[0], None):
        warnings.warn(word(causes.weights.ignored_by_moves()), stacklevel=2)
    groups = dict(traces[0].groups)
    warmup = groups.get(f"warmup_{group}")
    if warmup and warmup.sizes.get(traces[0].sample_dims[-1]):
        early = replace(request, group=f"warmup_{group}").open(idata)
        if model is not None or has_scores(early) or not has_scores(traces[0]):
            traces.append(early)
    for trace in traces:
        scored = request.score(trace.with_short_chains_joined(), model)
        if trace is traces[0]:
            scored = replace(scored, moves=make_moves(scored, search, request.streams))
            searched = scored.moves.searched if scored.moves else 0
            if scored.model is None and search > max(searched, DEFAULT_SEARCH):
                gap = causes.regions.smaller_hunt(searched, search)
                warnings.warn(word(gap), stacklevel=2)
        stored = write_scores(scored)
        groups = {k: v for k, v in groups.items() if k not in group_names(trace.name)} | stored
    return like(idata, groups)
