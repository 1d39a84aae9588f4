"""Gathering each kind of evidence that a function needs, once, from a stream of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.interface import DISCRETE
from arviz_nksd.adapters.scored import ScoredTrace, nothing_to_test
from arviz_nksd.adapters.traces.run import Run, read_run
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.estimates.regression import regression_products
from arviz_nksd.core.record import Raised
from arviz_nksd.core.statistics.interface import Alarm, Statistic
from arviz_nksd.core.statistics.local_flows import FlowStatistic
from arviz_nksd.evidence.accuracy import measure_accuracy
from arviz_nksd.evidence.classical import count_divergences, mixing, sampler_signs
from arviz_nksd.evidence.errors import bound_errors, constrained_errors, fit_estimator
from arviz_nksd.evidence.health import chain_stalls, input_caveats, screen_chains
from arviz_nksd.evidence.mismatch import explain_mismatch, only_steps_can_tell
from arviz_nksd.evidence.moves import Tally, make_moves, require_search
from arviz_nksd.evidence.nested import read_superchains
from arviz_nksd.evidence.regions import find_regions
from arviz_nksd.evidence.stein import Design, Settings, design_test, run_test
from arviz_nksd.evidence.steps import tested_variables
from arviz_nksd.evidence.strays import stray_chains
from arviz_nksd.evidence.weights import measure_weights
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import (
    POOLED,
    TAIL,
    ErrorBounds,
    Errors,
    Evidence,
    Regions,
    RowErrors,
    SteinTest,
    Tolerance,
)
from arviz_nksd.verdict.tolerance import could_be_excused

CHEAP_DIMENSIONS = 32
"""Up to this many, the first pass also serves the regression. That saves a failing trace one pass,
and beyond it would slow a passing one."""


@dataclass(frozen=True)
class Needs:
    """The evidence that a function asks for."""

    test: Settings | None = field(default_factory=Settings)
    """The Stein test, with each chain's health and the moves."""
    search: int = 0
    """The number of starts in the hunt for modes that have no draws."""
    errors: Literal["never", "of mismatches", "of mismatches and stalls", "all"] = "of mismatches"
    """Whose errors to measure. "all" is those of the pooled draws, with no test."""
    constrained: Request | None = None
    """If all errors are to be on the variables' own scale, this chooses the elements."""
    tolerance: Tolerance | None = None
    """The errors are bounded as tightly as it takes to decide this."""
    mixing: Mapping[str, float] = field(default_factory=dict)
    """It holds any of "r_hat" and "ess", with the limit beyond which every variable is listed."""
    superchains: Any = None
    """The user's option, for nested R-hat."""
    divergences: bool = False
    signs: bool = False
    """Whether to look at tree depths and E-BFMI."""
    geometry: Literal["never", "of a failure", "always"] = "never"
    """When to look for changes that would help the sampler."""

    scored: bool = False
    """Whether the scores are wanted for their own sake."""

    def __post_init__(self) -> None:
        require_search(self.search)

    @property
    def scores(self) -> bool:
        """Whether the draws must be scored."""
        return self.test is not None or self.errors == "all" or self.scored


@serial_blas
def gather(source: Trace | ScoredTrace, needs: Needs, request: Request) -> Evidence:
    """Gather what is needed."""
    trace = source.original if isinstance(source, ScoredTrace) else source
    superchains = None
    if needs.superchains is not None:
        superchains = read_superchains(trace.sampled, needs.superchains)
    if isinstance(source, Trace):
        evidence = Evidence(tuple(trace.chain_names))
    elif needs.test is not None:
        evidence = _stein_evidence(source, needs.test, needs, request.streams)
    elif needs.errors == "all":
        evidence = _all_errors(source, needs.constrained, request.streams)
    else:
        evidence = _health(source, request.streams)
    run = replace(_run_of(source, trace), in_best_mode=_in_best_mode(evidence))
    extremes = {}
    if needs.mixing and trace.has_chains:
        extremes = mixing(source, request, needs.mixing, superchains)
    return replace(
        evidence,
        caveats=input_caveats(source),
        r_hat=extremes.get("r_hat"),
        ess=extremes.get("ess"),
        divergences=count_divergences(trace.sampled) if needs.divergences else None,
        signs=sampler_signs(trace.sampled, run, trace.kind.is_joined) if needs.signs else None,
        run=run,
        kind=trace.kind,
        short_chains=tuple(trace.sampled.chain_names) if trace.kind.is_joined else (),
        weights=measure_weights(trace),
        length=trace.sampled.length,
    )


def _health(scored: ScoredTrace, streams: Streams) -> Evidence:
    """Find broken and stalled chains, without the Stein test."""
    faults, usable = screen_chains(scored.screened, streams.of_stein_test())
    stalls = {} if usable is None else chain_stalls(scored.screened, usable)
    has_stray = bool(usable and stray_chains(scored, usable).get(POOLED))
    return Evidence(tuple(scored.chain_names), faults, stalls=stalls, has_stray=has_stray)


def _design(
    scored: ScoredTrace, settings: Settings, rng: np.random.Generator
) -> tuple[Evidence, Design | None]:
    """Set the broken chains aside, and design the test of the others if there are any."""
    sample = scored.screened.sample
    products = regression_products(sample) if sample.shape[2] <= CHEAP_DIMENSIONS else ()
    faults, usable = screen_chains(scored.screened, rng, settings.landmarks, products)
    evidence = Evidence(tuple(scored.chain_names), faults)
    if usable is None:
        return evidence, None
    return evidence, design_test(scored, usable, settings, rng)


def _stein_evidence(
    scored: ScoredTrace, settings: Settings, needs: Needs, streams: Streams
) -> Evidence:
    """Run the Stein test with the moves, and measure the errors behind any mismatch."""
    rng = streams.of_stein_test()
    evidence, design = _design(scored, settings, rng)
    if design is None:
        variables = tested_variables(scored, usable=None, stepped=None, steps=None)
        return replace(evidence, variables=variables, stein=SteinTest(settings.alpha))
    usable = design.usable
    statistics: list[Statistic] = []
    steps = None
    regions: Regions | Finding = causes.regions.no_moves(scored.trace.kind.is_weighted)
    record = make_moves(scored, needs.search, streams)
    if record is not None:
        regions, statistics = find_regions(scored, usable, record, needs.search)
        evidence = replace(evidence, raised=record.raised)
        steps = record.chains(usable.positions).local
        if design.stepped is not None and steps is not None:
            statistics.insert(0, FlowStatistic(steps, design.stepped))
    test, alarms = run_test(design, statistics, rng)
    evidence = replace(
        evidence,
        stalls=chain_stalls(scored.screened, usable),
        variables=tested_variables(scored, usable, design.stepped, steps),
        stein=test,
        has_stray=bool(test.rows[POOLED].strays),
        regions=regions,
    )
    if needs.divergences and _may_only_diverge(scored, evidence):
        assert isinstance(regions, Regions)
        evidence = replace(evidence, accuracy=measure_accuracy(scored, usable, regions))
    if needs.errors == "never":
        return evidence
    return _with_errors(evidence, design, alarms, needs, streams)


def _may_only_diverge(scored: ScoredTrace, evidence: Evidence) -> bool:
    """Tell whether there are divergences, but no row is rejected, and necks were looked for."""
    assert evidence.stein is not None
    is_rejected = any(row.fired for row in evidence.stein.rows.values())
    if is_rejected or not (isinstance(evidence.regions, Regions) and len(scored.columns)):
        return False
    count = count_divergences(scored.original.sampled)
    return isinstance(count, int) and count > 0


def _with_errors(
    evidence: Evidence,
    design: Design,
    alarms: Mapping[str, Mapping[str, Alarm]],
    needs: Needs,
    streams: Streams,
) -> Evidence:
    """Name the fault of each row that has a mismatch, and bound the errors for a tolerance."""
    assert evidence.stein is not None
    scored = design.scored
    rows = evidence.stein.rows
    tally = Tally()
    facts = {row: only_steps_can_tell(scored, alarms[row]) for row in rows if rows[row].mismatch}
    unexplained = [row for row in facts if not facts[row]]
    to_measure = unexplained
    if needs.errors == "of mismatches and stalls" and (facts or evidence.stalls):
        to_measure = [*facts, *evidence.stalls, POOLED]
    to_bound = needs.tolerance is not None and could_be_excused(evidence)
    errors = Errors()
    chains = None
    estimator = None
    if (to_measure or to_bound) and len(scored.columns):
        estimator, chains = fit_estimator(design, streams, tally, is_wrong=lambda _: True)
        by_row = {row: estimator.of(row) for row in dict.fromkeys(to_measure)}
        for row in unexplained:
            facts[row] = explain_mismatch(estimator, row, by_row[row], alarms[row])
        errors = Errors(
            rows=by_row,
            exact_states=None if chains is None else chains.points,
            settled=estimator.reference is None or estimator.reference.settled,
            regression=estimator.regression.fit,
            regressed=estimator.regressed.columns,
        )
    evidence = replace(evidence, errors=replace(errors, mismatches=facts))
    if needs.tolerance and to_bound:
        has_tail = any(TAIL in row.fired for row in rows.values())
        bounds: ErrorBounds | Finding | None = _unmeasurable(evidence, scored, has_tail)
        if bounds is None and estimator is not None:
            failing = [row for row in evidence.chains if rows[row].fired]
            bounds = bound_errors(estimator, chains, failing, needs.tolerance)
        evidence = replace(evidence, bounds=bounds)
    return replace(evidence, raised=_together(evidence.raised, tally.raised))


def _unmeasurable(evidence: Evidence, scored: ScoredTrace, has_tail: bool) -> Finding | None:
    """Find a fault whose size neither the regression nor the exact chains would take in."""
    no_model = scored.model is None
    names = []
    if no_model or scored.left_out:
        mismatches = evidence.errors.mismatches.values()
        names += [facts["parameter"] for facts in mismatches if facts["fault"] == "moves"]
    if has_tail and no_model and isinstance(evidence.regions, Regions):
        names.append(evidence.regions.tails[0].parameter)
    return causes.estimates.tolerance_cannot_apply(names[0]) if names else None


def _together(first: Raised, second: Raised) -> Raised:
    return Raised(first.points + second.points, first.first or second.first)


def _all_errors(scored: ScoredTrace, constrained: Request | None, streams: Streams) -> Evidence:
    """Measure the pooled errors whether or not there is a mismatch.

    They are those of the coordinates under test, or of the elements that `constrained` chooses.
    """
    if not len(scored.columns):
        raise nothing_to_test(scored.left_out)
    evidence, design = _design(scored, Settings(), streams.of_stein_test())
    if design is None:
        return evidence

    def is_wrong(regressed: ScoredTrace) -> bool:
        if _is_rejected(scored, streams):
            return True
        return len(regressed.columns) != len(scored.columns) and _is_rejected(regressed, streams)

    tally = Tally()
    positions = np.arange(len(scored.columns))
    if constrained is not None:
        labels, errors = constrained_errors(design, constrained, streams, tally)
    else:
        estimator, _ = fit_estimator(design, streams, tally, is_wrong)
        errors = estimator.of(POOLED)
        labels = scored.labels(positions)
    if design.no_p_values:
        unknown = np.full(len(labels), np.nan)
        errors = RowErrors(errors.estimates._replace(p_adjusted=unknown), errors.doubts)
    if scored.moves is not None:
        regions, _ = find_regions(scored, design.usable, scored.moves, search=0)
        evidence = replace(evidence, regions=regions)
    names = {variable.value_name: variable.spoken_whole for variable in scored.selected}
    if constrained is None:
        names.update(zip(labels, scored.names(positions), strict=True))
    respelled = {label: name for label, name in names.items() if label != name}
    measured = Errors(rows={POOLED: errors}, labels=labels, names=respelled)
    return replace(evidence, errors=measured, raised=tally.raised)


def _is_rejected(scored: ScoredTrace, streams: Streams) -> bool:
    """Tell whether the Stein test, with its usual settings, rejects any row."""
    test = _stein_evidence(scored, Settings(), Needs(errors="never"), streams).stein
    return test is not None and any(row.fired for row in test.rows.values())


def _run_of(source: Trace | ScoredTrace, trace: Trace) -> Run:
    """Read the sampler's settings. NUTS cannot sample a discrete variable, so other steps did."""
    run = read_run(trace.sampled, source.library)
    if isinstance(source, Trace):
        return run
    fixed = source.model.fixed if source.model else source.left_out
    if DISCRETE not in fixed.values():
        return run
    return replace(run, size_beside_other_steps=source.whole.shape[2])


def _in_best_mode(evidence: Evidence) -> tuple[str, ...]:
    """Name the chains that found the heaviest mode, if others did not."""
    best = max(evidence.modes, key=lambda mode: mode.mass.estimate, default=None)
    if best is None:
        return ()
    # A chain that was set aside has no share.
    found = tuple(chain for chain in best.found_by if best.shares.get(chain, 1) > 0.5)
    return found if len(found) < len(evidence.chains) else ()
