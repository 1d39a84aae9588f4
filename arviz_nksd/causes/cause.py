"""What a cause is, and the finding that it gives once its facts are known.

A cause is declared by putting `reason_for` or `remark_on` above the function that words it. The
function's arguments are the cause's facts. Calling the cause with those facts gives a `Finding`.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum, auto
from typing import Any, Generic, Literal, ParamSpec

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.phrases import fill, sentences
from arviz_nksd.runtime.errors import NKSDError

Verdict = Literal["pass", "fail", "inconclusive"]
Facts = Mapping[str, Any]
"""Names, numbers, and lists of those or of other findings."""
P = ParamSpec("P")

POOLED = "pooled"
"""The label of the row for all chains together."""
STEIN = "stein"
"""The criterion that a finding belongs to, unless its cause names another."""


class Rank(IntEnum):
    """The kinds of trouble. Each one tends to explain those that come after it."""

    BROKEN = auto()
    MODES = auto()
    GEOMETRY = auto()
    MISMATCH = auto()
    UNTESTABLE = auto()
    LENGTH = auto()
    SYMPTOM = auto()
    """Another finding always says why."""


@dataclass(frozen=True)
class Meaning:
    """What a finding says of the run, and what to do about it."""

    rank: Rank
    likeliest_cause: str
    step: str | Callable[[Run], str]
    order: int = 0
    """Among the causes of one rank, the lowest order explains the others."""
    step_by_kind: Mapping[DrawKind, str] = field(default_factory=dict)
    """The steps for those kinds of draws that need another."""
    hint: str | Callable[..., str] = ""
    """A short step for tables, which have no other. A function takes any of the facts."""

    def next_step(self, run: Run, kind: DrawKind) -> str:
        """Say what to do about a run."""
        step = self.step_by_kind.get(kind, self.step)
        return step if isinstance(step, str) else step(run)


@dataclass(frozen=True, eq=False)
class Cause(Generic[P]):
    """One kind of finding."""

    name: str
    """Programs act on the names, so they never change."""
    sentence: Callable[P, str] = field(repr=False)
    verdict: Verdict
    """The usual one. A rule may give a finding another."""
    meaning: Meaning | None = field(repr=False)
    """None for a cause that is never more than a note."""
    is_reason: bool
    """Whether it is said of a row, after its name. A remark stands without its name."""
    criterion: str = STEIN

    def __call__(self, *args: P.args, **named: P.kwargs) -> "Finding":
        """Make a finding of these facts."""
        facts = dict(zip(inspect.signature(self.sentence).parameters, args, strict=False)) | named
        return Finding(self.verdict, self, facts, criterion=self.criterion)


@dataclass(frozen=True)
class Finding:
    """One thing that was found. With the verdict "pass" it is only a note."""

    verdict: Verdict
    cause: Cause[...]
    facts: Facts = field(default_factory=dict)
    row: str | None = None
    """The chain or the pooled draws, if it is a finding of the Stein test's table."""
    criterion: str = STEIN
    excused: bool = False
    """Whether the user's tolerance accepts it."""
    variables: tuple[str, ...] = ()
    """The variables that it is about, by the model's own names."""

    def __post_init__(self) -> None:
        if not isinstance(self.cause, Cause):
            raise TypeError(f"{self.cause!r} is not a declared cause.")
        if self.verdict != "pass" and self.cause.meaning is None:
            raise TypeError(f"{self.cause.name!r} has no meaning, so it can only be a note.")

    @property
    def stands(self) -> bool:
        """Whether it is in the way of a pass."""
        return self.verdict != "pass" and not self.excused

    @property
    def meaning(self) -> Meaning:
        """The meaning of its cause. Every finding that can stand has one."""
        assert self.cause.meaning is not None
        return self.cause.meaning

    # These are the facts that code outside a cause's own sentence reads.

    @property
    def parameter(self) -> str | None:
        """The one parameter that it blames, as sentences spell it."""
        return self.facts.get("parameter")

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that it lists, or else the one that it blames."""
        if "parameters" in self.facts:
            return tuple(self.facts["parameters"])
        return () if self.parameter is None else (self.parameter,)

    @property
    def chain(self) -> str | None:
        """The chain, or the list of chains, that its sentence names."""
        return self.facts.get("chain")

    @property
    def count(self) -> int | None:
        """How many things it is about: for a finding with a `chain`, how many of its draws."""
        return self.facts.get("count")

    @property
    def stretch(self) -> tuple[int, int] | None:
        """The labels of the first and the last draw of a stall."""
        return (self.facts["first"], self.facts["last"]) if "last" in self.facts else None

    @property
    def way(self) -> str | None:
        """How a stray chain differs from the others: "stall", "location", "scale" or "steps"."""
        return self.facts.get("way")

    @property
    def mode(self) -> int | None:
        """The position in `Regions.modes` of the mode that it is about."""
        return self.facts.get("mode")

    @property
    def side(self) -> str | None:
        """Whether an unvisited tail is "above" or "below" the draws."""
        return self.facts.get("side")

    @property
    def fault(self) -> str | None:
        """What a mismatch is put down to: a key of `causes.mismatch.FAULTS`."""
        return self.facts.get("fault")

    @property
    def mean_error(self) -> float:
        """The error in the mean of a mismatch's `parameter`, in sd; 0 if none was measured."""
        return float(self.facts.get("mean_error", 0))

    @property
    def sd_ratio(self) -> float:
        """The sd of a mismatch's `parameter` over the posterior's; 1 if none was measured."""
        return float(self.facts.get("sd_ratio", 1))

    @property
    def posterior_correlation(self) -> float | None:
        """The correlation that a mismatch's two `parameters` should have."""
        return self.facts.get("in_posterior")

    def with_facts(self, **facts: object) -> "Finding":
        """Add some facts, or replace them."""
        return replace(self, facts={**self.facts, **facts})

    def about(self, variables: Iterable[str]) -> "Finding":
        """Name the variables that it is about."""
        return replace(self, variables=tuple(dict.fromkeys(variables)))

    def judged(self, verdict: Verdict) -> "Finding":
        """Give it another verdict than its cause's usual one."""
        return replace(self, verdict=verdict)


CAUSES: dict[str, Cause[...]] = {}
"""Every declared cause, by its name."""


def reason_for(
    name: str, verdict: Verdict = "pass", meaning: Meaning | None = None
) -> Callable[[Callable[P, str]], Cause[P]]:
    """Declare a cause that can be a row's reason. Its name heads a troubleshooting entry."""
    return lambda sentence: _declare(Cause(name, sentence, verdict, meaning, is_reason=True))


def remark_on(
    name: str, verdict: Verdict = "pass", meaning: Meaning | None = None, criterion: str = STEIN
) -> Callable[[Callable[P, str]], Cause[P]]:
    """Declare a cause whose words stand without its name, as a table's note or in a report."""
    return lambda sentence: _declare(Cause(name, sentence, verdict, meaning, False, criterion))


def note(name: str, text: str) -> Cause[[]]:
    """Declare a remark that has no facts, and that is never more than a note."""
    return remark_on(name)(lambda: text)


def _declare(cause: Cause[P]) -> Cause[P]:
    if CAUSES.setdefault(cause.name, cause) is not cause:
        raise ValueError(f"The cause {cause.name!r} is declared twice.")
    return cause


def named(name: str) -> Cause[...]:
    """Look up a cause that an adapter, or a stored trace, knows only by its name."""
    if name not in CAUSES:
        raise NKSDError(
            f"The trace records {name!r}, which this release does not know how to judge. Upgrade "
            "arviz_nksd, or pass the model."
        )
    return CAUSES[name]


def explanation(finding: Finding, with_hint: bool = True) -> str:
    """Word a finding without its cause's name. A report has a next step, and so needs no hint."""
    text = finding.cause.sentence(**finding.facts)
    meaning = finding.cause.meaning
    if not (with_hint and meaning and meaning.hint):
        return text
    hint = meaning.hint if isinstance(meaning.hint, str) else fill(meaning.hint, finding.facts)
    return f"{text}; {hint}"


def word(finding: Finding, with_hint: bool = True) -> str:
    """Put a finding into words."""
    text = explanation(finding, with_hint)
    return f"{finding.cause.name}: {text}" if finding.cause.is_reason else text


def reason(findings: Iterable[Finding], most: int | None = None) -> str:
    """Word several findings, each distinct one once, and at `most` so many."""
    return sentences(list(dict.fromkeys(map(word, findings)))[:most])
