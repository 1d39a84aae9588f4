"""Each row's test statistic in its null distribution."""

import math
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from arviz_nksd.diagnostics.null_distribution import RowEvidence, null_distribution
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES_A_LINE = 2
"""Of statistics beside a row. More would squeeze the plot."""


@shared_options
def plot_test(
    idata: Any,
    model: Any = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot each chain's test statistic against its distribution for correct draws.

    The statistic is the combined one behind the verdicts of `summary`, on a scale close to
    ``-log(p)``. A row fails if its mark is beyond the dashed line, and the statistics that fired
    are named beside it, the strongest first. Any other cause of a verdict is named there too. Like
    `summary`, this does not hunt for missed modes.

    Parameters
    ----------
    {inputs}
    alpha : float, default 0.01
        As for `summary`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    {options}

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = null_distribution(idata, model, alpha, **options)
    lines = max(math.ceil(len(row.fired) / NAMES_A_LINE) for row in result.rows)
    ax = canvas.axes(ax, rows=len(result.rows) * max(1, math.ceil(lines / 2)))
    tested = {place: row for place, row in enumerate(result.rows) if np.isfinite(row.observed)}
    for place, row in enumerate(result.rows):
        if place not in tested:
            canvas.row_text(ax, place, row.judgement.cause)
    labels = [f"{canvas.plain(row.label)}: {row.judgement.verdict}" for row in result.rows]
    ax.set_xlabel("combined Stein statistic")
    if tested:
        _draw_replicates(ax, tested)
        label = f"limit at alpha = {alpha:g}"
        ax.axvline(result.limit, color=canvas.ink(), linestyle="--", label=label)
        _draw_observed(ax, tested)
        _name_statistics(ax, tested)
        canvas.legend(ax, 2)
    canvas.label_rows(ax, labels)
    return ax


def _draw_replicates(ax: "Axes", rows: dict[int, RowEvidence]) -> None:
    edges = np.linspace(0, np.max([[r.observed, r.replicates.max()] for r in rows.values()]), 41)
    for count, (place, row) in enumerate(rows.items()):
        heights = np.sqrt(np.histogram(row.replicates, edges)[0])
        label = None if count else "if correct (square root of counts)"
        top = place + 0.35 - 0.8 * heights / heights.max()
        ax.stairs(top, edges, baseline=place + 0.35, fill=True, color="C0", alpha=0.4, label=label)


def _name_statistics(ax: "Axes", rows: dict[int, RowEvidence]) -> None:
    beside = ax.get_yaxis_transform()
    for place, row in rows.items():
        if row.fired:
            starts = range(0, len(row.fired), NAMES_A_LINE)
            names = ",\n".join(", ".join(row.fired[at : at + NAMES_A_LINE]) for at in starts)
        else:  # A stall or a broken chain can fail draws in which no statistic finds a mismatch.
            names = "" if row.judgement.verdict == "pass" else row.judgement.cause
        if names:
            ax.text(1.02, place, names, transform=beside, va="center", fontsize="small")


def _draw_observed(ax: "Axes", rows: dict[int, RowEvidence]) -> None:
    for rejected, label, marker, colour in (
        (False, "no mismatch", "o", canvas.ink()),
        (True, "mismatch", "X", canvas.colour(1)),
    ):
        if places := [place for place, row in rows.items() if row.rejected == rejected]:
            values = [rows[place].observed for place in places]
            ax.scatter(values, places, label=label, marker=marker, color=colour)
