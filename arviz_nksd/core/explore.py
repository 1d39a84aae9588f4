"""Every kind of move on a trace's draws, within one budget of evaluations."""

from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.funnels.necks import MOST_NECKS, find_necks
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.core.funnels.tail_mass import tail_mass
from arviz_nksd.core.mcmc.posterior import Counted, Posterior
from arviz_nksd.core.mcmc.steps import local_moves
from arviz_nksd.core.modes.survey import FoundMode, survey_modes, why_no_hunt
from arviz_nksd.core.modes.visited import visited_modes
from arviz_nksd.core.record import MoveRecord
from arviz_nksd.runtime.arrays import Bools
from arviz_nksd.runtime.seeds import Streams

DRAWS_TO_MOVE = 16
"""From fewer, no move can be fitted."""


def explore(
    posterior: Posterior, draws: Draws, divergent: Bools, budget: int, search: int, streams: Streams
) -> tuple[MoveRecord, list[FoundMode]]:
    """Move `draws`, shaped (chain, draw, ...). The hunt for `search` starts is not in `budget`."""
    if draws.log_density.size < DRAWS_TO_MOVE:
        why = "too few draws could be moved"
        return MoveRecord(skipped=dict.fromkeys(("modes", "hunt"), why)), []
    record, found = MoveRecord(skipped={"hunt": "no variable has a score"}), list[FoundMode]()
    # A coordinate that is frozen in any chain is held fixed, as a discrete one is.
    free = np.zeros(draws.points.shape[2], dtype=bool)
    free[: draws.dim] = (np.ptp(draws.x, axis=1) > 0).all(axis=0) | (draws.x.shape[1] == 1)
    if free.any():
        order, dim = np.argsort(~free, kind="stable"), int(free.sum())
        own_posterior, own_draws = posterior, draws
        if dim < draws.dim:
            own_posterior = posterior.reordered(order, dim)
            own_draws = Draws(
                draws.points[..., order], draws.log_density, draws.scores[..., order[:dim]]
            )
        record, found, spent = _regions(
            own_posterior, own_draws, divergent, budget, search, streams
        )
        found = [mode.in_columns(order) for mode in found]
        tails = tuple(tail._replace(column=int(order[tail.column])) for tail in record.tails)
        record, budget = replace(record, tails=tails), budget - spent
    elif draws.dim:
        why = "every coordinate is frozen in some chain"
        record = MoveRecord(skipped=dict.fromkeys(("modes", "hunt"), why))
    if len(posterior.stepped.columns):
        rng = streams.of("steps")
        local = local_moves(posterior.target, draws, posterior.stepped, max(budget, 0), rng)
        record = replace(record, local=local)
    return record, found


def _regions(
    posterior: Posterior, draws: Draws, divergent: Bools, budget: int, search: int, streams: Streams
) -> tuple[MoveRecord, list[FoundMode], int]:
    """Find and weigh the modes and tails, and count the evaluations that this took."""
    flat, shape = draws.flat(), draws.log_density.shape
    counted, has_steps = Counted(posterior.target), bool(len(posterior.stepped.columns))
    if len(posterior.scoreless):
        usable = ~np.isin(np.arange(flat.dim), posterior.scoreless)
        flat = replace(flat, scores=flat.scores * usable)

    visited = visited_modes(counted, flat, np.arange(len(flat)) // shape[1])
    others, skipped = len(visited.draws) - 1, {}
    for_modes = budget // (3 if has_steps else 2) if others else 0
    counted.evaluations += for_modes + 100 * others
    if why := why_no_hunt(posterior, flat):
        skipped["hunt"], search = why, 0
    found = survey_modes(posterior, visited, for_modes, search, streams.of("hunt"))

    necks, tails, rng = _necks(flat, divergent.ravel()), [], streams.of("tails")
    if others and necks:
        skipped["tails"], necks = "the draws are in several modes", []
    for neck in necks:
        allowed = (budget - counted.evaluations) // (4 if has_steps else 1)
        if tail := tail_mass(counted, flat, neck, allowed, rng):
            tails.append(tail)
        else:
            skipped["tails"] = "a funnel could not be fitted to the draws"
    labels = visited.label(flat.x).reshape(shape) if found else None
    record = MoveRecord(labels=labels, tails=tuple(tails), searched=search, skipped=skipped)
    return record, found, counted.evaluations


def _necks(draws: Draws, divergent: Bools) -> list[Neck]:
    """List the necks that the scores show, and the tail in which divergences gather."""
    necks = find_necks(draws.x, draws.scores, MOST_NECKS)
    if divergent.sum() >= 3 and draws.dim > 1:
        leaning = rankdata(draws.x, axis=0)[divergent].mean(axis=0) / len(draws) - 0.5
        column = int(abs(leaning).argmax())
        if abs(leaning[column]) > 0.25:
            necks.append(Neck(column, int(np.sign(leaning[column]))))
    return list(dict.fromkeys(necks))
