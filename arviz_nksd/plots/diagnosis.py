"""One figure of a check: its verdict, and the evidence for it."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_nksd.api.assessment import Assessment
from arviz_nksd.api.check import ASSESSMENTS, check
from arviz_nksd.api.options import DEFAULT_ALPHA, DEFAULT_SEARCH, Options, shared_options
from arviz_nksd.api.pictures import Marginal, Pair, Pictures, pictures
from arviz_nksd.causes.cause import POOLED, Rank
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.phrases import percent
from arviz_nksd.plots import canvas
from arviz_nksd.plots.heading import headed_figure
from arviz_nksd.plots.trajectory import MOST_NAMED, draw_trajectory
from arviz_nksd.reporting import captions
from arviz_nksd.reporting.report import Report
from arviz_nksd.runtime.arrays import divide_up
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import USUAL_LIMITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The figure's sizes are in units of the style's font size.
HEIGHT = 33
LATER_ROW_HEIGHT = 25
# Text is wrapped at so many characters.
LABEL_COLUMNS = 34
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

Kind = Literal["cause", "model", "trace", "ksd", "text"]


class Panel(NamedTuple):
    """One panel of the figure."""

    kind: Kind
    title: str
    draw: Callable[["Axes"], None]
    labels: Sequence[str] = ()
    """Those of the x and the y axis. Without them, `draw` adds its own labels and legend."""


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

    The title gives the verdict and the likeliest cause, and the first panel shows that cause: the
    funnel or the ridge, the pair that trades off, the trace after relabelling, the density along
    a jump or a runaway direction, or a parameter's draws against the model. The others are the
    trace of the parameter at fault, with the offending chain or stretch marked, and the KSD
    trajectory. For a pass, the trace is that of the slowest parameter, and the last panel lists
    what was tested.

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
    figure = headed_figure(title, [why], height=1.5 * text.count("\n") + 6)
    ax = figure.add_subplot()
    ax.set_axis_off()
    ax.text(0, 1, text, va="top", family="monospace", in_layout=False)
    return figure


def _draw(report: Report, assessment: Assessment) -> "Figure":
    diagnosis = assessment.diagnosis
    shown = pictures(assessment)
    discard = 0 if shown.trajectory is None else shown.trajectory.attrs["suggested_discard"]
    remarks = captions.beside_the_headline(report, diagnosis, discard)
    notes = captions.open_points(assessment.evidence, assessment.findings)[: canvas.MOST_NOTES]
    panels = _panels(report, assessment, shown, notes)
    if all(panel.kind != "text" for panel in panels):
        remarks += [f"Note: {note}" for note in notes]
    labels = [label for panel in panels for label in panel.labels]
    if any(captions.centred_label(label, shown.centred) != label for label in labels):
        remarks.append(captions.on_centring(shown.centred))

    order = _reading_order(diagnosis, shown)
    in_order = sorted(panels, key=lambda panel: order.index(panel.kind))
    rows = _rows(in_order)
    height = HEIGHT + LATER_ROW_HEIGHT * (len(rows) - 1)
    figure = headed_figure(captions.headline(report, diagnosis), remarks, height)
    places = _places(figure, rows)
    # The axes are made in one order wherever they stand, so that code can find them by number.
    for panel in panels:
        ax = figure.add_subplot(places[in_order.index(panel)])
        panel.draw(ax)
        _label(ax, panel, shown.centred)
    return figure


def _panels(
    report: Report, assessment: Assessment, shown: Pictures, notes: list[str]
) -> list[Panel]:
    """List all that there is to draw."""
    diagnosis = assessment.diagnosis
    named = _named_chains(assessment)
    panels = []
    draw: Callable[[Axes], None]
    if shown.trajectory is not None:
        is_blind = report.verdict == "fail" and _looks_right(shown.trajectory)
        draw = partial(_draw_ksd, trajectory=shown.trajectory, named=named, is_blind=is_blind)
        panels.append(Panel("ksd", "KSD as draws accumulate", draw))

    title = "Trace" if shown.at_fault else "Trace of the slowest parameter"
    draw = partial(_draw_trace, assessment=assessment, shown=shown, named=named)
    panels.append(Panel("trace", title, draw, ("draw", shown.trace.name)))

    view = shown.against_model
    if diagnosis and view:
        draw = partial(_draw_model_view, view=view, row=diagnosis.finding.row or POOLED)
        labels = view.names if isinstance(view, Pair) else (view.name, "share in each bin")
        panels.append(Panel("model", "Draws against the model", draw, labels))

    of_change = diagnosis.changes[0].pictures if diagnosis and diagnosis.changes else ()
    for picture in of_change:
        draw = partial(_draw_picture, picture=picture)
        panels.append(Panel("cause", picture.title, draw, picture.names))

    if not view and not of_change:
        tested = captions.what_was_tested(assessment.evidence, len(shown.trace.draws))
        draw = partial(_write_panel, paragraphs=[*tested, *notes])
        panels.append(Panel("text", "What was tested", draw))
    return panels


def _reading_order(diagnosis: Diagnosis | None, shown: Pictures) -> tuple[Kind, ...]:
    """Put the kind of panel first that shows the cause best."""
    if diagnosis is None:
        return ("ksd", "trace", "text")
    if diagnosis.finding.stretch:
        return ("cause", "trace", "model", "ksd", "text")
    if diagnosis.finding.meaning.rank is Rank.MISMATCH and not shown.at_fault:
        return ("cause", "model", "ksd", "trace", "text")
    return ("cause", "model", "trace", "ksd", "text")


def _rows(in_order: list[Panel]) -> list[int]:
    """Count the panels in each row. If there are several, a cause's own pictures stay together."""
    if len(in_order) <= MOST_IN_A_ROW:
        return [len(in_order)]
    of_cause = sum(panel.kind == "cause" for panel in in_order)
    leading = max(of_cause, 2)
    return [
        min(MOST_IN_A_ROW, count - start)
        for count in (leading, len(in_order) - leading)
        for start in range(0, count, MOST_IN_A_ROW)
    ]


def _places(figure: "Figure", rows: list[int]) -> list[Any]:
    """Share out a figure among `rows` of panels, in reading order."""
    columns = math.lcm(*rows)
    grid = figure.add_gridspec(len(rows), columns)
    return [
        grid[row, start : start + columns // count]
        for row, count in enumerate(rows)
        for start in range(0, columns, columns // count)
    ]


def _label(ax: "Axes", panel: Panel, centred: list[str]) -> None:
    """Give a panel its title and the labels of its axes, and put its legend below those."""
    inset = 0.0 if ax.axison else TEXT_INSET
    title = canvas.wrapped(panel.title, PANEL_COLUMNS)
    ax.set_title(title, x=inset, loc="left", fontsize="medium", fontweight="normal")
    for axis, label in zip((ax.xaxis, ax.yaxis), panel.labels, strict=False):
        axis.set_label_text(canvas.wrapped(captions.centred_label(label, centred), LABEL_COLUMNS))
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize("medium")
    if panel.labels and ax.get_legend_handles_labels()[1]:
        canvas.legend(ax, 1 if panel.kind == "model" else 2)
        for handle in ax.get_legend().get_lines():  # type: ignore[union-attr]
            handle.set_linewidth(1.6)


def _draw_ksd(ax: "Axes", trajectory: xr.Dataset, named: list[str], is_blind: bool) -> None:
    draw_trajectory(ax, trajectory, legend_columns=2, named=named)
    if is_blind:
        corner: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right", "va": "top"}
        ax.annotate(captions.KSD_IS_BLIND, (0.98, 0.98), fontsize="small", **corner)


def _named_chains(assessment: Assessment) -> list[str]:
    """Choose the chains that get a colour: those at fault, or else all if they are few."""
    diagnosis = assessment.diagnosis
    if diagnosis and diagnosis.chains:
        return list(diagnosis.chains[:MOST_NAMED])
    chains = assessment.evidence.chains
    return list(chains) if len(chains) <= MOST_NAMED else []


def _looks_right(trajectory: xr.Dataset) -> bool:
    """Tell whether every curve ends within its band, and none has risen on its way there."""
    ksd = trajectory["ksd"].to_numpy()
    upper = trajectory["upper"].to_numpy()
    drawn = np.isfinite(ksd[:, -1])
    has_risen = ksd[drawn] > PLAIN_RISE * np.fmin.accumulate(ksd[drawn], axis=1)
    return bool((ksd[drawn, -1] <= upper[drawn, -1]).all() and not has_risen.any())


def _write_panel(ax: "Axes", paragraphs: list[str]) -> None:
    indents = {"initial_indent": "\N{BULLET} ", "subsequent_indent": "   "}
    wrapped = [canvas.paragraph(text, PANEL_COLUMNS, 4, **indents) for text in paragraphs]
    ax.set_axis_off()
    text = ax.text(
        TEXT_INSET, 0.98, "\n".join(wrapped), va="top", linespacing=1.5, fontsize="small"
    )
    text.set(transform=ax.transAxes, in_layout=False)


def _draw_picture(ax: "Axes", picture: Picture) -> None:
    """Draw the points or lines that show a cause."""
    for number, (label, points) in enumerate(picture.series.items()):
        is_one = len(picture.series) == 1
        style: dict[str, Any] = {"color": canvas.colour(number)}
        if 1 < len(picture.series) <= MOST_NAMED:
            style["label"] = canvas.plain(label)
        if picture.has_lines:
            ax.plot(
                *points.T, linewidth=1.5 if is_one else 0.5, alpha=1 if is_one else 0.55, **style
            )
        else:
            size, alpha = (5, 0.3) if len(points) > FEW_POINTS else (14, 0.7)
            ax.scatter(points[:, 0], points[:, 1], s=size, alpha=alpha, linewidths=0, **style)
    ax.locator_params(axis="x", nbins=5)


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


def _draw_model_view(ax: "Axes", view: Marginal | Pair, row: str) -> None:
    """Draw the view of the draws of one `row`."""
    label = "draws" if row == POOLED else f"draws of {canvas.plain(row)}"
    if isinstance(view, Pair):
        _draw_pair(ax, view, label)
    else:
        _draw_marginal(ax, view, label)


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
