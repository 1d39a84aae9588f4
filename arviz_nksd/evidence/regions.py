"""The modes and unvisited tails of the selected coordinates, read from the record of the moves."""

import numpy as np
from scipy.stats import rankdata

from arviz_nksd import causes
from arviz_nksd.adapters.models.interface import DISCRETE
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import LARGEST_VALUE, is_moving, load_every
from arviz_nksd.core.record import EVERYTHING, LEAST_MASS, NONE, Interval, MoveRecord, joint_mass
from arviz_nksd.core.statistics.interface import Statistic
from arviz_nksd.core.statistics.mode_weights import ModeFamily, ModeWeights, weigh_families
from arviz_nksd.core.statistics.unvisited_tail import TailStatistic, Unvisited, together, unvisited
from arviz_nksd.evidence.health import UsableChains
from arviz_nksd.runtime.arrays import Bools, Ints, as_floats
from arviz_nksd.values import ModeMass, Regions, TailMass

MOST_OF = 0.8
"""The share of a variable's unvisited mass from which one element is named for it."""
SMALLEST_TAIL = LEAST_MASS / 2
"""Every sample leaves a little mass beyond its last draw, which is not worth a word."""


def find_regions(
    scored: ScoredTrace, usable: UsableChains, record: MoveRecord, search: int
) -> tuple[Regions, list[Statistic]]:
    """Weigh the regions, and give the statistics of those that have anything to test.

    Any other statistic would only take up some of the level.
    """
    left_out = _left_out(scored, record)
    families = []
    labels = None
    if record.labels is not None:
        labels = np.where(left_out[:, None], NONE, record.labels)[usable.positions]
        if _modes_differ_under_test(scored, record):
            families = weigh_families(record.modes, labels)
    tails = _unvisited(scored, usable, record, labels, families)
    listed = [tail for tail in tails if tail.mass.estimate >= SMALLEST_TAIL]
    modes = []
    for family in families:
        mode = _mode(scored, usable, record, family, families, search)
        of_mode = [tail for tail in listed if tail.tails[0].mode in family.members]
        modes.append(mode._replace(mass=_without_tails(family.mass, of_mode)))

    tested = [family for family, mode in zip(families, modes, strict=True) if mode.tested]
    weights = ModeWeights(tested)
    statistics: list[Statistic] = []
    if weights.visited or weights.missed:
        statistics.append(weights)
    if tails and tails[0].neg_log_p:
        statistics.append(TailStatistic(tails, len(usable.positions)))

    regions = Regions(
        modes=tuple(modes),
        tails=tuple(_tail(scored, usable, tail) for tail in listed),
        visited_mass=_without_tails(EVERYTHING, [] if modes else listed),
        gaps=_gaps(scored, record, search),
        left_out=tuple(scored.chain_names[chain] for chain in usable.positions if left_out[chain]),
        record=record,
    )
    return regions, statistics


def _modes_differ_under_test(scored: ScoredTrace, record: MoveRecord) -> bool:
    """Tell whether any coordinate that scores or steps test tells the modes apart."""
    under_test = set(scored.columns.tolist())
    for name, span in scored.spans.items():
        if name in scored.left_out:
            under_test.update(range(span.start, span.stop))
    return any(column in under_test for mode in record.modes for column in mode.columns)


def _unvisited(
    scored: ScoredTrace,
    usable: UsableChains,
    record: MoveRecord,
    labels: Ints | None,
    families: list[ModeFamily],
) -> list[Unvisited]:
    """Weigh the tails of the selected coordinates, the worst first.

    Those of a variable's elements count as one, unless one of them has most of their mass.
    """
    moments = usable.landmarked.moments
    visited_modes = sum(not mode.hunted for mode in record.modes)
    alike: dict[tuple[str, int, int], list[Unvisited]] = {}
    for tail in record.tails:
        if tail.column not in scored.columns:
            continue
        position = int(np.searchsorted(scored.columns, tail.column))
        of_mode = EVERYTHING
        edge = (tail.side * np.array(moments.draw_range)[:, :, position]).max()
        if labels is not None and visited_modes > 1:
            values = as_floats(scored.whole.draws[:, :, tail.column])[usable.positions]
            if not (labels == tail.mode).any():
                continue
            edge = (tail.side * values[labels == tail.mode]).max()
            of_mode = joint_mass(record.modes, [tail.mode])
        for family in families:
            if tail.mode not in family.members:
                continue
            # Mirror images that have no draws have the same tail.
            visited = sum(not record.modes[number].hunted for number in family.members)
            of_mode = family.mass.times(Interval.around(1 / visited, 0))
        key = scored.locate_column(tail.column)[0].name, tail.side, tail.mode
        beyond = unvisited(tail, float(tail.side * edge), of_mode, moments, position)
        alike.setdefault(key, []).append(beyond)
    tails = []
    for parts in alike.values():
        masses = [part.mass.estimate for part in parts]
        is_shared = len(parts) > 2 and max(masses) < MOST_OF * sum(masses)
        if is_shared:
            tails.append(together(parts))
        else:
            tails += parts
    return sorted(tails, key=lambda tail: (-tail.neg_log_p, -tail.mass.estimate))


def _without_tails(mode: Interval, tails: list[Unvisited]) -> Interval:
    """Take the mass of a mode's unvisited tails out of its own."""
    if not tails:
        return mode
    shares = np.array([tail.mass.estimate for tail in tails]) / mode.estimate
    errors = [tail.quoted.standard_error / mode.estimate for tail in tails]
    overlap = shares.sum() - (1 - np.prod(1 - shares))  # If the tails are independent.
    error = float(np.linalg.norm([*errors, overlap]))
    return mode.times(Interval.around(max(1 - shares.sum(), 0.0), error))


def _mode(
    scored: ScoredTrace,
    usable: UsableChains,
    record: MoveRecord,
    family: ModeFamily,
    families: list[ModeFamily],
    search: int,
) -> ModeMass:
    """Describe a family of mirror images as one mode, with its share of each row's draws."""
    assert record.labels is not None
    first, *others = (record.modes[number] for number in family.members)
    sizes = np.sum([other.counts for other in families], axis=0)
    counts = np.append(family.counts, family.counts.sum())
    shares = counts / np.maximum(np.append(sizes, sizes.sum()), 1)
    inside = np.isin(record.labels, family.members)
    return ModeMass(
        places=(first.where, *(mode.where for mode in others if search or not mode.hunted)),
        mass=family.mass,
        shares={label: float(shares[row]) for label, row in usable.rows.items()},
        expected=family.expected,
        switches=family.switches,
        tested=bool(search) or not first.hunted,
        members=family.members,
        found_by=tuple(np.array(scored.chain_names)[inside.any(axis=1)].tolist()),
        share=float(inside.sum() / max((record.labels != NONE).sum(), 1)),
        variables=tuple(scored.locate_column(column)[0].name for column in first.columns[:2]),
    )


def _tail(scored: ScoredTrace, usable: UsableChains, beyond: Unvisited) -> TailMass:
    """Describe unvisited mass on its variable's own scale, which may run the other way."""
    tail = beyond.tails[0]
    variable = scored.locate_column(tail.column)[0].name
    assert tail.values is not None
    rising = np.sign(tail.values[-1] - tail.values[0]) or tail.side
    return TailMass(
        parameter=variable if len(beyond.tails) > 1 else tail.name,
        elements=len(beyond.tails),
        side="above" if rising > 0 else "below",
        value=tail.at(beyond.edge, tail.values),
        mass=beyond.quoted,
        divergence_rank=_divergence_rank(scored, usable, beyond),
        curve=tail,
        edge=beyond.edge,
        variables=(variable,),
    )


def _divergence_rank(scored: ScoredTrace, usable: UsableChains, beyond: Unvisited) -> float:
    """Give the mean rank of the divergent draws, from 0 at the far side to 1 at the tail's."""
    if scored.trace.divergent is None:
        return 0.0
    divergent = as_floats(scored.trace.divergent)[usable.positions].ravel() > 0
    if not divergent.any():
        return 0.0
    columns = [tail.column for tail in beyond.tails]
    depths = beyond.tails[0].side * as_floats(scored.whole.draws[:, :, columns])[usable.positions]
    deepest = rankdata(depths.reshape(len(divergent), -1), axis=0).max(axis=1)
    return float(rankdata(deepest)[divergent].mean() / deepest.size)


def _gaps(scored: ScoredTrace, record: MoveRecord, search: int) -> tuple[Finding, ...]:
    """List what the moves could not look for."""
    unneeded = [] if DISCRETE in scored.left_out.values() else ["dependence"]
    gaps = [
        causes.regions.not_searched(what, why)
        for what, why in record.skipped.items()
        if what not in ("hunt", *unneeded)
    ]
    if search and not record.searched:
        unsaid = "no hunt was stored" if scored.variables else "no variable has a score"
        gaps.append(causes.regions.no_hunt(record.skipped.get("hunt", unsaid)))
    elif search > record.searched:
        gaps.append(causes.regions.smaller_hunt(record.searched, search))
    if search and record.searched and "hunt" in record.skipped:
        gaps.append(causes.regions.shorter_hunt(record.skipped["hunt"]))
    return tuple(gaps)


def _left_out(scored: ScoredTrace, record: MoveRecord) -> Bools:
    """Tell which chains the moves left out."""
    if record.left_out is not None:
        return np.asarray(record.left_out.any(axis=1))
    if scored.is_whole:
        return np.zeros(scored.whole.shape[0], dtype=bool)
    # A record that does not say was made without the chains that have any bad or frozen coordinate.
    [x] = load_every(scored.excerpt_stride, scored.whole.draws)
    usable = (abs(x) < LARGEST_VALUE).all(axis=1) & is_moving(x)
    return np.asarray(~usable.all(axis=1))
