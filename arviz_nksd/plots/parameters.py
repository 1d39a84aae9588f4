"""The estimated errors of the worst parameters."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.api.parameters import parameters
from arviz_nksd.plots import canvas
from arviz_nksd.reporting.table import SIGNIFICANT, as_spoken, nothing_is_significant
from arviz_nksd.runtime.errors import require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_options
def plot_parameters(
    idata: Any,
    model: Any = None,
    *,
    max_rows: int = 20,
    constrained: bool = False,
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
    constrained : bool, default False
        As for `parameters`.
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
    >>> az_nksd.plot_parameters(az_nksd.from_arrays(x, -x)).get_yticklabels()[0].get_text()
    'x[1] *'
    """
    require_count("max_rows", max_rows)
    if isinstance(idata, pd.DataFrame):
        canvas.require_result(idata, "parameters", "sd_ratio", model, options or constrained)
        table = idata
    else:
        table = parameters(idata, model, constrained=constrained, **options)
    shown = as_spoken(table.head(max_rows))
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
    bounds = shown["lower_bound"] if "lower_bound" in shown else np.zeros(len(shown), dtype=bool)
    marks = {
        f"* p \N{LESS-THAN OR EQUAL TO} {SIGNIFICANT}": shown["p_adjusted"] <= SIGNIFICANT,
        "~ rough": shown["rough"] & ~bounds,
        "\N{GREATER-THAN OR EQUAL TO} lower bound": bounds,
    }
    labels = np.array([canvas.plain(name) for name in shown.index], dtype=object)
    for key, marked in marks.items():
        labels[np.asarray(marked)] += f" {key[0]}"
    canvas.label_rows(ax, labels.tolist())
    remarks = [f"worst {len(shown)} of {len(table):,}"] if len(shown) < len(table) else []
    remarks += ["no error is significant"] if nothing_is_significant(table) else []
    remarks += [key for key, marked in marks.items() if marked.any()]
    label = "estimated error" + (f"\n({'; '.join(remarks)})" if remarks else "")
    canvas.label_with_notes(ax, label, table.attrs.get("caveats", ()))
    canvas.legend(ax, 2)
    return ax
