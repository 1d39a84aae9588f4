"""DataFrames that hold raw numbers, and print their sentences whole."""

import html
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding, reason
from arviz_nksd.causes.phrases import listing
from arviz_nksd.causes.regions import tail_place
from arviz_nksd.values import LEAST_MASS, POOLED, ModeMass, Regions

PROSE_COLUMNS = ("reason", "note")
LINE_WIDTH = 100
MOST_LISTED = 16
"""More chains than this are only counted."""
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


class Parts(NamedTuple):
    """What a table prints, from the top down."""

    rows: pd.DataFrame | None
    heading: Sequence[str] = ()
    code: Sequence[str] = ()
    notes: Sequence[str] = ()


class Table(pd.DataFrame):
    """A table of raw numbers that are rounded for display, with long text below the rows."""

    _number_format: ClassVar[Any] = "{:.3g}".format

    @property
    def _constructor(self) -> Callable[..., "Table"]:
        return type(self)

    def _split(self) -> tuple[pd.DataFrame, list[str]]:
        """Take the column of sentences out, and give each distinct one with the rows it is for."""
        prose = [name for name in PROSE_COLUMNS if list(self.columns).count(name) == 1]
        if len(prose) != 1 or self.shape[1] == 1:
            return pd.DataFrame(self), []
        if self._repeats_one_chain(prose[0]):
            return Table(self.iloc[1:])._split()
        together = self._short_chains_together()
        if together is not None:
            return together._split()
        rows: dict[str, list[str]] = {}
        for label, text in self[prose[0]].items():
            if isinstance(text, str) and text:
                rows.setdefault(text, []).append(str(label))
        notes = []
        for text, labels in rows.items():
            is_of_all = len(self) > 1 and len(labels) == len(self)
            notes.append(f"{'all rows' if is_of_all else listing(labels)}: {text}")
        return pd.DataFrame(self).drop(columns=prose), notes

    def _short_chains_together(self) -> "Table | None":
        """Put one row in the place of chains that are only judged together."""
        is_chain = np.asarray(self.index != POOLED)
        if not self.attrs.get("judged_together") or is_chain.sum() < 2:
            return None
        first = self[is_chain].iloc[:1].set_axis([f"{is_chain.sum():,} chains"])
        return Table(pd.concat([first, self[~is_chain]]))

    def _repeats_one_chain(self, prose: str) -> bool:
        """Tell whether the rows are one chain, and the pooled draws saying the same."""
        if len(self) != 2 or self.index[1] != POOLED or not str(self.index[0]).startswith("chain["):
            return False
        numbers = pd.DataFrame(self).drop(columns=prose)
        of_chain, pooled = map(str, self[prose])
        return bool(numbers.iloc[0].equals(numbers.iloc[1])) and of_chain in pooled

    def _parts(self) -> Parts:
        numbers, notes = self._split()
        notes += [f"Note: {note}" for note in self.attrs.get("notes", ())]
        if self.attrs.get("verdict") == "pass" and self.attrs.get("hunted") is False:
            notes.append(NO_HUNT)
        return Parts(numbers, notes=notes)

    def _display(self) -> dict[str, Any]:
        return {
            "float_format": self._number_format,
            "formatters": {"chains": _chain_labels},
            "max_rows": pd.get_option("display.max_rows"),
        }

    def __repr__(self) -> str:
        rows, heading, code, notes = self._parts()
        table = [] if rows is None else [rows.to_string(**self._display())]
        wrapped = [textwrap.fill(note, LINE_WIDTH, subsequent_indent="    ") for note in notes]
        return "\n\n".join("\n".join(part) for part in (heading, table, code, wrapped) if part)

    def _repr_html_(self) -> str:
        rows, heading, code, notes = self._parts()
        above = ""
        if heading:
            above = f"<p><strong>{'<br>'.join(map(html.escape, heading))}</strong></p>"
        table = "" if rows is None else rows.to_html(border=0, **self._display())
        below = [*map(preformatted, code), *(f"<p>{html.escape(note)}</p>" for note in notes)]
        return notebook_html("".join([above, table, *below]))


SIGNIFICANT = 0.01
MOST_ROWS_WITHOUT_OVERVIEW = 20
"""A longer table no longer shows its variables at a glance."""
FIGURES = ["mean_error", "sd_ratio", "p_adjusted", "rough"]


def nothing_is_significant(table: pd.DataFrame) -> bool:
    """Tell whether every row was tested, and none is significant."""
    return len(table) > 0 and bool((table["p_adjusted"] > SIGNIFICANT).all())


def as_spoken(table: pd.DataFrame) -> pd.DataFrame:
    """Give the rows of `parameters` the names that every sentence has for them."""
    return table.rename(index=table.attrs.get("names", {}))


class ParameterTable(Table):
    """A table that prints a line for each variable first, if it is long."""

    def _overview(self) -> list[str]:
        if not (set(FIGURES) <= set(self.columns) and self.columns.is_unique):
            return []
        rows = pd.DataFrame(self)
        lines = []
        if not all(map(pd.api.types.is_numeric_dtype, rows[FIGURES].dtypes)):
            return []
        if nothing_is_significant(rows):
            lines.append(f"No error is significant at {SIGNIFICANT}: the figures may be all noise.")
        if len(rows) > MOST_ROWS_WITHOUT_OVERVIEW:
            values = [str(label).partition("[")[0] for label in rows.index]
            variables = np.array([self.attrs.get("names", {}).get(name, name) for name in values])
            lines += [_line(name, part) for name, part in rows.groupby(variables, sort=False)]
        return lines

    def _parts(self) -> Parts:
        rows, _, _, notes = Table._parts(as_spoken(self))
        assert rows is not None
        if "rough" in rows and "lower_bound" in rows and not rows["lower_bound"].any():
            rows = rows.drop(columns="lower_bound")
        return Parts(rows, self._overview(), notes=notes)


def _line(variable: str, rows: pd.DataFrame) -> str:
    """Sum up the rows of one variable."""

    def span(values: pd.Series, form: str) -> str:
        return " to ".join(dict.fromkeys(format(v, form) for v in (values.min(), values.max())))

    count = (rows["p_adjusted"] <= SIGNIFICANT).sum()
    if len(rows) > 1:
        how_many = f"{count:,} of {len(rows):,} "
    elif count:
        how_many = ""
    else:
        how_many = "not "
    if "lower_bound" in rows and rows["lower_bound"].any():
        mark = _mark(rows["lower_bound"], "lower bounds")
    else:
        mark = _mark(rows["rough"], "rough")
    return (
        f"{variable}: {how_many}significant; mean off by "
        f"{span(rows['mean_error'], '+z.2f')} sd, sd ratio {span(rows['sd_ratio'], '.2f')}{mark}"
    )


def _mark(marked: pd.Series, word: str) -> str:
    """Say in brackets how many rows a word applies to; empty if it applies to none."""
    if not marked.any():
        return ""
    return f" ({word})" if marked.all() else f" ({marked.sum():,} of them {word})"


ERROR_COLUMNS = {"mean": "mcse_mean", "sd": "mcse_sd"}
FULL_DIGITS = 15
"""A double holds no more digits than this."""
MOST_ZEROS = 4
"""More zeros after a rounded value would be harder to read than an exponent."""


class EstimateTable(Table):
    """A table that rounds each value to its error, and shows ``attrs["note"]`` above them."""

    _number_format = None

    def _parts(self) -> Parts:
        shown = pd.DataFrame(self, copy=True)
        numeric = set(shown.select_dtypes("floating")) if shown.columns.is_unique else set()
        for name, error in ERROR_COLUMNS.items():
            if {name, error} <= numeric:
                shown[name] = list(map(_to_its_error, self[name], self[error]))
                shown[error] = list(map(_two_digits, self[error]))
        if "gain" in numeric:
            shown["gain"] = list(map(_two_digits, self["gain"]))
        note = textwrap.fill(self.attrs.get("note", ""), LINE_WIDTH)
        return Parts(shown, [note] if note else [])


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


NEGLIGIBLE = LEAST_MASS / 10
"""Modes with less mass, and no draws, share one row."""
SHARES = "The masses are shares of what was found. No search can prove that nothing else is there."


class _Region(NamedTuple):
    """A row of the table of regions."""

    kind: str
    where: str
    share: float
    mass: float
    mass_se: float
    chains: list[Any]
    note: str


def region_table(
    regions: Regions,
    chains: Mapping[str, list[Any]],
    usable: Sequence[str],
    doubts: Sequence[Finding],
    notes: Sequence[Finding],
) -> Table:
    """Give a row to each mode and tail. `chains` has the user's labels for each row."""
    notes = [*doubts, *notes]
    rows = _mode_rows(regions, chains, notes)
    if not rows:
        mass = regions.visited_mass
        inside = [label for row in usable for label in chains[row]]
        figures = 1.0, mass.estimate, mass.standard_error
        rows.append(_Region("mode", "around the draws", *figures, inside, reason(notes)))
    for tail in regions.tails:
        place = tail_place(tail.parameter, tail.side, tail.value, tail.elements)
        figures = 0.0, tail.mass.estimate, tail.mass.standard_error
        rows.append(_Region("tail", place, *figures, [], reason(notes)))
    rows.sort(key=lambda row: (row.kind, -row.mass))
    table = Table(rows, columns=list(_Region._fields))
    table.attrs["notes"] = [SHARES]
    if doubts and not regions.tails:
        table["mass_se"] = math.nan
        if len(table) == 1 and doubts[0].cause is causes.regions.masses_of_wrong_draws:
            table["mass"] = math.nan
    return table


def _mode_rows(
    regions: Regions, chains: Mapping[str, list[Any]], notes: Sequence[Finding]
) -> list[_Region]:
    """Give a row to each mode. Several that are negligible share one."""
    rows = []
    modes = list(regions.modes)
    negligible = [mode for mode in modes if _is_negligible(mode)]
    if len(negligible) > 1:
        modes = [mode for mode in modes if not _is_negligible(mode)]
        mass = sum(mode.mass.estimate for mode in negligible)
        error = sum(mode.mass.standard_error for mode in negligible)
        where = f"{len(negligible)} other modes"
        rows.append(_Region("mode", where, 0.0, mass, error, [], reason(notes)))
    for mode in modes:
        count = len(mode.places)
        images = [causes.regions.mirror_image(count)] if count > 1 else []
        inside = [label for row in mode.found_by for label in chains[row]]
        figures = mode.share, mode.mass.estimate, mode.mass.standard_error
        rows.append(_Region("mode", mode.places[0], *figures, inside, reason([*images, *notes])))
    return rows


def _is_negligible(mode: ModeMass) -> bool:
    return mode.mass.high < NEGLIGIBLE and not mode.found_by
