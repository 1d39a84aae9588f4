"""Every kind of move on a trace's draws, within one budget of evaluations."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, is_moving
from arviz_nksd.core.mcmc.posterior import Counted, Posterior
from arviz_nksd.core.mcmc.steps import local_moves, with_fixed_sums
from arviz_nksd.core.modes.hunt import why_hunt_is_cut, why_no_hunt
from arviz_nksd.core.modes.survey import FoundMode, survey_modes
from arviz_nksd.core.modes.tails import measure_tails
from arviz_nksd.core.modes.visited import visited_modes
from arviz_nksd.core.record import NONE, MoveRecord
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.seeds import Streams

DRAWS_TO_MOVE = 16
"""The fewest draws to which any move can be fitted."""
CLIMB_EVALUATIONS = 100
"""The evaluations that are set aside for each further mode, for the climb to its optimum."""


class Chains(NamedTuple):
    """An excerpt of a trace. Arrays start with (chain, draw)."""

    draws: Draws
    divergent: Bools
    movable: Bools
    """Whether moves are fitted to each chain, and start from it. The others only guide the hunt."""


def explore(
    posterior: Posterior, chains: Chains, budget: int, search: int, streams: Streams
) -> tuple[MoveRecord, list[FoundMode]]:
    """Make all moves. The hunt from `search` starts is not in `budget`.

    The record's labels are those of all chains, and its steps those of the movable ones.
    """
    draws = chains.draws[chains.movable]
    rng = streams.of("steps")
    if draws.log_density.size < DRAWS_TO_MOVE:
        return _without_modes("too few draws could be moved"), []
    stepped = with_fixed_sums(posterior.target, draws.flat(), posterior.stepped, rng)
    posterior = replace(posterior, stepped=stepped)

    # A coordinate that is frozen in any chain is held fixed, as a discrete one is.
    free = np.zeros(draws.points.shape[2], dtype=bool)
    free[: draws.dim] = is_moving(draws.x).all(axis=0)
    if free.any():
        regions = _regions_of_free(posterior, chains, free, budget, search, streams)
    elif draws.dim:
        regions = _Regions(_without_modes("every coordinate is frozen in some chain"), [], budget)
    else:
        regions = _Regions(MoveRecord(), [], budget)

    record = regions.record
    if len(stepped.columns):
        steps = local_moves(posterior.target, draws, stepped, regions.budget_left, rng)
        record = replace(record, local=steps)
    return record, regions.modes


def _without_modes(why: str) -> MoveRecord:
    return MoveRecord(skipped={"modes": why, "hunt": why})


class _Regions(NamedTuple):
    """The modes and tails that were found, and the evaluations that remain for single steps."""

    record: MoveRecord
    modes: list[FoundMode]
    budget_left: int


def _regions_of_free(
    posterior: Posterior, chains: Chains, free: Bools, budget: int, search: int, streams: Streams
) -> _Regions:
    """Put the `free` coordinates first, as `_regions` needs, and put its results back in order."""
    order = np.argsort(~free, kind="stable")
    dim = int(free.sum())
    draws = chains.draws
    if dim < draws.dim:
        posterior = posterior.reordered(order, dim)
        ordered = Draws(draws.points[..., order], draws.log_density, draws.scores[..., order[:dim]])
        chains = chains._replace(draws=ordered)
    record, modes, budget_left = _regions(posterior, chains, budget, search, streams)
    tails = tuple(tail._replace(column=int(order[tail.column])) for tail in record.tails)
    modes = [mode.in_columns(order) for mode in modes]
    return _Regions(replace(record, tails=tails), modes, budget_left)


def _regions(
    posterior: Posterior, chains: Chains, budget: int, search: int, streams: Streams
) -> _Regions:
    """Find and weigh the modes and tails. A share of `budget` is kept for any single steps."""
    flat = chains.draws[chains.movable].flat()
    if len(posterior.scoreless):
        has_score = ~np.isin(np.arange(flat.dim), posterior.scoreless)
        flat = replace(flat, scores=flat.scores * has_score)
    has_steps = len(posterior.stepped.columns) > 0

    clustering = Counted(posterior.target)
    chain_numbers = np.arange(len(flat)) // chains.divergent.shape[1]
    visited = visited_modes(clustering, flat, chain_numbers, posterior.rounds)
    further_modes = len(visited.draws) - 1
    for_modes = 0
    if further_modes:
        for_modes = budget // 3 if has_steps else budget // 2
    budget -= clustering.evaluations + for_modes + CLIMB_EVALUATIONS * further_modes

    skipped = {}
    if why := why_no_hunt(posterior, flat):
        skipped["hunt"] = why
        search = 0
    elif search and why_hunt_is_cut(posterior):
        skipped["hunt"] = why_hunt_is_cut(posterior)
    rng = streams.of("hunt")
    modes, label = survey_modes(posterior, visited, chains.draws, for_modes, search, rng)
    labels = _labels(chains.draws, label) if modes else None

    weighing = Counted(posterior.target)
    divergent = chains.divergent[chains.movable].ravel()
    for_tails = budget // 4 if has_steps else budget
    in_mode = visited.label(flat.x)
    tails, why = measure_tails(
        weighing, visited, divergent, in_mode, for_tails, streams.of("tails"), posterior.progressbar
    )
    if why:
        skipped["tails"] = why
    budget -= min(weighing.evaluations, for_tails)

    record = MoveRecord(labels=labels, tails=tails, searched=search, skipped=skipped)
    return _Regions(record, modes, max(budget, 0))


def _labels(draws: Draws, label: Callable[[Floats], Ints]) -> Ints:
    """Give the mode of each draw, shaped (chain, draw); `NONE` for one that is not finite."""
    finite = np.isfinite(draws.log_density) & np.isfinite(draws.points).all(axis=2)
    labels = np.full(finite.shape, NONE)
    labels[finite] = label(draws.points[finite])
    return labels
