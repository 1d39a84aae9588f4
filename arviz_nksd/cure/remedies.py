"""The rules for sampling again: what to try, when to stop, and which of two runs is better."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE, Run
from arviz_nksd.causes.cause import Finding, Rank
from arviz_nksd.causes.changes import DenseMass, MoreDraws, StartAllInMode
from arviz_nksd.causes.faults import Fault, LongerWarmUp, Rescale
from arviz_nksd.causes.phrases import printable
from arviz_nksd.cure import forecast
from arviz_nksd.cure.forecast import Workload
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.advice import MARGIN, lasting_troubles
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import unwrapped

LEAST_GROWTH = 1.5
MOST_GROWTH = 5
"""A round of more draws takes between these multiples of the draws of the one before."""
SMALL_TRACE = 10**8
MOST_GROWTH_IF_SMALL = 15
"""Chains that are only slow may grow this much, while all draws hold at most so many numbers. That
saves a round which would be known to fail."""
CAREFUL_TARGET = 0.95
"""A rewritten funnel still diverges a few times in about one run of three. This target acceptance
rate costs less than the further round that those would take."""
UNKNOWN_GAIN = 10.0
"""This typical gain is assumed for a change that the diagnosis calls for, but cannot predict."""
SECOND_MODES = (
    causes.regions.missed_mode,
    causes.regions.wrong_mode_weights,
    causes.regions.modes_not_weighed,
)
UNEXPLAINED = (causes.mismatch.mismatch, causes.regions.too_few_switches)
"""These are final unless a change explains them, as a ridge does a chain that lingers."""
MUCH = 2.0
"""Runs differ clearly if one has this many times the divergences, or its root times the ESS."""


class Remedy(NamedTuple):
    """A change that leaves the posterior as it is."""

    aim: str
    """What it is to do, such as "take smaller steps"."""
    done: str
    """The same in the past tense, for the table of rounds. No two rounds do the same."""
    settings: Mapping[str, Any]
    """The sampler's settings that it changes, as fields of a `Run`."""
    besides: str = ""
    """A sentence on any setting that goes with it, to save a further round."""

    @property
    def is_rewriting(self) -> bool:
        """Whether it samples another form of the model."""
        return self.aim == REPARAMETRIZE.aim


REPARAMETRIZE = Remedy("reparametrise the model", "reparametrised", {})
DENSE_MASS = Remedy(
    "let the mass matrix adapt to correlations",
    "let the mass matrix adapt to correlations",
    {"mass": "dense"},
)
SMALLER_STEPS = Remedy(
    "take smaller steps", "took smaller steps", {"target_accept": HIGH_ACCEPTANCE}
)
KEEP_UNCONSTRAINED = Remedy(
    "keep the unconstrained values", "kept the unconstrained values", {"keeps_unconstrained": True}
)


def is_final(findings: list[Finding], diagnosis: Diagnosis | None) -> bool:
    """Tell whether a run has passed, or sampling again could only hide what is wrong."""
    if diagnosis is None:
        return True
    change = diagnosis.first_change
    if isinstance(change, StartAllInMode):
        return not change.starts
    if isinstance(change, Fault) and not isinstance(change, Rescale | LongerWarmUp):
        return True
    if any(finding.stands and finding.cause in SECOND_MODES for finding in unwrapped(findings)):
        return True
    return change is None and diagnosis.finding.cause in UNEXPLAINED


def remedies(
    evidence: Evidence,
    diagnosis: Diagnosis,
    workload: Workload,
    gain_of_rewriting: Callable[[], float],
) -> Iterator[Remedy]:
    """List what may cure a run, in the order of the time that each would take to reach a pass.

    The gain of a rewriting takes time to predict, so it is asked for only if the order rests on it.
    """
    change = diagnosis.first_change
    run = evidence.run
    if isinstance(change, StartAllInMode):  # Any other remedy could only hide the main mode.
        yield _start_in(change, run)
        return
    faults = {fault.cause for fault in evidence.faults.values()}
    if causes.chains.on_a_bound in faults:
        yield KEEP_UNCONSTRAINED
        return
    is_stuck = run.failed_warm_ups or evidence.faults
    needs_warm_up = isinstance(change, LongerWarmUp) or (isinstance(change, Rescale) and is_stuck)
    if needs_warm_up:
        yield _longer_warm_up(run)
    has_ridge = isinstance(change, DenseMass | Rescale) and not run.allows_for_correlations
    dense_gain = change.gain if change and has_ridge and run.is_hamiltonian else None
    is_sharp = bool(evidence.divergence_count) or diagnosis.finding.meaning.rank is Rank.GEOMETRY
    has_curable_neck = diagnosis.cause == "funnel" and evidence.rewriting
    if is_sharp or has_curable_neck or lasting_troubles(evidence):
        yield from _for_lasting_trouble(evidence, dense_gain is not None, is_sharp)
        if causes.chains.frozen in faults and not needs_warm_up:
            yield _longer_warm_up(run)
        if _may_be_too_short(evidence, diagnosis, workload):
            yield _more_draws(run, forecast.of_more_draws(workload).growth)
    else:
        rewriting_gain = gain_of_rewriting() if evidence.rewriting else None
        yield from _for_slow_mixing(workload, dense_gain, rewriting_gain)


def _for_lasting_trouble(evidence: Evidence, has_ridge: bool, is_sharp: bool) -> Iterator[Remedy]:
    """Try the changes of geometry first, since more draws would hardly ever end in a pass."""
    run = evidence.run
    if has_ridge:
        yield DENSE_MASS
    if evidence.rewriting:
        is_careless = evidence.divergence_count and (run.likely_target or 0) < CAREFUL_TARGET
        yield _with_careful_steps(REPARAMETRIZE) if is_careless else REPARAMETRIZE
    if run.is_hamiltonian and is_sharp and not run.has_small_steps:
        yield SMALLER_STEPS


def _may_be_too_short(evidence: Evidence, diagnosis: Diagnosis, workload: Workload) -> bool:
    """Tell whether more draws could end in a pass. They free no chain, and widen no neck."""
    finding = diagnosis.finding
    if finding.cause is causes.rounds.tail_not_confirmed:  # The neck is visited, but how often?
        return bool(finding.facts["is_too_noisy"])
    has_neck = diagnosis.cause == "funnel" or finding.cause is causes.geometry.unvisited_tail
    if has_neck or evidence.faults or finding.cause is causes.geometry.stalled:
        return False
    return workload.shortfall > 1 or not evidence.divergence_count  # More draws, more divergences.


def _start_in(change: StartAllInMode, run: Run) -> Remedy:
    started = run.from_given_starts
    settings: dict[str, Any] = {
        "tune": started.tune,
        "start": change.starts[0],
        "has_jitter": False,
    }
    besides = f"Warmed up for {started.tune:,} draws."
    if run.sampler != started.sampler:
        settings["sampler"] = started.sampler
        besides = f"Sampled with PyMC's own NUTS, after {started.tune:,} draws of warm-up."
    done = f"started every chain in the main mode ({change.where})"
    return Remedy("start every chain in the main mode", printable(done), settings, besides)


def _longer_warm_up(run: Run) -> Remedy:
    tune = run.longer_tune
    return Remedy("warm up for longer", f"warmed up for {tune:,} draws", {"tune": tune})


def _for_slow_mixing(
    workload: Workload, dense_gain: float | None, rewriting_gain: float | None
) -> list[Remedy]:
    """Put the remedies in order, each with the draws that it needs. A gain is None if it has none.

    A gain of NaN could not be predicted.
    """
    run = workload.run
    longer = forecast.of_more_draws(workload)
    most = _most_growth_of_slow_chains(workload)
    timed = [(longer.seconds, _more_draws(run, longer.growth, most))]
    for remedy, gain, predict in (
        (DENSE_MASS, dense_gain, forecast.of_dense_mass),
        (REPARAMETRIZE, rewriting_gain, forecast.of_rewriting),
    ):
        if gain is None:
            continue
        if math.isnan(gain):
            timed.append((predict(workload, UNKNOWN_GAIN).seconds, remedy))
        else:
            growth, seconds = predict(workload, gain)
            timed.append((seconds, _with_enough_draws(remedy, run, growth, most)))
    return [remedy for _, remedy in sorted(timed, key=lambda pair: pair[0])]


def _draws(run: Run, growth: float, most: float = MOST_GROWTH) -> int:
    """Give a round number of draws for a longer run."""
    assert run.draws is not None
    draws = run.draws * min(max(growth, LEAST_GROWTH), most)
    step = 10 ** max(math.floor(math.log10(draws)) - 1, 0)
    return int(step * math.ceil(draws / step))


def _most_growth_of_slow_chains(workload: Workload) -> float:
    run = workload.run
    numbers = (run.chains or 1) * (run.draws or 1) * workload.parameters
    return min(max(SMALL_TRACE / numbers, MOST_GROWTH), MOST_GROWTH_IF_SMALL)


def _more_draws(run: Run, growth: float, most: float = MOST_GROWTH) -> Remedy:
    draws = _draws(run, growth, most)
    return Remedy("take more draws", f"took {draws:,} draws in each chain", {"draws": draws})


def _with_enough_draws(remedy: Remedy, run: Run, growth: float, most: float) -> Remedy:
    if growth <= MARGIN:  # The limits are predicted to be met, if with little to spare.
        return remedy
    draws = _draws(run, growth, most)
    besides = f"Took {draws:,} draws in each chain."
    return remedy._replace(settings={**remedy.settings, "draws": draws}, besides=besides)


def _with_careful_steps(remedy: Remedy) -> Remedy:
    besides = f"Raised the target acceptance rate to {CAREFUL_TARGET}."
    settings = {**remedy.settings, "target_accept": CAREFUL_TARGET}
    return remedy._replace(settings=settings, besides=besides)


def supersedes(later: Diagnosis | None, earlier: Diagnosis | None) -> bool:
    """Tell whether a run has left a cause behind, so that it is the better however it mixes."""
    if later is None or earlier is None:
        return False
    if isinstance(earlier.first_change, StartAllInMode):  # Draws in a wrong mode are of no use.
        return True
    # Chains that keep out of a neck can have the higher ESS, but no length would make them pass.
    return earlier.cause == "funnel" and isinstance(later.first_change, MoreDraws)


def is_worse(later: Evidence, earlier: Evidence) -> bool:
    """Compare two runs that did not pass: by broken chains, then by divergences, then by ESS."""
    if len(later.faults) != len(earlier.faults):
        return len(later.faults) > len(earlier.faults)
    ess_ratio = None
    if later.ess and earlier.ess and not math.isnan(earlier.ess.value):
        ess_ratio = later.ess.value / earlier.ess.value
    divergence_ratio = _divergence_rate(later) / _divergence_rate(earlier)
    has_diverged = later.divergence_count + earlier.divergence_count > 0
    if has_diverged and divergence_ratio < 1 / MUCH:
        return False
    if has_diverged and divergence_ratio > MUCH:
        # Chains that hardly move meet few divergences, so far quicker mixing outweighs more.
        mixing_ratio = (ess_ratio or 0) * earlier.length / later.length
        return not mixing_ratio > MUCH * divergence_ratio
    return ess_ratio is not None and not ess_ratio > 1 / math.sqrt(MUCH)


def _divergence_rate(evidence: Evidence) -> float:
    """Count one divergence more, so that a run with none has a rate to compare with."""
    return (evidence.divergence_count + 1) / evidence.length
