"""Each region's mass beside its share of the draws."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.api.options import DEFAULT_SEARCH, Options, shared_options
from arviz_nksd.api.regions import regions
from arviz_nksd.causes.phrases import percent
from arviz_nksd.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_options
def plot_regions(
    idata: Any,
    model: Any = None,
    *,
    search: int = DEFAULT_SEARCH,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot the mass of each mode and unvisited tail, with two standard errors, beside its draws.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataFrame
        The trace, or a result of `regions`.
    model, search
        As for `regions`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    {options}

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> two_modes = az_nksd.Density(lambda x: np.logaddexp(-x @ x / 2, 1 - (x - 12) @ (x - 12) / 2))
    >>> draws = np.random.default_rng(1).normal(size=(2, 500, 1))
    >>> [round(float(bar.get_width()), 1) for bar in az_nksd.plot_regions(draws, two_modes).patches]
    [0.7, 0.3, 0.0, 1.0]
    """
    if isinstance(idata, pd.DataFrame):
        changed = search != DEFAULT_SEARCH
        canvas.require_result(idata, "regions", "mass_se", model, options or changed)
        table = idata
    else:
        table = regions(idata, model, search=search, **options)
    ax = canvas.axes(ax, rows=2 * len(table))
    rows, errors = np.arange(len(table)), 2 * table["mass_se"].fillna(0).to_numpy()
    mass = {"color": canvas.colour(0), "xerr": errors, "ecolor": canvas.ink()}
    ax.barh(rows - 0.19, table["mass"].fillna(0), 0.36, label="mass of the posterior", **mass)
    share = {"color": canvas.colour(1), "hatch": "//", "edgecolor": canvas.ink(), "linewidth": 0}
    ax.barh(rows + 0.19, table["share"], 0.36, label="share of the draws", **share)
    for column, offset, reach in (("mass", -0.19, errors), ("share", 0.19, 0 * errors)):
        for row, value in enumerate(table[column]):
            text = (
                "none"
                if value == 0 and column == "share"
                else "not measured"
                if np.isnan(value)
                else percent(value)
            )
            place = min(np.nan_to_num(value) + reach[row], 1) + 0.015
            ax.text(place, row + offset, text, va="center", fontsize="small")
    places = zip(table["kind"], table["where"], strict=True)
    canvas.label_rows(ax, [f"{kind}\n{canvas.plain(where)}" for kind, where in places])
    ax.set_xticks(np.linspace(0, 1, 5), ["0%", "25%", "50%", "75%", "100%"])
    ax.set_xlim(0, 1.3)
    notes = [note for text in table.get("note", ()) for note in text.split(". ") if note]
    canvas.label_with_notes(ax, "of the posterior, or of the draws", list(dict.fromkeys(notes)))
    canvas.legend(ax, 2)
    return ax
