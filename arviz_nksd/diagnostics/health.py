"""What is plainly wrong with a chain, or rules the test out, before any test is run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import Scored
from arviz_nksd.core.errors import NKSDError
from arviz_nksd.core.frame import Surveyed
from arviz_nksd.core.landmarks import diagnostic_pass
from arviz_nksd.core.sample import Status
from arviz_nksd.core.survey import BAD_S, BAD_X, Survey
from arviz_nksd.core.types import Bools, Ints
from arviz_nksd.diagnostics.reasons import Finding, Verdict, listing, say, sentences

SOURCE_CHAIN, SOURCE_DRAW = "source_chain", "source_draw"
"""Coordinates that `thin` adds."""
FROZEN_DRAWS = 50
"""A correct sampler can stand still for fewer draws than this."""
LARGEST_VALUE = 1e60


class Screened(NamedTuple):
    """The chains that can be tested, and what was found in the others."""

    surveyed: Surveyed | None
    sound: Ints
    findings: dict[int, Finding]

    def require_sound(self) -> Surveyed:
        """Give the sound chains, or refuse if there are none."""
        if self.surveyed is None:
            raise NKSDError(f"No chain can be used. {self.describe()}.")
        return self.surveyed

    def describe(self) -> str:
        """Give each distinct finding once."""
        return sentences(list(dict.fromkeys(f.reason for f in self.findings.values()))[:4])


def screen(scored: Scored, rng: np.random.Generator, landmarks: int | None = None) -> Screened:
    """Survey the sample, and again without its broken chains if it has any."""
    surveyed = diagnostic_pass(scored.sample, landmarks, rng)
    findings = chain_findings(scored, surveyed.survey)
    sound = np.setdiff1d(np.arange(scored.sample.shape[0]), list(findings))
    if not len(sound):
        return Screened(None, sound, findings)
    if findings:
        surveyed = diagnostic_pass(scored.sample.chains(sound), landmarks, rng)
    return Screened(surveyed, sound, findings)


def chain_findings(scored: Scored, survey: Survey) -> dict[int, Finding]:
    """Find the chains that are broken, or that cannot be tested."""

    def names(mask: Bools) -> str:
        labels = [scored.label(int(i)) for i in np.flatnonzero(mask)]
        return f" ({listing(labels)})" if labels else ""

    with np.errstate(all="ignore"):
        frozen = _frozen(survey)
    findings, originals = {}, dict[bytes, str]()
    for chain, label in enumerate(scored.chain_names):
        finding = _unusable(survey, chain, label, names)
        if finding is None and frozen[chain].any():
            finding = Finding("fail", say("frozen", chain=label, names=names(frozen[chain])))
        original = originals.setdefault(survey.fingerprints[chain].tobytes(), label)
        if finding is None and original != label:
            finding = Finding("inconclusive", say("copied chain", chain=label, original=original))
        if finding is not None:
            findings[chain] = finding
    return findings


def _unusable(
    survey: Survey, chain: int, label: str, names: Callable[[Bools], str]
) -> Finding | None:
    status, (bad_draws, bad_scores) = survey.status_counts[chain], survey.bad_counts[chain]
    in_draws, in_scores = survey.sums[chain, [BAD_X, BAD_S]] > 0
    huge = (abs(survey.peaks[chain]) > LARGEST_VALUE).any(axis=0) & ~in_draws & ~in_scores
    candidates: tuple[tuple[Verdict, str, int, Bools], ...] = (
        ("fail", "non-finite draws", bad_draws, in_draws),
        ("fail", "outside the support", status[Status.OUTSIDE_SUPPORT], in_draws),
        ("fail", "non-finite scores", bad_scores, in_scores),
        ("fail", "overflow", huge.any(), huge),
        ("inconclusive", "on a bound", status[Status.ON_BOUND], in_draws),
        ("inconclusive", "non-finite scores", status[Status.NO_GRADIENT], in_scores),
    )
    for verdict, topic, count, mask in candidates:
        if count:
            facts = {"count": count, "length": survey.length, "chain": label}
            return Finding(verdict, say(topic, names=names(mask), **facts))
    return None


def _frozen(survey: Survey) -> Bools:
    """(chain, dim): coordinates that move by no more than rounding.

    Correct draws have sd(draw) sd(score) >= 1 at any scale, so a small parameter is not mistaken
    for a frozen one. Short chains are frozen only if all of them are, at one value.
    """
    peaks = survey.peaks
    if survey.length < FROZEN_DRAWS:
        peaks = np.broadcast_to(np.fmax.reduce(peaks, axis=0), peaks.shape)
    draws, scores = peaks[:, 0] + peaks[:, 1], peaks[:, 2] + peaks[:, 3]
    still = draws <= 1e-4 * np.maximum(abs(peaks[:, 0]), 1)
    return still & (draws * scores < 1e-2) & (survey.size >= FROZEN_DRAWS)


def model_defects(scored: Scored) -> str:
    """Say how the model's density breaks the Stein identity; empty if it does not."""
    return sentences(
        say(defect, names=listing([name for name, own in scored.defects.items() if own == defect]))
        for defect in dict.fromkeys(scored.defects.values())
    )


def obstacle(scored: Scored, survey: Survey) -> str:
    """Say why no p-value for these draws could be trusted; empty if nothing is in the way."""
    if scored.defects:
        return model_defects(scored)
    if SOURCE_DRAW in {*scored.trace.data.coords, *scored.trace.stats.coords}:
        return say("Stein-thinned")
    prints = survey.fingerprints
    starts = np.ones(prints.shape, dtype=bool)
    starts[:, 1:] = prints[:, 1:] != prints[:, :-1]
    runs = np.sort(prints[starts])
    repeats = np.count_nonzero(runs[1:] == runs[:-1])
    # A single rounded coordinate repeats by chance, and chains may share their starting point.
    allowed = max((0.01 if len(survey.mean) > 1 else 0.1) * len(runs), len(prints))
    return say("repeated draws", share=repeats / len(runs)) if repeats > allowed else ""
