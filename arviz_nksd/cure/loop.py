"""Sampling, checking and curing in rounds, until a run is accepted."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from arviz_nksd import causes
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.models.sampling import Sampler
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding, word
from arviz_nksd.causes.phrases import printable
from arviz_nksd.cure.forecast import Workload
from arviz_nksd.cure.missed_tails import missed_tails, necks_removed, unconfirmed
from arviz_nksd.cure.remedies import REPARAMETRIZE, Remedy, is_final, is_worse, remedies, supersedes
from arviz_nksd.cure.rewriting import account, apply_plan, predicted_gain
from arviz_nksd.evidence.visits import MissedTail
from arviz_nksd.explain import excerpt
from arviz_nksd.runtime.progress import say
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.advice import shortfall
from arviz_nksd.verdict.diagnosis import Diagnosis, diagnose
from arviz_nksd.verdict.findings import Limits, verdict_of

FIRST_CHANGE = "Sampled the model as it is."
LARGEST_SEED = 2**30
"""Every sampler takes a seed below this."""


class Checked(Protocol):
    """What the loop reads of the assessment that a check gives."""

    @property
    def scored(self) -> ScoredTrace:
        """The draws and their scores."""

    @property
    def evidence(self) -> Evidence:
        """All that was measured."""

    @property
    def limits(self) -> Limits:
        """What the user accepts."""

    @property
    def findings(self) -> list[Finding]:
        """What the rules made of it."""

    @property
    def diagnosis(self) -> Diagnosis | None:
        """The likeliest cause; None for a pass."""

    @property
    def plan(self) -> RewritingPlan | None:
        """What a rewriting would do, if that can bear on the cause."""


Assessment = TypeVar("Assessment", bound=Checked)


class Attempt(NamedTuple):
    """What one round samples."""

    change: str
    """How it differs from the round that it builds on, in words."""
    model: Any
    plan: RewritingPlan | None
    """How that model was made from the user's, if it is not the user's own."""
    settings: Mapping[str, Any]
    """All settings that differ from those of the user's call."""
    cured: frozenset[str] = frozenset()
    """The variables whose necks the plan removes."""


@dataclass(frozen=True, eq=False)
class Round(Generic[Assessment]):
    """One call of the sampler, and what was found in its draws."""

    attempt: Attempt
    idata: Any
    seconds: float
    assessment: Assessment
    findings: list[Finding]
    """Those of the check, and any that rests on the earlier rounds."""
    diagnosis: Diagnosis | None

    @property
    def is_final(self) -> bool:
        """Whether no further round should build on it."""
        return is_final(self.findings, self.diagnosis)


class Unchecked(NamedTuple):
    """The draws of a first round that was stopped, or whose check was."""

    idata: Any
    seconds: float
    why: Finding


@dataclass
class Loop(Generic[Assessment]):
    """The rounds of one model. `run` fills in the fields that have a default."""

    sampler: Sampler
    check: Callable[[Any, Any, int], Assessment]
    """It takes a trace, its model and a seed."""
    streams: Streams
    max_rounds: int

    rounds: list[Round[Assessment]] = field(default_factory=list)
    kept: list[Round[Assessment]] = field(default_factory=list)
    """The rounds that were no worse than the one before them. The last is the best."""
    notes: list[Finding] = field(default_factory=list)
    """What kept the loop from doing more."""
    left_alone: dict[str, str] = field(default_factory=dict)
    """The effects that a rewriting could have helped, but does not take, and why."""
    sampled: list[Remedy] = field(default_factory=list)
    """The remedies that led to a round."""
    unchecked: Unchecked | None = None
    """If this is set, there are no `rounds`."""
    _runs: int = 0
    """The calls of the sampler that gave draws, whether or not those could be checked."""
    _done: set[str] = field(default_factory=set)
    _missed_tails: list[MissedTail] = field(default_factory=list)

    def run(self) -> None:
        """Sample until a round is final, or no remedy or no round is left.

        Once the first round has draws, neither an error nor Ctrl-C loses them.
        """
        self._first_round()
        if self.unchecked:
            return
        try:
            while self._runs < self.max_rounds and not self.kept[-1].is_final:
                remedy = next(self._untried_remedies(), None)
                if remedy is None:
                    break
                self._try(remedy)
        except KeyboardInterrupt:
            self.notes.append(causes.rounds.loop_interrupted(len(self.rounds) + 1))
        except Exception as error:
            self._note_obstacle("choose a remedy", f"that raised {_described(error)}")

    def _first_round(self) -> None:
        started = time.perf_counter()
        attempt = Attempt(FIRST_CHANGE, self.sampler.model, plan=None, settings={})
        idata = self.sampler.sample()
        self._runs += 1
        why = causes.rounds.not_checked("the sampler was interrupted")
        if not self.sampler.was_interrupted:
            try:
                self._record(self._checked(attempt, idata, started))
                return
            except (Exception, KeyboardInterrupt) as error:
                why = stopped_check(error)
        self.unchecked = Unchecked(idata, time.perf_counter() - started, why)

    def _untried_remedies(self) -> Iterator[Remedy]:
        best = self.kept[-1]
        assert best.diagnosis is not None
        scored = best.assessment.scored
        evidence = best.assessment.evidence
        plan = best.assessment.plan
        if best.attempt.plan is not None:  # A trace records one plan, which took all that it could.
            evidence = replace(evidence, rewriting=None)
        elif plan is not None and not plan.changed:
            self._note_left_alone(plan)

        def gain() -> float:
            if REPARAMETRIZE.done in self._done:
                return math.nan
            if evidence.rewriting and not math.isnan(evidence.rewriting.gain):
                return evidence.rewriting.gain
            return excerpt.attempt(predicted_gain, scored, evidence, plan) or math.nan

        workload = _workload(best.assessment)
        for remedy in remedies(evidence, best.diagnosis, workload, gain):
            if remedy.done not in self._done:
                self._done.add(remedy.done)
                yield remedy

    def _note_left_alone(self, plan: RewritingPlan) -> None:
        for name, why in plan.left_alone.items():
            if name not in self.left_alone:
                self.left_alone[name] = why
                self._say(printable(word(causes.rounds.left_alone(name, why))))

    def _try(self, remedy: Remedy) -> None:
        """Apply a remedy to the best round, or note why that cannot be done."""
        if why := self.sampler.obstacle(remedy.settings, remedy.is_rewriting):
            self._note_obstacle(remedy.aim, why)
            return
        try:
            self._later_round(remedy)
        except Exception as error:
            self._note_obstacle(remedy.aim, f"that raised {_described(error)}")

    def _note_obstacle(self, aim: str, why: str) -> None:
        note = causes.rounds.remedy_not_applied(aim, why)
        self.notes.append(note)
        self._say(word(note))

    def _later_round(self, remedy: Remedy) -> None:
        started = time.perf_counter()
        best = self.kept[-1]
        attempt = _with_remedy(best, remedy)
        run = best.assessment.evidence.run
        seed = self._seed("sampling")
        idata = self.sampler.sample_again(attempt.model, run, attempt.settings, seed)
        self._runs += 1
        if self.sampler.was_interrupted:
            raise KeyboardInterrupt
        self._record(self._checked(attempt, idata, started))
        self.sampled.append(remedy)

    def _checked(self, attempt: Attempt, idata: Any, started: float) -> Round[Assessment]:
        """Check the draws, and hold a pass to the tails that the earlier rounds missed."""
        assessment = self.check(self.sampler.to_check(idata), attempt.model, self._seed("checking"))
        scored = assessment.scored
        evidence = assessment.evidence
        findings = assessment.findings
        diagnosis = assessment.diagnosis
        if diagnosis is not None:
            self._missed_tails += missed_tails(scored, evidence, diagnosis)
        elif doubt := unconfirmed(self._missed_tails, scored, evidence, attempt.cured):
            findings = [*findings, doubt]
            diagnosis = diagnose(evidence, findings, assessment.limits)
        seconds = time.perf_counter() - started
        return Round(attempt, idata, seconds, assessment, findings, diagnosis)

    def _record(self, latest: Round[Assessment]) -> None:
        """Keep a round, unless it is worse than the best so far."""
        if self._is_new_best(latest):
            self.kept.append(latest)
        self.rounds.append(latest)
        cause = f" ({latest.diagnosis.cause})" if latest.diagnosis else ""
        verdict = verdict_of(latest.findings)
        self._say(f"Round {len(self.rounds)}: {latest.attempt.change} Verdict: {verdict}{cause}.")

    def _is_new_best(self, latest: Round[Assessment]) -> bool:
        if latest.is_final or not self.kept:
            return True
        if supersedes(latest.diagnosis, self.kept[-1].diagnosis):
            return True
        return not is_worse(latest.assessment.evidence, self.kept[-1].assessment.evidence)

    def _seed(self, use: str) -> int:
        rng = self.streams.of(f"{use} round {len(self.rounds) + 1}")
        return int(rng.integers(LARGEST_SEED))

    def _say(self, line: str) -> None:
        say(line, enabled=not self.sampler.is_quiet)


def _with_remedy(best: Round[Assessment], remedy: Remedy) -> Attempt:
    """Describe the next round, and rewrite the model if the remedy is to."""
    assert best.diagnosis is not None
    _, model, plan, settings, cured = best.attempt
    done = f"{remedy.done}."
    if remedy.is_rewriting:
        plan = best.assessment.plan
        assert plan is not None
        rewritten = apply_plan(best.assessment.scored, best.assessment.evidence, plan)
        model = rewritten.model
        done = account(rewritten)
        cured = necks_removed(best.assessment.scored, best.assessment.evidence, plan)
    change = f"For the cause {best.diagnosis.cause!r}: {done} {remedy.besides}".rstrip()
    return Attempt(change, model, plan, {**settings, **remedy.settings}, cured)


def _workload(assessment: Checked) -> Workload:
    scored = assessment.scored
    observed = scored.trace.groups.get("observed_data")
    return Workload(
        run=assessment.evidence.run,
        parameters=max(scored.whole.shape[2], 1),
        observations=sum(array.size for array in observed.values()) if observed else 0,
        shortfall=shortfall(assessment.evidence, assessment.limits),
    )


def stopped_check(error: BaseException) -> Finding:
    """Say why a check did not end."""
    if isinstance(error, KeyboardInterrupt):
        return causes.rounds.not_checked("the check was interrupted")
    return causes.rounds.not_checked(f"the check raised {_described(error)}")


def _described(error: BaseException) -> str:
    """Give an error's type and the first line of its message."""
    first_line = str(error).strip().partition("\n")[0]
    return f'{type(error).__name__} ("{first_line}")'
