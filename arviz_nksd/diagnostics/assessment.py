"""From a tested trace to findings for each chain and for the pooled draws."""

from functools import cached_property
from typing import Any

from arviz_nksd.adapters.load import Request
from arviz_nksd.core.draws.tails import TOO_HEAVY
from arviz_nksd.diagnostics.measurement import Measurement
from arviz_nksd.diagnostics.mismatch import explain_mismatch
from arviz_nksd.diagnostics.trace_test import Settings, TraceTest
from arviz_nksd.reporting.findings import Finding, Judgement, Verdict, worst_verdict


def assess(idata: Any, model: Any, settings: Settings, request: Request) -> "Assessment":
    """Load a trace, and make the first pass over it."""
    return Assessment(request.load(idata, model), settings, request.random_seed)


class Assessment(TraceTest):
    """A trace's test, with what it means."""

    @cached_property
    def measurement(self) -> Measurement:
        """The errors of the parameters. Only a mismatch needs them."""
        return Measurement(self)

    @cached_property
    def judgements(self) -> list[Judgement]:
        """What was found of each row."""
        rows: dict[int, tuple[Finding, ...]] = {row: (f,) for row, f in self.sound.broken.items()}
        rows |= {row: self._judge(i, row) for i, row in enumerate(self.sound.positions.tolist())}
        notes: tuple[Finding, ...] = ()
        if self.scored.left_out:
            notes = (Finding("pass", "not tested", {"variables": dict(self.scored.left_out)}),)
        found = [*(rows[row] for row in sorted(rows)), self._pooled()]
        return [Judgement((*own, *notes)) for own in found]

    def _pooled(self) -> tuple[Finding, ...]:
        """Judge the sound chains together. The pooled draws are no better than a broken chain."""
        broken = list(self.sound.broken.values())
        rest = self._judge(-1, -1) if self.any_sound else None
        if rest is not None and not broken:
            return rest
        counted = [*(f for f in broken if f.cause != "copied chain"), *(rest or ())]
        verdict = worst_verdict(finding.verdict for finding in counted)
        return (Finding(verdict, "broken chains", {"chains": broken, "rest": rest}),)

    def _judge(self, index: int, row: int) -> tuple[Finding, ...]:
        if self.untestable:
            return self.untestable
        if not self.plan.testable[index]:
            return (self.too_few(index),)
        if self.p_values.adjusted[row] <= self.settings.alpha:
            return (explain_mismatch(self.measurement, index), *self._tails("fail"))
        return self._tails("inconclusive" if self.test.pareto_k.max() > TOO_HEAVY else "pass")

    def _tails(self, verdict: Verdict) -> tuple[Finding, ...]:
        return self.heavy_tails(self.test.pareto_k, verdict, outcome=verdict)
