"""A figure under a short title in bold, and remarks in plain type."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from arviz_nksd.plots import canvas
from arviz_nksd.reporting.captions import Line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The sizes are in units of the style's font size.
WIDTH = 86
LINE_HEIGHT = 1.5
TITLE_WIDTH = 82
"""It leaves a margin, since text is drawn a little wider at some resolutions."""
TITLE_FONT: dict[str, Any] = {"size": "large", "weight": "bold"}
REMARK_COLUMNS = 140
"""Remarks are wrapped at so many characters."""
REMARK_LINES = 4
"""A longer remark is cut."""


def headed_figure(title: Sequence[Line], remarks: Sequence[str], height: float) -> "Figure":
    """Make a figure with room of this `height` for axes.

    Each line of the title takes one line. What has to be left out of it is given below.
    """
    import matplotlib.pyplot as plt

    fitted = [_fitted(line) for line in title]
    left_out = [
        line.whole.removeprefix(shown).strip() for line, shown in zip(title, fitted, strict=True)
    ]
    paragraphs = [paragraph for paragraph in (*left_out, *remarks) if paragraph]
    text = "\n".join(canvas.paragraph(own, REMARK_COLUMNS, REMARK_LINES) for own in paragraphs)
    # The layout makes room for a title alone, so the remarks are written over blank lines of it.
    heading = "\n".join(fitted).replace("$", r"\$") + "\n " * (text.count("\n") + 1)

    in_font_sizes = np.array([WIDTH, height + LINE_HEIGHT * heading.count("\n")])
    size = in_font_sizes * plt.rcParams["font.size"] / canvas.POINTS_PER_INCH
    figure = plt.figure(figsize=size, layout="constrained")
    placed = figure.suptitle(heading, x=0.01, ha="left", linespacing=1.4, **TITLE_FONT)
    note = plt.Annotation(text, (0, 0), xycoords=placed, annotation_clip=False)
    note.set(in_layout=False, va="bottom", linespacing=LINE_HEIGHT)
    figure.add_artist(note)
    return figure


def _fitted(line: Line) -> str:
    """Choose the longest wording that fits the figure's width, or else cut the shortest."""
    wordings = [" ".join(text.splitlines()) for text in (line.whole, *line.shorter)]
    for text in wordings:
        if _fits(text):
            return text
    text = wordings[-1]
    while not _fits(f"{text} …"):
        text = text[: int(0.95 * len(text))]
    return f"{text} …"


def _fits(text: str) -> bool:
    import matplotlib as mpl
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(**TITLE_FONT)
    width, _, _ = text_to_path.get_text_width_height_descent(text, font, ismath=False)
    return bool(width <= TITLE_WIDTH * mpl.rcParams["font.size"])
