"""The errors of a trace's parameters, by the best means at hand, and how far to trust them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import stdtrit

from arviz_nksd import causes
from arviz_nksd.adapters.constrained import constrained_layouts, constrained_values
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import chosen_elements, match_names, require_dims
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.bootstrap.dependence import signs_for
from arviz_nksd.core.bootstrap.wild import block_signs
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.tails import pareto_k_alone
from arviz_nksd.core.estimates.errors import BOUND_ERRORS, Estimates, draw_moments, measured_errors
from arviz_nksd.core.estimates.regression import (
    LINEAR_R_SQUARED,
    RegressionErrors,
    holds_beyond_the_draws,
    regression_moments,
)
from arviz_nksd.core.mcmc.short_chains import CHAINS, PRECISION, Reference, ShortChains
from arviz_nksd.evidence.health import chain_faults, model_defects
from arviz_nksd.evidence.moves import Tally, posterior_of
from arviz_nksd.evidence.stein import Design, dependence, heavy_tails
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, divide_up
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.values import POOLED, ErrorBounds, RowErrors, Tolerance

Doubt: TypeAlias = tuple[Finding, ...]
"""Why a coordinate's figures may be far off. It is empty if they can be trusted."""

STANDS_OUT = 0.05
"""The adjusted p-value at which a parameter is blamed. This decides no verdict: it only weighs
blaming the wrong parameter against blaming none."""
ERRORS_PER_BOUND = 14
"""For a tolerance, the exact chains stop once a bound is this many standard errors. With fewer, a
fit that is just within the tolerance would be refused more often; more would take longer."""
MOST_CONSTRAINED_MOVES = 256
"""At most this many moves of the exact chains are constrained. More would add little precision."""


@dataclass(frozen=True)
class ErrorEstimator:
    """The means to any row's errors: exact chains if there are any, and else a regression."""

    design: Design
    regressed: ScoredTrace
    """The usable chains of the coordinates that the regression takes in."""
    columns: Ints
    """Where the coordinates under test are among those."""
    regression: RegressionErrors
    signs: Floats
    doubts: list[Doubt]
    """The doubts about the regression, for each coordinate under test."""
    reference: Reference | None = None
    """The states of the exact chains, for all coordinates that have a score."""
    evaluations: int = 0

    def of(self, label: str) -> RowErrors:
        """Measure one row."""
        row = self.design.usable.rows[label]
        if self.reference is None:
            estimates, doubts = self._by_regression(row)
        else:
            estimates, doubts = self._by_exact_chains(row, self.reference)
        if label == POOLED:
            # The standard errors of pooled draws take the chains to be independent.
            dependent = dependence(self.design.scored.screened, self.design.plan)
            if dependent:
                doubts = [doubt or (dependent,) for doubt in doubts]
        return RowErrors(estimates, doubts)

    def _by_regression(self, row: int) -> RowErrors:
        scored = self.design.scored
        estimates = self.regression.estimates(row, self.signs)
        estimates.p_adjusted[scored.owned_by(scored.defects)] = np.nan
        doubts = list(self.doubts)
        if scored.model is None:
            doubts = [doubt or far for doubt, far in zip(doubts, _too_far(estimates), strict=True)]
        return RowErrors(estimates, doubts)

    def _by_exact_chains(self, row: int, reference: Reference) -> RowErrors:
        scored = self.design.scored
        regressed = self.regression.estimates(row, self.signs)
        draws = draw_moments(self.design.usable.landmarked.moments, row)
        under_test = Reference(reference.values[:, :, scored.columns])
        measured = measured_errors(draws, under_test, reference.settled)
        # The scores see a bias that is too small for the exact chains, but blame a large one badly.
        p_adjusted = measured.p_adjusted
        if 2 * p_adjusted.min() > STANDS_OUT and not scored.defects:
            p_adjusted = np.minimum(p_adjusted, regressed.p_adjusted)
        # Doubling allows for having taken the smaller of two p-values.
        measured = measured._replace(p_adjusted=np.minimum(2 * p_adjusted, 1))
        return _with_lower_bounds(measured, reference.settled, self.evaluations)

    def against(self, chains: ShortChains, precision: float | None = None) -> "ErrorEstimator":
        """Run the exact chains, or run them on to a `precision`, and measure against them."""
        return replace(self, reference=chains.run(precision), evaluations=chains.evaluations)


def exact_chains(scored: ScoredTrace, streams: Streams, tally: Tally) -> ShortChains:
    """Start exact chains from draws that have no fault. This needs the model."""
    posterior = posterior_of(scored, tally)
    rng = streams.of("exact chains")
    return ShortChains(posterior, scored.excerpt().flat(), rng, scored.whole.progressbar)


def fit_estimator(
    design: Design, streams: Streams, tally: Tally, is_wrong: Callable[[ScoredTrace], bool]
) -> tuple[ErrorEstimator, ShortChains | None]:
    """Regress, and run exact chains if there is a model and the regression may be wrong.

    `is_wrong` tells whether the Stein test rejects a trace. It is asked only if that matters.
    """
    model = design.scored.model
    blocks = design.plan.blocks
    rng = streams.of("regression")
    regressed, moments, columns = _regressed(design)
    regression = RegressionErrors(regressed.sample, moments, blocks, columns)
    signs = signs_for(blocks, block_signs(design.settings.replicates, len(blocks.sizes), rng))
    estimator = ErrorEstimator(design, regressed, columns, regression, signs, [()] * len(columns))
    if model is None:
        return replace(estimator, doubts=_regression_doubts(estimator, is_wrong)), None
    covers_all = not design.scored.all_defects and len(moments.mean) == model.width
    if covers_all and holds_beyond_the_draws(regression.fit, moments, model.evaluate, rng):
        return estimator, None
    chains = exact_chains(design.scored.chains(design.usable.positions), streams, tally)
    return estimator.against(chains), chains


def _regressed(design: Design) -> tuple[ScoredTrace, Moments, Ints]:
    """Take the coordinates under test, and the others too if they have no fault.

    An error in one of those would otherwise be blamed on a correlated one that is under test.
    """
    scored = design.scored.chains(design.usable.positions)
    landmarked = design.usable.landmarked
    if not (scored.is_whole or scored.all_defects):
        whole = replace(scored, selection=None)
        moments = regression_moments(whole.sample)
        if not chain_faults(whole, moments):
            return whole, moments, scored.columns
    moments = regression_moments(landmarked.sample, known=landmarked.moments)
    return scored, moments, np.arange(len(scored.columns))


def _with_lower_bounds(measured: Estimates, settled: bool, evaluations: int) -> RowErrors:
    doubt = (causes.estimates.lower_bound(settled, evaluations),)
    return RowErrors(measured, [doubt if bound else () for bound in measured.lower_bound])


def bound_errors(
    estimator: ErrorEstimator, chains: ShortChains | None, failing: list[str], tolerance: Tolerance
) -> ErrorBounds | Finding:
    """Bound the errors of the pooled draws and of the `failing` chains, or say why that fails.

    Exact chains run on while that may decide the `tolerance`. They are looked at after the same
    moves whatever it is, so a larger one is met no later.
    """
    precision = PRECISION
    while True:
        rows = [estimator.of(label) for label in (POOLED, *failing)]
        bounds = _bounds(estimator, rows)
        doubt = _unsettled(estimator.design.scored, rows)
        if chains is None:
            return doubt or bounds
        # Unsettled chains can show that a tolerance is not met, though never that it is.
        if _exceeds(rows[0].estimates, tolerance):
            return bounds
        precise = precision * ERRORS_PER_BOUND < min(bounds.mean, bounds.sd)
        if bounds.within(tolerance) or precise or chains.spent:
            return doubt or bounds
        precision /= 2**0.5
        estimator = estimator.against(chains, precision)


def _bounds(estimator: ErrorEstimator, rows: list[RowErrors]) -> ErrorBounds:
    """Bound the first row at confidence 1 - alpha, and the others at their estimates.

    Every bound has to hold, so none needs a correction for their number.
    """
    design = estimator.design
    freedom = min(len(design.plan.blocks.sizes), CHAINS) - 1
    t_quantile = stdtrit(freedom, 1 - design.settings.alpha / 2)
    pooled, *chains = rows
    by_row = [_upper_bounds(pooled.estimates, t_quantile)]
    by_row += [_upper_bounds(chain.estimates, 0) for chain in chains]
    bounds = np.array(by_row)
    if estimator.reference is None:  # The part of a score that is not straight could add this.
        explained = estimator.regression.fit.explained[estimator.columns]
        bounds = bounds + np.sqrt(1 / np.maximum(explained, 1e-12) - 1)
    means, sds = np.nan_to_num(bounds, nan=np.inf).max(axis=0)
    return ErrorBounds(
        mean=float(means.max()),
        mean_parameter=design.scored.name(int(means.argmax())),
        sd=float(sds.max()),
        sd_parameter=design.scored.name(int(sds.argmax())),
    )


def _upper_bounds(estimates: Estimates, standard_errors: float) -> Floats:
    """Add so many standard errors to the errors of the means and of the sds: (2, coordinate)."""
    # A lower bound was moved towards no error, which is undone here.
    margin = BOUND_ERRORS * estimates.lower_bound + standard_errors
    means = abs(estimates.mean_error) + np.where(margin > 0, margin * estimates.mean_error_se, 0)
    sds = abs(estimates.sd_ratio - 1) + np.where(margin > 0, margin * estimates.sd_ratio_se, 0)
    return np.array([means, sds])


def _unsettled(scored: ScoredTrace, rows: list[RowErrors]) -> Finding | None:
    """Find a figure that no bound can be put on."""
    has_model = scored.model is not None
    for row in rows:
        for position, doubt in enumerate(row.doubts):
            if doubt and not _is_only_noisy(doubt[0]):
                name = scored.name(position)
                return causes.estimates.tolerance_not_applied(name, has_model, list(doubt))
    return None


def _is_only_noisy(doubt: Finding) -> bool:
    """Tell whether a figure is a lower bound from exact chains that have settled."""
    return doubt.cause is causes.estimates.lower_bound and bool(doubt.facts["settled"])


def _exceeds(estimates: Estimates, tolerance: Tolerance) -> bool:
    """Tell whether any error is beyond the tolerance by more than two standard errors."""
    mean = abs(estimates.mean_error) - 2 * estimates.mean_error_se
    sd = abs(estimates.sd_ratio - 1) - 2 * estimates.sd_ratio_se
    return bool((mean > tolerance.mean).any() or (sd > tolerance.sd).any())


def constrained_errors(
    design: Design, request: Request, streams: Streams, tally: Tally
) -> tuple[list[str], RowErrors]:
    """Label the elements that `request` chooses, and measure them on their own scale, pooled."""
    scored = design.scored.chains(design.usable.positions)
    coords = request.coords or {}
    model = scored.model
    if model is None:
        raise NKSDError(
            "constrained=True needs the model: stored scores say nothing of transforms or "
            "Deterministics. Pass the model, or leave constrained out."
        )
    points = scored.excerpt().points
    layouts = constrained_layouts(model, scored.trace, points[0, 0])
    require_dims(coords, scored.trace.sample_dims, layouts.values())
    names = match_names(list(layouts), request.var_names, request.filter_vars)
    elements = {name: chosen_elements(layouts[name], coords) for name in names}
    labels = [layouts[name].label(name, i) for name in names for i in elements[name]]
    if not labels:
        raise NKSDError("var_names and coords leave no variable.")
    starts = np.cumsum([0, *(layouts[name].size for name in names)])
    columns = np.hstack([starts[number] + elements[name] for number, name in enumerate(names)])

    def constrain(points: Floats) -> Floats:
        values = constrained_values(model, np.concatenate(points), names)
        return values[:, columns].reshape(*points.shape[:2], -1)

    values = constrain(points)
    chains = exact_chains(scored, streams, tally)
    settled = chains.run().settled
    unscored = Sample(values, np.zeros_like(values), np.zeros(values.shape[:2], dtype=np.int8))
    states = chains.points
    stride = divide_up(len(states), MOST_CONSTRAINED_MOVES)
    reference = Reference(constrain(states[::stride]))
    estimates = measured_errors(draw_moments(measure_moments(unscored), -1), reference, settled)
    return labels, _with_lower_bounds(estimates, settled, chains.evaluations)


LEAST_EXPLAINED = 0.25
"""The share of a marginal score that the line must explain, if the draws seem right."""
LEAST_EXPLAINED_IF_WRONG = 0.98
"""The same if they are wrong. The rest of the score can then move a figure by about its own sd,
which at this share is 0.14. Higher would mark nearly every real posterior."""
SMALL_ERROR = 0.3
"""An estimate beyond this shows the draws to be wrong, even if too few for the test to say so."""
LARGE_ERROR = 2.5
"""Beyond this the posterior lies where there are no draws, and could bend there unseen."""
LEAST_DEPENDENCE = 0.1
"""A weaker correlation with a rough parameter passes on too little of its error to matter."""


def _regression_doubts(
    estimator: ErrorEstimator, is_wrong: Callable[[ScoredTrace], bool]
) -> list[Doubt]:
    """Find the doubts about the coordinates under test that hold for every row.

    With scores alone there are no other figures than the regression's, which may be far off.
    A variational fit makes the regression read no error whatever the truth. So once any part of
    the model is wrong, only a straight score can be believed.
    """
    regressed = estimator.regressed
    regression = estimator.regression
    columns = estimator.columns
    if everywhere := _doubt_everywhere(estimator.design, regressed, regression):
        return [everywhere] * len(columns)
    explained = regression.fit.explained
    bent = explained < LEAST_EXPLAINED
    dependent = bent
    if explained.min() < LEAST_EXPLAINED_IF_WRONG:
        if regression.largest_error > SMALL_ERROR or is_wrong(regressed):
            bent = explained < LEAST_EXPLAINED_IF_WRONG
        dependent = _dependent(bent, regression)
    most_bent = regressed.name(int(explained.argmin()))
    not_normal = causes.estimates.not_normal()
    passed_on = causes.estimates.depends_on_rough(most_bent)
    doubts: list[Doubt] = []
    for column in columns:
        if bent[column]:
            doubts.append((not_normal,))
        elif dependent[column]:
            doubts.append((passed_on,))
        else:
            doubts.append(())
    return doubts


def _too_far(estimates: Estimates) -> list[Doubt]:
    """Doubt the figures for which the regression had to extrapolate far."""
    return [(causes.estimates.too_far(),) if size >= LARGE_ERROR else () for size in estimates.size]


def _doubt_everywhere(
    design: Design, regressed: ScoredTrace, regression: RegressionErrors
) -> Doubt:
    """Find a reason to doubt the regression's figures for every coordinate."""
    doubt = design.no_p_values or model_defects(design.scored)
    if doubt:
        return doubt
    landmarked = design.landmarked
    if landmarked is not None:
        pareto_k = pareto_k_alone(landmarked.sample, landmarked.moments, landmarked.typical.scores)
        if heavy := heavy_tails(design, pareto_k):
            return (heavy.with_facts(outcome="estimates"),)
    if not regression.joint:
        return (causes.estimates.regressed_alone(),)
    straight = regression.fit.explained.min() >= LINEAR_R_SQUARED
    return () if regressed.is_whole or straight else (causes.estimates.regressed_in_part(),)


def _dependent(rough: Bools, regression: RegressionErrors) -> Bools:
    """Find what a rough coordinate may drag along: by correlation, or by any bend in a score."""
    correlation = regression.fit.correlation
    bends = regression.fit.bends
    if correlation is None or bends is None or not rough.any():
        return rough
    linked = abs(correlation) > LEAST_DEPENDENCE
    reached = rough | bends
    while True:
        wider = linked[reached].any(axis=0)
        if wider.sum() <= reached.sum():
            return reached
        reached = wider
