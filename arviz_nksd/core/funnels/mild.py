"""Necks that the draws have passed through, so that they can be weighed by counting draws.

A sampler misses a neck because its steps are too long for the narrow part. Where the other
coordinates hardly narrow, nothing stops it. If the draws there also mix well and thin out before
they end, no mass lies beyond them, and neither a fit nor an evaluation is needed to show it.
"""

from itertools import compress

import numpy as np

from arviz_nksd.core.draws.columns import centred, or_one, unit_columns
from arviz_nksd.core.draws.rough import column_batches, thinned
from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.funnels.necks import SCREENED_DRAWS
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.core.funnels.tail_mass import BATCHES, cuts_along
from arviz_nksd.core.record import LEAST_MASS, Tail
from arviz_nksd.runtime.arrays import Floats

MILD_NARROWING = 0.2
"""In a mild neck, no score grows by this share of its mean size over one sd of depth. A step that
suits the middle is then less than twice too long at the last draw. The funnels of
`benchmarks.calibration.masses` all exceed it."""
SLOW_MIXING = 0.2
"""Draws mix slowly if the means of their stretches have this share of their variance, which is an
effective size of about 80."""
LAST_SHARE = 0.005
LEAST_LAST_DRAWS = 5
"""The share and the least number of the deepest draws that give the density at their end."""
NORMAL_TAIL_LENGTH = 0.4
"""Where 1% of a normal is left, that mass is the density times about this many sd."""


def passed_necks(draws: Draws, necks: list[Neck]) -> list[Neck]:
    """Choose the necks that are mild, and in which flat draws mix well and thin out."""
    passed = []
    for neck in mild_necks(draws.x, draws.scores, necks):
        depths = neck.side * draws.x[:, neck.column]
        if _mixes_well(depths) and _thins_out(depths):
            passed.append(neck)
    return passed


def mild_necks(x: Floats, scores: Floats, necks: list[Neck]) -> list[Neck]:
    """Choose the necks down which no other score grows much, among rows of draws and scores."""
    if not necks:
        return []
    columns = [neck.column for neck in necks]
    depths = thinned(x, SCREENED_DRAWS)[:, columns] * [neck.side for neck in necks]
    units = unit_columns(centred(depths)) / len(depths) ** 0.5
    # This is how much each score grows over one sd of each neck, relative to its mean size.
    growth = np.empty((len(necks), x.shape[1]))
    for batch in column_batches(x.shape[1]):
        sizes = abs(thinned(scores, SCREENED_DRAWS)[:, batch])
        growth[:, batch] = units.T @ sizes / or_one(sizes.mean(axis=0))
    growth[np.arange(len(necks)), columns] = 0
    return list(compress(necks, growth.max(axis=1) < MILD_NARROWING))


def counted_tail(draws: Draws, neck: Neck) -> Tail:
    """Give the share of the draws beyond each cut. It serves a later test of fewer chains."""
    depths = neck.side * draws.x[:, neck.column]
    cuts = cuts_along(depths)
    shares = _means_of_stretches(depths[:, None] > cuts)
    errors = shares.std(axis=0, ddof=1) / len(shares) ** 0.5
    return Tail(neck.column, neck.side, neck.side * cuts, shares.mean(axis=0), errors)


def _means_of_stretches(rows: np.ndarray) -> Floats:
    stretches = np.array_split(rows, min(BATCHES, len(rows)))
    return np.array([stretch.mean(axis=0) for stretch in stretches])


def _mixes_well(depths: Floats) -> bool:
    return bool(_means_of_stretches(depths).var() < SLOW_MIXING * depths.var())


def _thins_out(depths: Floats) -> bool:
    """Tell whether a normal tail, as dense as the last draws, would hold too little to name."""
    count = max(int(LAST_SHARE * len(depths)), LEAST_LAST_DRAWS)
    last = np.sort(depths)[-count - 1 :]
    # The mass of that tail is this over the range of the last draws, which may be zero.
    spread_mass = count / len(depths) * NORMAL_TAIL_LENGTH * depths.std()
    return bool(spread_mass < LEAST_MASS / 2 * np.ptp(last))
