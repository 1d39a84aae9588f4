"""The KSD of each variable against the number of draws, as a plot of arviz-plots."""

from collections.abc import Collection, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_nksd.api.evolution import Evolution, PanelCurves
from arviz_nksd.api.options import DEFAULT_ALPHA, Options
from arviz_nksd.plots import facets
from arviz_nksd.plots.evolution_visuals import VISUALS, Painter
from arviz_nksd.reporting import captions
from arviz_nksd.runtime.arrays import divide_up
from arviz_nksd.runtime.errors import NKSDError, listing, require_choice

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

BACKENDS = ("matplotlib", "bokeh", "plotly", "none")
VARIABLE = "__variable__"
"""What arviz-plots calls the variables, when it treats them as a dimension."""
COLUMNS = 4
"""The panels in a row, as in ArviZ's own plots."""
ROW_HEIGHT = 1.5
"""A row is this many times as high as ArviZ's, in which the two bands could not be told apart."""
PLOTLY_COLUMN_GAP = 0.28
PLOTLY_ROW_GAP = 0.5
"""The shares of a column and a row that Plotly keeps for labels. Its own are too small."""


class Grid(NamedTuple):
    """The panels that are shown, and where."""

    shown: list[PanelCurves]
    places: xr.Dataset
    total: int
    """The number of panels that were asked for."""
    is_by_label: bool = True
    """Whether the places have the trace's own variables and dimensions."""


def plot_ksd_evolution(
    idata: Any,
    model: Any = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    var_names: str | Sequence[str] | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, Any] | None = None,
    group: str = "posterior",
    sample_dims: str | Sequence[str] | None = None,
    log_weights: str | ArrayLike | Literal[False] | None = None,
    check_model: bool = True,
    random_seed: int | np.random.Generator | None = 0,
    progressbar: bool = True,
    plot_collection: "PlotCollection | None" = None,
    backend: str | None = None,
    labeller: Any = None,
    aes_by_visuals: Mapping[str, Sequence[str]] | None = None,
    visuals: Mapping[str, Mapping[str, Any] | bool] | None = None,
    **pc_kwargs: Any,
) -> "PlotCollection":
    """Plot the KSD of each element against the number of draws, over the band of correct draws.

    This is the KSD's counterpart of ``arviz.plot_ess_evolution``, and needs ArviZ 1. Each panel
    holds the `trajectory` of one element, for each chain and for the pooled draws. A correct
    curve falls with its band, and a biased one levels off. A diamond marks one that ends above
    its own band, as about ``alpha / 2`` of correct curves do.

    A panel tests its element given all the others. So a wrong element also raises the panels of
    those that depend on it directly, though their draws may be right. `parameters` tells them
    apart. The coordinates of a simplex, or of an ordered or zero-sum vector, share one panel.

    With more panels than ``arviz.rcParams["plot.max_subplots"]``, it shows the worst, and says so.

    Parameters
    ----------
    idata, model, alpha
        As for `trajectory`.
    var_names, filter_vars, coords, group, sample_dims
        As for `trajectory`. Only free, continuous variables have a KSD.
    log_weights, check_model, random_seed, progressbar
        As for `trajectory`.
    plot_collection : arviz.PlotCollection, optional
        Where to draw. Its facets choose the panels.
    backend : {"matplotlib", "bokeh", "plotly"}, optional
        The default is that of `plot_collection`, else ``arviz.rcParams["plot.backend"]``.
    labeller : labeller, optional
        One of ArviZ's labellers, for the titles.
    aes_by_visuals : dict, optional
        For each key of `visuals`, the aesthetics that it takes from the collection. By default
        "ksd" takes all, and the others none.
    visuals : dict, optional
        For each of these keys, the keywords of its drawing function, or False to leave it out.

        - "ksd", "pooled": the curves of the chains, and of the pooled draws, by ``line_xy``.
        - "band", "pooled_band": their bands, by ``fill_between_y``.
        - "above": the marks, by ``scatter_xy``.
        - "title", "xlabel", "ylabel": by ``labelled_title``, ``labelled_x`` and ``labelled_y``.
        - "legend", "caption": by the collection's ``add_legend`` and ``add_title``. They are not
          added to a collection that is given.
    **pc_kwargs
        Passed to ``PlotCollection.wrap``. With ``cols=["__variable__"]``, each variable gets one
        panel, with the KSD of all its elements together.

    Returns
    -------
    arviz.PlotCollection

    Examples
    --------
    >>> import arviz as az, numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0.2], 1, size=(4, 1000, 2))
    >>> idata = az_nksd.from_arrays(x, -x)
    >>> az_nksd.plot_ksd_evolution(idata).show()  # doctest: +SKIP

    Beside ArviZ's own plots, the model goes among the keywords.

    >>> plots = [(az.plot_trace, {}), (az_nksd.plot_ksd_evolution, {"model": None})]
    >>> az.combine_plots(idata, plots).show()  # doctest: +SKIP
    """
    _require_arviz_1()
    import arviz as az

    if isinstance(idata, Mapping) and not isinstance(idata, xr.DataTree | xr.Dataset):
        _refuse_several_traces(idata)
    visuals = _by_visual("visuals", visuals)
    aes_by_visuals = _by_visual("aes_by_visuals", aes_by_visuals)
    if plot_collection is not None:
        _require_collection(plot_collection, backend, pc_kwargs)
        backend = plot_collection.backend
    backend = backend or az.rcParams["plot.backend"]
    require_choice("backend", backend, BACKENDS)
    selection: Options = {
        "group": group,
        "var_names": var_names,
        "filter_vars": filter_vars,
        "coords": coords,
    }
    options: Options = {
        "sample_dims": sample_dims,
        "log_weights": log_weights,
        "check_model": check_model,
        "random_seed": random_seed,
        "progressbar": progressbar,
    }
    evolution = Evolution(idata, model, alpha, **(selection | options))

    if plot_collection is not None:
        grid = _grid_over(evolution, plot_collection.data, plot_collection.facet_dims)
        collection = plot_collection
    else:
        to_combine = _grid_to_combine(evolution, idata, selection) if backend == "none" else None
        grid = to_combine or _own_grid(evolution, pc_kwargs.get("cols"))
        collection = _collection(evolution, grid, backend, pc_kwargs)

    painter = Painter(collection, evolution, grid.shown, grid.places, visuals, aes_by_visuals)
    painter.curves()
    painter.titles(labeller, grid.is_by_label)
    # `combine_plots` would take a legend for something to draw in every panel.
    is_whole_figure = plot_collection is None and backend != "none"
    painter.axis_labels(only_outer=is_whole_figure)
    if is_whole_figure:
        chains = len(evolution.chains)
        painter.legend()
        painter.caption(
            captions.worst_panels(len(grid.shown), grid.total, chains, alpha),
            captions.key_to_the_panels(chains, alpha, evolution.without_score),
            evolution.note,
        )
    return collection


def _require_arviz_1() -> None:
    import arviz as az

    if az.__version__.startswith("0."):
        raise NKSDError(
            f"plot_ksd_evolution needs ArviZ 1, and this is ArviZ {az.__version__}. For the KSD "
            "of one variable, use plot_trajectory(idata, model, var_names=...)."
        )


def _refuse_several_traces(idata: Mapping[Any, Any]) -> None:
    """Refuse the dict of traces that ArviZ's own plots take. A dict of arrays is one trace."""
    if any(isinstance(value, xr.DataTree) for value in idata.values()):
        raise NKSDError(
            "plot_ksd_evolution takes one trace, and not a dict of them. To set several fits side "
            "by side, use plot_compare."
        )


def _by_visual(name: str, given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """Check an argument that has an entry for some of the visuals."""
    if not isinstance(given, Mapping | None):
        raise NKSDError(f"{name} must be a dict, whose keys name visuals; got {given!r}.")
    for key in given or {}:
        require_choice(f"A key of {name}", key, VISUALS)
    return given or {}


def _require_collection(collection: Any, backend: str | None, pc_kwargs: dict[str, Any]) -> None:
    from arviz_plots import PlotCollection

    if not isinstance(collection, PlotCollection):
        raise NKSDError(
            f"plot_collection must be a PlotCollection; got {type(collection).__name__}."
        )
    if backend not in (None, collection.backend):
        raise NKSDError(f"plot_collection is drawn by {collection.backend}, not by {backend}.")
    if pc_kwargs:
        raise NKSDError(f"plot_collection is already laid out, so drop {listing(list(pc_kwargs))}.")


def _own_grid(evolution: Evolution, cols: Sequence[str] | None) -> Grid:
    """Show all panels that ArviZ allows, split along `cols` if the user has chosen those."""
    import arviz as az

    panels = evolution.panels(cols)
    most = az.rcParams["plot.max_subplots"]
    if most and evolution.chains and evolution.sample_dims[0] in (cols or ()):
        most = max(most // len(evolution.chains), 1)
    shown = evolution.follow(panels, most)
    if len(shown) == len(panels) and facets.fill_a_grid(panels):
        return Grid(shown, facets.places_by_label(panels), len(panels))
    places = facets.places_in_a_row([curves.panel for curves in shown])
    return Grid(shown, places, len(panels), is_by_label=False)


def _grid_over(evolution: Evolution, data: xr.Dataset, dims: set[str]) -> Grid:
    """Fill a grid that was made for `data`, with a facet for each label along `dims`."""
    asked = evolution.panels(dims)
    panels = [panel for panel in asked if facets.has_a_place(panel, data)]
    if not panels:
        names = list(dict.fromkeys(panel.variable for panel in asked))
        raise NKSDError(
            f"The grid has panels for {listing(list(map(str, data)))}, and none for the free "
            f"variables that were chosen: {listing(names)}."
        )
    return Grid(evolution.follow(panels), facets.places_among(panels, data, dims), len(panels))


def _grid_to_combine(evolution: Evolution, idata: Any, selection: Options) -> Grid | None:
    """Match the grid of ``combine_plots``, which asks for the backend "none".

    That has a facet for every element in the trace. This gives None if it cannot have been made.
    """
    import arviz as az
    from arviz_plots.plot_collection import process_facet_dims
    from arviz_plots.plots.utils import process_group_variables_coords

    if not isinstance(idata, xr.DataTree | xr.Dataset):
        return None
    try:
        data = process_group_variables_coords(idata, **selection)
    except KeyError:  # A free variable need not be in the trace, as Bambi's offsets are not.
        return None
    dims = {str(dim) for dim in data.dims if dim not in evolution.sample_dims}
    most = az.rcParams["plot.max_subplots"]
    if most and process_facet_dims(data, [VARIABLE, *dims])[0] > most:
        return None
    return _grid_over(evolution, data, dims)


def _collection(
    evolution: Evolution, grid: Grid, backend: str, pc_kwargs: dict[str, Any]
) -> "PlotCollection":
    """Make the figure, with ArviZ's defaults for whatever the user has not set."""
    from arviz_plots import PlotCollection
    from arviz_plots.plot_collection import process_facet_dims

    data = grid.places
    cols = [VARIABLE, *data.dims]
    aes = {}
    if evolution.chains:
        chain = evolution.sample_dims[0]
        data = facets.with_dim(data, chain, evolution.chains)
        cols += [chain] if chain in pc_kwargs.get("cols", ()) else []
        aes["color"] = [chain]
        if backend != "none":  # `combine_plots` knows only the aesthetics of its first plot.
            aes["linestyle"] = [chain]
        if backend == "plotly":  # Otherwise its legend would search all the curves for each one.
            aes["legendgroup"] = [chain]

    col_wrap = pc_kwargs.get("col_wrap") or COLUMNS
    count = int(process_facet_dims(data, cols)[0])
    figure_kwargs = pc_kwargs.get("figure_kwargs", {})
    chosen = {
        "cols": cols,
        "col_wrap": col_wrap,
        "aes": aes | pc_kwargs.get("aes", {}),
        "figure_kwargs": _figure_defaults(backend, count, col_wrap, figure_kwargs) | figure_kwargs,
    }
    return PlotCollection.wrap(data, backend=backend, **(pc_kwargs | chosen))


def _figure_defaults(
    backend: str, count: int, col_wrap: int, given: Collection[str]
) -> dict[str, Any]:
    """Make room for `count` panels and their labels."""
    columns = min(count, col_wrap)
    rows = divide_up(count, col_wrap)
    defaults: dict[str, Any] = {}
    if backend == "matplotlib":
        defaults["layout"] = "constrained"
    if backend != "plotly":  # It would leave a column that ends early without ticks.
        defaults["sharex"] = True
    if backend == "plotly":
        defaults["plot_hspace"] = PLOTLY_COLUMN_GAP / columns
        defaults["vertical_spacing"] = PLOTLY_ROW_GAP / rows
    if "figsize" not in given:
        height = ROW_HEIGHT * (rows + 0.25)  # The quarter is for the caption.
        scale_fig_size = import_module(f"arviz_plots.backend.{backend}").scale_fig_size
        defaults["figsize"] = scale_fig_size(None, rows=height, cols=columns)
        defaults["figsize_units"] = "dots"
    return defaults
