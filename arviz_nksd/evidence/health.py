"""What is plainly wrong with a chain, or rules the test out, before any test is run."""

from typing import NamedTuple

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.constrained import as_in_the_trace
from arviz_nksd.adapters.rounding import chance_of_repeats, grid_steps
from arviz_nksd.adapters.scored import SCORELESS, ScoredTrace
from arviz_nksd.adapters.traces.kinds import MANY_CHAINS, DrawKind, are_ample
from arviz_nksd.adapters.traces.run import read_run
from arviz_nksd.adapters.traces.subset import SOURCE_DRAW
from arviz_nksd.adapters.traces.trace import CUT_SHORT, Trace
from arviz_nksd.causes.cause import Cause, Finding, named
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments, Product, Range
from arviz_nksd.core.draws.sample import LARGEST_VALUE, Status
from arviz_nksd.core.draws.stalls import FROZEN_DRAWS, LEAST_EXCESS, could_freeze, find_stalls
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.evidence.weights import measure_weights
from arviz_nksd.runtime.arrays import Bools, Ints, as_floats
from arviz_nksd.runtime.errors import NKSDError, listing
from arviz_nksd.values import POOLED, Stall
from arviz_nksd.verdict.weights import too_uneven

MOST_REPEATS = 0.01
"""The share of draws that may be copies, beyond those that rounding explains."""
CHANCE_MARGIN = 2
"""Rounding may explain this many times the estimated share of copies, since that is an
underestimate if parameters are correlated."""
MOST_PLACES = 3
"""A stall reports the values of this many coordinates. More would lengthen every reason."""
STILL_RANGE = 1e-4
"""A coordinate may be frozen if its range is below this share of its size, or of 1 if more."""
STILL_RANGE_WITHOUT_SCORE = 1e-12
"""The share of its size for a coordinate that has no score to confirm it."""
FROZEN_PRODUCT = 1e-2
"""A frozen coordinate's range times that of its score is below this. Correct draws give over 1."""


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
    faults = chain_faults(scored, landmarked.moments)
    labels = scored.chain_names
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
    faults = {}
    originals: dict[bytes, str] = {}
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
    if scored.unthinned:  # The draws that were not chosen by weight may be broken too.
        every = scored.unthinned.screened
        faults |= chain_faults(every, measure_moments(every.sample))
    return faults


def _with_bounds_joined(faults: dict[str, Finding], scored: ScoredTrace) -> dict[str, Finding]:
    """Give all chains with draws on a bound one fault, since they have one cause and one cure."""
    bound = {label: f for label, f in faults.items() if f.cause is causes.chains.on_a_bound}
    if not bound:
        return faults
    counts = {label: fault.facts["count"] for label, fault in bound.items()}
    parameters = [name for fault in bound.values() for name in fault.parameters]
    joined = causes.chains.on_a_bound(
        chain=listing(list(bound)),
        count=sum(counts.values()),
        length=sum(fault.facts["length"] for fault in bound.values()),
        parameters=list(dict.fromkeys(parameters)),
        counts=counts,
        library=scored.library,
        sampler=read_run(scored.trace.sampled, scored.library).sampler,
    )
    variables = (name for fault in bound.values() for name in fault.variables)
    return faults | dict.fromkeys(bound, joined.about(variables))


def _unusable(scored: ScoredTrace, moments: Moments, chain: int, label: str) -> Finding | None:
    """Give the first reason why some draws or scores of a chain cannot be computed with."""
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
        at = np.flatnonzero(mask)
        names = scored.names(at)
        variables = scored.owners(at)
        length = moments.length
        if cause is causes.chains.non_finite_scores:
            unscored = _non_finite(scored, chain)
            if unscored:
                cause = causes.chains.non_finite_draws
                names = unscored
                variables = unscored
        if scored.trace.kind is DrawKind.SHORT_CHAINS:
            broken = _with_unusable_draws(scored)
            label = listing(broken)
            length = len(broken) * scored.trace.apart.length
        return cause(label, int(count), length, names).about(variables)
    return None


def _non_finite(scored: ScoredTrace, chain: int) -> list[str]:
    """Name the variables with no score that are not finite in a chain. They spoil every score."""
    points = scored.points
    if points is None:
        return []
    fixed = [name for name in scored.spans if name in scored.left_out]
    return [n for n in fixed if not np.isfinite(as_floats(points[chain, :, scored.spans[n]])).all()]


def _with_unusable_draws(scored: ScoredTrace) -> list[str]:
    """Name the chains that have unusable draws, among short ones that are laid end to end."""
    sample = scored.sample
    trace = scored.trace.apart
    in_range = (abs(sample.draws) < LARGEST_VALUE) & (abs(sample.scores) < LARGEST_VALUE)
    usable = in_range.all(axis=2) & (sample.status == Status.OK)
    by_chain = as_floats(usable).reshape(-1, trace.length)
    return [trace.chain_names[chain] for chain in np.flatnonzero(~by_chain.all(axis=1))]


def _frozen(moments: Moments, scoreless: Bools) -> Bools:
    """Find the coordinates that move by no more than rounding, as (chain, dim).

    Correct draws have sd(draw) sd(score) >= 1 at any scale, so a small parameter is not mistaken
    for a frozen one. Short chains are frozen only if all of them are, at one value.
    """
    draws = moments.draw_range
    scores = moments.score_range
    if moments.length < FROZEN_DRAWS:
        draws = _over_all_chains(draws)
        scores = _over_all_chains(scores)
    spread = draws.high - draws.low
    size = abs(draws.high)
    widest = np.where(
        scoreless, STILL_RANGE_WITHOUT_SCORE * size, STILL_RANGE * np.maximum(size, 1)
    )
    still = spread <= widest
    chains = len(still)
    # The rejections of the chains that move show whether one could stand still by chance.
    rejections = np.diff(moments.fingerprints[~still.all(axis=1)]).ravel() == 0
    if len(rejections) and not are_ample(chains, moments.length):
        beyond_chance = ~could_freeze(rejections, chains, moments.length)
        still &= beyond_chance | still.all(axis=0)
    too_narrow = spread * (scores.high - scores.low) < FROZEN_PRODUCT
    return still & too_narrow & (moments.size >= FROZEN_DRAWS)


def _over_all_chains(by_chain: Range) -> Range:
    return Range(
        low=np.broadcast_to(np.fmin.reduce(by_chain.low), by_chain.low.shape),
        high=np.broadcast_to(np.fmax.reduce(by_chain.high), by_chain.high.shape),
    )


def chain_stalls(scored: ScoredTrace, usable: UsableChains) -> dict[str, Stall]:
    """Find the chains that stand still for a stretch."""
    if scored.owned_by(scored.left_out).all():  # Discrete values may well rest.
        return {}
    sample = usable.landmarked.sample
    moments = usable.landmarked.moments
    if scored.unthinned and scored.trace.has_chains and not scored.trace.kind.is_joined:
        scored = scored.unthinned.screened
        sample = scored.sample.chains(usable.positions)
        moments = measure_moments(sample)
    if not scored.trace.kind.is_successive:
        return {}
    least_excess: float = LEAST_EXCESS
    if not are_ample(*sample.shape[:2]):  # Among more chains, one lingers for longer.
        least_excess *= max(sample.shape[0] / MANY_CHAINS, 1) ** 0.5
    labels = list(usable.rows)
    draws = scored.trace.draw_numbers
    stalls = {}
    for chain, run in find_stalls(sample, moments).items():
        if run.excess < least_excess:
            continue
        names = scored.names(run.coordinates)
        shown = run.coordinates[:MOST_PLACES]
        places = [v.spoken(element, beside_value=True) for v, element in map(scored.locate, shown)]
        values: dict[str, float] = {}
        for position in shown.tolist():
            values |= as_in_the_trace(scored, position, usable.positions[chain], run.start)
        stalled = causes.geometry.stalled(
            chain=labels[chain],
            first=int(draws[run.start]),
            last=int(draws[run.stop - 1]),
            count=run.stop - run.start,
            length=len(draws),
            parameters=names,
            whole=len(names) == len(scored.columns),
            place=dict(zip(places, run.values.tolist(), strict=False)),
            values=values,
        )
        stalls[labels[chain]] = Stall(run.excess, stalled.about(scored.owners(run.coordinates)))
    return stalls


def input_caveats(source: Trace | ScoredTrace) -> tuple[Finding, ...]:
    """List what the adapters noticed of the trace and the model."""
    trace = source.original if isinstance(source, ScoredTrace) else source
    caveats = []
    if weighting := trace.weighting:
        weighted = causes.weights.weighted_draws(
            name=weighting.name,
            used=len(trace.chains) * trace.length,
            total=weighting.weights.size,
            effective_draws=weighting.effective_size,
            nested=weighting.is_nested,
        )
        caveats.append(weighted)
    if trace.kind is DrawKind.SHORT_CHAINS:
        caveats.append(causes.chains.short_chains(len(trace.apart.chains), trace.apart.length))
    if account := trace.data.attrs.get(CUT_SHORT):
        caveats.append(causes.chains.cut_short(str(account)))
    if isinstance(source, ScoredTrace):
        caveats += [named(cause)(names) for cause, names in source.caveats.items()]
    return tuple(caveats)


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
    weights = measure_weights(scored.trace)
    uneven = too_uneven(weights) if weights else None
    if uneven:
        return (uneven,)
    if scored.owned_by(scored.left_out).all():  # Discrete values repeat.
        return ()
    return _too_coarse(scored, moments) or _repeated(scored, moments)


def _too_coarse(scored: ScoredTrace, moments: Moments) -> tuple[Finding, ...]:
    """Find coordinates to which rounding adds enough variance for the test to see."""
    steps = grid_steps(moments.picked.draws) / moments.scale
    added = steps**2 / 12 * moments.score_variance()
    standard_error = (2 / moments.size) ** 0.5  # That of a variance, as a share of it.
    coarse = np.flatnonzero(added > standard_error / 2)
    if not len(coarse):
        return ()
    return (causes.chains.rounded_draws(scored.names(coarse)).about(scored.owners(coarse)),)


def _repeated(scored: ScoredTrace, moments: Moments) -> tuple[Finding, ...]:
    """Find more copies of distant draws than rounding explains."""
    fingerprints = moments.fingerprints
    # A run of equal draws, as after rejections, counts once.
    starts = np.ones(fingerprints.shape, dtype=bool)
    starts[:, 1:] = fingerprints[:, 1:] != fingerprints[:, :-1]
    runs = np.sort(fingerprints[starts])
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
