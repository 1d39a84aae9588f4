"""The result of an acceptance check, and any result as values that strict JSON allows."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from arviz_nksd.evidence.values import POOLED, Evidence, RowTest
from arviz_nksd.reporting.check_wording import NEXT_STEPS
from arviz_nksd.reporting.phrases import beside_limit, listing
from arviz_nksd.reporting.table import Table, notebook_html
from arviz_nksd.reporting.wording import reason, word
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.findings import STEIN, Finding, Limits, Verdict, by_row, verdict_of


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
        ``row`` (None unless it is one of `summary`), a ``verdict``, a ``cause``, its ``facts``,
        and ``excused``, which says whether the tolerance accepted it.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(4, 500, 2))
    >>> report = az_nksd.check(az_nksd.from_arrays(x, -x))
    >>> bool(report), report.causes[0]["cause"]
    (False, 'mismatch')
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


def make_report(
    evidence: Evidence,
    findings: Sequence[Finding],
    limits: Limits,
    accepted: list[Any],
    table: Table | None,
) -> Report:
    """Present what was found."""
    rowless = [finding for finding in findings if finding.row is None]
    return Report(
        verdict=verdict_of(findings),
        reasons=[*_row_reasons(evidence, findings), *(word(f) for f in rowless if f.stands)],
        notes=list(dict.fromkeys(word(f) for f in findings if f.verdict == "pass")),
        accepted_chains=accepted,
        tolerance_used=any(finding.excused for finding in findings),
        criteria=_criteria(evidence, findings, limits),
        summary=table,
        causes=[
            {"criterion": f.criterion, "row": f.row, **json_ready(f), "excused": f.excused}
            for f in findings
        ],
    )


def _row_reasons(evidence: Evidence, findings: Sequence[Finding]) -> list[str]:
    """Word the rows that do not pass, together where they have the same to say.

    If the pooled draws and several chains all mismatch, the pooled row speaks for them.
    """
    rows = by_row((finding for finding in findings if finding.stands), evidence.rows)
    mismatched = [row for row, own in rows.items() if own and own[0].cause == "mismatch"]
    spoken_for = mismatched[:-1] if POOLED in mismatched and len(mismatched) > 2 else []
    groups: dict[str, list[str]] = {}
    for row, own in rows.items():
        if own and row not in spoken_for:
            step = NEXT_STEPS.get(own[0].cause, NEXT_STEPS[verdict_of(own)])
            labels = groups.setdefault(f"{reason(own)}. {step}", [])
            labels += [row, *spoken_for] if row == POOLED else [row]
    return [f"Stein test, {listing(labels)}: {text}" for text, labels in groups.items()]


def _criteria(
    evidence: Evidence, findings: Sequence[Finding], limits: Limits
) -> dict[str, dict[str, Any]]:
    test, count = evidence.stein, evidence.divergences
    p_values = [row.p_adjusted for row in test.rows.values()] if test else []
    figures = {
        STEIN: (np.fmin.reduce([np.nan, *p_values]), test and test.alpha),
        "r_hat": (evidence.r_hat.value if evidence.r_hat else np.nan, limits.max_rhat),
        "ess": (evidence.ess.value if evidence.ess else np.nan, limits.min_ess),
        "divergences": (count if isinstance(count, int) else np.nan, limits.max_divergences),
    }
    criteria = {}
    for name, (value, limit) in figures.items():
        verdict: str = verdict_of(finding for finding in findings if finding.criterion == name)
        if limit is None or (name == "divergences" and not isinstance(count, int)):
            verdict = "off" if limit is None else "skipped"
        known = not np.isnan(value) and (name == STEIN or verdict != "inconclusive")
        criteria[name] = {
            "verdict": verdict,
            "value": np.array(value).item() if known else None,
            "threshold": limit,
        }
    return criteria


def summary_table(evidence: Evidence, findings: Sequence[Finding]) -> Table:
    """Tabulate the rows of the Stein test."""
    assert evidence.stein is not None
    tests = [evidence.stein.rows.get(row, RowTest()) for row in evidence.rows]
    rows = by_row(findings, evidence.rows)
    numbers = ("ksd", "ksd_threshold", "p_value", "p_adjusted")
    table = Table({name: [getattr(test, name) for test in tests] for name in numbers}, list(rows))
    table["verdict"] = [verdict_of(own) for own in rows.values()]
    table["reason"] = [reason(own) for own in rows.values()]
    table.attrs["causes"] = [{"row": f.row, **json_ready(f)} for f in findings if f.row]
    table.attrs["notes"] = [word(finding) for finding in findings if finding.row is None]
    return table


def json_ready(value: Any) -> Any:
    """Turn nested values into dicts, lists, text, finite numbers and None."""
    if isinstance(value, Finding):
        value = {"verdict": value.verdict, "cause": value.cause, "facts": dict(value.facts)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
