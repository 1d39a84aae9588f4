"""What is plainly wrong with a chain, or rules the test out, before any test is run."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import SCORELESS, ScoredTrace
from arviz_nksd.core.draws.moments import Moments, Product, Range
from arviz_nksd.core.draws.sample import Status
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.diagnostics.screening import join_bounds, weighted_draws
from arviz_nksd.reporting.findings import Finding, Verdict
from arviz_nksd.reporting.phrases import listing
from arviz_nksd.reporting.wording import some_chains
from arviz_nksd.runtime.arrays import Bools, Ints
from arviz_nksd.runtime.errors import NKSDError

SOURCE_CHAIN, SOURCE_DRAW = "source_chain", "source_draw"
"""Coordinates that `thin` adds."""
FROZEN_DRAWS = 50
"""A correct sampler can stand still for fewer draws than this."""
LARGEST_VALUE = 1e60
"""The fourth powers that the test needs of anything larger come close to overflowing."""


class SoundChains(NamedTuple):
    """The chains that can be tested, and what was found in the others."""

    landmarked: LandmarkedSample | None
    """None if every chain is broken."""
    positions: Ints
    broken: dict[int, Finding]

    def require(self) -> LandmarkedSample:
        """Give the sound chains, or refuse if there are none."""
        if self.landmarked is None:
            raise NKSDError(f"No chain can be used. {some_chains(self.broken.values())}.")
        return self.landmarked


def sound_chains(
    scored: ScoredTrace,
    rng: np.random.Generator,
    landmarks: int | None = None,
    products: tuple[Product, ...] = (),
) -> SoundChains:
    """Make the first pass over the sample, and again without its broken chains if it has any."""
    landmarked = diagnostic_landmarks(scored.sample, landmarks, rng, products)
    broken = broken_chains(scored, landmarked.moments)
    sound = np.setdiff1d(np.arange(scored.sample.shape[0]), list(broken))
    if not len(sound):
        return SoundChains(None, sound, broken)
    if broken:
        landmarked = diagnostic_landmarks(scored.sample.chains(sound), landmarks, rng, products)
    return SoundChains(landmarked, sound, broken)


def broken_chains(scored: ScoredTrace, moments: Moments) -> dict[int, Finding]:
    """Find the chains that are broken, or that cannot be tested."""
    scoreless = scored.owned_by([n for n, defect in scored.defects.items() if defect in SCORELESS])
    with np.errstate(all="ignore"):
        frozen = _frozen(moments, scoreless) & ~scored.owned_by(scored.left_out)
    findings, originals = {}, dict[bytes, str]()
    for chain, label in enumerate(scored.chain_names):
        finding = _unusable(scored, moments, chain, label)
        if finding is None and frozen[chain].any():
            names = scored.names(np.flatnonzero(frozen[chain]))
            finding = Finding("fail", "frozen", {"chain": label, "parameters": names})
        original = originals.setdefault(moments.fingerprints[chain].tobytes(), label)
        if finding is None and original != label:
            facts = {"chain": label, "original": original}
            finding = Finding("inconclusive", "copied chain", facts)
        if finding is not None:
            findings[chain] = finding
    return join_bounds(findings)


def _unusable(scored: ScoredTrace, moments: Moments, chain: int, label: str) -> Finding | None:
    status = moments.status_counts[chain]
    in_draws = moments.bad_draws.by_coordinate[chain] > 0
    in_scores = moments.bad_scores.by_coordinate[chain] > 0
    largest = np.maximum(moments.draw_range.magnitude[chain], moments.score_range.magnitude[chain])
    huge = (largest > LARGEST_VALUE) & ~in_draws & ~in_scores
    candidates: tuple[tuple[Verdict, str, int, Bools], ...] = (
        ("fail", "non-finite draws", moments.bad_draws.counts[chain], in_draws),
        ("fail", "outside the support", status[Status.OUTSIDE_SUPPORT], in_draws),
        ("fail", "non-finite scores", moments.bad_scores.counts[chain], in_scores),
        ("fail", "overflow", huge.sum(), huge),
        ("inconclusive", "on a bound", status[Status.ON_BOUND], in_draws),
        ("inconclusive", "non-finite scores", status[Status.NO_GRADIENT], in_scores),
    )
    for verdict, cause, count, mask in candidates:
        if count:
            facts = {"chain": label, "count": int(count), "length": moments.length}
            names = scored.names(np.flatnonzero(mask))
            return Finding(verdict, cause, {**facts, "parameters": names})
    return None


def _frozen(moments: Moments, scoreless: Bools) -> Bools:
    """(chain, dim): coordinates that move by no more than rounding.

    Correct draws have sd(draw) sd(score) >= 1 at any scale, so a small parameter is not mistaken
    for a frozen one. Short chains are frozen only if all of them are, at one value.
    """
    draws, scores = moments.draw_range, moments.score_range
    if moments.length < FROZEN_DRAWS:
        draws, scores = _over_all_chains(draws), _over_all_chains(scores)
    spread = draws.high - draws.low
    still = spread <= np.where(
        scoreless, 1e-12 * abs(draws.high), 1e-4 * np.maximum(abs(draws.high), 1)
    )
    return still & (spread * (scores.high - scores.low) < 1e-2) & (moments.size >= FROZEN_DRAWS)


def _over_all_chains(own: Range) -> Range:
    return Range(
        low=np.broadcast_to(np.fmin.reduce(own.low), own.low.shape),
        high=np.broadcast_to(np.fmax.reduce(own.high), own.high.shape),
    )


def model_defects(scored: ScoredTrace) -> tuple[Finding, ...]:
    """Find the ways in which the model's density breaks the Stein identity."""
    variables: dict[str, list[str]] = {}
    for name, defect in scored.defects.items():
        variables.setdefault(defect, []).append(name)
    return tuple(
        Finding("inconclusive", defect, {"variables": names}) for defect, names in variables.items()
    )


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
        return (Finding("inconclusive", "Stein-thinned"),)
    if weighted := weighted_draws(scored):
        return weighted
    if scored.owned_by(scored.left_out).all():  # Discrete values repeat.
        return ()
    prints = moments.fingerprints
    starts = np.ones(prints.shape, dtype=bool)
    starts[:, 1:] = prints[:, 1:] != prints[:, :-1]
    runs = np.sort(prints[starts])
    repeats = np.count_nonzero(runs[1:] == runs[:-1])
    # A single rounded coordinate repeats by chance, and chains may share their starting point.
    allowed = max((0.01 if len(moments.mean) > 1 else 0.1) * len(runs), len(prints))
    if repeats > allowed:
        return (Finding("inconclusive", "repeated draws", {"share": repeats / len(runs)}),)
    return ()
