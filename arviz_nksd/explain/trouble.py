"""A run that went badly, as each search for a fault of its model is given it."""

from dataclasses import dataclass
from functools import cached_property

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.faults import Identify
from arviz_nksd.explain.effects import recognised_formulas
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.identification import held_by_priors, not_identified
from arviz_nksd.explain.numerics.effects import EffectFormula
from arviz_nksd.runtime.arrays import Bools
from arviz_nksd.values import TAIL, Evidence, Regions


@dataclass(frozen=True, eq=False)
class Trouble:
    """The draws and the evidence. What takes time is found once, and only if it is asked for."""

    excerpt: Excerpt
    evidence: Evidence
    has_usable_scores: bool
    """Whether the scores describe the density, at enough draws to show its shape."""
    all_chains: ScoredTrace
    """The excerpt leaves out the chains that are broken or failed their warm-up, but this not."""

    @cached_property
    def is_slow(self) -> Bools:
        """The columns of the variables that fail the limit on R-hat or on ESS."""
        return self.excerpt.marked(self.evidence.slow_variables)

    @cached_property
    def tells_modes_apart(self) -> Bools:
        """The columns of the variables by which modes differ, if several were found."""
        modes = self.evidence.modes
        return self.excerpt.marked({name for mode in modes for name in mode.variables})

    @cached_property
    def suspects(self) -> set[str]:
        """The variables that are slow, or have a tail for which the Stein test fails the draws."""
        evidence = self.evidence
        rows = evidence.stein.rows.values() if evidence.stein else ()
        names = set(evidence.slow_variables)
        if isinstance(evidence.regions, Regions) and any(TAIL in row.fired for row in rows):
            names.update(name for tail in evidence.regions.tails for name in tail.variables)
        return names

    @property
    def is_stuck(self) -> bool:
        """Whether some chain broke, stalled or failed its warm-up."""
        evidence = self.evidence
        return bool(evidence.faults or evidence.stalls or evidence.run.failed_warm_ups)

    @cached_property
    def formulas(self) -> dict[int, EffectFormula]:
        """The effects that the scores alone reveal."""
        return recognised_formulas(self.excerpt)

    @cached_property
    def unidentified(self) -> Identify | None:
        """The directions that the data cannot see, exactly or nearly."""
        if not self.has_usable_scores:
            return None
        excerpt = self.excerpt
        return not_identified(excerpt, self.is_slow, lambda: held_by_priors(excerpt, self.formulas))
