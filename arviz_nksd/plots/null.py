"""Each row's test statistic in its null distribution."""

import math
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from arviz_nksd.api.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.api.pictures import judged_test
from arviz_nksd.causes.cause import Finding
from arviz_nksd.plots import canvas
from arviz_nksd.reporting.captions import open_points
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.values import POOLED, RowTest
from arviz_nksd.verdict.findings import by_row, verdict_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES_A_LINE = 2
"""More names of statistics in a line beside a row would squeeze the plot."""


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

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0.5], 1, size=(4, 500, 2))
    >>> az_nksd.plot_test(az_nksd.from_arrays(x, -x)).get_yticklabels()[-1].get_text()
    'pooled: fail'
    """
    judged = judged_test(idata, model, alpha, **options)
    evidence = judged.evidence
    findings = judged.findings
    assert evidence.stein is not None
    rows = by_row(findings, evidence.rows)
    if evidence.kind.is_joined:
        rows = {POOLED: rows[POOLED]}
    tests = [evidence.stein.rows.get(row, RowTest()) for row in rows]
    lines = max(math.ceil(len(test.fired) / NAMES_A_LINE) for test in tests)
    ax = canvas.axes(ax, rows=len(rows) * max(1, math.ceil(lines / 2)))
    for place, (test, of_row) in enumerate(zip(tests, rows.values(), strict=True)):
        if test.statistic is None:
            canvas.row_text(ax, place, of_row[0].cause.name)
        elif names := _what_fails(test, of_row):
            where = ax.get_yaxis_transform()
            ax.text(1.02, place, names, transform=where, va="center", size="small")
    canvas.label_with_notes(ax, "combined Stein statistic", open_points(evidence, findings))
    values = {
        place: test.statistic for place, test in enumerate(tests) if test.statistic is not None
    }
    if values:
        _draw_replicates(ax, values)
        label = f"limit at alpha = {alpha:g}"
        ax.axvline(evidence.stein.critical_value, color=canvas.ink(), linestyle="--", label=label)
        for rejected, label, marker, colour in (
            (False, "no mismatch", "o", canvas.ink()),
            (True, "mismatch", "X", canvas.colour(1)),
        ):
            places = [place for place in values if bool(tests[place].fired) == rejected]
            if places:
                observed = [values[place][0] for place in places]
                ax.scatter(observed, places, label=label, marker=marker, color=colour)
        canvas.legend(ax, 2)
    labels = [f"{canvas.plain(row)}: {verdict_of(of_row)}" for row, of_row in rows.items()]
    canvas.label_rows(ax, labels)
    return ax


def _draw_replicates(ax: "Axes", values: dict[int, Floats]) -> None:
    """Draw a histogram in each row. Its `values` are the statistic and then the replicates."""
    edges = np.linspace(0, np.max(list(values.values())), 41)
    for count, (place, statistic) in enumerate(values.items()):
        heights = np.sqrt(np.histogram(statistic[1:], edges)[0])
        label = None if count else "if correct (square root of counts)"
        top = place + 0.35 - 0.8 * heights / heights.max()
        ax.stairs(top, edges, baseline=place + 0.35, fill=True, color="C0", alpha=0.4, label=label)


def _what_fails(test: RowTest, findings: list[Finding]) -> str:
    """Name the statistics that fired; else any other cause of a verdict, such as a stall."""
    fired = list(test.fired)
    lines = (fired[at : at + NAMES_A_LINE] for at in range(0, len(fired), NAMES_A_LINE))
    other = next((finding.cause.name for finding in findings if finding.stands), "")
    return ",\n".join(map(", ".join, lines)) or other
