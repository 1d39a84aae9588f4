"""The estimated errors of the worst parameters."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.parameters import parameters
from arviz_nksd.plots import canvas
from arviz_nksd.runtime.errors import require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_options
def plot_parameters(
    idata: Any,
    model: Any = None,
    *,
    max_rows: int = 20,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot the errors of each parameter's mean and sd, worst first, with two standard errors.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataFrame
        The trace, or a result of `parameters`.
    model : pymc.Model or bambi.Model, optional
        As for `parameters`.
    max_rows : int, default 20
        Most parameters to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    {options}

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_count("max_rows", max_rows)
    if isinstance(idata, pd.DataFrame):
        canvas.require_result(idata, "parameters", "sd_ratio", model, options)
        table = idata
    else:
        table = parameters(idata, model, **options)
    shown = table.head(max_rows)
    ax = canvas.axes(ax, rows=len(shown) + 2)
    rows = np.arange(len(shown))
    ax.axvline(0, color=canvas.ink(), linewidth=0.8)
    series = (
        ("mean_error", 0, -0.15, "o", "error of the mean, in posterior sd"),
        ("sd_ratio", 1, 0.15, "D", "sd ratio \N{MINUS SIGN} 1"),
    )
    for index, (column, right, offset, marker, label) in enumerate(series):
        ax.errorbar(
            shown[column] - right,
            rows + offset,
            xerr=2 * shown[f"{column}_se"],
            fmt=marker,
            markersize=5,
            color=canvas.colour(index),
            markerfacecolor="none" if index else None,
            label=label,
        )
    marks = zip(shown.index, shown["p_adjusted"] <= DEFAULT_ALPHA, shown["rough"], strict=True)
    labels = [canvas.plain(name) + " *" * wrong + " ~" * rough for name, wrong, rough in marks]
    canvas.label_rows(ax, labels)
    extent = f"worst {len(shown)} of {len(table):,}; " if len(shown) < len(table) else ""
    ax.set_xlabel(
        f"estimated error\n({extent}* p \N{LESS-THAN OR EQUAL TO} {DEFAULT_ALPHA}; ~ rough)"
    )
    canvas.legend(ax, 2)
    return ax
