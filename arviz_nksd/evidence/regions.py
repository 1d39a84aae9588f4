"""The modes and unvisited tails of the selected coordinates, read from the record of the moves."""

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.sample import load_every
from arviz_nksd.core.record import EVERYTHING, MATTERS, Interval, MoveRecord
from arviz_nksd.core.statistics.interface import Statistic
from arviz_nksd.core.statistics.mode_weights import Family, ModeWeights, weigh_families
from arviz_nksd.core.statistics.unvisited_tail import TailStatistic, Unvisited, unvisited
from arviz_nksd.evidence.health import LARGEST_VALUE, UsableChains
from arviz_nksd.evidence.values import ModeMass, Observation, Regions, TailMass
from arviz_nksd.runtime.arrays import Bools, as_floats

SMALLEST_TAIL = MATTERS / 2
"""Every sample leaves a little mass beyond its last draw, which is not worth a word."""


def find_regions(
    scored: ScoredTrace, usable: UsableChains, record: MoveRecord, search: int
) -> tuple[Regions, list[Statistic]]:
    """Weigh the regions, and give the statistics of those that have anything to test.

    Any other statistic would only take up some of the level.
    """
    own, telling = record.chains(usable.positions), {c for m in record.modes for c in m.columns}
    families = []
    if own.labels is not None and not telling.isdisjoint(scored.columns.tolist()):
        families = weigh_families(record.modes, own.labels)
    positions = {column: at for at, column in enumerate(scored.columns.tolist())}
    # The tails were measured within the first mode.
    of_mode = families[0].mass if families else EVERYTHING
    beyond = unvisited(record.tails, usable.landmarked.moments, positions, of_mode)
    tails = [_tail(scored, usable, tail) for tail in beyond if tail.mass.estimate >= SMALLEST_TAIL]

    tested = [f for f in families if search or not record.modes[f.members[0]].hunted]
    modes = [_mode(record, usable, f, families, search) for f in families]
    visited_mass = _without_tails(of_mode, tails) if tails else of_mode
    if modes:
        modes[0] = modes[0]._replace(mass=visited_mass)
    weights, statistics = ModeWeights(tested), list[Statistic]()
    statistics += [weights] if weights.visited or weights.missed else []
    if beyond and beyond[0].neg_log_p:
        statistics.append(TailStatistic(beyond, len(usable.positions)))

    left_out = _left_out(scored, record)
    regions = Regions(
        modes=tuple(modes),
        tails=tuple(tails),
        visited_mass=visited_mass,
        gaps=_gaps(scored, record, search),
        left_out=tuple(scored.chain_names[chain] for chain in usable.positions if left_out[chain]),
        record=record,
    )
    return regions, statistics


def _without_tails(mode: Interval, tails: list[TailMass]) -> Interval:
    """Take the mass of a mode's unvisited tails out of its own."""
    share = sum(tail.mass.estimate for tail in tails) / mode.estimate
    error = np.linalg.norm([tail.mass.standard_error for tail in tails]) / mode.estimate
    return mode.times(Interval.around(max(1 - share, 0.0), float(error)))


def _mode(
    record: MoveRecord, usable: UsableChains, family: Family, families: list[Family], search: int
) -> ModeMass:
    members = [record.modes[number] for number in family.members]
    counts, sizes = (
        np.append(own, own.sum())
        for own in (family.counts, np.sum([f.counts for f in families], 0))
    )
    return ModeMass(
        places=tuple(
            mode.where for mode in members if search or not mode.hunted or mode is members[0]
        ),
        mass=family.mass,
        shares={row: float(counts[at] / max(sizes[at], 1)) for row, at in usable.rows.items()},
        expected=family.expected,
        switches=family.switches,
        tested=bool(search) or not members[0].hunted,
        members=family.members,
    )


def _tail(scored: ScoredTrace, usable: UsableChains, found: Unvisited) -> TailMass:
    tail, rank = found.tail, 0.0
    assert tail.values is not None
    rising = np.sign(tail.values[-1] - tail.values[0]) or tail.side
    if scored.trace.divergent is not None:
        divergent = as_floats(scored.trace.divergent)[usable.positions].ravel() > 0
        values = tail.side * as_floats(scored.whole.draws[:, :, tail.column])[usable.positions]
        rank = float(rankdata(values)[divergent].mean() / values.size) if divergent.any() else 0.0
    return TailMass(
        parameter=tail.name,
        side="above" if rising > 0 else "below",
        value=tail.at(found.edge, tail.values),
        mass=found.mass,
        divergence_rank=rank,
        curve=tail,
        edge=found.edge,
    )


def _gaps(scored: ScoredTrace, record: MoveRecord, search: int) -> tuple[Observation, ...]:
    """List what the moves could not look for."""
    if not scored.variables:  # Steps are then the whole test.
        return (Observation("no hunt", {"why": "no variable has a score"}),) if search else ()
    gaps = [
        Observation("not searched", {"what": what, "why": record.skipped[what]})
        for what in ("modes", "tails")
        if what in record.skipped
    ]
    if search and not record.searched:
        gaps.append(
            Observation("no hunt", {"why": record.skipped.get("hunt", "no hunt was stored")})
        )
    elif search > record.searched:
        gaps.append(Observation("smaller hunt", {"searched": record.searched, "asked": search}))
    return tuple(gaps)


def _left_out(scored: ScoredTrace, record: MoveRecord) -> Bools:
    """Tell which chains the moves left out."""
    if record.left_out is not None:
        return np.asarray(record.left_out.any(axis=1))
    if scored.is_whole:
        return np.zeros(scored.whole.shape[0], dtype=bool)
    # A record that does not say was made without the chains that have any bad or frozen coordinate.
    [x] = load_every(scored.excerpt_stride, scored.whole.draws)
    with np.errstate(invalid="ignore"):
        usable = (abs(x) < LARGEST_VALUE).all(axis=1) & (
            (np.ptp(x, axis=1) > 0) | (x.shape[1] == 1)
        )
    return np.asarray(~usable.all(axis=1))
