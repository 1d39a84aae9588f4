"""One figure of a test: its verdict, and the evidence for it."""

import textwrap
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from arviz_nksd.api.diagnosis import Diagnosis, Marginal, Pair, diagnosis
from arviz_nksd.api.options import DEFAULT_ALPHA, DEFAULT_SEARCH, Options, shared_options
from arviz_nksd.evidence.values import POOLED, Change
from arviz_nksd.plots import canvas
from arviz_nksd.plots.trajectory import MOST_NAMED, draw_trajectory
from arviz_nksd.reporting import advice
from arviz_nksd.reporting import diagnosis as wording
from arviz_nksd.reporting.phrases import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH, HEIGHT, CHANGE_HEIGHT = 86, 33, 25
"""Of the figure, in units of the style's font size."""
HEADLINE_COLUMNS, PANEL_COLUMNS = 108, 44
TEXT_INSET = 0.06
MOST_DRAWN = 2000
"""Points of a chain's trace. More would not show, and would swell a vector file."""
OUTLINED_MASSES = (0.5, 0.95)


@shared_options
def plot_diagnosis(
    idata: Any,
    model: Any = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    search: int = DEFAULT_SEARCH,
    **options: Unpack[Options],
) -> "Figure":
    """Draw one figure for a report: the verdict of the Stein test, and the evidence for it.

    The panels are the KSD trajectory; the trace of the parameter at fault, with the offending chain
    or stretch marked; and that parameter's draws against the model. For a pass, the trace is that
    of the slowest parameter, and the last panel lists what was tested. A line below the verdict
    says what R-hat, ESS and divergences make of the same draws, at the defaults of `check`.

    Where `check` would advise a change of form or of mass matrix, a second row shows the funnel or
    the ridge as it was sampled, and as it would be after that change.

    Parameters
    ----------
    {inputs}
    alpha : float, default 0.01
        As for `summary`.
    search : int, default 48
        Starts in the hunt for modes that no chain found, as for `check`.
    {options}

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal([0, 0.5], 1, size=(4, 500, 2))
    >>> az_nksd.plot_diagnosis(az_nksd.from_arrays(x, -x)).get_suptitle()[:30]
    'Fail (mismatch): worst is x[1]'
    """
    import matplotlib.pyplot as plt

    found = diagnosis(idata, model, alpha, search, **options)
    evidence, findings, culprit = found.evidence, found.findings, found.culprit
    unit = plt.rcParams["font.size"] / 72
    title = wording.headline(culprit, findings, advised=found.change is not None)
    title = _wrap(title, HEADLINE_COLUMNS, max_lines=4)
    discard = 0 if found.trajectory is None else found.trajectory.attrs["suggested_discard"]
    remarks = wording.beside_the_headline(evidence, findings, culprit, discard)
    notes = wording.open_points(evidence, findings)[: canvas.MOST_NOTES]
    if found.against_model is not None:  # Otherwise the last panel has them.
        remarks += [f"Note: {note}" for note in notes]
    picture = found.change and found.change.picture
    if found.change and not picture:
        remarks.append(f"Next: {advice.promise(found.change)}.")
    lines = title.count("\n") + len(remarks) - 1
    size = WIDTH * unit, (HEIGHT + 1.5 * lines + CHANGE_HEIGHT * bool(picture)) * unit
    panels = 2 if found.trajectory is None else 3
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2 if picture else 1, panels)
    axes = [figure.add_subplot(grid[0, column]) for column in range(panels)]
    _write_heading(figure, title, remarks)
    named = list(culprit.chains[:MOST_NAMED])
    if not named and len(evidence.chains) <= MOST_NAMED:
        named = list(evidence.chains)
    if found.trajectory is not None:
        draw_trajectory(axes[0], found.trajectory, legend_columns=2, named=named)
        fails = culprit.finding is not None and culprit.finding.verdict == "fail"
        last = found.trajectory.isel(t=-1)
        if fails and not (last["ksd"] > last["upper"]).any():
            corner: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right", "va": "top"}
            axes[0].annotate(wording.KSD_IS_BLIND, (0.98, 0.98), fontsize="small", **corner)
    _draw_trace(axes[-2], found, named)
    if found.against_model is None:
        _write_panel(axes[-1], [*wording.what_was_tested(evidence, len(found.trace.draws)), *notes])
    else:
        _draw_model_view(axes[-1], found.against_model, culprit.row)
    titles: tuple[str, ...] = (
        "KSD as draws accumulate",
        "Trace" if found.at_fault else "Trace of the slowest parameter",
        "What was tested" if found.against_model is None else "Draws against the model",
    )
    titles = titles[-panels:]
    if found.change and picture:
        below = [figure.add_subplot(grid[1, column]) for column in range(panels)]
        titles += ("As sampled", "After the change", "What to change")[:panels]
        _draw_change(below, found.change)
        axes += below
    for ax, text in zip(axes, titles, strict=True):
        inset = TEXT_INSET * (not ax.axison)
        ax.set_title(text, x=inset, loc="left", fontsize="medium", fontweight="normal")
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize("medium")
    return figure


def _wrap(text: str, columns: int, **options: Any) -> str:
    return textwrap.fill(text, columns, placeholder=" …", **options).replace("$", r"\$")


def _write_heading(figure: "Figure", title: str, remarks: list[str]) -> None:
    """Put the remarks below the title, in blank lines that the layout makes room for."""
    style: dict[str, Any] = {"ha": "left", "fontsize": "large", "fontweight": "bold"}
    heading = figure.suptitle(title + "\n " * len(remarks), x=0.01, linespacing=1.4, **style)
    text = "\n".join(_wrap(remark, 140, max_lines=1) for remark in remarks)
    note = figure.axes[0].annotate(text, (0, 0), xycoords=heading, annotation_clip=False)
    note.set(in_layout=False, va="bottom", linespacing=1.5)


def _write_panel(ax: "Axes", paragraphs: list[str]) -> None:
    indents = {"initial_indent": "\N{BULLET} ", "subsequent_indent": "   "}
    wrapped = [_wrap(text, PANEL_COLUMNS, max_lines=4, **indents) for text in paragraphs]
    ax.set_axis_off()
    text = ax.text(
        TEXT_INSET, 0.98, "\n".join(wrapped), va="top", linespacing=1.5, fontsize="small"
    )
    text.set(transform=ax.transAxes, in_layout=False)


def _draw_change(axes: list["Axes"], change: Change) -> None:
    """Draw a funnel or ridge before and after the change, and say what that is if there is room."""
    for ax, (names, draws) in zip(axes, change.picture or (), strict=False):
        ax.scatter(draws[:, 0], draws[:, 1], s=5, color=canvas.colour(0), alpha=0.3, linewidths=0)
        ax.set(xlabel=canvas.plain(names[0]), ylabel=canvas.plain(names[1]))
    for ax in axes[2:]:
        _write_panel(ax, [advice.cause(change), f"{advice.promise(change)}.", "See advise()."])


def _draw_trace(ax: "Axes", found: Diagnosis, named: list[str]) -> None:
    """Draw the chains in `named` in the style's colours, on top of the others."""
    trace, chains, (finding, _, marked) = found.trace, found.evidence.chains, found.culprit
    shown = slice(None, None, -(-len(trace.draws) // MOST_DRAWN))
    others = [chain for chain in chains if chain not in named]
    for count, chain in enumerate([*others, *named]):
        style: dict[str, Any] = {"color": canvas.ink(), "alpha": 0.2, "linewidth": 0.4}
        style["label"] = None if count else "other chains" if named else f"{len(others)} chains"
        if chain in named:
            style["color"] = canvas.colour(named.index(chain))
            style["alpha"], style["linewidth"] = (0.9, 0.7) if marked else (0.55, 0.5)
            style["label"] = canvas.plain(chain)
        ax.plot(trace.draws[shown], trace.values[chains.index(chain), shown], **style)
    if finding and finding.cause == "stalled":
        stretch, chain = (finding.facts["first"], finding.facts["last"]), finding.facts["chain"]
        ax.axvspan(*stretch, color=canvas.colour(1), alpha=0.2, lw=0, label="stood still")
        stuck = trace.values[chains.index(chain), trace.draws == stretch[0]].item()
        ax.plot(stretch, [stuck, stuck], color=canvas.colour(0), linewidth=2.5)
    draws = np.broadcast_to(trace.draws, trace.values.shape)
    if trace.divergent.any():
        where = draws[trace.divergent], trace.values[trace.divergent]
        ax.scatter(*where, s=14, marker="x", color=canvas.ink(), zorder=3, label="divergence")
    if len(broken := draws[~np.isfinite(trace.values) | trace.impossible]):
        edge = {"transform": ax.get_xaxis_transform(), "color": canvas.ink(), "zorder": 3}
        ax.plot(broken, np.full(len(broken), 0.03), "^", label="impossible draw", **edge)
    ax.set(xlabel="draw", ylabel=canvas.plain(trace.name))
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
    centres, masses = (view.edges[1:] + view.edges[:-1]) / 2, view.model
    marker = "o" if view.discrete else ""
    ax.plot(
        centres, masses, color=canvas.ink(), marker=marker, ms=4, label=wording.SOURCES[view.source]
    )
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
        name = None if count else f"{wording.SOURCES[view.source]}:\n{outlined} ellipses"
        ax.plot(*outline.T, color=canvas.ink(), label=name)
    ax.set(xlabel=canvas.plain(view.names[0]), ylabel=canvas.plain(view.names[1]))
