"""The KSD against the number of draws."""

import textwrap
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.api.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.api.trajectory import trajectory
from arviz_nksd.causes.phrases import listing
from arviz_nksd.plots import canvas
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.values import POOLED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STYLES = ("--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
BAND = "if correct"
ABOVE = "ends above its own band"
MOST_NAMED = 4
"""One for each of `STYLES`. More would crowd the legend."""


@shared_options
def plot_trajectory(
    idata: Any,
    model: Any = None,
    *,
    reverse: bool = False,
    warmup: bool = False,
    alpha: float = DEFAULT_ALPHA,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot the KSD against the number of draws, over the band of a correct sampler.

    A correct chain falls with the band. A biased one levels off and leaves it, and a cross marks
    its end. Among many chains, only the pooled draws and those furthest out are named.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The trace, or a result of `trajectory`.
    model, reverse, warmup, alpha
        As for `trajectory`.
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
    >>> az_nksd.plot_trajectory(az_nksd.from_arrays(x, -x)).get_xlabel()
    'number of draws'
    """
    if isinstance(idata, xr.Dataset) and "draw" not in {*idata.dims, *idata.coords}:
        changed = reverse or warmup or alpha != DEFAULT_ALPHA
        canvas.require_result(idata, "trajectory", "ksd", model, options or changed)
        result = idata
    else:
        result = trajectory(idata, model, reverse=reverse, warmup=warmup, alpha=alpha, **options)
    ax = canvas.axes(ax)
    draw_trajectory(ax, result, legend_columns=3, note=result.attrs.get("note", ""))
    return ax


def draw_trajectory(
    ax: "Axes",
    result: xr.Dataset,
    legend_columns: int,
    named: list[str] | None = None,
    note: str = "",
) -> None:
    """Draw a result of `trajectory`. The chains in `named` get the style's colours, in order."""
    forward = result.attrs["direction"] == "forward"
    drawn = result.sel(row=result["ksd"].notnull().any("t"))
    chains = drawn.drop_sel(row=POOLED, errors="ignore")
    pooled = None
    if POOLED in drawn["row"] and chains.sizes["row"] != 1:
        pooled = drawn.sel(row=POOLED)

    def position(curve: xr.Dataset) -> Floats:
        return curve["n_draws" if forward else "t"].to_numpy()

    judged = -1 if forward else 0  # The point of a curve that rests on all the draws.
    known = chains.sel(row=chains["upper"].notnull().any("t"))
    reach = -np.inf
    if known.sizes["row"]:
        x = position(known.isel(row=0))
        _band(ax, x, known[["lower", "upper"]].median("row"))
        if forward:
            reach = float(x.max())
    if chains.sizes["row"]:
        _draw_chains(ax, chains, position(chains.isel(row=0)), judged, named)
    if pooled is not None:
        x = position(pooled)
        _band(ax, x, pooled, start=reach)
        _curve(ax, x, pooled, judged, label=POOLED, color=canvas.ink(), linewidth=2.2)

    if (drawn["ksd"] > drawn["upper"]).isel(t=judged).any():
        ax.scatter([], [], marker="X", color=canvas.ink(), label=ABOVE)

    ax.set_yscale("log")
    ax.tick_params(which="minor", labelsize="x-small")
    if forward:
        ax.set(xscale="log", xlabel="number of draws", ylabel="KSD of the first draws")
    else:
        ax.set(xlabel="draws discarded from each chain", ylabel="KSD of the remaining draws")
        if discard := result.attrs["suggested_discard"]:
            ax.axvline(discard, color=canvas.ink(), linewidth=1, label=f"discard {discard}")
    if count := result.attrs["warmup_draws"]:
        ax.axvline(count, color=canvas.ink(), linewidth=1, linestyle=":", label="end of warm-up")
    _explain_gaps(ax, result)
    if note:
        canvas.label_with_notes(ax, ax.get_xlabel(), [note])
    canvas.legend(ax, legend_columns)


def _draw_chains(
    ax: "Axes", chains: xr.Dataset, x: Floats, judged: int, named: list[str] | None
) -> None:
    labels = chains["row"].to_numpy().tolist()
    named = _furthest_out(chains, judged) if named is None else named
    others = [label for label in labels if label not in named]
    for count, row in enumerate(others):
        label = None if count else canvas.label_of_others(len(others), bool(named))
        style = {"color": canvas.ink(), "alpha": 0.35, "linewidth": 0.6}
        _curve(ax, x, chains.sel(row=row), judged, label=label, **style)
    for count, row in enumerate(named):
        style = {"color": canvas.colour(count), "linewidth": 1.5}
        style["linestyle"] = STYLES[count] if len(labels) > 1 else "-"
        if row in labels:
            _curve(ax, x, chains.sel(row=row), judged, label=canvas.plain(row), **style)


def _furthest_out(chains: xr.Dataset, judged: int) -> list[str]:
    """Name all of a few chains, and of many those that are furthest above their bands."""
    excess = np.nan_to_num((chains["ksd"] / chains["upper"]).isel(t=judged).to_numpy())
    named = np.arange(len(excess))
    if len(excess) > MOST_NAMED:
        furthest = np.argsort(-excess)[:MOST_NAMED]
        named = np.sort(furthest[excess[furthest] > 1])
    return list(chains["row"].to_numpy()[named])


def _band(ax: "Axes", x: Floats, curve: xr.Dataset, start: float = -np.inf) -> None:
    """Shade where correct draws lie, from `start` on.

    For the same number of draws the pooled band is close to one chain's, so it only carries it on.
    """
    # In one dimension the band reaches almost to zero, which would squash the curves.
    upper = curve["upper"].to_numpy()
    ends = [np.maximum(curve["lower"].to_numpy(), upper / 10), upper]
    if start > x.min():
        shown = np.append(start, x[x > start])
        ends = [np.exp(np.interp(np.log(shown), np.log(x), np.log(end))) for end in ends]
        x = shown
    lower, upper = ends
    if np.isfinite(upper).any():
        label = None if BAND in ax.get_legend_handles_labels()[1] else BAND
        ax.fill_between(x, lower, upper, label=label, color=canvas.ink(), alpha=0.15, linewidth=0)


def _curve(ax: "Axes", x: Floats, curve: xr.Dataset, judged: int, **style: Any) -> None:
    ksd = curve["ksd"].to_numpy()
    ax.plot(x, ksd, **style)
    if ksd[judged] > curve["upper"][judged]:
        ax.scatter(x[judged], ksd[judged], marker="X", s=60, color=style["color"], zorder=3)


def _explain_gaps(ax: "Axes", result: xr.Dataset) -> None:
    rows: dict[str, list[str]] = {}
    causes = result["cause" if "cause" in result else "reason"]  # A saved result may have no cause.
    for row, cause in zip(result["row"].to_numpy(), causes.to_numpy(), strict=True):
        if cause:
            rows.setdefault(cause, []).append(canvas.plain(row))
    if rows:
        lines = (
            f"{'all' if len(labels) == result.sizes['row'] else listing(labels, 2)}: {cause}"
            for cause, labels in rows.items()
        )
        text = "\n".join(textwrap.fill(line, 40) for line in lines)
        ax.text(0.02, 0.02, text, transform=ax.transAxes, fontsize="small")
