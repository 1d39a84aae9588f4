"""Each row's test statistic in its null distribution."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from arviz_nksd.adapters.load import Request
from arviz_nksd.diagnostics.assessment import Settings
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.summary import assess
from arviz_nksd.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ``-log(p)``. A row fails if its mark is beyond the dashed line.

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
    assessment = assess(idata, model, Settings(alpha), Request(**options))
    ax = canvas.axes(ax, rows=len(assessment.labels))
    tested = np.isfinite(assessment.p_values[:, 0])
    if assessment.test is not None and tested.any():
        evidence = assessment.spread(assessment.test.evidence)
        edges = np.linspace(0, evidence[tested].max(), 41)
        for count, row in enumerate(np.flatnonzero(tested).tolist()):
            heights = np.sqrt(np.histogram(evidence[row, 1:], edges)[0])
            label = None if count else "if correct (root scale)"
            top = row + 0.35 - 0.8 * heights / heights.max()
            ax.stairs(
                top, edges, baseline=row + 0.35, fill=True, color="C0", alpha=0.4, label=label
            )
        limit = assessment.test.critical_value(alpha)
        ax.axvline(limit, color=canvas.ink(), linestyle="--", label=f"limit at alpha = {alpha:g}")
        rejected = assessment.p_values[:, 1] <= alpha
        marks = (
            (tested & ~rejected, "no mismatch", "o", canvas.ink()),
            (rejected, "mismatch", "X", canvas.colour(1)),
        )
        for chosen, label, marker, colour in marks:
            if chosen.any():
                rows = np.flatnonzero(chosen)
                ax.scatter(evidence[rows, 0], rows, label=label, marker=marker, color=colour)
    labels = []
    for row, (verdict, reason) in enumerate(assessment.findings):
        labels.append(f"{canvas.plain(assessment.labels[row])}: {verdict}")
        if not tested[row]:
            canvas.row_text(ax, row, reason)
    canvas.label_rows(ax, labels)
    ax.set_xlabel("combined Stein statistic")
    if tested.any():
        canvas.legend(ax, 2)
    return ax
