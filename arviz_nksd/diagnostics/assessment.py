"""From scored draws to a verdict and a reason for each chain and for the pooled draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from arviz_nksd.adapters.scored import Scored
from arviz_nksd.core.combined import CombinedTest, combined_test, replicates_for
from arviz_nksd.core.errors import require_between, require_count
from arviz_nksd.core.limits import MAX_LANDMARKS, MAX_REPLICATES
from arviz_nksd.core.regression import Estimates, ParameterErrors, regression_survey
from arviz_nksd.core.signs import block_signs, make_rng
from arviz_nksd.core.tails import HEAVY, TOO_HEAVY
from arviz_nksd.core.threads import serial_blas
from arviz_nksd.core.types import Floats, Seed
from arviz_nksd.diagnostics import reasons
from arviz_nksd.diagnostics.health import chain_findings, obstacle, screen
from arviz_nksd.diagnostics.reasons import Finding, listing, say, sentences

POOLED = "pooled"


@dataclass(frozen=True)
class Settings:
    """The test's own options, checked before any work starts."""

    alpha: float
    n_bootstrap: int | None = None
    landmarks: int | None = None

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 20 / MAX_REPLICATES, 1)
        if self.landmarks is not None:
            require_count("landmarks", self.landmarks, most=MAX_LANDMARKS)
        if self.n_bootstrap is not None:
            least = int(np.ceil(1 / self.alpha)) - 1
            require_count(
                f"n_bootstrap for alpha={self.alpha}", self.n_bootstrap, least, MAX_REPLICATES
            )

    @property
    def replicates(self) -> int:
        """Number of bootstrap replicates."""
        return self.n_bootstrap or replicates_for(self.alpha)


class Assessment:
    """The combined test of a trace, with all that qualifies it."""

    def __init__(self, scored: Scored, settings: Settings, random_seed: Seed) -> None:
        self.scored, self.settings, self._rng = scored, settings, make_rng(random_seed)
        self.labels = [*scored.chain_names, POOLED]
        self.test: CombinedTest | None = None
        self.obstacle = ""
        with serial_blas:
            self.screened = screen(scored, self._rng, settings.landmarks)
            if (surveyed := self.screened.surveyed) is not None:
                self.obstacle = obstacle(scored, surveyed.survey)
                self.test = combined_test(surveyed, settings.alpha, settings.replicates, self._rng)

    @property
    def _too_heavy(self) -> bool:
        return self.test is not None and bool(self.test.pareto_k.max() > TOO_HEAVY)

    def spread(self, values: Floats) -> Floats:
        """Place the test's rows among all rows, with NaN for the chains that it left out."""
        result = np.full((len(self.labels), *values.shape[1:]), np.nan)
        result[np.append(self.screened.sound, -1)] = values
        return result

    @cached_property
    def p_values(self) -> Floats:
        """(row, 2): the p-value and the adjusted one; NaN where they cannot be trusted."""
        if self.test is None or self.obstacle:
            return np.full((len(self.labels), 2), np.nan)
        values = self.spread(np.column_stack([self.test.p_value, self.test.p_adjusted]))
        if self._too_heavy:
            values[values[:, 1] > self.settings.alpha] = np.nan
        return values

    @cached_property
    def findings(self) -> list[Finding]:
        """A verdict and a reason for each row."""
        broken = self.screened.findings
        tested = {int(chain): self._judge(i, chain) for i, chain in enumerate(self.screened.sound)}
        rows = [(broken | tested)[chain] for chain in range(len(self.labels) - 1)]
        rows.append(self._pooled())
        note = reasons.left_out(self.scored.left_out)
        return [Finding(verdict, sentences([reason, note])) for verdict, reason in rows]

    def _pooled(self) -> Finding:
        """Judge the sound chains together. The pooled draws are no better than a broken chain."""
        broken = self.screened.findings
        own = None if self.test is None else self._judge(-1, -1)
        if own is not None and not broken:
            return own
        counted = [f.verdict for f in broken.values() if not f.is_copy]
        rest = "no chain is left to test" if own is None else f"the rest: {own.reason or 'pass'}"
        return Finding(
            reasons.worst_verdict([*counted, *([own.verdict] if own else [])]),
            say("broken chains", names=self.screened.describe(), rest=rest),
        )

    def _judge(self, index: int, row: int) -> Finding:
        """Judge the test's row `index`, which is `row` among all rows."""
        assert self.test is not None
        if self.obstacle:
            return Finding("inconclusive", self.obstacle)
        if not self.test.testable[index]:
            return Finding("inconclusive", self.too_few(index))
        if self.p_values[row, 1] <= self.settings.alpha:
            estimates = self.estimates(index)
            worst = int(estimates.order()[0])
            reason = reasons.mismatch(self.scored.label(worst), estimates, worst)
            return Finding("fail", sentences([reason, self.tails("read this with care")]))
        if self._too_heavy:
            return Finding("inconclusive", self.tails("the test cannot tell"))
        return Finding("pass", self.tails("the test has less power"))

    def too_few(self, index: int) -> str:
        """Explain why the test's row `index` has too few blocks."""
        assert self.test is not None
        blocks = self.test.blocks
        row = blocks.rows[index]
        return say(
            "too few effective draws",
            length=blocks.sizes[row].sum(),
            time=blocks.times[blocks.chain[row]].max(),
            count=blocks.row_counts[index],
            needed=self.test.needed,
        )

    def tails(self, consequence: str) -> str:
        """Name the coordinates whose scores are heavy-tailed; empty if there are none."""
        assert self.test is not None
        shapes = self.test.pareto_k
        heavy = [self.scored.label(int(i)) for i in np.flatnonzero(shapes > HEAVY)]
        facts = {"names": listing(heavy), "k": shapes.max(), "consequence": consequence}
        return say("heavy tails", **facts) if heavy else ""

    @cached_property
    def errors(self) -> ParameterErrors:
        """The regression behind `estimates`.

        It takes in the coordinates that are not under test too, if they are sound: an error in
        one of those would otherwise be blamed on a correlated one that is.
        """
        assert self.test is not None
        sample, columns = self.screened.require_sound().sample, self.scored.columns
        with serial_blas:
            if len(columns) < self.scored.whole.shape[2] and not self.scored.all_defects:
                whole = replace(self.scored.chains(self.screened.sound), selection=None)
                survey = regression_survey(whole.sample)
                if not chain_findings(whole, survey):
                    return ParameterErrors(whole.sample, survey, self.test.blocks, columns)
            own = np.arange(len(columns))
            return ParameterErrors(sample, regression_survey(sample), self.test.blocks, own)

    @cached_property
    def _signs(self) -> Floats:
        return block_signs(self.settings.replicates, len(self.errors.blocks.sizes), self._rng)

    def estimates(self, index: int) -> Estimates:
        """Estimate each coordinate's error in the test's row `index`."""
        with serial_blas:
            return self.errors.estimates(index, self._signs)
