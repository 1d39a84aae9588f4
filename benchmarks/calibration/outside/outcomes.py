"""What became of a run and of its next step, and the rates among many runs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

SPECIFIC = (
    *("improper posterior", "jump", "hard bound", "label switching", "unscaled predictor"),
    *("not identified", "failed warm-up", "funnel", "wrong form", "ridge", "too short", "mismatch"),
    *("missed mode", "minor mode", "wrong mode weights", "too few mode switches"),
    "modes not weighed",
)
"""The causes that claim more than a symptom, and so can be wrong. All others are generic."""
HELPED = ("passes", "moves on")


@dataclass(frozen=True)
class Checked:
    """What one call of `check` gave, or why there was nothing to check."""

    verdict: str
    """A report's verdict; "refusal" or "crash"; or "capped", "no edit" or "step fails"."""
    text: str = ""
    """The printed report, or the error."""
    cause: str = ""
    variables: Sequence[str] = field(default_factory=list)
    next_step: str = ""


@dataclass(frozen=True)
class Run:
    """One model in one pass."""

    model: str
    source: str
    first: Checked
    step: str = ""
    """The step that was taken."""
    second: Checked | None = None

    @property
    def was_sampled(self) -> bool:
        """Whether the model's first fit ended within the cap."""
        return self.first.verdict != "capped"

    @property
    def is_failing(self) -> bool:
        """Whether the fit was checked and did not pass. So a refusal and a crash are failing."""
        return self.was_sampled and self.first.verdict != "pass"

    def met(self, verdict: str) -> bool:
        """Tell whether either check ended in this way."""
        return any(checked and checked.verdict == verdict for checked in (self.first, self.second))


def outcome(run: Run, true_causes: Collection[str]) -> str:
    """Say what the next step of a failing run led to. Only the outcomes in `HELPED` are a help."""
    first, second = run.first, run.second
    if second is None:
        return first.verdict
    if second.verdict == "pass":
        return "passes"
    if not second.cause:
        return second.verdict
    are_others = first.variables and set(first.variables).isdisjoint(second.variables)
    if second.cause == first.cause and not are_others:
        return "same cause"
    if second.cause not in SPECIFIC:
        return "generic cause"
    return "moves on" if second.cause in true_causes else "untrue cause"


def misleads(run: Run, true_causes: Collection[str]) -> bool:
    """Tell whether a run was given a specific cause whose cure did not help."""
    return run.first.cause in SPECIFIC and outcome(run, true_causes) not in HELPED
