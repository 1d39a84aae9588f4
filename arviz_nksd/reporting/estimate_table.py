"""A table of estimates that prints the digits that are known, under its caveat."""

import html
import math
import textwrap
from collections.abc import Callable

import pandas as pd

from arviz_nksd.reporting.table import notebook_html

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
