"""The table of `regions`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from arviz_nksd.evidence.values import POOLED, Regions
from arviz_nksd.reporting.region_wording import tail_place
from arviz_nksd.reporting.table import Table
from arviz_nksd.reporting.wording import reason
from arviz_nksd.verdict.findings import Finding

COLUMNS = ["kind", "where", "share", "mass", "mass_se", "chains", "note"]


def region_table(
    regions: Regions, chains: Mapping[str, Any], doubts: Sequence[Finding], notes: Sequence[Finding]
) -> Table:
    """Give a row to each mode and tail. `chains` has the user's label for each usable chain."""
    notes, rows = [*doubts, *notes], []
    for mode in regions.modes:
        count = len(mode.places)
        own = [Finding("pass", "mirror image", {"count": count})] if count > 1 else []
        inside = [label for row, label in chains.items() if mode.shares[row]]
        figures = mode.shares[POOLED], mode.mass.estimate, mode.mass.standard_error
        rows.append(("mode", mode.places[0], *figures, inside, reason([*own, *notes])))
    if not rows:
        figures = 1.0, regions.visited_mass.estimate, regions.visited_mass.standard_error
        rows.append(("mode", "around the draws", *figures, list(chains.values()), reason(notes)))
    for tail in regions.tails:
        place = tail_place(tail.parameter, tail.side, tail.value)
        figures = 0.0, tail.mass.estimate, tail.mass.standard_error
        rows.append(("tail", place, *figures, [], reason(notes)))
    table = Table(sorted(rows, key=lambda row: (row[0], -row[3])), columns=COLUMNS)
    if doubts and not regions.tails:
        table["mass_se"] = math.nan
        if len(table) == 1 and doubts[0].cause == "masses of wrong draws":
            table["mass"] = math.nan
    return table
