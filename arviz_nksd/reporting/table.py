"""DataFrames that hold raw numbers, and print their sentences whole."""

import html
import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from arviz_nksd.evidence.values import POOLED
from arviz_nksd.reporting.phrases import listing

PROSE_COLUMNS = ("reason", "note")
MOST_LISTED = 16
"""Labels of chains. More are only counted."""
NO_HUNT = "A pass here does not rule out a mode that no chain found. check() hunts for one."


def notebook_html(body: str) -> str:
    """Wrap escaped HTML so that notebooks do not read a ``$`` in it as mathematics."""
    body = body.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def preformatted(text: str) -> str:
    """Escape text whose columns must line up. JupyterLab would give it a proportional font."""
    return f'<pre style="font-family: monospace">{html.escape(text)}</pre>'


def _chain_labels(labels: Any) -> str:
    is_long = isinstance(labels, list) and len(labels) > MOST_LISTED
    return f"{len(labels):,} chains" if is_long else str(labels).replace("'", "")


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
        if (together := self._short_chains_together(prose[0])) is not None:
            return together._split()
        rows: dict[str, list[str]] = {}
        for label, text in self[prose[0]].items():
            if isinstance(text, str) and text:
                rows.setdefault(text, []).append(str(label))
        notes = [
            f"{'all rows' if len(labels) == len(self) > 1 else listing(labels)}: {text}"
            for text, labels in rows.items()
        ]
        return pd.DataFrame(self).drop(columns=prose), notes

    def _short_chains_together(self, prose: str) -> "Table | None":
        """Put one row in the place of those that only say that their chain is short."""
        is_short = self[prose].astype(str).str.startswith("short chain:").to_numpy()
        if is_short.sum() < 2:
            return None
        first = self[is_short].iloc[:1].set_axis([f"{is_short.sum():,} chains"])
        return Table(pd.concat([first, self[~is_short]]))

    def _repeats_one_chain(self, prose: str) -> bool:
        """Tell whether the rows are one chain, and the pooled draws saying the same."""
        if len(self) != 2 or self.index[1] != POOLED or not str(self.index[0]).startswith("chain["):
            return False
        numbers = pd.DataFrame(self).drop(columns=prose)
        own, pooled = map(str, self[prose])
        return bool(numbers.iloc[0].equals(numbers.iloc[1])) and own in pooled

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """Give the numbers, and below them the rows' text and then the table's own notes."""
        numbers, notes = self._split()
        notes += [f"Note: {note}" for note in self.attrs.get("notes", ())]
        if self.attrs.get("verdict") == "pass" and self.attrs.get("hunted") is False:
            notes.append(NO_HUNT)
        return numbers, notes

    def _display(self) -> dict[str, Any]:
        return {
            "float_format": "{:.3g}".format,
            "formatters": {"chains": _chain_labels},
            "max_rows": pd.get_option("display.max_rows"),
        }

    def __repr__(self) -> str:
        numbers, notes = self._shown()
        lines = [textwrap.fill(note, 100, subsequent_indent="    ") for note in notes]
        return "\n".join([numbers.to_string(**self._display()), *[""] * bool(lines), *lines])

    def _repr_html_(self) -> str:
        numbers, notes = self._shown()
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return notebook_html(numbers.to_html(border=0, **self._display()) + paragraphs)


SIGNIFICANT = 0.01
MOST_ROWS_WITHOUT_OVERVIEW = 20
"""A longer table no longer shows its variables at a glance."""
FIGURES = ["mean_error", "sd_ratio", "p_adjusted", "rough"]


def nothing_is_significant(table: pd.DataFrame) -> bool:
    """Tell whether every row was tested, and none is significant."""
    return len(table) > 0 and bool((table["p_adjusted"] > SIGNIFICANT).all())


class ParameterTable(Table):
    """Prints a line for each variable first, if it is long."""

    @property
    def _constructor(self) -> Callable[..., "ParameterTable"]:
        return ParameterTable

    def _overview(self) -> list[str]:
        if not (set(FIGURES) <= set(self.columns) and self.columns.is_unique):
            return []
        rows, lines = pd.DataFrame(self), []
        if not all(map(pd.api.types.is_numeric_dtype, rows[FIGURES].dtypes)):
            return []
        if nothing_is_significant(rows):
            lines.append(f"No error is significant at {SIGNIFICANT}: the figures may be all noise.")
        if len(rows) > MOST_ROWS_WITHOUT_OVERVIEW:
            variables = np.array([str(label).partition("[")[0] for label in rows.index])
            lines += [_line(name, own) for name, own in rows.groupby(variables, sort=False)]
        return lines

    def _split(self) -> tuple[pd.DataFrame, list[str]]:
        numbers, notes = super()._split()
        if "rough" in numbers and "lower_bound" in numbers and not numbers["lower_bound"].any():
            numbers = numbers.drop(columns="lower_bound")
        return numbers, notes

    def __repr__(self) -> str:
        overview = self._overview()
        return "\n".join([*overview, *[""] * bool(overview), super().__repr__()])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self._overview()))
        return (notebook_html(f"<p>{lines}</p>") if lines else "") + super()._repr_html_()


def _line(variable: str, rows: pd.DataFrame) -> str:
    def span(values: pd.Series, form: str) -> str:
        return " to ".join(dict.fromkeys(format(v, form) for v in (values.min(), values.max())))

    count = (rows["p_adjusted"] <= SIGNIFICANT).sum()
    how_many = f"{count:,} of {len(rows):,} " if len(rows) > 1 else "" if count else "not "
    bound = "lower_bound" in rows and rows["lower_bound"].any()
    marked = rows["lower_bound" if bound else "rough"]
    share = "" if marked.all() else f"{marked.sum():,} of them "
    mark = f" ({share}{'lower bounds' if bound else 'rough'})" if marked.any() else ""
    return (
        f"{variable}: {how_many}significant; mean off by "
        f"{span(rows['mean_error'], '+z.2f')} sd, sd ratio {span(rows['sd_ratio'], '.2f')}{mark}"
    )


ERROR_COLUMNS = {"mean": "mcse_mean", "sd": "mcse_sd"}
FULL_DIGITS = 15
"""All that a double holds."""
MOST_ZEROS = 4
"""That pad a rounded value. More would be harder to read than an exponent."""


class EstimateTable(pd.DataFrame):
    """Holds raw numbers, and shows ``attrs["note"]`` above them."""

    @property
    def _constructor(self) -> Callable[..., "EstimateTable"]:
        return EstimateTable

    def _rounded(self) -> pd.DataFrame:
        shown = pd.DataFrame(self, copy=True)
        numeric = set(shown.select_dtypes("floating")) if shown.columns.is_unique else set()
        for name, error in ERROR_COLUMNS.items():
            if {name, error} <= numeric:
                shown[name] = list(map(_to_its_error, self[name], self[error]))
                shown[error] = list(map(_two_digits, self[error]))
        if "gain" in numeric:
            shown["gain"] = list(map(_two_digits, self["gain"]))
        return shown

    def __repr__(self) -> str:
        note = textwrap.fill(self.attrs.get("note", ""), 100)
        rows = self._rounded().to_string(max_rows=pd.get_option("display.max_rows"))
        return f"{note}\n\n{rows}" if note else rows

    def _repr_html_(self) -> str:
        note = html.escape(self.attrs.get("note", ""))
        rows = self._rounded().to_html(border=0, max_rows=pd.get_option("display.max_rows"))
        return notebook_html(f"<p><strong>{note}</strong></p>{rows}" if note else rows)


def _to_its_error(value: float, error: float) -> str:
    """Write a value down to the first digit of its error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:g}"
    last = math.floor(math.log10(error))
    if -FULL_DIGITS <= last <= MOST_ZEROS:
        return f"{round(value, -last):z.{max(-last, 0)}f}"
    first = math.floor(math.log10(max(abs(value), error)))
    return f"{round(value, -last):z.{min(first - last, FULL_DIGITS)}e}"


def _two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,g}" if rounded < 1e6 else f"{rounded:.1e}"
