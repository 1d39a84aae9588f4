"""The KSD against the number of draws."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.trajectory import trajectory
from arviz_nksd.plots import canvas
from arviz_nksd.reporting.findings import POOLED
from arviz_nksd.reporting.phrases import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STYLES = ("--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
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
    """
    if isinstance(idata, xr.Dataset):
        changed = reverse or warmup or alpha != DEFAULT_ALPHA
        canvas.require_result(idata, "trajectory", "ksd", model, options or changed)
        result = idata
    else:
        result = trajectory(idata, model, reverse=reverse, warmup=warmup, alpha=alpha, **options)
    ax = canvas.axes(ax)
    forward = result.attrs["direction"] == "forward"
    drawn = result.sel(row=result["ksd"].notnull().any("t"))
    chains = drawn.drop_sel(row=POOLED, errors="ignore")
    pooled = drawn.sel(row=POOLED) if POOLED in drawn["row"] and chains.sizes["row"] != 1 else None

    def position(curve: xr.Dataset) -> Any:
        return curve["n_draws" if forward else "t"].to_numpy()

    judged = -1 if forward else 0
    if chains.sizes["row"]:
        _draw_chains(ax, chains, position(chains.isel(row=0)), judged)
    if pooled is not None:
        label = "pooled, if correct"
        _band(ax, position(pooled), pooled, label, facecolor="none", hatch="///", linewidth=0)
        _curve(
            ax, position(pooled), pooled, judged, label=POOLED, color=canvas.ink(), linewidth=2.2
        )

    ax.set_yscale("log")
    if forward:
        ax.set(xscale="log", xlabel="number of draws", ylabel="KSD of the first draws")
    else:
        ax.set(xlabel="draws discarded from each chain", ylabel="KSD of the remaining draws")
        if discard := result.attrs["suggested_discard"]:
            ax.axvline(discard, color=canvas.ink(), linewidth=1, label=f"discard {discard}")
    if count := result.attrs["warmup_draws"]:
        ax.axvline(count, color=canvas.ink(), linewidth=1, linestyle=":", label="end of warm-up")
    _explain_gaps(ax, result)
    canvas.legend(ax, 3)
    return ax


def _draw_chains(ax: "Axes", chains: xr.Dataset, x: Any, judged: int) -> None:
    known = chains.sel(row=chains["upper"].notnull().any("t"))
    if known.sizes["row"]:
        typical = known[["lower", "upper"]].median("row")
        _band(ax, x, typical, "one chain, if correct", facecolor=canvas.ink(), linewidth=0)
    excess = np.nan_to_num((chains["ksd"] / chains["upper"]).isel(t=judged).to_numpy())
    named = np.arange(len(excess))
    if len(excess) > MOST_NAMED:
        furthest = np.argsort(-excess)[:MOST_NAMED]
        named = np.sort(furthest[excess[furthest] > 1])
    others = np.setdiff1d(np.arange(len(excess)), named)
    for count, index in enumerate(others):
        label = None if count else f"{len(others)} {'other ' * bool(len(named))}chains"
        style = {"color": canvas.ink(), "alpha": 0.35, "linewidth": 0.6}
        _curve(ax, x, chains.isel(row=index), judged, label=label, **style)
    for count, index in enumerate(named):
        curve = chains.isel(row=index)
        style = {"color": canvas.colour(count), "linewidth": 1.6}
        style["linestyle"] = STYLES[count] if len(excess) > 1 else "-"
        _curve(ax, x, curve, judged, label=canvas.plain(curve["row"].item()), **style)


def _band(ax: "Axes", x: Any, curve: xr.Dataset, label: str, **style: Any) -> None:
    if curve["upper"].notnull().any():
        # In one dimension the band reaches almost to zero, which would squash the curves.
        lower = np.maximum(curve["lower"], curve["upper"] / 10)
        alpha = 0.3 if "hatch" in style else 0.13
        ax.fill_between(
            x, lower, curve["upper"], label=label, edgecolor=canvas.ink(), alpha=alpha, **style
        )


def _curve(ax: "Axes", x: Any, curve: xr.Dataset, judged: int, **style: Any) -> None:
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
        text = "\n".join(f"{listing(labels, 2)}: {cause}" for cause, labels in rows.items())
        ax.text(0.02, 0.02, text, transform=ax.transAxes, fontsize="small")
