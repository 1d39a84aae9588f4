"""One figure of a check: its verdict, and the evidence for it."""

import inspect
import math
import textwrap
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_nksd.api.assessment import Assessment
from arviz_nksd.api.check import ASSESSMENTS, check
from arviz_nksd.api.options import DEFAULT_ALPHA, DEFAULT_SEARCH, Options, shared_options
from arviz_nksd.api.pictures import Marginal, Pair, Pictures, pictures
from arviz_nksd.causes.cause import POOLED
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.phrases import percent
from arviz_nksd.plots import canvas
from arviz_nksd.plots.trajectory import MOST_NAMED, draw_trajectory
from arviz_nksd.reporting import captions
from arviz_nksd.reporting.report import Report
from arviz_nksd.runtime.arrays import divide_up
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.findings import USUAL_LIMITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The figure's sizes are in units of the style's font size.
WIDTH = 86
HEIGHT = 33
SECOND_ROW_HEIGHT = 25
# Text is wrapped at so many characters.
HEADLINE_COLUMNS = 108
REMARK_COLUMNS = 140
PANEL_COLUMNS = 44
TEXT_INSET = 0.06
MOST_IN_A_ROW = 3
FEW_POINTS = 600
"""Up to this many points are drawn large."""
MOST_DRAWN = 2000
"""More points of a chain's trace would not show, and would swell a vector file."""
PLAIN_RISE = 3
"""A reader sees a fault in a curve that rises to this many times its lowest value so far."""
OUTLINED_MASSES = (0.5, 0.95)


@shared_options
def plot_diagnosis(
    idata: Any,
    model: Any = None,
    *,
    alpha: float | None = DEFAULT_ALPHA,
    max_rhat: float | None = USUAL_LIMITS.max_rhat,
    min_ess: float | None = USUAL_LIMITS.min_ess,
    max_divergences: int | None = USUAL_LIMITS.max_divergences,
    tolerance: float | tuple[float, float] | None = None,
    search: int = DEFAULT_SEARCH,
    superchains: int | ArrayLike | None = None,
    **options: Unpack[Options],
) -> "Figure":
    """Draw one figure of a `check`: its verdict, its likeliest cause, and the evidence for those.

    The panels are the KSD trajectory; the trace of the parameter at fault, with the offending chain
    or stretch marked; and that parameter's draws against the model. For a pass, the trace is that
    of the slowest parameter, and the last panel lists what was tested. A cause that has a picture
    gets it in the place of that list: the funnel or the ridge, the pair that trades off, the trace
    after relabelling, or the density along a jump or a runaway direction.

    A `Report` can be passed in place of the trace. Only the eight latest reports keep their draws,
    and a pickle or a copy has none. Without draws, or with ``alpha=None``, the figure holds only
    the report's text.

    Parameters
    ----------
    {inputs}
    alpha, max_rhat, min_ess, max_divergences, tolerance, search, superchains
        As for `check`.
    {options}

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0.5], 1, size=(4, 500, 2))
    >>> report = az_nksd.check(az_nksd.from_arrays(x, -x))
    >>> az_nksd.plot_diagnosis(report).get_suptitle()[:30]
    'Fail (mismatch): worst is x[1]'
    """
    limits: dict[str, Any] = {
        "alpha": alpha,
        "max_rhat": max_rhat,
        "min_ess": min_ess,
        "max_divergences": max_divergences,
        "tolerance": tolerance,
        "search": search,
        "superchains": superchains,
    }
    if isinstance(idata, Report):
        if model is not None or set(options) - {"progressbar"} or not _are_defaults(limits):
            raise NKSDError("This is already a result of check(), so it takes no options.")
        report = idata
    else:
        report = check(idata, model, **limits, **options)
    assessment = ASSESSMENTS.get(report)
    if assessment and assessment.needs.test:
        return _draw(report, assessment)
    return _text_alone(report, assessment)


def _are_defaults(limits: dict[str, Any]) -> bool:
    defaults = inspect.signature(check).parameters
    return all(np.array_equal(value, defaults[name].default) for name, value in limits.items())


def _text_alone(report: Report, assessment: Assessment | None) -> "Figure":
    text = repr(report).replace("$", r"\$")
    why = "The pictures need the Stein test." if assessment else "For the pictures, pass the trace."
    title = captions.headline(report, assessment.diagnosis if assessment else None)
    figure = _figure(title, [why], height=1.5 * text.count("\n") + 6, rows=[1])
    figure.axes[0].set_axis_off()
    figure.axes[0].text(0, 1, text, va="top", family="monospace", in_layout=False)
    return figure


def _draw(report: Report, assessment: Assessment) -> "Figure":
    evidence = assessment.evidence
    diagnosis = assessment.diagnosis
    shown = pictures(assessment)
    discard = 0 if shown.trajectory is None else shown.trajectory.attrs["suggested_discard"]
    remarks = captions.beside_the_headline(report, diagnosis, discard)
    notes = captions.open_points(evidence, assessment.findings)[: canvas.MOST_NOTES]
    of_change = diagnosis.changes[0].pictures if diagnosis and diagnosis.changes else ()
    has_text = shown.against_model is None and not of_change
    if not has_text:
        remarks += [f"Note: {note}" for note in notes]

    titles = []
    if shown.trajectory is not None:
        titles.append("KSD as draws accumulate")
    trace_at = len(titles)
    titles.append("Trace" if shown.at_fault else "Trace of the slowest parameter")
    if has_text:
        titles.append("What was tested")
    if shown.against_model:
        titles.append("Draws against the model")
    headline = captions.headline(report, diagnosis)
    if len(titles) + len(of_change) <= MOST_IN_A_ROW:
        figure = _figure(headline, remarks, HEIGHT, [len(titles) + len(of_change)])
    else:
        figure = _figure(
            headline, remarks, HEIGHT + SECOND_ROW_HEIGHT, [len(titles), len(of_change)]
        )

    axes = figure.axes
    named = _named_chains(assessment)
    if shown.trajectory is not None:
        draw_trajectory(axes[0], shown.trajectory, legend_columns=2, named=named)
        if report.verdict == "fail" and _looks_right(shown.trajectory):
            corner: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right", "va": "top"}
            axes[0].annotate(captions.KSD_IS_BLIND, (0.98, 0.98), fontsize="small", **corner)
    _draw_trace(axes[trace_at], assessment, shown, named)
    if has_text:
        tested = captions.what_was_tested(evidence, len(shown.trace.draws))
        _write_panel(axes[-1], [*tested, *notes])
    elif diagnosis and shown.against_model:
        _draw_model_view(axes[trace_at + 1], shown.against_model, diagnosis.finding.row or POOLED)
    for ax, picture in zip(axes[len(titles) :], of_change, strict=True):
        _draw_picture(ax, picture)
    _set_titles(figure, [*titles, *(picture.title for picture in of_change)])
    return figure


def _named_chains(assessment: Assessment) -> list[str]:
    """Choose the chains that get a colour: those at fault, or else all if they are few."""
    diagnosis = assessment.diagnosis
    if diagnosis and diagnosis.chains:
        return list(diagnosis.chains[:MOST_NAMED])
    chains = assessment.evidence.chains
    return list(chains) if len(chains) <= MOST_NAMED else []


def _set_titles(figure: "Figure", titles: list[str]) -> None:
    for ax, title in zip(figure.axes, titles, strict=True):
        inset = 0.0 if ax.axison else TEXT_INSET
        ax.set_title(title, x=inset, loc="left", fontsize="medium", fontweight="normal")
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize("medium")


def _looks_right(trajectory: xr.Dataset) -> bool:
    """Tell whether every curve ends within its band, and none has risen on its way there."""
    ksd = trajectory["ksd"].to_numpy()
    upper = trajectory["upper"].to_numpy()
    drawn = np.isfinite(ksd[:, -1])
    has_risen = ksd[drawn] > PLAIN_RISE * np.fmin.accumulate(ksd[drawn], axis=1)
    return bool((ksd[drawn, -1] <= upper[drawn, -1]).all() and not has_risen.any())


def _wrap(text: str, columns: int, **options: Any) -> str:
    return textwrap.fill(text, columns, placeholder=" …", **options).replace("$", r"\$")


def _figure(title: list[str], remarks: list[str], height: float, rows: list[int]) -> "Figure":
    """Make `rows` of axes, below a title and blank lines of it that the remarks are written in."""
    import matplotlib.pyplot as plt

    text = "\n".join(_wrap(remark, REMARK_COLUMNS, max_lines=2) for remark in remarks)
    # The likeliest cause is wrapped only when it is drawn, so that the title holds it whole.
    cause = [line.replace("$", r"\$") for line in title[1:]]
    heading = "\n".join([_wrap(title[0], HEADLINE_COLUMNS, max_lines=4), *cause])
    heading += "\n " * (text.count("\n") + 1)
    in_lines = np.array([WIDTH, height + 1.5 * heading.count("\n")])
    size = in_lines * plt.rcParams["font.size"] / canvas.POINTS_PER_INCH
    figure = plt.figure(figsize=size, layout="constrained")
    columns = math.lcm(*rows)
    grid = figure.add_gridspec(len(rows), columns)
    for row, count in enumerate(rows):
        for start in range(0, columns, columns // count):
            figure.add_subplot(grid[row, start : start + columns // count])
    style: dict[str, Any] = {"ha": "left", "fontsize": "large", "fontweight": "bold", "wrap": True}
    placed = figure.suptitle(heading, x=0.01, linespacing=1.4, **style)
    note = figure.axes[0].annotate(text, (0, 0), xycoords=placed, annotation_clip=False)
    note.set(in_layout=False, va="bottom", linespacing=1.5)
    return figure


def _write_panel(ax: "Axes", paragraphs: list[str]) -> None:
    indents = {"initial_indent": "\N{BULLET} ", "subsequent_indent": "   "}
    wrapped = [_wrap(text, PANEL_COLUMNS, max_lines=4, **indents) for text in paragraphs]
    ax.set_axis_off()
    text = ax.text(
        TEXT_INSET, 0.98, "\n".join(wrapped), va="top", linespacing=1.5, fontsize="small"
    )
    text.set(transform=ax.transAxes, in_layout=False)


def _draw_picture(ax: "Axes", picture: Picture) -> None:
    """Draw the points or lines that show a cause."""
    for number, (label, points) in enumerate(picture.series.items()):
        is_one = len(picture.series) == 1
        style: dict[str, Any] = {"color": canvas.colour(number), "label": canvas.plain(label)}
        if picture.has_lines:
            ax.plot(
                *points.T, linewidth=1.5 if is_one else 0.5, alpha=1 if is_one else 0.55, **style
            )
        else:
            size, alpha = (5, 0.3) if len(points) > FEW_POINTS else (14, 0.7)
            ax.scatter(points[:, 0], points[:, 1], s=size, alpha=alpha, linewidths=0, **style)
    ax.set(xlabel=canvas.plain(picture.names[0]), ylabel=canvas.plain(picture.names[1]))
    ax.locator_params(axis="x", nbins=5)
    if 1 < len(picture.series) <= MOST_NAMED:
        _legend_of_chains(ax)


def _draw_trace(ax: "Axes", assessment: Assessment, shown: Pictures, named: list[str]) -> None:
    """Draw the chains in `named` in the style's colours, on top of the others."""
    trace = shown.trace
    chains = assessment.evidence.chains
    diagnosis = assessment.diagnosis
    drawn = slice(None, None, divide_up(len(trace.draws), MOST_DRAWN))

    def draw(chain: str, **style: Any) -> None:
        ax.plot(trace.draws[drawn], trace.values[chains.index(chain), drawn], **style)

    others = [chain for chain in chains if chain not in named]
    for count, chain in enumerate(others):
        label = None if count else canvas.label_of_others(len(others), bool(named))
        draw(chain, color=canvas.ink(), alpha=0.2, linewidth=0.4, label=label)
    emphasis = {"alpha": 0.55, "linewidth": 0.5}
    if diagnosis and diagnosis.chains:
        emphasis = {"alpha": 0.9, "linewidth": 0.7}
    for count, chain in enumerate(named):
        draw(chain, color=canvas.colour(count), label=canvas.plain(chain), **emphasis)
    if diagnosis and diagnosis.finding.stretch:
        stretch = diagnosis.finding.stretch
        ax.axvspan(*stretch, color=canvas.colour(1), alpha=0.2, lw=0, label="stood still")
        stuck = trace.values[
            chains.index(diagnosis.finding.chain), trace.draws == stretch[0]
        ].item()
        ax.plot(stretch, [stuck, stuck], color=canvas.colour(0), linewidth=2.5)
    draws = np.broadcast_to(trace.draws, trace.values.shape)
    if trace.divergent.any():
        where = draws[trace.divergent], trace.values[trace.divergent]
        ax.scatter(*where, s=14, marker="x", color=canvas.ink(), zorder=3, label="divergence")
    broken = draws[~np.isfinite(trace.values) | trace.impossible]
    if len(broken):
        edge = {"transform": ax.get_xaxis_transform(), "color": canvas.ink(), "zorder": 3}
        ax.plot(broken, np.full(len(broken), 0.03), "^", label="impossible draw", **edge)
    ax.set(xlabel="draw", ylabel=canvas.plain(trace.name))
    _legend_of_chains(ax)


def _legend_of_chains(ax: "Axes") -> None:
    canvas.legend(ax, 2)
    for handle in ax.get_legend().get_lines():  # type: ignore[union-attr]
        handle.set_linewidth(1.6)


def _draw_model_view(ax: "Axes", view: Marginal | Pair, row: str) -> None:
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
    centres = (view.edges[1:] + view.edges[:-1]) / 2
    masses = view.model
    marker = "o" if view.discrete else ""
    ax.plot(
        centres,
        masses,
        color=canvas.ink(),
        marker=marker,
        ms=4,
        label=captions.SOURCES[view.source],
    )
    top = max(view.draws.max(), masses.max())
    low = view.edges.min()
    high = view.edges.max()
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
        name = None if count else f"{captions.SOURCES[view.source]}:\n{outlined} ellipses"
        ax.plot(*outline.T, color=canvas.ink(), label=name)
    ax.set(xlabel=canvas.plain(view.names[0]), ylabel=canvas.plain(view.names[1]))
