"""The table of `regions`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from arviz_nksd import causes
from arviz_nksd.causes.cause import Finding, reason
from arviz_nksd.causes.regions import tail_place
from arviz_nksd.reporting.table import Table
from arviz_nksd.values import LEAST_MASS, Regions

NEGLIGIBLE = LEAST_MASS / 10
"""Modes with less mass, and no draws, share one row."""
SHARES = "The masses are shares of what was found. No search can prove that nothing else is there."
COLUMNS = ["kind", "where", "share", "mass", "mass_se", "chains", "note"]


def region_table(
    regions: Regions,
    chains: Mapping[str, list[Any]],
    usable: Sequence[str],
    doubts: Sequence[Finding],
    notes: Sequence[Finding],
) -> Table:
    """Give a row to each mode and tail. `chains` has the user's labels for each row."""
    notes, rows = [*doubts, *notes], list[tuple[Any, ...]]()
    folded = [mode for mode in regions.modes if mode.mass.high < NEGLIGIBLE and not mode.found_by]
    folded = folded if len(folded) > 1 else []
    if folded:
        mass, error = (
            sum(getattr(m.mass, part) for m in folded) for part in ("estimate", "standard_error")
        )
        rows.append(("mode", f"{len(folded)} other modes", 0.0, mass, error, [], reason(notes)))
    for mode in (mode for mode in regions.modes if not any(mode is other for other in folded)):
        count = len(mode.places)
        images = [causes.regions.mirror_image(count)] if count > 1 else []
        inside = [label for row in mode.found_by for label in chains[row]]
        figures = mode.share, mode.mass.estimate, mode.mass.standard_error
        rows.append(("mode", mode.places[0], *figures, inside, reason([*images, *notes])))
    if not rows:
        figures = 1.0, regions.visited_mass.estimate, regions.visited_mass.standard_error
        inside = [label for row in usable for label in chains[row]]
        rows.append(("mode", "around the draws", *figures, inside, reason(notes)))
    for tail in regions.tails:
        place = tail_place(tail.parameter, tail.side, tail.value, tail.elements)
        figures = 0.0, tail.mass.estimate, tail.mass.standard_error
        rows.append(("tail", place, *figures, [], reason(notes)))
    table = Table(sorted(rows, key=lambda row: (row[0], -row[3])), columns=COLUMNS)
    table.attrs["notes"] = [SHARES]
    if doubts and not regions.tails:
        table["mass_se"] = math.nan
        if len(table) == 1 and doubts[0].cause is causes.regions.masses_of_wrong_draws:
            table["mass"] = math.nan
    return table
