"""A DataFrame that prints its sentences whole."""

import html
import textwrap
from collections.abc import Callable
from typing import Any

import pandas as pd

from arviz_nksd.reporting.findings import POOLED
from arviz_nksd.reporting.phrases import listing

PROSE_COLUMNS = ("reason", "note")


def notebook_html(body: str) -> str:
    """Wrap escaped HTML so that notebooks do not read a ``$`` in it as mathematics."""
    body = body.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Table(pd.DataFrame):
    """Holds raw numbers and rounds them for display, with long text below the rows."""

    @property
    def _constructor(self) -> Callable[..., "Table"]:
        return Table

    def _split(self) -> tuple[pd.DataFrame, list[str]]:
        prose = [name for name in PROSE_COLUMNS if list(self.columns).count(name) == 1]
        if len(prose) != 1 or self.shape[1] == 1:
            return pd.DataFrame(self), []
        if self._repeats_one_chain(prose[0]):
            return Table(self.iloc[1:])._split()
        rows: dict[str, list[str]] = {}
        for label, text in self[prose[0]].items():
            if isinstance(text, str) and text:
                rows.setdefault(text, []).append(str(label))
        notes = [
            f"{'all rows' if len(labels) == len(self) > 1 else listing(labels)}: {text}"
            for text, labels in rows.items()
        ]
        return pd.DataFrame(self).drop(columns=prose), notes

    def _repeats_one_chain(self, prose: str) -> bool:
        """Tell whether the rows are one chain, and the pooled draws saying the same."""
        if len(self) != 2 or self.index[1] != POOLED or not str(self.index[0]).startswith("chain["):
            return False
        numbers = pd.DataFrame(self).drop(columns=prose)
        own, pooled = map(str, self[prose])
        return bool(numbers.iloc[0].equals(numbers.iloc[1])) and own in pooled

    def _display(self) -> dict[str, Any]:
        return {
            "float_format": "{:.3g}".format,
            "max_rows": pd.get_option("display.max_rows"),
        }

    def __repr__(self) -> str:
        numbers, notes = self._split()
        lines = [textwrap.fill(note, 100, subsequent_indent="    ") for note in notes]
        return "\n".join([numbers.to_string(**self._display()), *[""] * bool(lines), *lines])

    def _repr_html_(self) -> str:
        numbers, notes = self._split()
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return notebook_html(numbers.to_html(border=0, **self._display()) + paragraphs)
