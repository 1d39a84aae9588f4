"""Every kind of move on a trace's draws, within one budget of evaluations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.core.draws.sample import Draws, Evaluation, Target
from arviz_nksd.core.funnels.necks import MOST_NECKS, Neck, find_necks
from arviz_nksd.core.funnels.tail_mass import tail_mass
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.mcmc.steps import local_moves
from arviz_nksd.core.modes.survey import survey_modes
from arviz_nksd.core.modes.visited import visited_modes
from arviz_nksd.core.record import MoveRecord
from arviz_nksd.runtime.arrays import Bools, Floats

SEED = 0x5713_1972
"""The moves have streams of their own, so that stored ones are those that a model would give. The
value only has to differ from the seeds that users draw their samples with."""
LEAST_DRAWS = 16
"""From fewer, no move can be fitted."""


class Exploration(NamedTuple):
    """A record, and a point in each of its modes."""

    record: MoveRecord
    centres: list[Floats]


@dataclass
class _Counted:
    """A target that counts down its evaluations."""

    target: Target
    left: int

    def __call__(self, points: Floats) -> Evaluation:
        self.left -= len(points)
        return self.target(points)


def explore(
    posterior: Posterior, draws: Draws, divergent: Bools, budget: int, search: int
) -> Exploration:
    """Move `draws`, shaped (chain, draw, ...). The hunt for `search` starts is not in `budget`."""
    flat, shape = draws.flat(), draws.log_density.shape
    if len(flat) < LEAST_DRAWS:
        return Exploration(MoveRecord(), [])
    for_tails, for_sites, for_hunt = np.random.default_rng(SEED).spawn(3)
    counted, has_sites = _Counted(posterior.target, budget), bool(len(posterior.sites.columns))
    if len(posterior.scoreless):
        usable = ~np.isin(np.arange(flat.dim), posterior.scoreless)
        flat = replace(flat, scores=flat.scores * usable)

    record, centres = MoveRecord(), []
    if draws.dim:
        visited = visited_modes(counted, flat, np.arange(len(flat)) // shape[1])
        for_modes = budget // (3 if has_sites else 2) if len(visited.draws) > 1 else 0
        counted.left -= for_modes + 100 * (len(visited.draws) - 1)
        found = survey_modes(posterior, visited, for_modes, search, for_hunt)
        centres = [mode.centre for mode in found]
        labels = visited.label(flat.x).reshape(shape) if found else None
        tails = []
        for neck in _necks(flat, divergent.ravel()) if len(visited.draws) == 1 else ():
            allowed = counted.left // 4 if has_sites else counted.left
            tails.append(tail_mass(counted, flat, neck, allowed, for_tails))
        can_hunt = draws.dim == flat.points.shape[1] and posterior.can_climb
        record = MoveRecord(
            modes=tuple(mode.mode for mode in found),
            labels=labels,
            tails=tuple(filter(None, tails)),
            searched=search if can_hunt else 0,
        )
    if has_sites:
        local = local_moves(counted, draws, posterior.sites, max(counted.left, 0), for_sites)
        record = replace(record, local=local)
    return Exploration(record, centres)


def _necks(draws: Draws, divergent: Bools) -> list[Neck]:
    """List the necks that the scores show, and the tail in which divergences gather."""
    necks = find_necks(draws.x, draws.scores, MOST_NECKS)
    if divergent.sum() >= 3 and draws.dim > 1:
        leaning = rankdata(draws.x, axis=0)[divergent].mean(axis=0) / len(draws) - 0.5
        column = int(abs(leaning).argmax())
        if abs(leaning[column]) > 0.25:
            necks.append(Neck(column, int(np.sign(leaning[column]))))
    return list(dict.fromkeys(necks))
