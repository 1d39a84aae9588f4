"""What all plots share. Colours come from the active style, and never carry meaning alone."""

import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arviz_nksd.runtime.errors import NKSDError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_NOTES = 3
"""More notes on a plot would crowd it."""
MOST_NAME_LINES = 4
"""More lines in the label of an axis would leave little of the plot."""
POINTS_PER_INCH = 72


def axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    """Give `ax`, or new axes tall enough for that many labelled `rows`."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if not isinstance(ax, plt.Axes):
            raise NKSDError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
        return ax
    width, height = plt.rcParams["figure.figsize"]
    if rows:
        line = plt.rcParams["font.size"] / POINTS_PER_INCH
        height = line * (14 + 1.7 * rows)
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def ink() -> Any:
    """Give the style's foreground colour."""
    import matplotlib as mpl

    return mpl.rcParams["text.color"]


def colour(index: int) -> Any:
    """Give a colour of the style's cycle."""
    return f"C{index}"


def plain(text: object, most: int = 40) -> str:
    """Keep a name from being read as mathematics, and from crowding out the plot."""
    name = str(text)
    if len(name) > most:
        name = f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"
    return name.replace("$", r"\$")


def paragraph(text: str, columns: int, lines: int, **indents: Any) -> str:
    """Wrap text into at most so many `lines`, and keep it from being read as mathematics."""
    filled = textwrap.fill(text, columns, max_lines=lines, placeholder=" …", **indents)
    return filled.replace("$", r"\$")


def wrapped(name: str, columns: int) -> str:
    """Break a long name into a few lines, where it can between a variable and its labels."""
    lines = [""]
    for part in re.split(r"(?<=, )|(?=\[)|(?<= )(?=\()", name):
        if len(lines[-1] + part) > columns:
            lines.append("")
        lines[-1] += part
    lines = [short for line in lines for short in textwrap.wrap(line, columns)]
    if len(lines) > MOST_NAME_LINES:
        lines[MOST_NAME_LINES - 2 :] = [f"{lines[MOST_NAME_LINES - 2]} …", lines[-1]]
    return "\n".join(lines).replace("$", r"\$")


def label_of_others(others: int, any_named: bool) -> str:
    """Give the legend's one entry for the chains that have no colour of their own."""
    return "other chains" if any_named else f"{others} chains"


def label_rows(ax: "Axes", labels: list[str]) -> None:
    """Label rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)


def legend(ax: "Axes", columns: int) -> None:
    """Put the legend below the axes, where it hides nothing, if the figure will make room."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = ax.get_figure(root=True)
    if figure.get_layout_engine() is None:
        ax.legend(fontsize="small")
        return
    lines = 1 + ax.get_xlabel().count("\n")
    label_size = float(ax.xaxis.label.get_fontsize())
    tick_size = float(ax.xaxis.get_ticklabels()[0].get_fontsize())
    drop = (12 + 1.2 * (lines * label_size + tick_size)) / POINTS_PER_INCH
    below = ax.transAxes + ScaledTranslation(0, -drop, figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        fontsize="small",
        frameon=False,
        columnspacing=1.2,
    )


def label_with_notes(ax: "Axes", label: str, notes: Sequence[str]) -> None:
    """Label the x axis, and put the first few notes on the result below the label."""
    lines = [paragraph(note, 70, lines=2) for note in notes[:MOST_NOTES]]
    text = "\n".join([label.replace("$", r"\$"), *lines])
    ax.set_xlabel(text, fontsize="small" if lines else None)


def row_text(ax: "Axes", row: int, cause: str) -> None:
    """Write a cause in a row that has nothing to show."""
    where = ax.get_yaxis_transform()
    ax.text(0.02, row, cause, transform=where, va="center", fontsize="small")


def require_result(result: Any, function: str, column: str, model: Any, options: Any) -> None:
    """Refuse what is no result of `function`, and options that a finished result cannot honour."""
    if column not in result:
        raise NKSDError(f"Expected a trace or a result of {function}(); this has no {column!r}.")
    if model is not None or options:
        raise NKSDError(f"This is already a result of {function}(), so it takes no options.")


def save(draw: Callable[[], "Axes | Figure"], path: Path) -> None:
    """Draw with no screen, and save the figure."""
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise NKSDError(f"{path} must end in an image format: {', '.join(formats)}.")
    if not path.parent.is_dir():
        raise NKSDError(f"The folder {path.parent} does not exist.")
    plt.switch_backend("agg")
    figure: Any = draw().figure
    figure.savefig(path, dpi=150)
    plt.close(figure)
