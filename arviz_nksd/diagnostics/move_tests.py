"""The tests by moves for the selected variables and sound chains, and what they find."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from arviz_nksd.adapters.models.interface import DISCRETE, MOVABLE
from arviz_nksd.adapters.moves import with_moves
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.record import MATTERS, MoveRecord
from arviz_nksd.core.statistics.interface import Alarm, Statistic
from arviz_nksd.core.statistics.local_flows import FlowStatistic, MovedSites
from arviz_nksd.core.statistics.mode_weights import UNPROVEN, ModeWeights, Weight
from arviz_nksd.core.statistics.unvisited_tail import TailStatistic, Unvisited, unvisited
from arviz_nksd.diagnostics.health import SoundChains, model_defects
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import Ints

LEAST_MOVES = 10
"""For each element of a variable. With fewer, only what the elements share can be seen."""
IMMOVABLE = "no step of one element is accepted"
FEW_MOVES = "tested as a whole, with too few moves for each element"
LOOSE = 0.3
"""The width of an interval that says too little of a mass."""


class MoveTests:
    """The moves are made when their results are first asked for."""

    def __init__(self, scored: ScoredTrace, sound: SoundChains, search: int) -> None:
        self._scored, self._sound, self._search = scored, sound, search
        can_move = scored.model is not None or scored.moves is not None
        held = [name for name, why in scored.left_out.items() if why in MOVABLE]
        self.variables = [*scored.defects, *held] if can_move else []
        """Those that local moves test, in place of their scores."""

    @cached_property
    def explored(self) -> ScoredTrace:
        """The whole trace with its record of moves, if it can have one."""
        return with_moves(self._scored, self._search)

    @cached_property
    def record(self) -> MoveRecord:
        """That of the sound chains."""
        return (self.explored.moves or MoveRecord()).chains(self._sound.positions)

    @cached_property
    def _columns(self) -> dict[str, Ints]:
        """The columns of `points` under test, for each of `variables`, in their order."""
        scored, columns = self._scored, {}
        for name, span in scored.spans.items():
            if name in scored.defects and name in self.variables:
                columns[name] = scored.columns[scored.owned_by([name])]
            elif name in self.variables:
                columns[name] = np.arange(span.start, span.stop)
        return columns

    @cached_property
    def sites(self) -> MovedSites | None:
        """The coordinates that local moves test; None if there are none."""
        if not self.variables:
            return None
        scored, columns = self._scored, np.concatenate(list(self._columns.values()))
        owners = np.repeat(np.arange(len(self._columns)), list(map(len, self._columns.values())))
        discrete = np.array([scored.left_out.get(name) == DISCRETE for name in self._columns])
        assert scored.points is not None
        values = scored.points[:, :, columns]
        sample = replace(scored.whole, draws=values, scores=np.zeros_like(values))
        moments = measure_moments(sample.chains(self._sound.positions))
        return MovedSites(columns, discrete[owners], owners, moments)

    @cached_property
    def modes(self) -> ModeWeights | None:
        """The modes, if there are several and a coordinate under test tells them apart."""
        record = self.record
        telling = {column for mode in record.modes for column in mode.columns}
        if record.labels is None or telling.isdisjoint(self._scored.columns.tolist()):
            return None
        return ModeWeights(record.modes, record.labels)

    @cached_property
    def tails(self) -> list[Unvisited]:
        """The necks of the coordinates under test, the worst first."""
        positions = {column: at for at, column in enumerate(self._scored.columns.tolist())}
        return unvisited(self.record.tails, self._sound.require().moments, positions)

    @cached_property
    def statistics(self) -> list[Statistic]:
        """Those that have anything to test. The others would only take up some of the level."""
        statistics: list[Statistic] = []
        if self.sites is not None and self.record.local is not None:
            statistics.append(FlowStatistic(self.record.local, self.sites))
        if self.modes is not None:
            statistics.append(self.modes)
        if self.tails and self.tails[0].neg_log_p:
            statistics.append(TailStatistic(self.tails, len(self._sound.positions)))
        return statistics

    @cached_property
    def not_tested(self) -> dict[str, str]:
        """The `variables` on which the moves have little or no hold, and why."""
        local, found = self.record.local, {}
        if local is None or self.sites is None:
            return dict.fromkeys(self.variables, "too few draws to move")
        low, high = self.sites.moments.draw_range
        for number, (name, columns) in enumerate(self._columns.items()):
            log_ratios = local.log_ratios[np.isin(local.sites, columns)]
            varies = (high.max(axis=0) > low.min(axis=0))[self.sites.variables == number].any()
            stuck = expit(log_ratios).sum() < 1 and (varies or not np.isfinite(log_ratios).any())
            if stuck or len(log_ratios) < LEAST_MOVES * len(columns):
                found[name] = IMMOVABLE if stuck else FEW_MOVES
        return found

    def _chains(self, index: int) -> Ints:
        return np.arange(len(self._sound.positions)) if index == -1 else np.array([index])

    def doubts(self, index: int, any_scores: bool) -> tuple[Finding, ...]:
        """Find what keeps a row that was not rejected from passing."""
        untested = [name for name, why in self.not_tested.items() if why != FEW_MOVES]
        if not any_scores and len(untested) == len(self.variables):
            return (Finding("inconclusive", "nothing to test"),)
        defects = model_defects(self._scored)
        found = [f for f in defects if not set(untested).isdisjoint(f.facts["variables"])]
        if self.modes is not None:
            weights = [w for w in self.modes.visited_weights(self._chains(index)) if w.share > 0]
            unknown = [w for w in weights if w.mass.high - w.mass.low > LOOSE and not w.switches]
            off = [w for w in weights if w.error > UNPROVEN and w.share > w.mass.estimate]
            if unknown or off:
                cause = "modes not weighed" if unknown else "too few mode switches"
                found.append(Finding("inconclusive", cause, self.mode_facts((unknown or off)[0])))
        return tuple(found)

    def symmetries(self, index: int) -> tuple[Finding, ...]:
        """Name the mirror images that the pooled draws are not asked to weigh."""
        if self.modes is None or index != -1:
            return ()
        groups = [w for w in self.modes.weights(self._chains(index)) if len(w.modes) > 1]
        mirrored = [w for w in groups if w.share > 0 or w.mass.estimate >= MATTERS]
        places = [[self.record.modes[mode].where for mode in w.modes] for w in mirrored[:1]]
        return tuple(Finding("pass", "symmetry", {"places": own}) for own in places)

    def finding(self, alarm: Alarm) -> Finding | None:
        """Turn the alarm of a mode or a tail into a finding; None for any other."""
        if "weight" in alarm.facts:
            return Finding("fail", alarm.fault, self.mode_facts(alarm.facts["weight"]))
        if "unvisited" in alarm.facts:
            return Finding("fail", alarm.fault, tail_facts(alarm.facts["unvisited"]))
        return None

    def mode_facts(self, weight: Weight) -> dict[str, Any]:
        """Describe a mode in one row."""
        return {
            "where": self.record.modes[weight.modes[0]].where,
            "share": weight.share,
            "mass": weight.mass.estimate,
            "mass_se": weight.mass.standard_error,
            "mass_at_most": weight.mass.high,
            "switches": weight.switches,
        }


def tail_facts(found: Unvisited) -> dict[str, Any]:
    """Describe what lies beyond the last draw."""
    tail = found.tail
    assert tail.values is not None
    rising = (
        (tail.values[-1] > tail.values[0]) if tail.values[-1] != tail.values[0] else tail.side > 0
    )
    return {
        "parameter": tail.name,
        "side": "above" if rising else "below",
        "value": tail.at(found.edge, tail.values),
        "mass": found.mass.estimate,
        "mass_se": found.mass.standard_error,
    }
