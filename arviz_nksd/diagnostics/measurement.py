"""The errors of a trace's parameters, by the best means at hand, and how far to trust them."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.moves import posterior_of
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.bootstrap.dependence import signs_for
from arviz_nksd.core.bootstrap.wild import block_signs
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.estimates.errors import Estimates, draw_moments, measured_errors
from arviz_nksd.core.estimates.regression import (
    RegressionErrors,
    holds_beyond_the_draws,
    regression_moments,
)
from arviz_nksd.core.mcmc.short_chains import Reference, ShortChains
from arviz_nksd.diagnostics.caveats import dependent_chains
from arviz_nksd.diagnostics.health import broken_chains
from arviz_nksd.diagnostics.roughness import Doubt, regression_doubts
from arviz_nksd.diagnostics.trace_test import TraceTest
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.threads import serial_blas

STANDS_OUT = 0.05
"""The adjusted p-value at which a parameter is blamed. This decides no verdict: it only weighs
blaming the wrong parameter against blaming none."""


class Measured(NamedTuple):
    """The errors in one row."""

    estimates: Estimates
    doubts: list[Doubt]
    """For each coordinate, why its figures may be far off; empty if they are not."""


class Regressed(NamedTuple):
    """The draws that the regression takes in."""

    scored: ScoredTrace
    moments: Moments
    columns: Ints
    """Where the coordinates under test are among them."""


class Measurement:
    """Measures by exact chains if there is a model, unless the regression is known to be right."""

    def __init__(self, test: TraceTest) -> None:
        self.test, self.scored = test, test.scored.chains(test.sound.positions)
        self._reference: Reference | None = None

    @cached_property
    @serial_blas
    def regressed(self) -> Regressed:
        """The coordinates under test, and the others too if they are sound.

        An error in one of those would otherwise be blamed on a correlated one that is under test.
        """
        scored, landmarked = self.scored, self.test.sound.require()
        if len(scored.columns) < scored.whole.shape[2] and not scored.all_defects:
            whole = replace(scored, selection=None)
            moments = regression_moments(whole.sample)
            if not broken_chains(whole, moments):
                return Regressed(whole, moments, scored.columns)
        moments = regression_moments(landmarked.sample, known=landmarked.moments)
        return Regressed(scored, moments, np.arange(len(scored.columns)))

    @cached_property
    @serial_blas
    def regression(self) -> RegressionErrors:
        """The regression of the scores on the draws."""
        scored, moments, columns = self.regressed
        return RegressionErrors(scored.sample, moments, self.test.plan.blocks, columns)

    @cached_property
    def by_chains(self) -> bool:
        """Whether the figures come from exact chains."""
        model, moments = self.scored.model, self.regressed.moments
        if model is None:
            return False
        if self.scored.all_defects or len(moments.mean) < model.width:
            return True
        return not holds_beyond_the_draws(self.regression.fit, moments, model.evaluate, self._rng)

    @cached_property
    def _rng(self) -> np.random.Generator:
        """A stream of its own, so that the other results do not depend on having a model."""
        return np.random.default_rng(deepcopy(self.test.rng).integers(2**63))

    @cached_property
    @serial_blas
    def chains(self) -> ShortChains:
        """The exact chains. This needs the model."""
        draws = self.scored.excerpt().flat()
        return ShortChains(
            posterior_of(self.scored), draws, self._rng, self.scored.whole.progressbar
        )

    @serial_blas
    def reference(self, precision: float | None = None) -> Reference:
        """Give the exact chains' states, running them on if a `precision` is asked for."""
        if self._reference is None or precision is not None:
            self._reference = self.chains.run(precision)
        return self._reference

    @cached_property
    def _signs(self) -> Floats:
        blocks, replicates = self.test.plan.blocks, self.test.settings.replicates
        return signs_for(blocks, block_signs(replicates, len(blocks.sizes), self.test.rng))

    @serial_blas
    def of(self, index: int) -> Measured:
        """Measure the sound chain at `index`, or with -1 the pooled draws."""
        estimates, doubts = self._of(index)
        # The standard errors of pooled draws take the chains to be independent.
        dependent = dependent_chains(self.test.screened, self.test.plan) if index == -1 else ()
        return Measured(estimates, [doubt or dependent for doubt in doubts])

    def _of(self, index: int) -> Measured:
        regressed = self.regression.estimates(index, self._signs)
        if self.scored.model is None:
            unusable = self.scored.owned_by(self.scored.defects)
            regressed.p_adjusted[unusable] = np.nan
            whole = self.regressed.scored
            doubts = regression_doubts(self.test, whole, self.regression, self.regressed.columns)
            return Measured(regressed, doubts(regressed))
        if not self.by_chains:
            return Measured(regressed, [()] * len(regressed.mean_error))
        draws, reference = draw_moments(self.test.sound.require().moments, index), self.reference()
        under_test = Reference(reference.values[:, :, self.scored.columns])
        measured = measured_errors(draws, under_test, reference.settled)
        # The scores see a bias that is too small for the exact chains, but blame a large one badly.
        p_adjusted = measured.p_adjusted
        if 2 * p_adjusted.min() > STANDS_OUT and not self.scored.defects:
            p_adjusted = np.minimum(p_adjusted, regressed.p_adjusted)
        measured = measured._replace(p_adjusted=np.minimum(2 * p_adjusted, 1))
        return Measured(measured, self.doubts(measured))

    def doubts(self, measured: Estimates) -> list[Doubt]:
        """Say which figures from the exact chains are only lower bounds, and why."""
        facts = {"settled": self.reference().settled, "evaluations": self.chains.evaluations}
        doubt = (Finding("pass", "lower bound", facts),)
        return [doubt if bound else () for bound in measured.lower_bound]
