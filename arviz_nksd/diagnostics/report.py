"""The result of an acceptance check."""

import html
import math
import textwrap
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from arviz_nksd.core.errors import NKSDError
from arviz_nksd.diagnostics.reasons import Verdict
from arviz_nksd.diagnostics.table import notebook_html


class CheckFailed(NKSDError, AssertionError):  # noqa: N818
    """Raised by `Report.raise_if_failed`. Its message is the report."""


@dataclass(frozen=True)
class Criterion:
    """One criterion's outcome. `verdict` is "off" or "skipped" if it was not applied."""

    verdict: str
    value: float | None = None
    threshold: float | None = None
    reasons: tuple[str, ...] = ()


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
    """

    verdict: Verdict
    reasons: list[str]
    notes: list[str]
    accepted_chains: list[Any]
    tolerance_used: bool
    criteria: dict[str, dict[str, Any]]
    summary: pd.DataFrame | None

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
            figures = "" if value is None else f"{shown} (limit {limit:g})"
            lines.append(f"  {name:<12} {criterion['verdict']:<13} {figures}".rstrip())
        for mark, texts in (("- ", self.reasons), ("Note: ", self.notes)):
            lines += [textwrap.fill(mark + text, 100, subsequent_indent="  ") for text in texts]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return notebook_html(f"<pre>{html.escape(repr(self))}</pre>")


def json_ready(value: Any) -> Any:
    """Turn nested values into what strict JSON allows."""
    if isinstance(value, dict):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
