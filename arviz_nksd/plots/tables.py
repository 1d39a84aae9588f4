"""The tables of `parameters`, `regions` and `compare`, drawn row by row."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.api.compare import compare
from arviz_nksd.api.options import DEFAULT_SEARCH, Options, shared_options
from arviz_nksd.api.parameters import parameters
from arviz_nksd.api.regions import regions
from arviz_nksd.causes.phrases import percent
from arviz_nksd.plots import canvas
from arviz_nksd.reporting.table import SIGNIFICANT, as_spoken, nothing_is_significant
from arviz_nksd.runtime.errors import require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDEST_LINEAR = 30
"""KSDs that differ by a larger factor are drawn on a log scale."""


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
    remarks = []
    if len(shown) < len(table):
        remarks.append(f"worst {len(shown)} of {len(table):,}")
    if nothing_is_significant(table):
        remarks.append("no error is significant")
    remarks += [key for key, marked in marks.items() if marked.any()]
    label = "estimated error" + (f"\n({'; '.join(remarks)})" if remarks else "")
    canvas.label_with_notes(ax, label, table.attrs.get("caveats", ()))
    canvas.legend(ax, 2)
    return ax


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
    rows = np.arange(len(table))
    errors = 2 * table["mass_se"].fillna(0).to_numpy()
    mass = {"color": canvas.colour(0), "xerr": errors, "ecolor": canvas.ink()}
    ax.barh(rows - 0.19, table["mass"].fillna(0), 0.36, label="mass of the posterior", **mass)
    share = {"color": canvas.colour(1), "hatch": "//", "edgecolor": canvas.ink(), "linewidth": 0}
    ax.barh(rows + 0.19, table["share"], 0.36, label="share of the draws", **share)
    for column, offset, reach in (("mass", -0.19, errors), ("share", 0.19, 0 * errors)):
        for row, value in enumerate(table[column]):
            if np.isnan(value):
                text = "not measured"
            elif value == 0 and column == "share":
                text = "none"
            else:
                text = percent(value)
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
    rows = np.arange(len(table))
    ksd = table["ksd"].to_numpy()
    label = "KSD \N{PLUS-MINUS SIGN} 2 se"
    ax.errorbar(ksd, rows, xerr=2 * table["ksd_se"], fmt="o", color=canvas.colour(0), label=label)
    style = {"marker": "|", "s": 200, "color": canvas.colour(1)}
    ax.scatter(table["ksd_bias"], rows, label="bias alone", **style)
    is_positive = np.isfinite(ksd).any() and np.nanmin(ksd) > 0
    if is_positive and np.nanmax(ksd) > WIDEST_LINEAR * np.nanmin(ksd):
        ax.set_xscale("log")
        ax.set_xlim(left=np.nanmin(ksd) / 3)
    else:
        ax.set_xlim(left=0)
    for row in np.flatnonzero(np.isnan(ksd)):
        cause = table.attrs.get("causes", {}).get(table.index[row], "not ranked")
        canvas.row_text(ax, int(row), cause)
    canvas.label_rows(ax, [canvas.plain(name) for name in table.index])
    draws = table.attrs.get("n_draws")
    measure = f"KSD at {draws:,} draws" if draws else "KSD"
    ax.set_xlabel(f"{measure} (lower is better)")
    canvas.legend(ax, 2)
    return ax
