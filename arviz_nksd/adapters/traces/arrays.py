"""Draws from any sampler, which come as arrays or as one Dataset, with or without scores."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.chunks import join
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.legacy_tree import tree_type
from arviz_nksd.adapters.traces.order import require_chains_first, stacked_dim
from arviz_nksd.adapters.traces.single_point import no_sample
from arviz_nksd.adapters.traces.stored import write_scores
from arviz_nksd.adapters.traces.trace import Trace, for_a_tree
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Lazy, as_real, is_lazy
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.progress import progress

Arrays = ArrayLike | Mapping[str, ArrayLike]


def from_arrays(
    draws: Arrays,
    scores: Arrays | Callable[[Any], Arrays],
    *,
    coords: Mapping[str, ArrayLike] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Build a trace with stored scores from the output of any sampler.

    The draws must be unconstrained, and the density must include the Jacobian of any transform.
    Without a model, hard bounds cannot be detected, and would show as a mismatch.

    Parameters
    ----------
    draws : array_like or dict of array_like
        One array shaped (chain, draw, ...) or (draw, dim), which is named ``x``. Or a dict of
        arrays, each shaped (chain, draw, ...). If any has a single axis, all are one chain.
        Exchange the first two axes of emcee's ``get_chain()``.
    scores : array_like, dict of array_like, or callable
        The gradient of the log density at each draw, in the same form as `draws`. Or a function
        that takes one draw and returns its gradient, both in that form.
    coords : dict, optional
        Labels for named dimensions.
    dims : dict, optional
        Names of each variable's dimensions after chain and draw.
    progressbar : bool, default True
        Show progress once calling `scores` has taken two seconds.

    Returns
    -------
    xarray.DataTree
        A ``posterior`` group and stored scores, so that no function needs a model. ArviZ's
        functions accept it, also in the versions that are made for InferenceData.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(4, 500, 2))
    >>> az_nksd.summary(az_nksd.from_arrays(x, lambda draw: -draw)).loc["pooled", "verdict"]
    'fail'
    """
    named = isinstance(draws, Mapping)
    arrays = _by_name("draws", draws, named)
    gradients = None if callable(scores) else _by_name("scores", scores, named)
    if gradients is not None:
        _require_same_form(arrays, gradients)
        gradients = with_chains(gradients, named)
    arrays = with_chains(arrays, named)
    sizes = next(iter(arrays.values())).shape[:2]
    require_chains_first(sizes[0], sizes[1], (a.reshape(*sizes, -1) for a in arrays.values()))
    variables = _variables(arrays, coords or {}, dims or {})
    if gradients is None:
        gradients = _call_on_draws(scores, arrays, named, progressbar)

    empty = xr.Dataset(coords=dict(zip(SAMPLE_DIMS, map(np.arange, sizes), strict=True)))
    frame = Trace({"posterior": empty}, "posterior", SAMPLE_DIMS, {})
    labelled = {v.name: frame.labelled(arrays[v.name].copy(), v.layout) for v in variables}
    posterior = empty.assign(labelled)

    def side_by_side(by_name: dict[str, Lazy]) -> Lazy:
        joined = join([by_name[name].reshape(*sizes, -1) for name in arrays], axis=2)
        return joined.copy() if len(arrays) == 1 else joined  # Joining several has copied them.

    trace = Trace({"posterior": posterior}, "posterior", SAMPLE_DIMS, {})
    sample = Sample(side_by_side(arrays), side_by_side(gradients), np.zeros(sizes, dtype=np.int8))
    stored = write_scores(ScoredTrace(trace, sample, variables))
    return tree_type().from_dict(for_a_tree({"posterior": posterior, **stored}))


def _by_name(what: str, values: Any, named: bool) -> dict[str, Lazy]:
    if isinstance(values, Mapping) != named:
        raise NKSDError("draws and scores must both be dicts, or both be arrays.")
    if not named:
        return {"x": as_real(what, values)}
    return {name: as_real(f"{what}[{name!r}]", array) for name, array in values.items()}


def _require_same_form(draws: dict[str, Lazy], scores: dict[str, Lazy]) -> None:
    for name in draws | scores:
        shapes = [group[name].shape if name in group else "none" for group in (draws, scores)]
        if shapes[0] != shapes[1]:
            raise NKSDError(
                f"The scores of {name!r} must have the shape of its draws, {shapes[0]}; got "
                f"{shapes[1]}. Pass the gradient of the log density, not the density."
            )


def _variables(
    arrays: dict[str, Lazy], coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]
) -> tuple[Variable, ...]:
    if unknown := [name for name in dims if name not in arrays]:
        raise NKSDError(f"dims names {unknown[0]!r}, but the variables are: {', '.join(arrays)}.")
    indexes = {dim: pd.Index(labels) for dim, labels in coords.items()}
    variables = []
    for name, array in arrays.items():
        shape = array.shape[2:]
        given = dims.get(name, Layout.plain(name, shape).dims)
        axes = (given,) if isinstance(given, str) else tuple(given)
        sized = zip(axes, shape, strict=False)
        layout = Layout(axes, tuple(indexes.setdefault(dim, pd.RangeIndex(n)) for dim, n in sized))
        usable_dims = set(axes) - {*SAMPLE_DIMS, *arrays}
        if layout.shape != shape or len(usable_dims) != len(shape):
            raise NKSDError(
                f"One draw of {name!r} has shape {shape}, which does not fit the dims {axes} "
                "and their coords."
            )
        variables.append(Variable(name, name, layout))
    if unused := set(coords) - {dim for variable in variables for dim in variable.layout.dims}:
        raise NKSDError(
            f"coords labels {min(unused)!r}, but dims gives no variable that dimension."
        )
    return tuple(variables)


def _call_on_draws(
    score: Any, arrays: dict[str, Lazy], named: bool, progressbar: bool
) -> dict[str, Lazy]:
    if any(map(is_lazy, arrays.values())):
        raise NKSDError("With Dask arrays, pass the scores as arrays too, say from map_blocks.")
    out = {name: np.full(array.shape, np.nan) for name, array in arrays.items()}
    chains, length = next(iter(arrays.values())).shape[:2]
    with progress("Scores", chains * length, progressbar) as advance:
        for index in np.ndindex(chains, length):
            draw = {name: np.array(array[index], dtype=float) for name, array in arrays.items()}
            if all(np.isfinite(value).all() for value in draw.values()):
                gradient = _by_name("scores", score(draw if named else draw["x"]), named)
                _require_same_form(draw, gradient)
                for name, value in gradient.items():
                    out[name][index] = value
            advance()
    return out


SAMPLE_DIMS = ("chain", "draw")
BARE = "nksd_bare_array"
"""An attribute of a posterior that was one array, so that it stays one through `thin` or a file."""


def is_bare(trace: Trace) -> bool:
    """Tell whether the draws were given as one array."""
    return bool(trace.data.attrs.get(BARE))


def as_trace(idata: Any, group: str) -> Any:
    """Wrap arrays, or one `group` of a trace, in a trace, without copying. Leave anything else."""
    if isinstance(idata, xr.DataTree) and idata.data_vars and not idata.children:
        idata = idata.to_dataset()
    if isinstance(idata, xr.DataArray):
        idata = idata.to_dataset(name=idata.name or "x").assign_attrs(idata.attrs)
    if isinstance(idata, xr.Dataset):
        return xr.DataTree.from_dict(for_a_tree({str(group): _unstacked(idata)}))
    labelled = isinstance(idata, xr.DataTree | pd.DataFrame | pd.Series)
    named = isinstance(idata, dict)
    is_array = hasattr(idata, "__array__") and hasattr(idata, "shape")
    if labelled or not (named or is_array):
        return idata
    arrays = _by_name("idata", idata, named)
    if named and any(array.ndim == 0 for array in arrays.values()):
        raise no_sample("This dict")
    arrays = with_chains(arrays, named)
    posterior = plain_dataset(arrays).assign_attrs({} if named else {BARE: 1})
    return xr.DataTree.from_dict(for_a_tree({"posterior": posterior}))


def _unstacked(data: xr.Dataset) -> xr.Dataset:
    """Undo the stacking of ``az.extract``, if it kept every draw of every chain."""
    index = data.indexes.get(stacked_dim(data))
    if not isinstance(index, pd.MultiIndex) or not index.is_unique:
        return data
    is_whole = len(index) == np.prod(index.remove_unused_levels().levshape)
    return data.unstack(stacked_dim(data)) if is_whole else data


def with_chains(arrays: dict[str, Lazy], named: bool) -> dict[str, Lazy]:
    """Shape draws as (chain, draw, ...), or refuse them.

    They are one chain if any has a single axis, or if an array that is not `named` has two.
    """
    if any(array.ndim == 1 or (array.ndim == 2 and not named) for array in arrays.values()):
        arrays = {name: array[None] for name, array in arrays.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    leading = {shape[:2] for shape in shapes.values()}
    if len(leading) != 1 or any(len(shape) < 2 or 0 in shape for shape in shapes.values()):
        raise NKSDError(
            f"draws must not be empty, and must all start with the same (chain, draw) axes; got "
            f"the shapes {shapes}. For one chain, add an axis with array[None]. The single point "
            "of a MAP fit is no sample, and cannot be tested."
        )
    for name in arrays:
        if not isinstance(name, str) or name in SAMPLE_DIMS:
            raise NKSDError(f"{name!r} cannot name a variable of a trace. Rename it.")
    return arrays


def plain_dataset(arrays: Mapping[str, Lazy]) -> xr.Dataset:
    """Give arrays shaped (chain, draw, ...) ArviZ's default dimensions and labels."""
    dims = {name: Layout.plain(name, array.shape[2:]).dims for name, array in arrays.items()}
    data = xr.Dataset({name: ((*SAMPLE_DIMS, *dims[name]), arrays[name]) for name in arrays})
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
