"""The words around a picture of a check."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from arviz_nksd import causes
from arviz_nksd.adapters.traces.kinds import ALL_CHAINS, DrawKind
from arviz_nksd.causes.cause import POOLED, STEIN, Finding, explanation, word
from arviz_nksd.causes.faults import Fault
from arviz_nksd.causes.phrases import aside, counted, listing
from arviz_nksd.reporting.report import Report
from arviz_nksd.values import Evidence, Regions
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import by_row, unwrapped

SOURCES = {
    "exact chains": "model (short exact chains)",
    "unsettled chains": "model (rough: short exact chains)",
    "scores": "model (from the scores)",
    "rough scores": "model (rough: scores alone)",
    "moves": "model",
}
"""How the posterior's curve was found."""
KSD_IS_BLIND = "the KSD alone does\nnot show this fault"
NO_KSD = "no score, so no KSD"
CENTRED = "centred"
"""What follows the name of an intercept that Bambi samples at the means of the predictors."""
SENTENCE_END = re.compile(r"\. ")
CLAUSE_END = re.compile(r"\. |; |, (?=so |which |as when )| \((?=mean |its )")
"""Where a text can be cut short and stay true."""


class Line(NamedTuple):
    """A line of a title, which may be too long for it."""

    whole: str
    shorter: tuple[str, ...] = ()
    """What can stand in its place, the longest first."""


def headline(report: Report, diagnosis: Diagnosis | None) -> list[Line]:
    """Give the verdict and the finding that leads, and then the report's likeliest cause."""
    verdict = report.verdict.capitalize()
    if report.passed and report.tolerance_used:
        return [Line(f"{verdict}: a mismatch, but within the tolerance.")]
    if report.passed:
        return [Line(f"{verdict}: no criterion objects to these draws.")]
    cause = f"Likeliest cause: {report.likeliest_cause}"
    if diagnosis is None:
        return [Line(f"{verdict}."), Line(cause, _openings(cause, CLAUSE_END))]
    named = f"Likeliest cause: {diagnosis.cause}"
    by_name = f"{named}{aside(diagnosis.variables)}.", f"{named}."
    cause_line = Line(cause, (*_openings(cause, SENTENCE_END), *by_name))
    if isinstance(diagnosis.first_change, Fault):
        return [Line(f"{verdict} ({diagnosis.cause})."), cause_line]
    finding = diagnosis.finding
    chains = diagnosis.chains
    where = f" in {chains[0]}" if chains and chains != (ALL_CHAINS,) else ""
    others = f" Likewise {listing(chains[1:])}." if chains[1:] else ""
    lead = f"{verdict}{where} ({finding.cause.name})"
    text = f"{explanation(finding, with_hint=False).removesuffix('.')}.{others}"
    names_its_cause = text.lower().startswith(f"{finding.cause.name}:")
    start = f"{verdict}{where}." if names_its_cause else f"{lead}:"
    openings = [f"{start} {opening}" for opening in _openings(text, CLAUSE_END)]
    return [Line(f"{start} {text}", (*openings, f"{lead}.")), cause_line]


def _openings(text: str, ends: re.Pattern[str]) -> tuple[str, ...]:
    """Give the starts of a text that are sentences by themselves, the longest first."""
    starts = [text[: end.start()] for end in ends.finditer(text)]
    return tuple(f"{start}." for start in reversed(starts) if _closes_its_brackets(start))


def _closes_its_brackets(text: str) -> bool:
    return text.count("(") == text.count(")") and text.count("[") == text.count("]")


def centred_label(label: str, intercepts: Collection[str]) -> str:
    """Mark the label of an axis if it names one of Bambi's centred `intercepts`."""
    for name in intercepts:
        if re.search(rf"(^|[( ]){re.escape(name)}($|[)\[])", label):
            return f"{label} ({CENTRED})"
    return label


def on_centring(intercepts: Sequence[str]) -> str:
    """Say why the values of centred intercepts are not those in the trace."""
    return (
        f"Centred: Bambi samples {listing(intercepts)} at the means of the predictors, as is shown "
        "here. The trace holds the values where the predictors are zero."
    )


def beside_the_headline(report: Report, diagnosis: Diagnosis | None, discard: int) -> list[str]:
    """Say what else the test found, what the other criteria make of the draws, and what to do."""
    others = _other_causes(report, diagnosis) if diagnosis else []
    if discard:
        others.append(f"the first {discard} draws look like a burn-in")
    criteria = []
    for name, criterion in report.criteria.items():
        text = f"{name} {criterion['verdict']}"
        figures = report._figures(name)
        criteria.append(f"{text}, {figures}" if figures else text)
    lines = []
    if others:
        lines.append(f"Also found: {'; '.join(others)}.")
    lines.append(f"Criteria: {'; '.join(criteria)}.")
    if step := report.next_step.partition("\n")[0]:
        lines.append(f"Next: {step}")
    return lines


def _other_causes(report: Report, diagnosis: Diagnosis) -> list[str]:
    """Name the causes in the Stein test's rows other than the leading one, with their rows."""
    rows: dict[str, list[str]] = {}
    for finding, labels in diagnosis.of_rows:
        if finding.cause is not diagnosis.finding.cause:
            rows.setdefault(finding.cause.name, []).extend(labels)
    if report.summary is None or len(report.summary) <= 2:  # One chain is the same as the pool.
        return list(rows)
    return [f"{cause} ({listing(labels, 2)})" for cause, labels in rows.items()]


def open_points(evidence: Evidence, findings: Sequence[Finding]) -> list[str]:
    """Word the notes on the pooled draws, and on what could not be tested."""
    rowless = [f for f in findings if f.row is None and f.criterion in (STEIN, causes.chains.INPUT)]
    notes = [*rowless, *by_row(unwrapped(findings), evidence.rows)[POOLED]]
    return [word(note) for note in notes if note.verdict == "pass"]


def what_was_tested(evidence: Evidence, length: int) -> list[str]:
    """List what the test covered, in chains of this `length`."""
    test = evidence.stein
    if test is None or not test.rows or test.invalid or test.rows[POOLED].too_few_blocks:
        return ["Nothing could be tested."]
    variables = evidence.variables
    by_scores = variables.by_scores
    by_steps = [name for name in variables.by_steps if name not in variables.not_tested]
    lines = []
    if by_scores or by_steps:
        draws = _tested_draws(evidence, len(test.rows) - 1, length)
        lines.append(f"{draws}, at level {test.alpha:g}")
    if by_scores:
        aspects = "location, scale, dependence" if by_scores > 1 else "location, scale"
        lines.append(f"{aspects} and shape of {counted(by_scores, 'parameter')}, by the scores")
    if by_steps:
        lines.append(f"{listing(by_steps)}, by steps")
    if isinstance(evidence.regions, Regions):
        record = evidence.regions.record
        if by_scores and "modes" not in record.skipped:
            lines.append("the weights of modes, and unvisited tails")
        if record.searched:
            lines.append(f"modes that no chain found, from {counted(record.searched, 'start')}")
    if variables.unselected:
        lines.append(
            f"not tested: {counted(variables.unselected, 'parameter')} outside the selection"
        )
    return lines or ["Nothing could be tested."]


def _tested_draws(evidence: Evidence, chains: int, length: int) -> str:
    """Describe the draws of a test that has rows for so many `chains`."""
    if evidence.weights:
        draws = f"{evidence.weights.used:,} draws, chosen by weight"
    elif evidence.kind is DrawKind.SHORT_CHAINS:
        draws = (
            f"{counted(len(evidence.short_chains), 'chain')} of {counted(evidence.length, 'draw')}"
        )
    else:
        draws = f"{counted(chains, 'chain')} of {counted(length, 'draw')}"
    return f"{draws}, apart and pooled" if chains > 1 else draws


def worst_panels(shown: int, total: int, chains: int, alpha: float) -> str:
    """Say that a figure leaves panels out; empty if it does not."""
    if shown == total:
        return ""
    by_chance = round(total * (chains + 1) * alpha / 2)
    chance = f" Chance alone would mark about {by_chance:,} of their curves." if by_chance else ""
    return (
        f"The worst {shown:,} of {total:,} panels, worst first.{chance} For others, pass var_names "
        "or coords."
    )


def key_to_the_panels(chains: int, alpha: float, without_score: Sequence[str]) -> str:
    """Say how to read a plot of each element's KSD, and which variables it cannot show."""
    text = "Correct draws stay in the band."
    if chains:
        text = (
            "Correct chains stay in the light band, and their pooled draws (thick line) in the "
            "dark one."
        )
    text += (
        f" A diamond marks a curve that ends above its own band, as about 1 in {2 / alpha:,.0f} "
        "correct ones do."
    )
    if without_score:
        text += f" There is no score, and so no KSD, for {listing(without_score)}."
    return text


def on_a_panel(is_centred: bool, is_joint: bool, gaps: Mapping[str, Sequence[Finding]]) -> str:
    """Say what a panel shows if not one plain element, and why a row has no curve or no band."""
    remarks = []
    if is_centred:
        remarks.append(CENTRED)
    if is_joint:
        remarks.append("elements together")
    rows: dict[str, list[str]] = {}
    for row, findings in gaps.items():
        if findings:
            rows.setdefault(findings[0].cause.name, []).append(row)
    for cause, labels in rows.items():
        chains = [label for label in labels if label != POOLED]
        is_of_all = len(chains) in (0, len(gaps.keys() - {POOLED}))
        remarks.append(cause if is_of_all else f"{listing(chains, 2)}: {cause}")
    return "; ".join(remarks)
