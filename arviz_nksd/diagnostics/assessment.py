"""From a tested trace to findings for each chain and for the pooled draws."""

from functools import cached_property
from typing import Any

from arviz_nksd.adapters.load import Request
from arviz_nksd.core.statistics.interface import Alarm
from arviz_nksd.diagnostics.caveats import Caveats
from arviz_nksd.diagnostics.measurement import Measurement
from arviz_nksd.diagnostics.mismatch import explain_mismatch
from arviz_nksd.diagnostics.trace_test import Settings, TraceTest, too_few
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
        notes = self._not_tested()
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

    def _not_tested(self) -> tuple[Finding, ...]:
        variables = dict(self.scored.left_out)
        if self.any_sound and self.by_moves.variables:
            moved = self.by_moves.variables
            variables = {name: why for name, why in variables.items() if name not in moved}
            variables |= self.by_moves.not_tested
        variables |= dict.fromkeys(self.scored.unused, "not used by the log density")
        return (Finding("pass", "not tested", {"variables": variables}),) if variables else ()

    def _judge(self, index: int, row: int) -> tuple[Finding, ...]:
        if self.untestable:
            return self.untestable
        return self._caveats.amend(index, self._tested(index, row))

    @cached_property
    def _caveats(self) -> Caveats:
        moments = self.sound.require().moments
        return Caveats(self.screened, self.sound.positions, moments, self.test.plan)

    def _tested(self, index: int, row: int) -> tuple[Finding, ...]:
        test, alpha = self.test, self.settings.alpha
        if not test.plan.testable[index]:
            alarms = test.alarms_without_blocks(index, alpha)
            return (*self._failures(index, alarms), too_few(test.plan, index))
        if self.p_values.adjusted[row] <= alpha:
            return (*self._failures(index, test.alarms(index, alpha)), *self._tails("fail"))
        doubts = self.by_moves.doubts(index, any_scores=self.outcome.kernel is not None)
        found = (*doubts, *self._tails("inconclusive" if self.outcome.too_heavy else "pass"))
        return (*found, *self.by_moves.symmetries(index))

    def _failures(self, index: int, alarms: dict[str, Alarm]) -> tuple[Finding, ...]:
        """Hear the statistics that reject a row.

        A wrong mode comes first. So does an unvisited tail for HMC, which has no bias of its own
        that could be the tail's cause; for other samplers it is more likely the effect of one.
        """
        regional = {name: self.by_moves.finding(alarm) for name, alarm in alarms.items()}
        others = {name: alarm for name, alarm in alarms.items() if regional[name] is None}
        mismatch = [explain_mismatch(self.measurement, index, others)] if others else []
        found = [finding for finding in regional.values() if finding is not None]
        is_hmc = "diverging" in self.scored.trace.stats
        first = [f for f in found if f.cause != "unvisited tail" or is_hmc]
        return (*first, *mismatch, *(f for f in found if f not in first))

    def _tails(self, verdict: Verdict) -> tuple[Finding, ...]:
        return self.heavy_tails(self.test.pareto_k, verdict, outcome=verdict)
