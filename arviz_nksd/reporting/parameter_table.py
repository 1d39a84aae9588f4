"""The table of `parameters`, which leads with what matters in it."""

import html
from collections.abc import Callable

import numpy as np
import pandas as pd

from arviz_nksd.reporting.table import Table, notebook_html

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

    significant = (rows["p_adjusted"] <= SIGNIFICANT).sum()
    bound = "lower_bound" in rows and rows["lower_bound"].any()
    mark = " (lower bounds)" if bound else " (rough)" if rows["rough"].any() else ""
    return (
        f"{variable}: {significant:,} of {len(rows):,} significant; mean off by "
        f"{span(rows['mean_error'], '+z.2f')} sd, sd ratio {span(rows['sd_ratio'], '.2f')}{mark}"
    )
