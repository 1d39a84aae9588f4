"""The result of an acceptance check, and any result as values that strict JSON allows."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from arviz_nksd.evidence.values import LARGEST_K, POOLED, Evidence, Regions, RowTest
from arviz_nksd.reporting import advice
from arviz_nksd.reporting.code_lines import how
from arviz_nksd.reporting.diagnosis import told_once
from arviz_nksd.reporting.phrases import beside_limit, counted, listing
from arviz_nksd.reporting.region_wording import near_divergences
from arviz_nksd.reporting.table import MOST_LISTED, Table, notebook_html, preformatted
from arviz_nksd.reporting.wording import reason, word
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.findings import (
    STEIN,
    Explanation,
    Finding,
    Limits,
    Verdict,
    by_row,
    verdict_of,
)

SHORT_CHAIN = Finding("inconclusive", "short chain")
"""What the table says of each of many short chains. It has no part in any verdict."""
IN_THE_TABLE = ("high R-hat", "low ESS")
"""Causes of which a printed report's line for the criterion says all."""


class CheckFailed(NKSDError, AssertionError):  # noqa: N818
    """Raised by `Report.raise_if_failed`. Its message is the report.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(4, 500, 2))
    >>> try:
    ...     az_nksd.check(az_nksd.from_arrays(x, -x)).raise_if_failed()
    ... except az_nksd.CheckFailed as error:
    ...     print(str(error).splitlines()[0])
    FAIL (accepted chains: none)
    """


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
        With weights, "r_hat" is skipped, "ess" is that of the weights, and "pareto_k" is added.
    summary : pandas.DataFrame or None
        The table of `summary`, unless the Stein test was off.
    causes : sequence of dict
        What is behind `reasons` and `notes`, for programs to act on. Each has a ``criterion``, a
        ``row`` (None unless it is one of `summary`), a ``verdict``, a ``cause``, its ``facts``,
        and ``excused``, which says whether the tolerance accepted it.
    likeliest_cause, next_step : str
        What most likely lies behind `reasons`, and the one thing to do about it. That is the first
        row of `advise`, with its code, if it bears on them. Both are empty for a pass.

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
    likeliest_cause: str = ""
    next_step: str = ""

    @cached_property
    def _printed(self) -> dict[str, str]:
        """How each reason is printed: without its step, and empty if the table has it."""
        return {}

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
        count = len(self.accepted_chains)
        chains = f"{count:,} of them" if count > MOST_LISTED else self.accepted_chains or "none"
        lines = [f"{self.verdict.upper()} (accepted chains: {chains})"]
        if self.likeliest_cause:
            step, *code = self.next_step.split("\n")
            lines += [_wrap(f"Likeliest cause: {self.likeliest_cause}"), _wrap(f"Next: {step}")]
            lines += [*(f"    {line}" for line in code), ""]
        for name, criterion in self.criteria.items():
            line = f"  {name:<12} {criterion['verdict']:<13} {self._figures(name)}"
            lines.append(line.rstrip())
        shown = [self._printed.get(reason, reason) for reason in self.reasons]
        lines += [_wrap(f"- {text}") for text in shown if text]
        return "\n".join(lines + [_wrap(f"Note: {note}") for note in self.notes])

    def _figures(self, name: str) -> str:
        value, limit = self.criteria[name]["value"], self.criteria[name]["threshold"]
        if name == STEIN and self.tolerance_used:
            return "a mismatch, but within the tolerance"
        if value is None:
            return ""
        shown = f"{value:.0f}" if value >= 100 else f"{value:.4g}"
        if float(shown) == limit:
            shown = beside_limit(value, limit, len(shown.partition(".")[2]))
        failed = (c for c in self.causes if c["criterion"] == name and c["cause"] in IN_THE_TABLE)
        worst = "".join(f" for {cause['facts']['parameter']}" for cause in failed)
        return f"{shown} (limit {limit:g}){worst}"

    def _repr_html_(self) -> str:
        return notebook_html(preformatted(repr(self)))


def _wrap(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def make_report(
    evidence: Evidence,
    findings: Sequence[Finding],
    limits: Limits,
    accepted: list[Any],
    table: Table | None,
    explanation: Explanation | None,
) -> Report:
    """Present what was found."""
    cause, step = _opening(evidence, explanation) if explanation else ("", "")
    reasons = _reasons(evidence, findings, explanation) if explanation else {}
    report = Report(
        verdict=verdict_of(findings),
        reasons=list(reasons),
        notes=_notes(findings),
        accepted_chains=accepted,
        tolerance_used=any(finding.excused for finding in findings),
        criteria=_criteria(evidence, findings, limits),
        summary=table,
        causes=[
            {"criterion": f.criterion, "row": f.row, **json_ready(f), "excused": f.excused}
            for f in findings
            if not evidence.short_chains or f.row in (POOLED, None)
        ],
        likeliest_cause=cause,
        next_step=step,
    )
    report._printed.update(reasons)
    return report


def _opening(evidence: Evidence, explanation: Explanation) -> tuple[str, str]:
    """Word the likeliest cause and the next step."""
    if not explanation.changes:
        finding = explanation.finding
        return advice.cause(finding), advice.step(finding, evidence)
    first, *others = explanation.changes
    more = f" Then advise() has {counted(len(others), 'more change')}." if others else ""
    is_said = evidence.library is None and first.change in ("more draws", "dense mass")
    code = "" if is_said else f"\n{how(first, evidence.library)}"
    return advice.cause(first), f"{advice.promise(first)}.{more}{code}"


def _reasons(
    evidence: Evidence, findings: Sequence[Finding], explanation: Explanation
) -> dict[str, str]:
    """Word each piece of evidence once: with its next step, and as it is printed."""
    reasons, told = {}, told_once(findings)

    def add(finding: Finding, text: str, printed: str) -> None:
        step = advice.step(finding, evidence)
        if finding.cause in explanation.cured:
            step = f"{advice.action(explanation.changes[0])}."
        reasons[f"{text} {step}"] = printed

    for finding, rows in told:
        same = [row for row in rows[1:] if row != POOLED or finding.cause != "stalled"]
        likewise = f" The same was found in {listing(same)}." if same else ""
        is_shared = finding.row == POOLED and {*rows} >= {*evidence.chains}
        text = f"{word(finding, with_hint=False)}.{'' if is_shared else likewise}"
        where = "all chains" if is_shared else finding.row
        is_plain = "chain" in finding.facts or finding.row == POOLED
        add(finding, f"Stein test, {where}: {text}", text if is_plain else f"{where}: {text}")
    for finding in (f for f in findings if f.row is None and f.stands):
        printed = "" if finding.cause in IN_THE_TABLE else word(finding)
        if finding.cause == "divergences":
            tail_is_told = any(other.cause == "unvisited tail" for other, _ in told)
            unvisited = finding.facts["unvisited"]
            printed = unvisited and f"divergences: {near_divergences(unvisited, tail_is_told)}"
        add(finding, word(finding), printed or "")
    return reasons


def _notes(findings: Sequence[Finding]) -> list[str]:
    """Word the notes. Of those on low power, which differ in every row, the last is enough."""
    notes = [finding for finding in findings if finding.verdict == "pass"]
    repeated = [note for note in notes if note.cause == "low power"][:-1]
    return list(dict.fromkeys(word(n) for n in notes if not any(n is other for other in repeated)))


def _criteria(
    evidence: Evidence, findings: Sequence[Finding], limits: Limits
) -> dict[str, dict[str, Any]]:
    test, count = evidence.stein, evidence.divergences
    p_values = [row.p_adjusted for row in test.rows.values()] if test else []
    r_hat, ess, weights = evidence.r_hat, evidence.ess, evidence.weights
    max_rhat = r_hat.limit(limits.max_rhat) if r_hat and limits.max_rhat else limits.max_rhat
    figures = {
        STEIN: (np.fmin.reduce([np.nan, *p_values]), test and test.alpha),
        "r_hat": (r_hat.value if r_hat else np.nan, max_rhat),
        "ess": (
            ess.value if ess else weights.effective_size if weights else np.nan,
            limits.min_ess,
        ),
        "divergences": (count if isinstance(count, int) else np.nan, limits.max_divergences),
    }
    criteria = {}
    for name, (value, limit) in figures.items():
        verdict: str = verdict_of(finding for finding in findings if finding.criterion == name)
        if limit is None or {"divergences": not isinstance(count, int), "r_hat": weights}.get(name):
            verdict = "off" if limit is None else "skipped"
        known = not np.isnan(value) and (name == STEIN or verdict != "inconclusive" or weights)
        criteria[name] = {
            "verdict": verdict,
            "value": np.array(value).item() if known else None,
            "threshold": limit,
        }
    if weights:
        is_heavy = any(f.cause == "uneven weights" and f.facts["heavy"] for f in findings)
        criteria["pareto_k"] = {
            "verdict": "inconclusive" if is_heavy else "pass" if test else "off",
            "value": None if np.isnan(weights.pareto_k) else weights.pareto_k,
            "threshold": LARGEST_K,
        }
    return criteria


def summary_table(evidence: Evidence, findings: Sequence[Finding]) -> Table:
    """Tabulate the rows of the Stein test."""
    assert evidence.stein is not None
    tested = (POOLED,) if evidence.short_chains else evidence.rows
    tests = [evidence.stein.rows.get(row, RowTest()) for row in tested]
    findings = [finding for finding in findings if finding.row in (*tested, None)]
    rows = by_row(findings, tested)
    numbers = ("ksd", "ksd_threshold", "p_value", "p_adjusted")
    table = Table({name: [getattr(test, name) for test in tests] for name in numbers}, list(rows))
    table["verdict"] = [verdict_of(own) for own in rows.values()]
    table["reason"] = [reason(own) for own in rows.values()]
    if evidence.short_chains:
        table = table.reindex([*evidence.short_chains, POOLED])
        table = table.fillna({"verdict": SHORT_CHAIN.verdict, "reason": word(SHORT_CHAIN)})
    table.attrs["verdict"] = verdict_of(finding for finding in findings if finding.row)
    table.attrs["causes"] = [{"row": f.row, **json_ready(f)} for f in findings if f.row]
    table.attrs["notes"] = [word(finding) for finding in findings if finding.row is None]
    if isinstance(evidence.regions, Regions):
        table.attrs["hunted"] = evidence.regions.record.searched > 0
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
