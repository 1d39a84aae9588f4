"""Every kind of move on a trace's draws, within one budget of evaluations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.core.draws.sample import Draws, Evaluation, Target, is_moving
from arviz_nksd.core.funnels.necks import ScaleProduct, find_necks, local_scales, scale_products
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.core.funnels.tail_mass import DEPTHS, FIRST_ORBITS, MOST_EVALUATIONS, tail_mass
from arviz_nksd.core.mcmc.posterior import Counted, Posterior
from arviz_nksd.core.mcmc.steps import local_moves, with_fixed_sums
from arviz_nksd.core.modes.hunt import why_hunt_is_cut, why_no_hunt
from arviz_nksd.core.modes.survey import FoundMode, survey_modes
from arviz_nksd.core.modes.visited import Visited, visited_modes
from arviz_nksd.core.record import LEAST_MASS, NONE, MoveRecord, Tail
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.seeds import Streams

DRAWS_TO_MOVE = 16
"""The fewest draws to which any move can be fitted."""
MOST_NECKS, MOST_NECKS_IF_DIVERGENT = 8, 24
"""The most necks that are measured, without divergences and with them. Each takes a fit and some
hundreds of evaluations."""
MANY_DIVERGENCES = 10
"""From this many divergences on, a neck is measured in full even if a first look finds nothing."""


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
    draws, rng = chains.draws[chains.movable], streams.of("steps")
    if draws.log_density.size < DRAWS_TO_MOVE:
        why = "too few draws could be moved"
        return MoveRecord(skipped=dict.fromkeys(("modes", "hunt"), why)), []
    stepped = with_fixed_sums(posterior.target, draws.flat(), posterior.stepped, rng)
    posterior, found = replace(posterior, stepped=stepped), list[FoundMode]()
    # A coordinate that is frozen in any chain is held fixed, as a discrete one is.
    free = np.zeros(draws.points.shape[2], dtype=bool)
    free[: draws.dim] = is_moving(draws.x).all(axis=0)
    if free.any():
        order, dim, ordered = np.argsort(~free, kind="stable"), int(free.sum()), posterior
        if dim < draws.dim:
            ordered, whole = posterior.reordered(order, dim), chains.draws
            points, scores = whole.points[..., order], whole.scores[..., order[:dim]]
            chains = chains._replace(draws=Draws(points, whole.log_density, scores))
        record, found, budget = _regions(ordered, chains, budget, search, streams)
        found = [mode.in_columns(order) for mode in found]
        tails = tuple(tail._replace(column=int(order[tail.column])) for tail in record.tails)
        record = replace(record, tails=tails)
    else:
        why = "every coordinate is frozen in some chain"
        record = MoveRecord(skipped=dict.fromkeys(("modes", "hunt"), why) if draws.dim else {})
    if len(stepped.columns):
        record = replace(record, local=local_moves(posterior.target, draws, stepped, budget, rng))
    return record, found


def _regions(
    posterior: Posterior, chains: Chains, budget: int, search: int, streams: Streams
) -> tuple[MoveRecord, list[FoundMode], int]:
    """Find and weigh the modes and tails, and give what is left of the budget."""
    flat, length = chains.draws[chains.movable].flat(), chains.divergent.shape[1]
    counted, has_steps = Counted(posterior.target), bool(len(posterior.stepped.columns))
    if len(posterior.scoreless):
        usable = ~np.isin(np.arange(flat.dim), posterior.scoreless)
        flat = replace(flat, scores=flat.scores * usable)

    visited = visited_modes(counted, flat, np.arange(len(flat)) // length)
    others, skipped = len(visited.draws) - 1, {}
    for_modes = budget // (3 if has_steps else 2) if others else 0
    budget -= counted.evaluations + for_modes + 100 * others
    if why := why_no_hunt(posterior, flat):
        skipped["hunt"], search = why, 0
    elif search and (why := why_hunt_is_cut(posterior)):
        skipped["hunt"] = why
    rng = streams.of("hunt")
    found, label = survey_modes(posterior, visited, chains.draws, for_modes, search, rng)
    labels = None
    if found:
        known = np.isfinite(chains.draws.log_density) & np.isfinite(chains.draws.points).all(axis=2)
        labels = np.full(known.shape, NONE)
        labels[known] = label(chains.draws.points[known])

    counted, divergent = Counted(posterior.target), chains.divergent[chains.movable].ravel()
    for_tails = budget // 4 if has_steps else budget
    in_mode = visited.label(flat.x)
    tails, why = _tails(counted, visited, divergent, in_mode, for_tails, streams.of("tails"))
    skipped |= {"tails": why} if why else {}
    record = MoveRecord(labels=labels, tails=tails, searched=search, skipped=skipped)
    return record, found, max(budget - min(counted.evaluations, for_tails), 0)


def _tails(
    target: Counted,
    visited: Visited,
    divergent: Bools,
    labels: Ints,
    budget: int,
    rng: np.random.Generator,
) -> tuple[tuple[Tail, ...], str]:
    """Measure the necks of every mode that has draws, and say what kept any from being measured."""
    by_mode = [_necks(draws, divergent[labels == mode]) for mode, draws in enumerate(visited.draws)]
    ranked = sorted(
        (rank, mode, neck) for mode, necks in enumerate(by_mode) for rank, neck in enumerate(necks)
    )
    most, least = MOST_NECKS, LEAST_MASS / 3
    if divergent.any():  # Many small tails may then add up.
        most = MOST_NECKS_IF_DIVERGENT
        least = LEAST_MASS / 10 * (divergent.sum() < MANY_DIVERGENCES)
        budget += min(len(ranked), MOST_NECKS) * MOST_EVALUATIONS
    first_look, tails, multiplied = FIRST_ORBITS * DEPTHS, [], 0
    chosen = ranked[: min(most, max(budget // first_look, 0))]
    for done, (_, mode, neck) in enumerate(chosen, start=1):
        spare, later = budget - target.evaluations, len(chosen) - done
        allowed = min(spare - first_look * later, max(spare // min(later + 1, 2), first_look))
        within = _within(target, visited, mode) if len(by_mode) > 1 else target
        product = by_mode[mode][neck]
        multiplied += bool(product.power)
        if tail := tail_mass(within, visited.draws[mode], neck, product, allowed, least, rng):
            tails.append(tail._replace(mode=mode))
    if len(tails) < len(ranked):
        return tuple(tails), f"only {len(tails)} of {len(ranked)} necks could be measured"
    if divergent.any() and multiplied > 1:
        return tuple(tails), "the mass in the necks of scales that multiply can come out too low"
    return tuple(tails), ""


def _within(target: Target, visited: Visited, mode: int) -> Target:
    """Give the density of one mode alone."""

    def restricted(points: Floats) -> Evaluation:
        log_density, gradient = target(points)
        inside = visited.label(points[:, : gradient.shape[1]]) == mode
        return Evaluation(np.where(inside, log_density, -np.inf), gradient)

    return restricted


def _necks(draws: Draws, divergent: Bools) -> dict[Neck, ScaleProduct]:
    """List the necks that the scores show, and the tail in which divergences gather.

    Each comes with the product of scales that makes it.
    """
    necks = find_necks(draws.x, draws.scores)
    products = scale_products(draws.distinct(), necks) if necks else {}
    if divergent.any():
        necks[1:1] = local_scales(products, necks)
    if divergent.sum() >= 3 and draws.dim > 1:
        leaning = rankdata(draws.x, axis=0)[divergent].mean(axis=0) / len(draws) - 0.5
        column = int(abs(leaning).argmax())
        if abs(leaning[column]) > 0.25:
            necks.insert(1, Neck(column, int(np.sign(leaning[column]))))
    return {neck: products.get(neck, ScaleProduct(neck.column)) for neck in necks}
