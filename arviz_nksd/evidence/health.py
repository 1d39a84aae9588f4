"""What is plainly wrong with a chain, or rules the test out, before any test is run."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.constrained import as_in_the_trace
from arviz_nksd.adapters.models.interface import DISCRETE
from arviz_nksd.adapters.rounding import chance_of_repeats, grid_steps
from arviz_nksd.adapters.scored import SCORELESS, ScoredTrace
from arviz_nksd.adapters.traces.kinds import MANY_CHAINS, DrawKind, are_ample
from arviz_nksd.adapters.traces.run import read_run
from arviz_nksd.adapters.traces.subset import SOURCE_DRAW
from arviz_nksd.adapters.traces.trace import CUT_SHORT, Trace
from arviz_nksd.causes.cause import Cause, Finding, named
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments, Product, Range
from arviz_nksd.core.draws.sample import LARGEST_VALUE, Sample, Status
from arviz_nksd.core.draws.stalls import FROZEN_DRAWS, LEAST_EXCESS, could_freeze, find_stalls
from arviz_nksd.core.draws.strays import Stray, find_strays
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.evidence.weights import measure_weights
from arviz_nksd.runtime.arrays import Bools, Ints, as_floats
from arviz_nksd.runtime.errors import NKSDError, listing
from arviz_nksd.values import POOLED, Stall
from arviz_nksd.verdict.weights import too_uneven

MOST_REPEATS, CHANCE_MARGIN = 0.01, 2
"""The share of draws that may be copies, beyond this many times the share due to rounding. That is
an underestimate if parameters are correlated."""
FAR_LOWER = 20
"""A chain that lies apart in a count is blamed only if its log density is always lower by this.
Exact chains that move slowly can lie apart too, but hardly ever that far down."""
MOST_PLACES = 3
"""A stall reports the values of this many coordinates. More would lengthen every reason."""


class UsableChains(NamedTuple):
    """The chains that have no fault, after the first pass over them."""

    positions: Ints
    """Their positions among all chains."""
    rows: dict[str, int]
    """For each one's label, and for the pooled draws, the row that the core knows it by."""
    landmarked: LandmarkedSample


def screen_chains(
    scored: ScoredTrace,
    rng: np.random.Generator,
    landmarks: int | None = None,
    products: tuple[Product, ...] = (),
) -> tuple[dict[str, Finding], UsableChains | None]:
    """Make the first pass, and give the chains' faults and the chains that have none, if any."""
    landmarked = diagnostic_landmarks(scored.sample, landmarks, rng, products)
    faults, labels = chain_faults(scored, landmarked.moments), scored.chain_names
    positions = np.flatnonzero([label not in faults for label in labels])
    if not len(positions):
        return faults, None
    if faults:
        landmarked = diagnostic_landmarks(scored.sample.chains(positions), landmarks, rng, products)
    rows = {labels[position]: row for row, position in enumerate(positions)}
    return faults, UsableChains(positions, rows | {POOLED: -1}, landmarked)


def chain_faults(scored: ScoredTrace, moments: Moments) -> dict[str, Finding]:
    """Find the chains that are broken, or that cannot be tested."""
    scoreless = scored.owned_by([n for n, defect in scored.defects.items() if defect in SCORELESS])
    with np.errstate(all="ignore"):
        frozen = _frozen(moments, scoreless) & ~scored.owned_by(scored.left_out)
    faults, originals = {}, dict[bytes, str]()
    for chain, label in enumerate(scored.chain_names):
        original = originals.setdefault(moments.fingerprints[chain].tobytes(), label)
        if fault := _unusable(scored, moments, chain, label):
            faults[label] = fault
        elif frozen[chain].any():
            at = np.flatnonzero(frozen[chain])
            faults[label] = causes.chains.frozen(label, scored.names(at)).about(scored.owners(at))
        elif original != label:
            faults[label] = causes.chains.copied_chain(label, original)
    faults = _with_bounds_joined(faults, scored)
    if every := scored.unthinned and scored.unthinned.screened:
        faults |= chain_faults(every, measure_moments(every.sample))
    return faults


def _with_bounds_joined(faults: dict[str, Finding], scored: ScoredTrace) -> dict[str, Finding]:
    """Give all chains with draws on a bound one fault, since they have one cause and one cure."""
    bound = {label: f for label, f in faults.items() if f.cause is causes.chains.on_a_bound}
    facts = [fault.facts for fault in bound.values()]
    joined = causes.chains.on_a_bound(
        chain=listing(list(bound)),
        count=sum(f["count"] for f in facts),
        length=sum(f["length"] for f in facts),
        parameters=list(dict.fromkeys(name for f in facts for name in f["parameters"])),
        counts={label: fault.facts["count"] for label, fault in bound.items()},
        library=scored.library,
        sampler=read_run(scored.trace.sampled, scored.library).sampler if bound else None,
    )
    variables = (name for fault in bound.values() for name in fault.variables)
    return faults | dict.fromkeys(bound, joined.about(variables))


def _unusable(scored: ScoredTrace, moments: Moments, chain: int, label: str) -> Finding | None:
    status = moments.status_counts[chain]
    in_draws = moments.bad_draws.by_coordinate[chain] > 0
    in_scores = moments.bad_scores.by_coordinate[chain] > 0
    largest = np.maximum(moments.draw_range.magnitude[chain], moments.score_range.magnitude[chain])
    huge = (largest > LARGEST_VALUE) & ~in_draws & ~in_scores
    candidates: tuple[tuple[Cause[...], int, Bools], ...] = (
        (causes.chains.non_finite_draws, moments.bad_draws.counts[chain], in_draws),
        (causes.chains.outside_the_support, status[Status.OUTSIDE_SUPPORT], in_draws),
        (causes.chains.non_finite_scores, moments.bad_scores.counts[chain], in_scores),
        (causes.chains.overflow, huge.sum(), huge),
        (causes.chains.on_a_bound, status[Status.ON_BOUND], in_draws),
        (causes.chains.overflowing_gradient, status[Status.NO_GRADIENT], in_scores),
    )
    for cause, count, mask in candidates:
        if not count:
            continue
        at, length = np.flatnonzero(mask), moments.length
        names, variables = scored.names(at), scored.owners(at)
        if cause is causes.chains.non_finite_scores and (fixed := _non_finite(scored, chain)):
            cause, names, variables = causes.chains.non_finite_draws, fixed, fixed
        if scored.trace.kind is DrawKind.SHORT_CHAINS:
            broken = _with_unusable_draws(scored)
            label, length = listing(broken), len(broken) * scored.trace.apart.length
        return cause(label, int(count), length, names).about(variables)
    return None


def _non_finite(scored: ScoredTrace, chain: int) -> list[str]:
    """Name the variables with no score that are not finite in a chain. They spoil every score."""
    if (points := scored.points) is None:
        return []
    fixed = [name for name in scored.spans if name in scored.left_out]
    return [n for n in fixed if not np.isfinite(as_floats(points[chain, :, scored.spans[n]])).all()]


def _with_unusable_draws(scored: ScoredTrace) -> list[str]:
    """Name those chains, among the ones that are laid end to end."""
    sample, trace = scored.sample, scored.trace.apart
    usable = (abs(sample.draws) < LARGEST_VALUE) & (abs(sample.scores) < LARGEST_VALUE)
    usable = as_floats(usable.all(axis=2) & (sample.status == Status.OK)).reshape(-1, trace.length)
    return [trace.chain_names[chain] for chain in np.flatnonzero(~usable.all(axis=1))]


def _frozen(moments: Moments, scoreless: Bools) -> Bools:
    """Find the coordinates that move by no more than rounding, as (chain, dim).

    Correct draws have sd(draw) sd(score) >= 1 at any scale, so a small parameter is not mistaken
    for a frozen one. Short chains are frozen only if all of them are, at one value.
    """
    draws, scores = moments.draw_range, moments.score_range
    if moments.length < FROZEN_DRAWS:
        draws, scores = _over_all_chains(draws), _over_all_chains(scores)
    spread = draws.high - draws.low
    size = abs(draws.high)
    still = spread <= np.where(scoreless, 1e-12 * size, 1e-4 * np.maximum(size, 1))
    stays = np.diff(moments.fingerprints[~still.all(axis=1)]).ravel() == 0
    if len(stays) and not are_ample(len(still), moments.length):
        still &= ~could_freeze(stays, len(still), moments.length) | still.all(axis=0)
    return still & (spread * (scores.high - scores.low) < 1e-2) & (moments.size >= FROZEN_DRAWS)


def _over_all_chains(by_chain: Range) -> Range:
    return Range(
        low=np.broadcast_to(np.fmin.reduce(by_chain.low), by_chain.low.shape),
        high=np.broadcast_to(np.fmax.reduce(by_chain.high), by_chain.high.shape),
    )


def chain_stalls(scored: ScoredTrace, usable: UsableChains) -> dict[str, Stall]:
    """Find the chains that stand still for a stretch."""
    if scored.owned_by(scored.left_out).all():  # Discrete values may well rest.
        return {}
    sample, moments = usable.landmarked.sample, usable.landmarked.moments
    if scored.unthinned and scored.trace.has_chains and not scored.trace.kind.is_joined:
        scored = scored.unthinned.screened
        moments = measure_moments(sample := scored.sample.chains(usable.positions))
    if not scored.trace.kind.is_successive:
        return {}
    labels, draws, stalls = list(usable.rows), scored.trace.draw_numbers, {}
    crowd = 1 if are_ample(*sample.shape[:2]) else max(sample.shape[0] / MANY_CHAINS, 1)
    for chain, run in find_stalls(sample, moments).items():
        if run.excess < LEAST_EXCESS * crowd**0.5:  # Among more chains, one lingers for longer.
            continue
        names, shown = scored.names(run.coordinates), run.coordinates[:MOST_PLACES]
        places = [v.spoken(element, beside_value=True) for v, element in map(scored.locate, shown)]
        where = usable.positions[chain], run.start
        values = [as_in_the_trace(scored, position, *where) for position in shown.tolist()]
        stalled = causes.geometry.stalled(
            chain=labels[chain],
            first=int(draws[run.start]),
            last=int(draws[run.stop - 1]),
            count=run.stop - run.start,
            length=len(draws),
            parameters=names,
            whole=len(names) == len(scored.columns),
            place=dict(zip(places, run.values.tolist(), strict=False)),
            values={name: value for one in values for name, value in one.items()},
        )
        stalls[labels[chain]] = Stall(run.excess, stalled.about(scored.owners(run.coordinates)))
    return stalls


def stray_chains(scored: ScoredTrace, usable: UsableChains) -> dict[str, tuple[Finding, ...]]:
    """Compare chains that are many or short with each other, and give each row's findings.

    Weighted chains may each have their own proposal, so all their draws show only how they move.
    """
    trace, sample, weighting = scored.trace, usable.landmarked.sample, scored.trace.weighting
    if not len(scored.columns) or (are_ample(*sample.shape[:2]) and not trace.kind.is_joined):
        return {}
    found = find_strays(sample, trace.apart.length, weighting.sources if weighting else None)
    if weighting and scored.unthinned and weighting.counts.all():
        every = find_strays(scored.unthinned.sample.chains(usable.positions), trace.sampled.length)
        found |= {c: stray for c, stray in every.items() if stray.way not in ("location", "scale")}
    found = _discrete_strays(scored, usable) | {
        chain: stray._replace(coordinates=scored.columns[stray.coordinates])
        for chain, stray in found.items()
    }
    names = trace.sampled.chain_names if trace.kind.is_joined else list(usable.rows)
    strays = {names[chain]: found[chain] for chain in sorted(found, key=lambda c: found[c].way)}
    everything = replace(scored, selection=None)

    def finding(labels: list[str]) -> Finding:
        at = np.unique(np.concatenate([strays[label].coordinates for label in labels]))
        way, chain, parameters = strays[labels[0]].way, listing(labels), everything.names(at)
        if way == "frozen":
            return causes.chains.frozen(chain, parameters).about(everything.owners(at))
        return causes.chains.stray_chain(chain, way, parameters).about(everything.owners(at))

    alike = [list(labels) for _, labels in groupby(strays, lambda label: strays[label].way)]
    pooled = alike if trace.kind.is_joined else [[label] for label in strays]
    return {name: (finding([name]),) for name in strays} | {POOLED: tuple(map(finding, pooled))}


def _discrete_strays(scored: ScoredTrace, usable: UsableChains) -> dict[int, Stray]:
    """Find chains that lie apart in a count, at a far lower density. A count may well rest."""
    spans = [
        scored.spans[name]
        for name, why in scored.left_out.items()
        if why == DISCRETE and name in scored.spans
    ]
    if not spans or scored.points is None or scored.log_density is None or scored.trace.weighting:
        return {}
    columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    x = as_floats(scored.points[:, :, columns][usable.positions])
    varies = np.ptp(np.quantile(x, [0.25, 0.75], axis=(0, 1)), axis=0) > 1
    if not varies.any():  # An indicator has no usual distance that a chain could be beyond.
        return {}
    x, log_density = x[:, :, varies], as_floats(scored.log_density[usable.positions])
    # For a normal, the size of the score is the root of twice the drop in log density.
    sizes = np.broadcast_to(np.sqrt(2 * (log_density.max() - log_density))[:, :, None], x.shape)
    sample = Sample(x, sizes, np.zeros(x.shape[:2], np.int8))
    found = find_strays(sample, scored.trace.apart.length, ways=("location",))
    best = log_density.reshape(-1, scored.trace.apart.length).max(axis=1)
    unlikely = best < np.median(log_density) - FAR_LOWER
    return {c: Stray(way, columns[varies][at]) for c, (way, at) in found.items() if unlikely[c]}


def input_caveats(source: Trace | ScoredTrace) -> tuple[Finding, ...]:
    """List what the adapters noticed of the trace and the model."""
    trace, found = source.original if isinstance(source, ScoredTrace) else source, []
    if weighting := trace.weighting:
        counts = len(trace.chains) * trace.length, weighting.weights.size, weighting.effective_size
        found.append(causes.weights.weighted_draws(weighting.name, *counts, weighting.is_nested))
    if trace.kind is DrawKind.SHORT_CHAINS:
        found.append(causes.chains.short_chains(len(trace.apart.chains), trace.apart.length))
    if account := trace.data.attrs.get(CUT_SHORT):
        found.append(causes.chains.cut_short(str(account)))
    of_model = source.caveats if isinstance(source, ScoredTrace) else {}
    return (*found, *(named(cause)(names) for cause, names in of_model.items()))


def model_defects(scored: ScoredTrace) -> tuple[Finding, ...]:
    """Find the ways in which the model's density breaks the Stein identity."""
    variables: dict[str, list[str]] = {}
    for name, defect in scored.defects.items():
        variables.setdefault(defect, []).append(name)
    return tuple(named(defect)(names).about(names) for defect, names in variables.items())


def require_gradients(scored: ScoredTrace) -> None:
    """Refuse to measure a KSD where there are no scores."""
    if names := [name for name, defect in scored.defects.items() if defect == "no gradient"]:
        raise NKSDError(
            f"A KSD needs scores, and the model has no gradient for {listing(names)}. Give it one, "
            "or leave those out with var_names. summary, check and parameters work without."
        )


def why_untestable(scored: ScoredTrace, moments: Moments) -> tuple[Finding, ...]:
    """Find what keeps any p-value for these draws from being trusted; empty if nothing does."""
    if SOURCE_DRAW in {*scored.trace.data.coords, *scored.trace.stats.coords}:
        return (causes.chains.stein_thinned(),)
    if (weights := measure_weights(scored.trace)) and (uneven := too_uneven(weights)):
        return (uneven,)
    if scored.owned_by(scored.left_out).all():  # Discrete values repeat.
        return ()
    return _too_coarse(scored, moments) or _repeated(scored, moments)


def _too_coarse(scored: ScoredTrace, moments: Moments) -> tuple[Finding, ...]:
    """Find coordinates to which rounding adds enough variance for the test to see."""
    steps = grid_steps(moments.picked.draws) / moments.scale
    added = steps**2 / 12 * moments.score_variance()
    coarse = np.flatnonzero(added > (2 / moments.size) ** 0.5 / 2)  # Half a standard error.
    rounded = causes.chains.rounded_draws(scored.names(coarse)).about(scored.owners(coarse))
    return (rounded,) if len(coarse) else ()


def _repeated(scored: ScoredTrace, moments: Moments) -> tuple[Finding, ...]:
    """Find more copies of distant draws than rounding explains."""
    prints = moments.fingerprints
    starts = np.ones(prints.shape, dtype=bool)
    starts[:, 1:] = prints[:, 1:] != prints[:, :-1]
    runs = np.sort(prints[starts])
    share = np.count_nonzero(runs[1:] == runs[:-1]) / len(runs)
    chains = len(scored.trace.apart.chains) if scored.trace.apart.length > 1 else 0
    allowed = max(MOST_REPEATS, chains / len(runs))  # Chains may share their starting point.
    if share <= allowed:
        return ()
    draws = scored.sample.draws
    columns = (as_floats(draws[:, :, column])[starts] for column in range(draws.shape[2]))
    if share <= allowed + CHANCE_MARGIN * chance_of_repeats(columns, MOST_REPEATS / 10):
        return ()
    return (causes.chains.repeated_draws(share),)
