"""Draws against what the model says: along one coordinate, or for a pair."""

from typing import TYPE_CHECKING

import numpy as np

from arviz_nksd.diagnostics.model_view import Marginal, Pair
from arviz_nksd.plots import canvas
from arviz_nksd.reporting.diagnosis_wording import SOURCES
from arviz_nksd.reporting.findings import POOLED
from arviz_nksd.reporting.region_wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTLINED_MASSES = (0.5, 0.95)


def draw_model_view(ax: "Axes", view: Marginal | Pair, row: str) -> None:
    """Draw the view of the draws of one `row`."""
    label = "draws" if row == POOLED else f"draws of {canvas.plain(row)}"
    if isinstance(view, Pair):
        _draw_pair(ax, view, label)
    else:
        _draw_marginal(ax, view, label)
    canvas.legend(ax, 1)


def _draw_marginal(ax: "Axes", view: Marginal, label: str) -> None:
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax.stairs(view.draws, view.edges, fill=True, color=canvas.colour(0), alpha=0.5, label=label)
    centres, masses = (view.edges[1:] + view.edges[:-1]) / 2, view.model
    marker = "o" if view.discrete else ""
    ax.plot(centres, masses, color=canvas.ink(), marker=marker, ms=4, label=SOURCES[view.source])
    top = max(view.draws.max(), masses.max())
    low, high = view.edges.min(), view.edges.max()
    for centre, mass in view.modes:
        height = masses[np.argsort(abs(centres - centre))[:5]].max() + 0.03 * top
        align = "left" if centre < (low + high) / 2 else "right"
        ax.text(centre, height, percent(mass), ha=align, fontsize="small")
    if view.unvisited:
        edge, end, mass = view.unvisited
        label = f"no chain went here: about {percent(mass)}"
        ax.axvspan(edge, end, color=canvas.colour(1), alpha=0.2, linewidth=0, label=label)
    ax.set(xlabel=canvas.plain(view.name), ylabel="share in each bin")
    ax.set(xlim=(low, high), ylim=(0, 1.12 * top))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=view.discrete))


def _draw_pair(ax: "Axes", view: Pair, label: str) -> None:
    x, y = view.draws.T
    ax.scatter(x, y, s=5, color=canvas.colour(0), alpha=0.3, linewidths=0)
    ax.scatter([], [], s=15, color=canvas.colour(0), label=label)
    angles = np.linspace(0, 2 * np.pi, 200)[:, None] + [0, np.arccos(view.correlation)]
    outlined = " and ".join(map(percent, OUTLINED_MASSES))
    for count, mass in enumerate(OUTLINED_MASSES):
        outline = view.mean + view.sd * np.sqrt(-2 * np.log(1 - mass)) * np.cos(angles)
        name = None if count else f"{SOURCES[view.source]}:\n{outlined} ellipses"
        ax.plot(*outline.T, color=canvas.ink(), label=name)
    ax.set(xlabel=canvas.plain(view.names[0]), ylabel=canvas.plain(view.names[1]))
