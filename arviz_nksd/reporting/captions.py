"""The words around a picture of a check."""

from collections.abc import Sequence

from arviz_nksd import causes
from arviz_nksd.adapters.traces.kinds import ALL_CHAINS, DrawKind
from arviz_nksd.causes.cause import POOLED, STEIN, Finding, explanation, word
from arviz_nksd.causes.faults import Fault
from arviz_nksd.causes.phrases import counted, listing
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


def headline(report: Report, diagnosis: Diagnosis | None) -> list[str]:
    """Give the verdict and the finding that leads, and then the report's likeliest cause."""
    verdict, cause = report.verdict.capitalize(), f"Likeliest cause: {report.likeliest_cause}"
    if report.passed:
        found = "a mismatch, but within the tolerance" * report.tolerance_used
        return [f"{verdict}: {found or 'no criterion objects to these draws'}."]
    if diagnosis is None:
        return [f"{verdict}.", cause]
    if diagnosis.changes and isinstance(diagnosis.changes[0], Fault):
        return [f"{verdict} ({diagnosis.cause}).", cause]
    finding, chains = diagnosis.finding, diagnosis.chains
    where = f" in {chains[0]}" if chains and chains != (ALL_CHAINS,) else ""
    others = f" Likewise {listing(chains[1:])}." if chains[1:] else ""
    text = explanation(finding, with_hint=False).removesuffix(".")
    return [f"{verdict}{where} ({finding.cause.name}): {text}.{others}", cause]


def beside_the_headline(report: Report, diagnosis: Diagnosis | None, discard: int) -> list[str]:
    """Say what else the test found, what the other criteria make of the draws, and what to do."""
    rows = dict[str, list[str]]()
    for speaker, labels in diagnosis.of_rows if diagnosis else ():
        if diagnosis and speaker.cause is not diagnosis.finding.cause:
            rows.setdefault(speaker.cause.name, []).extend(labels)
    has_rows = report.summary is not None and len(report.summary) > 2  # One chain is the pool.
    others = [cause + f" ({listing(labels, 2)})" * has_rows for cause, labels in rows.items()]
    others += [f"the first {discard} draws look like a burn-in"] if discard else []
    criteria = [
        f"{name} {criterion['verdict']}" + (figures and f", {figures}")
        for name, criterion in report.criteria.items()
        for figures in [report._figures(name)]
    ]
    lines = [f"Also found: {'; '.join(others)}."] if others else []
    step = report.next_step.partition("\n")[0]
    return [*lines, f"Criteria: {'; '.join(criteria)}.", *([f"Next: {step}"] if step else [])]


def open_points(evidence: Evidence, findings: Sequence[Finding]) -> list[str]:
    """Word the notes on the pooled draws, and on what could not be tested."""
    rowless = [f for f in findings if f.row is None and f.criterion in (STEIN, causes.chains.INPUT)]
    notes = [*rowless, *by_row(unwrapped(findings), evidence.rows)[POOLED]]
    return [word(note) for note in notes if note.verdict == "pass"]


def what_was_tested(evidence: Evidence, length: int) -> list[str]:
    """List what the test covered, in chains of this `length`."""
    test, variables = evidence.stein, evidence.variables
    if test is None or not test.rows or test.invalid or test.rows[POOLED].too_few_blocks:
        return ["Nothing could be tested."]
    chains, by_scores = len(test.rows) - 1, variables.by_scores
    by_steps = [name for name in variables.by_steps if name not in variables.not_tested]
    record = evidence.regions.record if isinstance(evidence.regions, Regions) else None
    searched, unselected = 0 if record is None else record.searched, variables.unselected
    moved = record and by_scores and "modes" not in record.skipped
    if evidence.kind is DrawKind.SHORT_CHAINS:
        chains, length = len(evidence.short_chains), evidence.length
    tested = f"{counted(chains, 'chain')} of {counted(length, 'draw')}"
    tested = f"{evidence.weights.used:,} draws, chosen by weight" if evidence.weights else tested
    lines = {
        f"{tested}{', apart and pooled' * (len(test.rows) > 2)}, at level {test.alpha:g}": by_scores
        or by_steps,
        f"location, scale{', dependence' * (by_scores > 1)} and shape of "
        f"{counted(by_scores, 'parameter')}, by the scores": by_scores,
        f"{listing(by_steps)}, by steps": by_steps,
        "the weights of modes, and unvisited tails": moved,
        f"modes that no chain found, from {counted(searched, 'start')}": searched,
        f"not tested: {counted(unselected, 'parameter')} outside the selection": unselected,
    }
    return [line for line, applies in lines.items() if applies] or ["Nothing could be tested."]
