"""The rules for modes and unvisited tails, and the notes on what the moves could not do."""

import math

from arviz_nksd import causes, values
from arviz_nksd.causes.cause import Cause, Finding
from arviz_nksd.causes.regions import ModeFacts, NearDivergences, TailFacts
from arviz_nksd.values import POOLED, Evidence, ModeMass, Regions, TailMass

LARGEST_SHARE_ERROR = 0.15
"""A larger error in a mode's share keeps a row from passing, even if chance could explain it."""
WIDEST_USEFUL_INTERVAL = 0.3
"""A wider interval says too little of a mode's mass."""
NEAR_RANK = 0.6
"""The mean rank of the divergent draws, towards a tail, at which they count as near it."""
OF_THE_HUNT = (causes.regions.no_hunt, causes.regions.smaller_hunt, causes.regions.shorter_hunt)
"""These gaps belong to no row, since `summary` does not hunt."""


def wrong_mode(regions: Regions, row: str) -> Finding:
    """Name a mode that all chains missed; else a full one with no mass; else the worst."""
    missed = _missed(regions, only_tested=True)
    if row == POOLED and missed:
        return _of_mode(causes.regions.missed_mode, regions, missed, row)
    fullest = max(regions.modes, key=lambda mode: mode.shares[row])
    has_all_draws = fullest.shares[row] > 1 - values.SHARE_TOLERANCE
    if has_all_draws and fullest.mass.high < values.LEAST_MASS:
        return _of_mode(causes.regions.minor_mode, regions, fullest, row)
    worst = max(regions.modes, key=lambda mode: mode.shares[row] - mode.mass.estimate)
    return _of_mode(causes.regions.wrong_mode_weights, regions, worst, row)


def _missed(regions: Regions, only_tested: bool) -> ModeMass | None:
    """Give the heaviest mode that matters and has no draws."""
    missed = [m for m in regions.modes if m.expected is None and m.mass.low >= values.LEAST_MASS]
    if only_tested:
        missed = [mode for mode in missed if mode.tested]
    return max(missed, key=lambda mode: mode.mass.estimate, default=None)


def mode_doubts(regions: Regions | Finding | None, row: str) -> list[Finding]:
    """Doubt a row that is in a mode of unknown mass, or far too often in one."""
    if not isinstance(regions, Regions):
        return []
    visited = [
        (mode, mode.expected) for mode in regions.modes if mode.expected and mode.shares[row]
    ]
    for mode, expected in visited:
        if expected.high - expected.low > WIDEST_USEFUL_INTERVAL and not mode.switches:
            return [_of_mode(causes.regions.modes_not_weighed, regions, mode, row)]
    for mode, expected in visited:
        if mode.shares[row] - expected.high > LARGEST_SHARE_ERROR:
            return [_of_mode(causes.regions.too_few_switches, regions, mode, row)]
    return []


def symmetry(regions: Regions | Finding | None, row: str) -> list[Finding]:
    """Name the mirror images that the pooled draws are not asked to weigh."""
    if row != POOLED or not isinstance(regions, Regions):
        return []
    for mode in regions.modes:
        matters = mode.shares[row] > 0 or mode.mass.estimate >= values.LEAST_MASS
        if len(mode.places) > 1 and matters:
            return [causes.regions.symmetry(list(mode.places))]
    return []


def _of_mode(cause: Cause[...], regions: Regions, mode: ModeMass, row: str) -> Finding:
    facts = ModeFacts(
        mode=next(number for number, other in enumerate(regions.modes) if other is mode),
        where=mode.places[0],
        share=mode.shares[row],
        mass=mode.mass.estimate,
        mass_se=mode.mass.standard_error,
        mass_at_most=mode.mass.high,
        switches=mode.switches,
        tested=mode.tested,
        found_by=list(mode.found_by),
    )
    return cause(**facts).about(mode.variables)


def unvisited_tail(regions: Regions) -> Finding:
    """Name the worst tail, and the heaviest of the others if that matters too."""
    worst, *others = regions.tails
    second = max(others, key=lambda tail: tail.mass.estimate, default=None)
    if second is None or second.mass.estimate < values.LEAST_MASS:
        return causes.geometry.unvisited_tail(**_tail_facts(worst)).about(worst.variables)
    both = causes.geometry.unvisited_tail(_tail_facts(second), **_tail_facts(worst))
    return both.about([*worst.variables, *second.variables])


def _tail_facts(tail: TailMass) -> TailFacts:
    return TailFacts(
        parameter=tail.parameter,
        side=tail.side,
        value=tail.value,
        elements=tail.elements,
        mass=tail.mass.estimate,
        mass_se=tail.mass.standard_error,
    )


def near_divergences(evidence: Evidence) -> NearDivergences | None:
    """Say whether unvisited mass was found near the divergences; None if there was no test."""
    if evidence.regions is None:
        return None
    regions = _regions_or_empty(evidence)
    unvisited = sum(tail.mass.estimate for tail in regions.tails)
    tails = list(regions.tails) if unvisited >= values.LEAST_MASS else []
    near = [tail for tail in tails if tail.divergence_rank >= NEAR_RANK]
    gaps = [gap for gap in regions.gaps if gap.cause is causes.regions.not_searched]
    return {
        "tail": _tail_facts((near or tails)[0]) if tails else None,
        "near": bool(near),
        "looked": isinstance(evidence.regions, Regions),
        "selected": bool(evidence.variables.unselected),
        "partial": [gap.facts["why"] for gap in gaps if gap.facts["what"] != "dependence"],
        "necks": len(regions.record.tails),
    }


def _regions_or_empty(evidence: Evidence) -> Regions:
    return evidence.regions if isinstance(evidence.regions, Regions) else Regions()


def row_notes(evidence: Evidence, row: str) -> list[Finding]:
    """Note what the moves left out of a row."""
    regions = _regions_or_empty(evidence)
    notes = []
    if row == POOLED:
        notes += unseen_mass(evidence)
        notes += [gap for gap in regions.gaps if gap.cause not in OF_THE_HUNT]
    if regions.left_out and row in (*regions.left_out, POOLED):
        notes.append(causes.regions.not_moved(list(regions.left_out)))
    return notes


def unseen_mass(evidence: Evidence) -> list[Finding]:
    """Note a missed mode that fails nothing, and exceptions that may hide one."""
    regions = _regions_or_empty(evidence)
    notes = []
    missed = _missed(regions, only_tested=False)
    if missed and not _fails_for_a_missed_mode(evidence, regions):
        note = _of_mode(causes.regions.missed_mode, regions, missed, POOLED)
        notes.append(note.judged("pass"))
    if evidence.raised.points:
        notes.append(causes.regions.density_raised(*evidence.raised))
    return notes


def _fails_for_a_missed_mode(evidence: Evidence, regions: Regions) -> bool:
    fired = evidence.stein.rows[POOLED].fired if evidence.stein else {}
    return values.MODE_WEIGHTS in fired and _missed(regions, only_tested=True) is not None


def general_notes(regions: Regions | Finding | None) -> list[Finding]:
    """Note that there were no moves at all, or not the hunt that was asked for."""
    if isinstance(regions, Regions):
        return [gap for gap in regions.gaps if gap.cause in OF_THE_HUNT]
    return [] if regions is None else [regions]


def mass_doubts(evidence: Evidence) -> list[Finding]:
    """Doubt the masses, which are measured from the draws, unless those fit where they are."""
    test = evidence.stein
    assert test is not None
    if any(row.mismatch for row in test.rows.values()):
        return [causes.regions.masses_of_wrong_draws()]
    pooled = test.rows[POOLED]
    if math.isnan(pooled.p_value) and not pooled.fired:
        return [causes.regions.masses_of_untested_draws()]
    return []
