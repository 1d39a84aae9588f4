"""The result of an acceptance check, and any result as values that strict JSON allows."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE
from arviz_nksd.causes.cause import POOLED, STEIN, Finding, Verdict, reason, word
from arviz_nksd.causes.changes import NonCentre, Reparametrize, RewriteFunnel
from arviz_nksd.causes.faults import BoundByData
from arviz_nksd.causes.options import option
from arviz_nksd.causes.phrases import beside_limit, counted, figure, fill, listing, printable
from arviz_nksd.causes.regions import near_divergences
from arviz_nksd.reporting.code_lines import OFFER, how
from arviz_nksd.reporting.table import LINE_WIDTH, MOST_LISTED, Table, notebook_html, preformatted
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.values import Evidence, Regions, RowTest
from arviz_nksd.verdict.diagnosis import Diagnosis, worth_telling
from arviz_nksd.verdict.findings import by_row, verdict_of

IN_THE_TABLE = (causes.mixing.high_r_hat.name, causes.mixing.low_ess.name)
"""A printed report's line for the criterion names the worst variable of these causes."""


class CheckFailed(NKSDError, AssertionError):  # noqa: N818
    """The error that `Report.raise_if_failed` raises. Its message is the report.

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
        What qualifies the verdict: variables left out, criteria skipped, a tolerance used. If only
        the divergences fail, a note bounds the errors of the draws, or says why it cannot. Notes
        that leave nothing to do, such as other symptoms of a known cause, are only in `causes`.
    accepted_chains : list
        Labels of the chains that meet every criterion once the others are dropped. Dropping a
        chain can hide a mode that only it found.
    tolerance_used : bool
        Whether a mismatch was found and accepted as small enough.
    criteria : dict
        For "stein", "r_hat", "ess" and "divergences": ``verdict``, ``value`` and ``threshold``.
        With weights, R-hat and ESS allow for those, and "pareto_k" is added.
    summary : pandas.DataFrame or None
        The table of `summary`, unless the Stein test was off.
    causes : sequence of dict
        What is behind `reasons` and `notes`, for programs to act on. Each has a ``criterion``, a
        ``row`` (None unless it is one of `summary`), a ``verdict``, a ``cause``, its ``facts``,
        and ``excused``, which says whether the tolerance accepted it.
    likeliest_cause, next_step : str
        What most likely lies behind `reasons`, and the one thing to do about it. That is the first
        row of `advise`, with its code, if it bears on them. Both are empty for a pass.
    diagnosis : dict or None
        The likeliest cause, for programs: its name as ``cause``, and the model's ``variables`` that
        it is about. If a change cures it, the name is "improper posterior", "jump", "hard bound",
        "label switching", "unscaled predictor", "not identified", "failed warm-up", "funnel",
        "wrong form", "ridge" or "too short". Otherwise it is one of those in `causes`. It is None
        for a pass.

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
    diagnosis: dict[str, Any] | None = None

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
        chains = f"{count:,} of them" if count > MOST_LISTED else (self.accepted_chains or "none")
        lines = [f"{self.verdict.upper()} (accepted chains: {chains})"]
        if self.likeliest_cause:
            step, *code = self.next_step.split("\n")
            lines += [_wrap(f"Likeliest cause: {self.likeliest_cause}"), _wrap(f"Next: {step}")]
            lines += [*(f"    {line}" for line in code), ""]
        for name, criterion in self.criteria.items():
            line = f"  {name:<12} {criterion['verdict']:<13} {self._figures(name)}"
            lines.append(printable(line).rstrip())
        shown = [self._printed.get(reason, reason) for reason in self.reasons]
        lines += [_wrap(f"- {text}") for text in shown if text]
        return "\n".join(lines + [_wrap(f"Note: {note}") for note in self.notes])

    def _figures(self, name: str) -> str:
        """Give a criterion's value and limit; or its causes, if the value is not the reason."""
        value = self.criteria[name]["value"]
        limit = self.criteria[name]["threshold"]
        failures = [c for c in self.causes if c["criterion"] == name and c["verdict"] != "pass"]
        standing = list(dict.fromkeys(cause["cause"] for cause in failures if not cause["excused"]))
        has_other_reason = value is None or (
            name == STEIN and (value > limit or self.tolerance_used)
        )
        if standing and has_other_reason:
            return listing(standing, 2)
        if name == STEIN and self.tolerance_used:
            return "a mismatch, but within the tolerance"
        if value is None:
            return ""
        shown = figure(value, 0) if value >= 100 else f"{value:.4g}"
        if float(shown) == limit:
            shown = beside_limit(value, limit, len(shown.partition(".")[2]))
        worst = (f" for {c['facts']['parameter']}" for c in failures if c["cause"] in IN_THE_TABLE)
        return f"{shown} (limit {limit:g}){''.join(worst)}"

    def _repr_html_(self) -> str:
        return notebook_html(preformatted(repr(self)))


def _wrap(text: str) -> str:
    text = printable(text)
    return textwrap.fill(text, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def make_report(
    evidence: Evidence,
    findings: Sequence[Finding],
    criteria: dict[str, dict[str, Any]],
    accepted: list[Any],
    table: Table | None,
    diagnosis: Diagnosis | None,
) -> Report:
    """Present what was found."""
    cause, step = opening(evidence, diagnosis) if diagnosis else ("", "")
    reasons = _reasons(evidence, findings, diagnosis) if diagnosis else {}
    report = Report(
        verdict=verdict_of(findings),
        reasons=list(reasons),
        notes=_notes(worth_telling(findings, diagnosis)),
        accepted_chains=accepted,
        tolerance_used=any(finding.excused for finding in findings),
        criteria=criteria,
        summary=table,
        causes=[
            {"criterion": f.criterion, "row": f.row, **json_ready(f), "excused": f.excused}
            for f in findings
            if not evidence.kind.is_joined or f.row in (POOLED, None)
        ],
        likeliest_cause=cause,
        next_step=step,
        diagnosis=json_ready(diagnosis),
    )
    report._printed.update(reasons)
    return report


def opening(evidence: Evidence, diagnosis: Diagnosis) -> tuple[str, str]:
    """Word the likeliest cause and the next step."""
    run = evidence.run
    offer = [OFFER] if evidence.rewriting else []
    if not diagnosis.changes:
        meaning = diagnosis.finding.meaning
        return meaning.likeliest_cause, " ".join([meaning.next_step(run, evidence.kind), *offer])

    first, *others = diagnosis.changes
    # Effects that share a scale must change together.
    alike = [c for c in others if (c.name, c.variables) == (first.name, first.variables)]
    sentences = [f"{printable(first.promise())}."]
    sentences += [f"{printable(change.action())} too." for change in alike]
    if count := len(others) - len(alike):
        sentences.append(f"Then advise() has {counted(count, 'more change')}.")
    may_still_diverge = isinstance(first, NonCentre | RewriteFunnel) or (
        isinstance(first, Reparametrize | BoundByData) and evidence.divergence_count
    )
    if may_still_diverge and not run.has_small_steps:
        spelled = option(run, "target_accept", HIGH_ACCEPTANCE) or "smaller steps"
        sentences.append(f"A few divergences often remain, so also sample with {spelled}.")
    if not isinstance(first, Reparametrize):
        sentences += offer
    if first.options and run.library and run.target_accept is None:
        sentences.append(
            "The trace does not record all options, so keep any others that you had set."
        )
    code = filter(None, (how(change, run) for change in (first, *alike)))
    return first.likeliest_cause(), "\n".join([" ".join(sentences), *code])


def _reasons(
    evidence: Evidence, findings: Sequence[Finding], diagnosis: Diagnosis
) -> dict[str, str]:
    """Word each piece of evidence once: with its next step, and as it is printed."""

    def step_for(finding: Finding) -> str:
        if diagnosis.is_cured(finding):
            return f"{diagnosis.changes[0].action()}."
        return finding.meaning.next_step(evidence.run, evidence.kind)

    reasons = {}
    for finding, rows in diagnosis.of_rows:
        text = f"{word(finding, with_hint=False)}."
        names_its_chain = finding.chain is not None
        is_of_all = finding.row == POOLED and set(rows) >= set(evidence.chains)
        other_rows = [row for row in rows[1:] if not (row == POOLED and names_its_chain)]
        if other_rows and not is_of_all:
            text += f" The same was found in {listing(other_rows)}."
        where = "all chains" if is_of_all else finding.row
        printed = text if names_its_chain or finding.row == POOLED else f"{where}: {text}"
        reasons[f"Stein test, {where}: {text} {step_for(finding)}"] = printed

    told = [alike.representative.cause for alike in diagnosis.of_rows]
    for finding in findings:
        if finding.row is None and finding.stands:
            printed = _beyond_the_table(finding, causes.geometry.unvisited_tail in told)
            if finding.cause is causes.geometry.divergences and diagnosis.explains_divergences:
                printed = ""
            reasons[f"{word(finding)} {step_for(finding)}"] = printed
    return reasons


def _beyond_the_table(finding: Finding, tail_is_told: bool) -> str:
    """Word what a finding adds to the report's line for its criterion, which may be nothing."""
    if finding.cause.name in IN_THE_TABLE:
        return fill(causes.mixing.also_failing, {"others": {}, "other_limits": {}, **finding.facts})
    if finding.cause is not causes.geometry.divergences:
        return word(finding)
    unvisited = finding.facts["unvisited"]
    sentence = near_divergences(unvisited, tail_is_told) if unvisited else ""
    return f"divergences: {sentence[0].lower()}{sentence[1:]}" if sentence else ""


def _notes(notes: Sequence[Finding]) -> list[str]:
    """Word the notes. Of those on low power, which differ in every row, the last is enough."""
    repeated = [note for note in notes if note.cause is causes.power.low_power][:-1]
    return list(dict.fromkeys(word(n) for n in notes if not any(n is other for other in repeated)))


def summary_table(evidence: Evidence, findings: Sequence[Finding]) -> Table:
    """Tabulate the rows of the Stein test."""
    assert evidence.stein is not None
    tested = (POOLED,) if evidence.kind.is_joined else evidence.rows
    tests = [evidence.stein.rows.get(row, RowTest()) for row in tested]
    findings = [finding for finding in findings if finding.row in (*tested, None)]
    rows = by_row(findings, tested)
    numbers = ("ksd", "ksd_threshold", "p_value", "p_adjusted")
    table = Table({name: [getattr(test, name) for test in tests] for name in numbers}, list(rows))
    table["verdict"] = [verdict_of(of_row) for of_row in rows.values()]
    table["reason"] = [reason(of_row) for of_row in rows.values()]
    if evidence.kind.is_joined:
        short = causes.power.short_chain()
        table = table.reindex([*evidence.short_chains, POOLED])
        table = table.fillna({"verdict": short.verdict, "reason": word(short)})
        table.attrs["judged_together"] = True
    table.attrs["verdict"] = verdict_of(finding for finding in findings if finding.row)
    table.attrs["causes"] = [{"row": f.row, **json_ready(f)} for f in findings if f.row]
    table.attrs["notes"] = [word(finding) for finding in findings if finding.row is None]
    if isinstance(evidence.regions, Regions):
        table.attrs["hunted"] = evidence.regions.record.searched > 0
    return table


def json_ready(value: Any) -> Any:
    """Turn nested values into dicts, lists, text, finite numbers and None."""
    if isinstance(value, Finding):
        value = {"verdict": value.verdict, "cause": value.cause.name, "facts": dict(value.facts)}
    if isinstance(value, Diagnosis):
        value = {"cause": value.cause, "variables": value.variables}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
