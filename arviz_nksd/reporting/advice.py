"""The table of `advise`."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Change, ChangeOfForm, MoreDraws, rounded_gain
from arviz_nksd.causes.phrases import printable
from arviz_nksd.reporting.code_lines import how
from arviz_nksd.reporting.table import LINE_WIDTH, Parts, Table

COLUMNS = ["change", "variable", "scale", "location", "gain", "how"]
IN_ORDER = "Make the changes in this order. Each gain comes on top of those above it."
NOTHING = "Nothing is worth changing for speed. Whether the draws are right is for check() to say."


class AdviceTable(Table):
    """A table that prints each row's code below the rows, and says so if there is no row."""

    def _parts(self) -> Parts:
        if list(self.columns) != COLUMNS:
            return super()._parts()
        notes = [f"Note: {printable(note)}" for note in self.attrs.get("notes", ())]
        heading = [
            textwrap.fill(printable(line), LINE_WIDTH, subsequent_indent="  ")
            for line in self.attrs.get("heading", ())
        ]
        if self.empty:
            return Parts(None, heading or [self.attrs.get("nothing", "No rows.")], notes=notes)
        rows = pd.DataFrame(self).drop(columns="how").fillna({"scale": "", "location": ""})
        rows = rows.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
        rows["gain"] = list(map(rounded_gain, rows["gain"]))
        code = [
            f"{label}: " + text.replace("\n", "\n" + " " * len(f"{label}: "))
            for label, text in self["how"].items()
        ]
        return Parts(rows, heading, code=code, notes=[IN_ORDER] * (len(rows) > 1) + notes)


def _in_words(change: Change) -> str:
    if isinstance(change, MoreDraws):
        return f"Take {change.draws} draws in each chain."
    return (
        "Use a dense mass matrix."
        if "mass" in change.options
        else f"{printable(change.promise())}."
    )


def advice_table(changes: Sequence[Change], run: Run, examined: bool) -> AdviceTable:
    """Tabulate the changes."""
    rows = []
    for change in changes:
        tied = (change.scales, change.locations) if isinstance(change, ChangeOfForm) else ((), ())
        names = [", ".join(part) or None for part in (change.subjects, *tied)]
        code = how(change, run) or _in_words(change)
        rows.append([change.name, *names, change.gain, code])
    table = AdviceTable(pd.DataFrame(rows, columns=COLUMNS, dtype=object).astype({"gain": float}))
    if not rows:
        table.attrs["nothing"] = NOTHING if examined else "No advice."
    return table
