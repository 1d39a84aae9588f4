"""The KSD of several fits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.api.compare import compare
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_options
def plot_compare(
    fits: Mapping[str, Any] | pd.DataFrame,
    model: Any = None,
    *,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot each fit's KSD, best first, with two standard errors and the part that is bias.

    Parameters
    ----------
    fits : dict or DataFrame
        Traces by name, or a result of `compare`.
    model : pymc.Model or bambi.Model, optional
        As for `compare`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    {options}

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0.5], 1, size=(4, 500, 2))
    >>> fits = {"off": az_nksd.from_arrays(x, -x), "right": az_nksd.from_arrays(x, [0, 0.5] - x)}
    >>> az_nksd.plot_compare(fits).get_yticklabels()[0].get_text()
    'right'
    """
    if isinstance(fits, pd.DataFrame):
        canvas.require_result(fits, "compare", "ksd_bias", model, options)
        table = fits
    else:
        table = compare(fits, model, **options)
    ax = canvas.axes(ax, rows=len(table))
    rows, ksd = np.arange(len(table)), table["ksd"].to_numpy()
    label = "KSD \N{PLUS-MINUS SIGN} 2 se"
    ax.errorbar(ksd, rows, xerr=2 * table["ksd_se"], fmt="o", color=canvas.colour(0), label=label)
    style = {"marker": "|", "s": 200, "color": canvas.colour(1)}
    ax.scatter(table["ksd_bias"], rows, label="bias alone", **style)
    if np.isfinite(ksd).any() and np.nanmax(ksd) > 30 * np.nanmin(ksd) > 0:
        ax.set_xscale("log")
        ax.set_xlim(left=np.nanmin(ksd) / 3)
    else:
        ax.set_xlim(left=0)
    for row in np.flatnonzero(np.isnan(ksd)):
        canvas.row_text(
            ax, int(row), table.attrs.get("causes", {}).get(table.index[row], "not ranked")
        )
    canvas.label_rows(ax, [canvas.plain(name) for name in table.index])
    draws = table.attrs.get("n_draws")
    ax.set_xlabel(f"KSD{f' at {draws:,} draws' if draws else ''} (lower is better)")
    canvas.legend(ax, 2)
    return ax
