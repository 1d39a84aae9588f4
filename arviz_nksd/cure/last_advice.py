"""The loop's last report, which must not advise what one of its rounds has tried."""

from collections.abc import Sequence
from dataclasses import replace

from arviz_nksd.causes.changes import (
    AlreadyTried,
    Change,
    Reparametrize,
    SmallerSteps,
    StartAllInMode,
)
from arviz_nksd.cure.remedies import Remedy
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.diagnosis import Diagnosis, as_planned

COUNTS = ("draws", "tune", "target_accept")
"""The settings of which a larger value than was tried is new advice."""


def beyond_the_rounds(
    evidence: Evidence, diagnosis: Diagnosis | None, sampled: Sequence[Remedy]
) -> tuple[Evidence, Diagnosis | None]:
    """Take the remedies that were `sampled` out of what a report would advise."""
    tried = {name: value for remedy in sampled for name, value in remedy.settings.items()}
    was_rewritten = any(remedy.is_rewriting for remedy in sampled)
    evidence = replace(evidence, run=replace(evidence.run, tried=tried))
    if was_rewritten:
        evidence = replace(evidence, rewriting=None)
    if diagnosis is None or not diagnosis.changes:
        return evidence, diagnosis

    first, *others = as_planned(diagnosis.changes, evidence)
    if isinstance(first, SmallerSteps):
        first = replace(first, were_small=evidence.run.has_small_steps)
    elif _was_tried(first, evidence, was_rewritten):
        first = AlreadyTried(
            subjects=first.subjects, variables=first.variables, pictures=first.pictures, tried=first
        )
        others = []
    return evidence, replace(diagnosis, changes=(first, *others))


def _was_tried(change: Change, evidence: Evidence, was_rewritten: bool) -> bool:
    tried = evidence.run.tried
    if isinstance(change, Reparametrize):
        return was_rewritten
    if isinstance(change, StartAllInMode):
        return "start" in tried
    return bool(change.options) and all(
        name in tried and (name not in COUNTS or value <= tried[name])
        for name, value in change.options.items()
    )
