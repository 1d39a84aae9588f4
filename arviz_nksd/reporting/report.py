"""The result of an acceptance check."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from arviz_nksd.reporting.caveat_wording import beside_limit
from arviz_nksd.reporting.findings import Verdict
from arviz_nksd.reporting.plain import json_ready
from arviz_nksd.reporting.table import notebook_html
from arviz_nksd.runtime.errors import NKSDError


class CheckFailed(NKSDError, AssertionError):  # noqa: N818
    """Raised by `Report.raise_if_failed`. Its message is the report."""


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `check` returns. It is true only if the verdict is "pass".

    Attributes
    ----------
    verdict : {"pass", "fail", "inconclusive"}
    reasons : list of str
        What stands in the way of a pass, each with a next step. Empty for a pass.
    notes : list of str
        What qualifies the verdict: variables left out, criteria skipped, a tolerance used.
    accepted_chains : list
        Labels of the chains that meet every criterion once the others are dropped. Dropping a
        chain can hide a mode that only it found.
    tolerance_used : bool
        Whether a mismatch was found and accepted as small enough.
    criteria : dict
        For "stein", "r_hat", "ess" and "divergences": ``verdict``, ``value`` and ``threshold``.
    summary : pandas.DataFrame or None
        The table of `summary`, unless the Stein test was off.
    causes : sequence of dict
        What is behind `reasons` and `notes`, for programs to act on. Each has a ``criterion``, a
        ``row`` (None unless it is one of `summary`), a ``verdict``, a ``cause`` and its ``facts``.
    """

    verdict: Verdict
    reasons: list[str]
    notes: list[str]
    accepted_chains: list[Any]
    tolerance_used: bool
    criteria: dict[str, dict[str, Any]]
    summary: pd.DataFrame | None
    causes: Sequence[dict[str, Any]] = ()

    @property
    def passed(self) -> bool:
        """Whether the verdict is "pass"."""
        return self.verdict == "pass"

    def __bool__(self) -> bool:
        return self.passed

    def raise_if_failed(self) -> None:
        """Raise `CheckFailed` unless the verdict is "pass"; so also when it is inconclusive."""
        __tracebackhide__ = True
        if not self.passed:
            raise CheckFailed(str(self))

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values for strict JSON, with None for NaN."""
        rows = None if self.summary is None else self.summary.to_dict("index")
        result: dict[str, Any] = json_ready(
            {**asdict(self), "passed": self.passed, "summary": rows}
        )
        return result

    def __repr__(self) -> str:
        lines = [f"{self.verdict.upper()} (accepted chains: {self.accepted_chains or 'none'})"]
        for name, criterion in self.criteria.items():
            value, limit = criterion["value"], criterion["threshold"]
            shown = f"{value:.0f}" if (value or 0) >= 100 else f"{value or 0:.4g}"
            if value is not None and float(shown) == limit:
                shown = beside_limit(value, limit, len(shown.partition(".")[2]))
            figures = "" if value is None else f"{shown} (limit {limit:g})"
            if name == "stein" and self.tolerance_used:
                figures = "a mismatch, but within the tolerance"
            lines.append(f"  {name:<12} {criterion['verdict']:<13} {figures}".rstrip())
        for mark, texts in (("- ", self.reasons), ("Note: ", self.notes)):
            lines += [textwrap.fill(mark + text, 100, subsequent_indent="  ") for text in texts]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return notebook_html(f"<pre>{html.escape(repr(self))}</pre>")
