"""The table of `advise`."""

import math
import textwrap
from collections.abc import Sequence

import pandas as pd

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import (
    Change,
    ChangeOfForm,
    MoreDraws,
    Reparametrize,
    RewriteFunnel,
    rounded_gain,
    spoken_gain,
)
from arviz_nksd.causes.phrases import printable
from arviz_nksd.reporting.code_lines import OFFER, how
from arviz_nksd.reporting.table import LINE_WIDTH, Parts, Table

COLUMNS = ["change", "variable", "scale", "location", "gain", "how"]
IN_ORDER = "Make the changes in this order. Each gain comes on top of those above it."
INSTEAD = (
    "The gain of reparametrize is over the run as it is: it takes the place of the rows above."
)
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
        code = []
        for label, text in self["how"].items():
            prefix = f"{label}: "
            code.append(prefix + text.replace("\n", "\n" + " " * len(prefix)))
        is_rewriting = rows["change"] == Reparametrize.name
        guide = [IN_ORDER] if (~is_rewriting).sum() > 1 else []
        if is_rewriting.any() and len(rows) > 1:
            guide.append(INSTEAD)
        return Parts(rows, heading, code=code, notes=guide + notes)


def _in_words(change: Change) -> str:
    if isinstance(change, MoreDraws):
        return f"Take {change.draws} draws in each chain."
    if "mass" in change.options:
        return "Use a dense mass matrix."
    return f"{printable(change.promise())}."


def rewriting_note(rewriting: Reparametrize) -> str:
    """Offer `reparametrize` beside a table that has no row for it."""
    if math.isnan(rewriting.gain):
        return OFFER
    return (
        "az_nksd.reparametrize(idata, model) finds a form for each element, for "
        f"{spoken_gain(rewriting.gain)} times this run's effective draws for each gradient."
    )


def advice_table(changes: Sequence[Change], run: Run, examined: bool) -> AdviceTable:
    """Tabulate the changes."""
    rows = [_row(change, run) for change in changes]
    table = AdviceTable(pd.DataFrame(rows, columns=COLUMNS, dtype=object).astype({"gain": float}))
    if not rows:
        table.attrs["nothing"] = NOTHING if examined else "No advice."
    return table


def _row(change: Change, run: Run) -> list[str | float | None]:
    scales = change.scales if isinstance(change, ChangeOfForm | RewriteFunnel) else ()
    locations = change.locations if isinstance(change, ChangeOfForm) else ()
    names = [", ".join(part) or None for part in (change.subjects, scales, locations)]
    return [change.name, *names, change.gain, how(change, run) or _in_words(change)]
